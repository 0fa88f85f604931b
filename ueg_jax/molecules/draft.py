"""What files say about one molecule, and the rule that makes a `Molecule` of it.

The rule: a key, a number, a column or a neighbouring file that may give the charge or the spin is used or reported.
"""

import dataclasses
import math
import re
from typing import NamedTuple

import scipy

from ueg_jax.molecules.molecule import ELEMENTS, GHOST, HUND, Molecule, protons
from ueg_jax.tables.cells import parse_number
from ueg_jax.tables.page import TableError

BOHR = 0.529177210544
"""The bohr in ångström."""

_BEYOND_RADON = ("Fr", "Ra", "Ac", "Th", "Pa", "U", "Np", "Pu", "Am", "Cm", "Bk", "Cf", "Es", "Fm", "Md", "No", "Lr")
_SYMBOLS = {str(number): symbol for number, symbol in enumerate(ELEMENTS + _BEYOND_RADON, 1)} | {"D": "H", "T": "H"}
# As PySCF, Q-Chem, Psi4, ORCA and Gaussian write them.
_GHOST = re.compile(r"(?:ghost[-_:]?|x[-_:]|@)(\w+)|gh\((\w+)\)|(\w+)(?::|-bq)", re.IGNORECASE)

_CLOSEST = 0.3  # Å
_LONG_BONDS = {"H": 0.55, "Li": 2.1, "Be": 1.5, "Na": 2.5, "Mg": 2.2}  # Å: 1.6 times a covalent radius, roughly
_NOBLE = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}
_IN_BONDED_TRIPLETS = {"B", "C", "N", "O", "Al", "Si", "P", "S", "Se"}
_CLOSED_SHELLS = {"Be", "Mg", "Ca", "Sr", "Ba", "Zn", "Cd", "Hg"}


class OutOfScope(TableError):
    """A valid file that asks for something that cannot be computed here."""


class Doubt(NamedTuple):
    """The words of a warning before and after the names of all the molecules that share it."""

    before: str
    after: str


def element(cell: str, line: int) -> str:
    """The symbol for a label such as `h1`, `8`, `D` or `@Ne`."""
    ghost = _GHOST.fullmatch(cell)
    label = next(filter(None, ghost.groups())) if ghost else cell
    label = label if label.isdecimal() else label.rstrip("0123456789").capitalize()
    symbol = _SYMBOLS.get(label, label)
    if symbol not in ELEMENTS:
        raise (OutOfScope if symbol in _BEYOND_RADON else TableError)(line, f"{cell[:20]!r} is no element from H to Rn")
    return GHOST + symbol if ghost else symbol


def number(cell: str) -> float | None:
    """The finite number in a cell, also as Fortran, Mathematica and spreadsheets write it; otherwise None."""
    try:
        value = float(cell.replace("_", "?"))
    except ValueError:
        value = (parse_number(cell.replace("*^", "e")) or [math.nan])[0]
    return value if math.isfinite(value) else None


def position(cells: list[str], unit: float, line: int) -> tuple[float, ...]:
    values = list(map(number, cells))
    if None in values:
        raise TableError(line, f"the coordinate {cells[values.index(None)][:40]!r} is not a finite number")
    return tuple(unit * value for value in values if value is not None)


def whole(text: str, what: str, line: int | None) -> int:
    """The integer in a text, or TableError. The sign may follow the digits, as in the charge 2-."""
    behind = re.fullmatch(r"(\d*)([-+−])", text)
    value = number(behind[2] + (behind[1] or "1") if behind else text)
    if value is None or not value.is_integer():
        raise TableError(line, f"{what} must be a whole number, not {text[:40]!r}")
    return int(value)


@dataclasses.dataclass
class Statements:
    """What the files state about the charge, or about N↑ − N↓."""

    values: dict[str, int] = dataclasses.field(default_factory=dict)
    """The stated values, keyed by their sources as a message names them."""
    hints: list[str] = dataclasses.field(default_factory=list)
    """Descriptions of what may state a value, but is not understood."""

    def agreed(self, what: str, line: int) -> int | None:
        if len(set(self.values.values())) > 1:
            first, *others = (f"{source} means {value} {what}" for source, value in self.values.items())
            raise TableError(line, f"{first}, but {' and '.join(others)}")
        return next(iter(self.values.values()), None)


@dataclasses.dataclass
class Draft:
    line: int  # the one before the atoms
    symbols: list[str] = dataclasses.field(default_factory=list)
    positions: list[tuple[float, ...]] = dataclasses.field(default_factory=list)
    name: str = ""
    title: str = ""
    has_unit: bool = False
    charge: Statements = dataclasses.field(default_factory=Statements)
    spin: Statements = dataclasses.field(default_factory=Statements)
    doubts: list[Doubt] = dataclasses.field(default_factory=list)


_WORD_OF_A_STATE = re.compile(
    r"\b(charge|spin|mult(i|iplicity|iplet)?|unpaired|(di|tri)?([ck]at|an)ion|(doub|trip)let|(quar|quin|sex|sep)tet)\b",
    re.IGNORECASE,
)
_SIGN_OF_A_CHARGE = re.compile(
    r"""
    \b(charged?|(di|tri|mono)?([ck]at|an)ion(ic)?|ion|(de)?protonated)\b
    | (?<![^\s,;(])[-+−][1-9](?![^\s,;)])                      # -1
    | (?<![^\s,;])[^\s,;]{0,40}[\w)\]][-+−⁺⁻]{1,3}\d?\)?(?![^\s,;])  # so4-2, Fe(2+), OH⁻
    """,
    re.IGNORECASE | re.VERBOSE,
)


def _guessed_spin(draft: Draft, electrons: int, is_lowest_meant: bool) -> int:
    if word := _WORD_OF_A_STATE.search(draft.title):
        raise TableError(draft.line, f"the comment says {word[0]!r}; give the state as in charge=0 multiplicity=3")
    nuclei = [symbol for symbol in draft.symbols if not symbol.startswith(GHOST)]
    if len(nuclei) != 1 or is_lowest_meant:
        return electrons % 2
    if electrons > len(HUND):
        raise TableError(draft.line, f"give the spin of this {nuclei[0]} atom, as in multiplicity=2")
    return HUND.get(electrons, 0)


def _charge_hints(draft: Draft, name: str) -> list[str]:
    hints = list(draft.charge.hints)
    for text, what in ((draft.title, "the comment"), (name, "the name")):
        found = _SIGN_OF_A_CHARGE.search(text)
        if found and not (what == "the name" and re.search(r"-\d$", found[0])):  # which numbers conformers
            hints.append(f"{found[0]!r} in {what}")
    if word := re.fullmatch(r"\d+", draft.title) or (len(draft.symbols) == 1 and re.search(r"\b\w+ide\b", draft.title)):
        hints += [f"{word[0]!r} in the comment"] * (word[0] != "0" and name != word[0])
    return hints


def _state(draft: Draft, name: str, is_lowest_meant: bool) -> tuple[int, int, list[Doubt]]:
    charge, unpaired = draft.charge.agreed("as the charge", draft.line), draft.spin.agreed("unpaired", draft.line)
    electrons, doubts = protons(draft.symbols) - (charge or 0), []
    if charge is None and (hints := _charge_hints(draft, name)):
        hint = hints[0]
        doubts.append(Doubt("charge 0 is assumed for ", f", though {hint} may give one; state it as in charge=-1"))
    if unpaired is not None:
        return charge or 0, unpaired, doubts
    unpaired = _guessed_spin(draft, electrons, is_lowest_meant)
    if draft.spin.hints:
        hint = draft.spin.hints[0]
        doubts.append(Doubt("the spin of ", f" is guessed, though {hint} may give it; state it as in multiplicity=3"))
    if sum(not symbol.startswith(GHOST) for symbol in draft.symbols) > 1:
        if charge is None and unpaired:
            cause = ", and no charge: charge 0 is assumed, and that makes a radical"
            doubts.append(Doubt("no spin is given for ", f"{cause}; state both, as in charge=-1 multiplicity=1"))
        elif not is_lowest_meant:
            taken = "the lowest is taken" + ", with charge 0" * (charge is None)
            doubts.append(Doubt("no spin is given for ", f", so {taken}; state it as in multiplicity=1"))
    elif unpaired != HUND.get(electrons, electrons % 2):
        doubts.append(
            Doubt("there is no .UHF for ", ", so the lowest spin is taken, which is not the atom's ground state")
        )
    return charge or 0, unpaired, doubts


def _may_be_in_bohr(molecule: Molecule, distances: list[float], reaches: list[float]) -> bool:
    """Whether no atom has a bond in ångström and each has one in bohr, unless such atoms are known to keep apart."""
    elements = set(molecule.symbols)
    if elements & _NOBLE or elements <= _CLOSED_SHELLS or len(molecule.nuclei) < len(molecule.symbols):
        return False
    is_high_spin = molecule.unpaired > (2 if elements & _IN_BONDED_TRIPLETS else 1)
    if len(distances) == 2 and (is_high_spin or (molecule.charge and len(elements) == 1)):  # as stretched H2+ is
        return False
    return all(reach < distance < 0.85 * reach / BOHR for distance, reach in zip(distances, reaches, strict=True))


def _distance_doubts(draft: Draft, molecule: Molecule, path: str) -> list[Doubt]:
    if len(molecule.symbols) < 2:
        return []
    tree = scipy.spatial.KDTree(molecule.positions)
    distances, neighbours = (x[:, 1] for x in tree.query(molecule.positions, k=2))
    if distances.min() < _CLOSEST:
        raise TableError(draft.line + 1 + int(distances.argmin()), f"another atom is only {distances.min():.2f} Å away")
    reach = [_LONG_BONDS.get(x, 1.1 if protons([x]) <= 10 else 1.8) for x in molecule.symbols]
    bonds = [reach[i] + reach[j] for i, j in enumerate(neighbours)]
    if draft.has_unit or not _may_be_in_bohr(molecule, distances, bonds):
        return []
    return [
        Doubt(f"{path}, line {draft.line}: no atom of ", " is bonded in ångström; write unit=bohr or unit=angstrom")
    ]


def settle(draft: Draft, name: str, path: str, is_lowest_meant: bool = False) -> tuple[Molecule, list[Doubt]]:
    """The molecule of a draft, and the warnings about it. In some layouts, giving no spin means the lowest."""
    charge, unpaired, doubts = _state(draft, name, is_lowest_meant)
    try:
        molecule = Molecule(name, tuple(draft.symbols), tuple(draft.positions), charge, unpaired)
    except ValueError as error:
        advice = ""
        if f"spin={unpaired}" in draft.spin.values and unpaired:
            advice = f"; spin= counts unpaired electrons, so for a multiplicity write multiplicity={unpaired}"
        elif not draft.charge.values:
            advice = "; if it is an ion, give its charge, as in charge=-1"
        raise TableError(draft.line, f"{error}{advice}") from None
    return molecule, [*draft.doubts, *doubts, *_distance_doubts(draft, molecule, path)]
