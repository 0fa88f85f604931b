"""A user's table of reaction energies. `files` and `table` find its columns and rows; this gives them their meaning."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax import _files
from ueg_jax._names import unknown
from ueg_jax.data import units
from ueg_jax.data.cells import MISSING
from ueg_jax.data.equations import ARROW, Species
from ueg_jax.data.files import read_pages
from ueg_jax.data.heading import Vocabulary, find_heading
from ueg_jax.data.molecule import KCAL_PER_MOL, Molecule, Reaction
from ueg_jax.data.page import Page, TableError
from ueg_jax.data.report import listed
from ueg_jax.data.table import Table, parse_table
from ueg_jax.gas import ELECTRON_VOLT
from ueg_jax.numerics.precision import warn

MAX_BYTES = 200 * 10**6

_HARTREES = {"Ha": 1.0, "mHa": 1e-3, "Ry": 0.5, "mRy": 5e-4, "eV": ELECTRON_VOLT, "meV": 1e-3 * ELECTRON_VOLT}
_HARTREES |= {"kcal/mol": KCAL_PER_MOL, "kJ/mol": KCAL_PER_MOL / 4.184, "cm-1": 1 / 219474.63136314}
_MOLAR = {"kcal/mol": r"kcal(\W?(per)?\W?mole?1?)?", "kJ/mol": r"kj(\W?(per)?\W?mole?1?)?", "cm-1": r"cm\W?1|1cm"}
_SPELLINGS = {
    "reaction": "reaction reactions equation rxn",
    "name": "name molecule species system id label",
    "energy": "energy e δe deltae reactionenergy reference ref eref referenceenergy value barrier barrierheight",
    "atomization": "atomization atomisation atomizationenergy atomisationenergy ae tae taee",
    "de": "de",  # the atomization energy of a molecule, but ΔE of a reaction
    "total": "total totalenergy etotal etot",
    "error": "error err uncertainty sigma σ ±",
    "split": "split",
    "group": "group subset category",
    "unit": "unit units",
    "charge": "charge",
    "unpaired": "unpaired",
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_ENERGIES = ("energy", "atomization", "de", "total")
_SPLITS = {"training": "train", "val": "validation", "valid": "validation", "testing": "test"}
_EXAMPLE = "a header such as reaction,energy (kcal/mol) or name,atomization (eV)"


def _find_unit(text: str) -> str | None:
    bare = units.key(text).replace("−", "").replace("^", "")
    return next((unit for unit, pattern in _MOLAR.items() if re.fullmatch(pattern, bare)), units.find_unit(text))


def _unit(text: str) -> str:
    if (unit := _find_unit(text)) is None:
        raise ValueError(unknown("energy unit", text, _HARTREES))
    return unit


class _Title(NamedTuple):
    role: str | None = None
    unit: str | None = None  # as written, and so perhaps unknown

    @classmethod
    def of(cls, title: str) -> "_Title":
        if units.key(title) in _ROLES:
            return cls(_ROLES[units.key(title)])
        for cut in reversed(list(re.finditer(r"\s+in\s+|[\s_/,(\[]+", title))):
            role, rest = _ROLES.get(units.key(title[: cut.start()])), title[cut.end() :].strip(" )]")
            if role in (*_ENERGIES, "error") and (_find_unit(rest) or cut[0][-1] in "(["):
                return cls(role, rest)
        return cls()


class _ReactionVocabulary(Vocabulary):
    def meanings(self, titles: Sequence[str]) -> list[_Title | None]:
        """Of the energies alone: the parser knows a row by the numbers in these columns."""
        return [title if title.role in _ENERGIES else None for title in map(_Title.of, titles)]

    def is_header(self, titles: Sequence[str]) -> bool:
        roles = {_Title.of(title).role for title in titles}
        return bool(roles & {"reaction", "name"} and roles & set(_ENERGIES))

    def score(self, titles: Sequence[str]) -> int:
        return sum(_Title.of(title).role is not None for title in titles)

    def join(self, words: list[str]) -> list[str]:
        titles: list[str] = []
        for word in words:
            if titles and word.startswith(("(", "[")):
                titles[-1] += f" {word}"
            else:
                titles.append(word)
        return titles


class _Columns:
    """A table's columns by their roles."""

    def __init__(self, table: Table, unit: str | None) -> None:
        self.table, self.given_unit = table, unit
        self.titles = [_Title.of(title) for title in table.titles]
        self.energies = [i for i, title in enumerate(self.titles) if title.role in _ENERGIES]
        self.by_role: dict[str, int] = {}
        for i, title in enumerate(self.titles):
            role = "energy" if title.role in _ENERGIES else title.role
            first = self.by_role.setdefault(role, i) if role else i
            is_conversion = role == "energy" and title.role == self.titles[first].role and title != self.titles[first]
            if first != i and not is_conversion:
                raise TableError(table.header_line, f"{table.name(first)} and {table.name(i)} both give the {role}")
        self.kind = self.titles[self.energies[0]].role
        if self.kind == "energy" and "reaction" not in self.by_role:
            cause = f"{table.name(self.energies[0])} could be an atomization energy or a total energy"
            raise TableError(table.header_line, f"{cause}; call it atomization or total, or add a column reaction")
        if self.kind == "total" and "reaction" in self.by_role:
            raise TableError(table.header_line, "a total energy belongs to a molecule's name, not to a reaction")

    def unread(self) -> list[str]:
        unknown = [i for i, title in enumerate(self.titles) if title.role is None and not self.table.is_index(i)]
        return [self.table.name(i) for i in unknown if "".join(self.table.columns[i]).strip()]

    def text(self, role: str, row: int) -> str:
        return " ".join(self.table.columns[self.by_role[role]][row].split()) if role in self.by_role else ""

    def _unit_of_remarks(self) -> str:
        prose = " ".join(remark.text for remark in self.table.remarks)
        molar = {unit for unit, pattern in _MOLAR.items() if re.search(rf"\b({pattern})\b", prose, re.IGNORECASE)}
        named = molar | units.units_in(prose)
        if len(named) != 1:
            cause = f"the comments name {listed(sorted(named))}" if named else "the energies have no unit"
            raise TableError(self.table.header_line, f"{cause}; give it in the header, as in energy (kcal/mol)")
        return named.pop()

    def hartrees(self, column: int) -> NDArray[np.float64]:
        """The size of a column's unit in each row. An error's is by default the energy's."""
        in_title = self.titles[column].unit
        if self.titles[column].role == "error" and in_title is None:
            return self.hartrees(self.energies[0])
        given = self.given_unit if self.energies == [column] else None
        sizes, of_remarks = [], None
        for row, line in enumerate(self.table.lines):
            try:
                stated = {_unit(text) for text in (in_title, self.text("unit", row), given) if text}
            except ValueError as error:
                raise TableError(line if self.text("unit", row) else self.table.header_line, str(error)) from None
            if len(stated) > 1:
                raise TableError(line, f"the unit is given as both {' and '.join(sorted(stated))}")
            if not stated:
                stated = {of_remarks := of_remarks or self._unit_of_remarks()}
            sizes.append(_HARTREES[stated.pop()])
        return np.array(sizes)

    def numbers(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The energies and their errors in hartree. The same energy in a second unit has to agree."""
        table, (first, *others) = self.table, self.energies
        table.check_decimal_marks([first])
        energies, errors = self.hartrees(first) * table.numbers(first)
        for other in others:
            apart = ~np.isclose(self.hartrees(other) * table.numbers(other)[0], energies, rtol=1e-3, atol=1e-4)
            if apart.any():
                raise TableError(table.lines[apart.argmax()], f"{table.name(first)} and {table.name(other)} disagree")
        if (column := self.by_role.get("error")) is not None:
            stated = self.hartrees(column) * table.numbers(column, MISSING)[0]
            errors = np.where(np.isnan(stated), errors, stated)
        return energies, np.nan_to_num(errors, posinf=math.inf)


def _reaction(columns: _Columns, row: int, species: Species, energy: float, error: float) -> Reaction:
    name, equation = columns.text("name", row), columns.text("reaction", row)
    if "reaction" in columns.by_role:
        terms = species.equation(equation)
    else:
        terms = ((1.0, species.named(name)),) if columns.kind == "total" else species.atomization(name)
        if (energy > 0) == (columns.kind == "total"):
            raise ValueError(f"{name}: total energies are negative, and atomization energies are positive")
        for state in ("charge", "unpaired"):
            stated, actual = columns.text(state, row), getattr(terms[0][1], state)
            if stated and stated.removeprefix("+") != str(actual):
                raise ValueError(f"{name} has {state} {stated} here, but {actual} in its geometry")
    split = columns.text("split", row).lower() if "split" in columns.by_role else "train"
    group = columns.text("group", row)
    reaction = Reaction(name or equation, terms, energy, error, _SPLITS.get(split, split), group)  # type: ignore
    if "reaction" in columns.by_role and (surplus := reaction.surplus()):
        changes = listed(f"{count:+g} {symbol}" for symbol, count in surplus.items())
        raise ValueError(f"{equation} is not balanced: the products have {changes}")
    return reaction


def _check_remarks(table: Table, species: Species, place: str) -> None:
    """A line that names a reaction or a molecule, and was not read as a row, is not passed over in silence."""
    for remark in table.remarks:
        if remark.line <= table.header_line or remark.is_inline:
            continue
        cells = [cell.strip(' "') for cell in remark.text.split(table.delimiter)]
        is_row = bool(ARROW.search(remark.text)) or any(map(species.find, cells))
        if is_row and not remark.is_comment:
            raise TableError(remark.line, f"the row {remark.text[:60]!r} has no plain number for its energy")
        if is_row or not remark.is_comment:
            warn(f"{place}, line {remark.line}: {remark.text[:60]!r} is not read as a row")


def _read_page(page: Page, species: Species, unit: str | None, place: str) -> list[Reaction]:
    table = parse_table(page, _ReactionVocabulary())
    assert table is not None
    columns = _Columns(table, unit)
    _check_remarks(table, species, place)
    reactions: dict[str, Reaction] = {}
    for row, (line, energy, error) in enumerate(zip(table.lines, *columns.numbers(), strict=True)):
        try:
            reaction = _reaction(columns, row, species, float(energy), float(error))
        except ValueError as cause:
            raise TableError(line, str(cause)) from None
        if reactions.setdefault(reaction.name, reaction) is not reaction:
            raise TableError(line, f"{reaction.name} has a row already")
    if unread := columns.unread():
        warn(f"{place}: columns that are not used: {', '.join(unread)}")
    if table.marked:
        warn(f"{place}, line {min(table.marked)}: a number has a footnote mark, and is read without it")
    return list(reactions.values())


def read_reactions(
    path: _files.PathLike, molecules: Mapping[str, Molecule], *, unit: str | None = None
) -> list[Reaction]:
    """Read a table of energies, in any format that `read_data` takes, for the molecules of `read_molecules`.

    Its columns are `reaction` and `energy`, or `name` and one of `atomization` and `total`; and optionally `error`,
    `split`, `group` and `unit`. A unit is never assumed: it comes from a title such as `energy (kcal/mol)`, that
    column, the argument, or else a comment. A file that is wrong or ambiguous raises ValueError with its line.
    """
    vocabulary, species, place = _ReactionVocabulary(), Species(molecules), os.fspath(path)
    unit = None if unit is None else _unit(unit)
    reactions = []
    try:
        pages = read_pages(_files.read_bytes(path, MAX_BYTES), vocabulary)
        for page in pages:
            place = f"{path}, sheet {page.name!r}" if page.name else os.fspath(path)
            heading = find_heading(page, vocabulary)
            if heading is not None and vocabulary.is_header(heading.titles):
                reactions += _read_page(page, species, unit, place)
            elif len(pages) > 1 and "".join(page.lines).strip():
                warn(f"{place} is not used, since it lacks {_EXAMPLE}")
    except TableError as error:
        raise ValueError(f"{place}{f', line {error.line}' if error.line else ''}: {error}") from None
    if not reactions:
        raise ValueError(f"{path}: there is no table of reactions here: expected {_EXAMPLE}")
    return reactions
