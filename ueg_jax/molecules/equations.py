"""Chemical equations such as `2 h2 + o2 -> 2 h2o`, between molecules that are known by name."""

import collections
import re
from collections.abc import Mapping
from fractions import Fraction

from ueg_jax._names import unknown
from ueg_jax.molecules.geometries import Geometries
from ueg_jax.molecules.molecule import ELEMENTS, HUND, Molecule

Terms = tuple[tuple[float, Molecule], ...]

ARROW = re.compile(r"\s*(?:<?[-–—=]+>|[→⟶⇌])\s*|\s+=\s+")
_COUNTED = re.compile(r"(\d{1,4}/[1-9]\d{0,3}|\d{0,4}[.,]?\d{1,9})\s*[*×]?\s*(\S.*)")
_ELECTRON = ("e", "e-", "e⁻")


class Species:
    """Molecules by name, in any letter case as long as that leaves no doubt."""

    def __init__(self, molecules: Mapping[str, Molecule]) -> None:
        self.molecules = molecules
        faults = molecules.faults if isinstance(molecules, Geometries) else {}
        self.faults = {name.casefold(): error for name, error in faults.items()}
        self.folded = collections.defaultdict(list)
        self.atoms = collections.defaultdict(list)
        for name, molecule in molecules.items():
            self.folded[name.casefold()].append(molecule)
            if len(molecule.symbols) == 1 and not molecule.charge:
                self.atoms[molecule.symbols[0]].append(molecule)

    def find(self, name: str) -> Molecule | None:
        alike = self.folded.get(name.casefold(), [])
        return self.molecules.get(name) or (alike[0] if len(alike) == 1 else None)

    def named(self, name: str) -> Molecule:
        """The molecule of this name; or else an atom up to Ar by its symbol, or its ion, such as `h+` or `f-`."""
        if name not in self.molecules and name.casefold() in self.faults:
            raise self.faults[name.casefold()]
        if (molecule := self.find(name)) is not None:
            return molecule
        symbol = name.rstrip("+-").capitalize()
        if name.casefold() in self.folded or symbol not in ELEMENTS[: len(HUND)]:
            raise ValueError(unknown("molecule", name, self.molecules).partition("; the choices")[0])
        charge = name.count("+") - name.count("-")
        return Molecule.atom(symbol, charge) if charge else self.atom(symbol)

    def atom(self, symbol: str) -> Molecule:
        """The neutral atom among the molecules, or else the built-in one."""
        if symbol not in self.atoms and symbol.casefold() in self.faults:
            raise self.faults[symbol.casefold()]
        found = self.atoms.get(symbol) or [Molecule.atom(symbol)]
        if len(found) > 1:
            raise ValueError(f"{found[0].name} and {found[1].name} are both {symbol} atoms; write the reaction out")
        return found[0]

    def atomization(self, name: str) -> Terms:
        molecule = self.named(name)
        if molecule.charge or len(molecule.nuclei) == 1:
            raise ValueError(f"{name} is an atom or an ion, so it has no atomization energy; write the reaction out")
        atoms = [(float(count), self.atom(symbol)) for symbol, count in collections.Counter(molecule.nuclei).items()]
        return (-1.0, molecule), *atoms

    def _side(self, text: str, sign: int) -> list[tuple[float, Molecule]]:
        terms = []
        for term in re.split(r"\s+\+\s+", text.strip()):
            count, name = 1.0, term
            if self.find(term) is None and term.casefold() not in self.faults and (match := _COUNTED.fullmatch(term)):
                count, name = float(Fraction(match[1].replace(",", "."))), match[2]
            if self.find(name) is None and "+" in name.rstrip("+") and name.casefold() not in self.faults:
                raise ValueError(f"unknown molecule {name!r}; a + between two molecules needs a space on each side")
            if name not in _ELECTRON or self.find(name) is not None:
                terms.append((sign * count, self.named(name)))
        return terms

    def equation(self, text: str) -> Terms:
        """The terms of an equation, with negative coefficients on the left. An electron may be `e-`, or left out."""
        sides = ARROW.split(text)
        if len(sides) != 2 or not all(sides):
            raise ValueError(f"{text[:60]!r} is not a reaction such as h2o -> 2 h + o")
        return *self._side(sides[0], -1), *self._side(sides[1], 1)
