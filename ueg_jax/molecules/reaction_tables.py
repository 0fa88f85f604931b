"""A user's table of reaction energies. `files` and `table` find its columns and rows; this gives them their meaning."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax import _files
from ueg_jax._names import unknown
from ueg_jax._warnings import warn
from ueg_jax.gas import ELECTRON_VOLT
from ueg_jax.molecules.equations import ARROW, Species
from ueg_jax.molecules.geometries import placed
from ueg_jax.molecules.listings import Listed, accdb_rows, is_accdb, pairs_of, resolved
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Reaction
from ueg_jax.tables import units
from ueg_jax.tables.cells import MISSING
from ueg_jax.tables.files import read_pages
from ueg_jax.tables.heading import Vocabulary, find_heading, readings
from ueg_jax.tables.page import Page, TableError, is_number
from ueg_jax.tables.report import listed
from ueg_jax.tables.table import Table, parse_table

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
    "group": "",  # the first of `_GROUPS`
    "stoichiometry": "stoichiometry",
    "unit": "unit units",
    "charge": "charge",
    "unpaired": "unpaired",
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_GROUPS = ("group", "category", "subset", "dataset")
_ENERGIES = ("energy", "atomization", "de", "total")
_SPLITS = {"": "train", "training": "train", "val": "validation", "valid": "validation", "testing": "test"}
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
    @functools.lru_cache(maxsize=1024)  # the search for the header asks about each cell many times
    def of(cls, title: str) -> "_Title":
        if units.key(title) in _ROLES:
            return cls(_ROLES[units.key(title)])
        for words, rest, is_bracketed in _cuts(title):
            role = _ROLES.get(units.key(words))
            if role in (*_ENERGIES, "error") and (_find_unit(rest) or is_bracketed):
                return cls(role, rest)
        return cls()


def _cuts(title: str) -> Iterator[tuple[str, str, bool]]:
    """The ways to take a unit off a title's end, shortest first: the words, the rest, and whether it is in brackets."""
    for cut in reversed(list(re.finditer(r"\s+in\s+|[\s_/,(\[]+", title))):
        yield title[: cut.start()], title[cut.end() :].strip(" )]"), cut[0][-1] in "(["


@functools.lru_cache(maxsize=1024)
def _keys_of(title: str) -> set[str]:
    """The normalized keys of a title, with its unit and without."""
    return {units.key(title), *(units.key(words) for words, rest, _ in _cuts(title) if _find_unit(rest))}


class _ReactionVocabulary(Vocabulary):
    def __init__(self, columns: Mapping[str, Any] | None) -> None:
        """`columns` has a title or a position from 1 for some roles, and any number of them for "ignore"."""
        self.chosen: list[tuple[str, str | int]] = []
        for role, choices in (columns or {}).items():
            if role not in (*_SPELLINGS, "ignore"):
                raise ValueError(f"columns: {unknown('role', role, [*_SPELLINGS, 'ignore'])}")
            for choice in choices if isinstance(choices, list) else [choices]:
                if type(choice) not in (str, int):
                    raise ValueError(f"columns: {role} must be a title or a position, not {choice!r}")
                self.chosen.append((role, choice))

    @staticmethod
    def position(choice: str | int, titles: Sequence[str]) -> int | None:
        if isinstance(choice, int):
            return choice - 1 if 0 < choice <= len(titles) and not is_number(titles[choice - 1]) else None
        wanted = units.key(choice)
        return next((i for i, title in enumerate(titles) if wanted in _keys_of(title)), None)

    def read(self, titles: Sequence[str]) -> list[_Title]:
        read = list(map(_Title.of, titles))
        is_listing = _Title("stoichiometry") in read
        if is_listing:  # GSCDB's column Reaction contains names
            read = [_Title("name") if title.role == "reaction" else title for title in read]
        keys = list(map(units.key, titles))
        if groups := [key for key in _GROUPS if key in keys and (is_listing or key != "dataset")]:
            read[keys.index(groups[0])] = _Title("group")
        for role, choice in self.chosen:
            if (at := self.position(choice, titles)) is not None:
                rivals = _ENERGIES if role in _ENERGIES else () if role == "ignore" else (role,)
                read = [_Title() if title.role in rivals else title for title in read]
                read[at] = _Title(role, next((rest for _, rest, _ in _cuts(titles[at]) if _find_unit(rest)), None))
        return read

    def meanings(self, titles: Sequence[str]) -> list[_Title | None]:
        """The meanings of the energy columns alone, since the parser knows a row by the numbers in those."""
        return [title if title.role in _ENERGIES else None for title in self.read(titles)]

    def is_header(self, titles: Sequence[str]) -> bool:
        roles = {title.role for title in self.read(titles)}
        return bool(roles & {"reaction", "name", "stoichiometry"} and roles & set(_ENERGIES))

    def score(self, titles: Sequence[str]) -> int:
        return sum(title.role is not None for title in self.read(titles))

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

    def __init__(
        self, table: Table, vocabulary: _ReactionVocabulary, unit: str | None, default_unit: str | None
    ) -> None:
        self.table, self.given_unit, self.default_unit = table, unit, default_unit
        self.titles = vocabulary.read(table.titles)
        self.energies = [i for i, title in enumerate(self.titles) if title.role in _ENERGIES]
        self.by_role: dict[str, int] = {}
        for i, title in enumerate(self.titles):
            role = "energy" if title.role in _ENERGIES else title.role
            first = self.by_role.setdefault(role, i) if role and role != "ignore" else i
            is_conversion = role == "energy" and title.role == self.titles[first].role and title != self.titles[first]
            if first != i and not is_conversion:
                raise TableError(table.header_line, f"{table.name(first)} and {table.name(i)} both give the {role}")
        self.kind = self.titles[self.energies[0]].role
        self.has_equations = bool(self.by_role.keys() & {"reaction", "stoichiometry"})
        if self.kind == "energy" and not self.has_equations:
            cause = f"{table.name(self.energies[0])} could be an atomization energy or a total energy"
            raise TableError(table.header_line, f"{cause}; call it atomization or total, or add a column reaction")
        if self.kind == "total" and "reaction" in self.by_role:
            raise TableError(table.header_line, "a total energy belongs to a molecule's name, not to a reaction")

    def unread(self) -> list[str]:
        unused = (None, "charge", "unpaired") if self.has_equations else (None,)  # the geometries give the states
        unknown = [i for i, title in enumerate(self.titles) if title.role in unused and not self.table.is_index(i)]
        return [self.table.name(i) for i in unknown if "".join(self.table.columns[i]).strip()]

    def text(self, role: str, row: int) -> str:
        return " ".join(self.table.columns[self.by_role[role]][row].split()) if role in self.by_role else ""

    def _unit_of_remarks(self) -> str:
        prose = " ".join(remark.text for remark in self.table.remarks)
        molar = {unit for unit, pattern in _MOLAR.items() if re.search(rf"\b({pattern})\b", prose, re.IGNORECASE)}
        named = molar | units.units_in(prose)
        if not named and self.default_unit and "stoichiometry" in self.by_role:
            return self.default_unit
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


def _without_terms(columns: _Columns, row: int, energy: float, error: float) -> Reaction:
    name = columns.text("name", row) or columns.text("reaction", row) or columns.text("stoichiometry", row)
    split = columns.text("split", row).lower()
    return Reaction(name, (), energy, error, _SPLITS.get(split, split), columns.text("group", row))  # type: ignore


def _with_terms(reaction: Reaction, columns: _Columns, row: int, species: Species) -> Reaction:
    name, equation = columns.text("name", row), columns.text("reaction", row)
    if "reaction" in columns.by_role:
        reaction = dataclasses.replace(reaction, terms=species.equation(equation))
        if surplus := reaction.surplus():
            advice = "; a bare proton is written h+" if surplus.keys() == {"H"} else ""
            raise ValueError(f"{equation} is not balanced: the products have {reaction.imbalance()}{advice}")
        return reaction
    terms = ((1.0, species.named(name)),) if columns.kind == "total" else species.atomization(name)
    if (reaction.energy > 0) == (columns.kind == "total"):
        raise ValueError(f"{name}: total energies are negative, and atomization energies are positive")
    for state in ("charge", "unpaired"):
        stated, actual = columns.text(state, row), getattr(terms[0][1], state)
        if stated and stated.removeprefix("+") != str(actual):
            raise ValueError(f"{name} has {state} {stated} here, but {actual} in its geometry")
    return dataclasses.replace(reaction, terms=terms)


def _check_remarks(table: Table, species: Species, place: str) -> None:
    """Report lines that are not read as rows. One that names a reaction or molecule and is no comment is an error."""
    for remark in table.remarks:
        if remark.line <= table.header_line or remark.is_inline:
            continue
        cells = [cell.strip(' "') for cell in remark.text.split(table.delimiter)]
        is_row = bool(ARROW.search(remark.text)) or any(map(species.find, [*cells, *re.split(r'[,"]', remark.text)]))
        if is_row and not remark.is_comment:
            raise TableError(remark.line, f"the row {remark.text[:60]!r} has no plain number for its energy")
        if is_row or not remark.is_comment:
            warn(f"{place}, line {remark.line}: {remark.text[:60]!r} is not read as a row")


def _read_rows(columns: _Columns, species: Species, place: str) -> list[Reaction]:
    table, names = columns.table, set()
    reactions, listed_rows = [], []
    _check_remarks(table, species, place)
    for row, (line, energy, error) in enumerate(zip(table.lines, *columns.numbers(), strict=True)):
        try:
            reaction = _without_terms(columns, row, float(energy), float(error))
            if "stoichiometry" not in columns.by_role:
                reactions.append(_with_terms(reaction, columns, row, species))
            elif pairs := pairs_of(re.split("[,;]", columns.text("stoichiometry", row).strip(",; "))):
                listed_rows.append(Listed(line, pairs, reaction))
            else:
                raise ValueError("the stoichiometry must be coefficients and species in turn, as in -1,h2,2,h")
        except ValueError as cause:
            raise TableError(line, str(cause)) from None
        if reaction.name in names:
            raise TableError(line, f"{reaction.name} has a row already")
        names.add(reaction.name)
    if unread := columns.unread():
        warn(f"{place}: columns that are not used: {', '.join(unread)}")
    if table.marked:
        warn(f"{place}, line {min(table.marked)}: a number has a footnote mark, and is read without it")
    return reactions + resolved(listed_rows, species, place)


def _lack_of_a_header(page: Page, vocabulary: _ReactionVocabulary) -> str:
    """The message for a page without a header, with the option that would make a header of the likeliest line."""
    option = "energy=TITLE reaction=TITLE"
    for index in reversed(range(min(len(page.lines), 20))):
        for heading in reversed(list(readings(page, index, vocabulary))):
            roles = [title.role for title in vocabulary.read(heading.titles)]
            others = [title for title, role in zip(heading.titles, roles, strict=True) if title and role is None]
            if others and {"name", "reaction"} & set(roles):
                title = max(others, key=lambda title: any(_find_unit(rest) for _, rest, _ in _cuts(title)))
                option = f'{"energy" if "reaction" in roles else "total"}="{title[:60]}"'
    advice = f"say which column is which with --columns {option}, or with the recipe key columns"
    return f"there is no table of reactions here: expected {_EXAMPLE}; {advice}"


def read_table(
    path: _files.PathLike,
    species: Species,
    unit: str | None,
    columns: Mapping[str, Any] | None,
    unit_in_name: str | None = None,
    default_unit: str | None = None,
) -> list[Reaction]:
    """The reactions of each page that has any. `default_unit` is that of a public set's layout."""
    vocabulary, place = _ReactionVocabulary(columns), str(path)
    if len({_unit(text) for text in (unit, unit_in_name) if text is not None}) > 1:
        raise ValueError(f"{path}: the unit is given as {unit}, but the file's name says {unit_in_name}")
    unit, tables = unit or unit_in_name, []
    try:
        pages = read_pages(_files.read_bytes(path, MAX_BYTES), vocabulary)
        for page in pages:
            place = f"{path}, sheet {page.name!r}" if page.name else str(path)
            heading = find_heading(page, vocabulary)
            if heading is not None and vocabulary.is_header(heading.titles):
                table = parse_table(page, vocabulary)
                assert table is not None
                for role, choice in vocabulary.chosen:
                    if vocabulary.position(choice, table.titles) is None:
                        warn(f"{place} has no column {choice!r} to take as {role}")
                tables.append(_read_rows(_Columns(table, vocabulary, unit, default_unit), species, place))
            elif is_accdb(page):
                if (own := unit or default_unit) is None:
                    raise TableError(None, "the energies have no unit; give it with --unit or the recipe key unit")
                tables.append(resolved(list(accdb_rows(page, _HARTREES[_unit(own)], place)), species, place))
            elif len(pages) > 1 and "".join(page.lines).strip():
                warn(f"{place} is not used, since it lacks {_EXAMPLE}")
    except TableError as error:
        raise placed(place, error) from None
    if not tables:
        raise ValueError(f"{path}: {_lack_of_a_header(pages[0], vocabulary)}")
    return [reaction for reactions in tables for reaction in reactions]
