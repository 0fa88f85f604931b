"""Atoms, molecules and reactions between them, as plain data."""

import collections
import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

KCAL_PER_MOL = 1 / 627.5094740631
"""One kcal/mol in hartree."""

ELEMENTS = (
    *("H", "He"),
    *("Li", "Be", "B", "C", "N", "O", "F", "Ne"),
    *("Na", "Mg", "Al", "Si", "P", "S", "Cl", "Ar"),
    *("K", "Ca", "Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Zn", "Ga", "Ge", "As", "Se", "Br", "Kr"),
    *("Rb", "Sr", "Y", "Zr", "Nb", "Mo", "Tc", "Ru", "Rh", "Pd", "Ag", "Cd", "In", "Sn", "Sb", "Te", "I", "Xe"),
    *("Cs", "Ba", "La", "Ce", "Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm", "Yb", "Lu"),
    *("Hf", "Ta", "W", "Re", "Os", "Ir", "Pt", "Au", "Hg", "Tl", "Pb", "Bi", "Po", "At", "Rn"),
)
HUND = dict(enumerate([1, 0, *[1, 0, 1, 2, 3, 2, 1, 0] * 2], start=1))
"""N↑ − N↓ in the ground state of an atom or ion, by its number of electrons up to 18."""

GHOST = "ghost-"
"""The prefix of a ghost atom: an element's basis functions and grid, with no nucleus and no electrons."""

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = get_args(Split)


def protons(symbols: Iterable[str]) -> int:
    return sum(ELEMENTS.index(symbol) + 1 for symbol in symbols if not symbol.startswith(GHOST))


@dataclass(frozen=True)
class Molecule:
    """Nuclei with their positions in ångström, the charge, and N↑ − N↓. A symbol may be a ghost's, "ghost-Ne".

    >>> Molecule("h2", ("H", "H"), ((0, 0, 0), (0, 0, 0.7414))).electrons, Molecule.atom("N").unpaired
    (2, 3)
    """

    name: str
    symbols: tuple[str, ...]
    positions: tuple[tuple[float, ...], ...]
    charge: int = 0
    unpaired: int = 0

    def __post_init__(self) -> None:
        positions = tuple(tuple(map(float, position)) for position in self.positions)
        vars(self).update(symbols=tuple(self.symbols), positions=positions)
        if strange := [symbol for symbol in self.symbols if symbol.removeprefix(GHOST) not in ELEMENTS]:
            raise ValueError(f"{self.name}: {strange[0]!r} is no element from H to Rn")
        if [len(position) for position in positions] != [3] * len(self.symbols):
            raise ValueError(f"{self.name}: each of its {len(self.symbols)} atoms needs three coordinates")
        if not self.nuclei:
            raise ValueError(f"{self.name} has no nucleus")
        if self.electrons < 0:
            raise ValueError(f"{self.name} has too few electrons for a charge of {self.charge}")
        if not 0 <= self.unpaired <= self.electrons or (self.electrons - self.unpaired) % 2:
            raise ValueError(
                f"{self.name} has {self.electrons} electrons, so it cannot have {self.unpaired} unpaired "
                f"(multiplicity {self.unpaired + 1})"
            )

    @classmethod
    def atom(cls, symbol: str, charge: int = 0) -> "Molecule":
        """An atom from H to Ar, or its ion, in its ground state."""
        if symbol not in ELEMENTS[: len(HUND)] or protons([symbol]) - charge > len(HUND):
            raise ValueError(f"the ground state of {symbol} is not built in; add the atom to the geometries")
        name = symbol.lower() + ("+" * charge or "-" * -charge)
        return cls(name, (symbol,), ((0.0, 0.0, 0.0),), charge, HUND.get(protons([symbol]) - charge, 0))

    @property
    def nuclei(self) -> tuple[str, ...]:
        """The symbols without the ghosts'."""
        return tuple(symbol for symbol in self.symbols if not symbol.startswith(GHOST))

    @property
    def electrons(self) -> int:
        return protons(self.symbols) - self.charge

    @property
    def system(self) -> tuple[object, ...]:
        """The symbols, positions, charge and unpaired electrons: everything but the name."""
        return self.symbols, self.positions, self.charge, self.unpaired

    def scaled(self, factor: float) -> "Molecule":
        """A copy of the molecule with every distance multiplied by `factor`."""
        return dataclasses.replace(self, positions=tuple(tuple(factor * x for x in r) for r in self.positions))

    def cation(self) -> "Molecule":
        """The cation at the same geometry: an atom by Hund's rule, a molecule in its lowest spin."""
        electrons = self.electrons - 1
        unpaired = HUND.get(electrons, electrons % 2) if len(self.nuclei) == 1 else electrons % 2
        return dataclasses.replace(self, name=f"cation of {self.name}", charge=self.charge + 1, unpaired=unpaired)


@dataclass(frozen=True)
class Reaction:
    """Σ coefficient · E(molecule) = `energy`, in hartree. Reactants have negative coefficients.

    >>> from ueg_jax.training import Molecule
    >>> hydrogen = Molecule("h2", ("H", "H"), ((0, 0, 0), (0, 0, 0.7414)))
    >>> atomization = Reaction("h2", ((-1, hydrogen), (2, Molecule.atom("H"))), 0.1745)
    >>> atomization.split
    'train'
    """

    name: str
    terms: tuple[tuple[float, Molecule], ...]
    energy: float
    error: float = 0.0
    split: Split = "train"
    group: str = ""
    """Reports give each group a line, and a recipe can weight it."""
    weight: float | None = None
    """The factor on its error in the loss. The score is the mean of weight · |error| over reactions with a weight."""

    def __post_init__(self) -> None:
        vars(self).update(terms=tuple(map(tuple, self.terms)))
        if self.split not in SPLITS:
            raise ValueError(f"{self.name}: the split must be train, validation or test, not {self.split!r}")
        if not (math.isfinite(self.energy) and 0 <= self.error < math.inf):
            raise ValueError(f"{self.name}: the energy must be finite, and its error finite and at least 0")
        if self.weight is not None and not 0 < self.weight < math.inf:
            raise ValueError(f"{self.name}: the weight must be positive and finite, not {self.weight}")

    @property
    def molecules(self) -> list[Molecule]:
        return [molecule for _, molecule in self.terms]

    def surplus(self) -> dict[str, float]:
        """The atoms that the products have more than the reactants. Empty for a balanced reaction."""
        counts: dict[str, float] = collections.defaultdict(float)
        for coefficient, molecule in self.terms:
            for symbol in molecule.nuclei:
                counts[symbol] += coefficient
        return {symbol: count for symbol, count in counts.items() if abs(count) > 1e-6}

    def imbalance(self) -> str:
        """`surplus` in words."""
        return " and ".join(f"{count:+g} {symbol}" for symbol, count in self.surplus().items())


def molecules_in(reactions: Iterable[Reaction]) -> list[Molecule]:
    """The distinct molecules of the reactions. Raises ValueError if two different ones share a name."""
    found: dict[str, Molecule] = {}
    for reaction in reactions:
        for molecule in reaction.molecules:
            if found.setdefault(molecule.name, molecule) != molecule:
                raise ValueError(f"two different molecules are called {molecule.name!r}")
    return list(found.values())
