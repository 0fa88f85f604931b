"""An atom or a molecule, as plain data."""

from dataclasses import dataclass

ELEMENTS = tuple(
    """H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
    Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu
    Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn""".split()
)


@dataclass(frozen=True)
class Molecule:
    """Nuclei with their positions in ångström, the charge, and N↑ − N↓."""

    name: str
    symbols: tuple[str, ...]
    positions: tuple[tuple[float, ...], ...]
    charge: int = 0
    unpaired: int = 0

    @property
    def electrons(self) -> int:
        return sum(ELEMENTS.index(symbol) + 1 for symbol in self.symbols) - self.charge
