"""Which column of a table is which: by its title or by the user's word. No column of numbers is dropped in silence."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ueg_jax.data import curves, header, plausibility, spin
from ueg_jax.data.choices import Choices, Place, option
from ueg_jax.data.dataset import OF_WARM
from ueg_jax.data.header import VALUES, Column
from ueg_jax.data.temperature import with_temperature
from ueg_jax.tables.cells import MISSING, parse_number
from ueg_jax.tables.heading import Vocabulary
from ueg_jax.tables.page import TableError, split
from ueg_jax.tables.report import Report, listed
from ueg_jax.tables.table import Table, is_numeric
from ueg_jax.tables.units import find_unit, key

_NOT_ZETA = re.compile(r"var(iance)?$|twist|t(ime)?step|tau|τ|dt$|accept|weight|1n$")
_NUMBER_LIKE = re.compile(r"\W*(\d+\W*$|\d*[.,]\d+(?![\d.])|\d/\d+\s*$)")
_CURVES = {"structure_factor": "a structure factor", "pair_distribution": "a pair distribution"}
_ABOUT_SPIN = re.compile(r"spin|pol|magn|phase|state|zeta|ζ")


class Series(NamedTuple):
    """The positions of a column of values and of its errors."""

    value: int
    error: int | None


class Layout(NamedTuple):
    columns: list[Column]
    series: list[Series]  # several in a wide table, which has one for each ζ
    unread: list[int]

    def find(self, role: str) -> int | None:
        return next((i for i, column in enumerate(self.columns) if column.role == role), None)


def _matches(titles: Sequence[str], place: Place) -> list[int]:
    if isinstance(place, int):
        return [place - 1] if place <= len(titles) else []
    exact = [i for i, title in enumerate(titles) if title == place.strip()]
    return exact or [
        i for i, title in enumerate(titles) if key(place) in (key(title), key(re.split(r"[(\[]", title)[0]))
    ]


def _slot(role: str | None) -> str | None:
    return "value" if role in VALUES else role


def _at_zeta(column: Column) -> float | None:
    """The ζ of a column whose title gives nothing else, perhaps as a bare number."""
    if column.role is not None or column.zeta is not None:
        return None if column.role else column.zeta
    number = spin.fraction(column.title)
    return number if number is not None and abs(number) <= 1 else None


class GasVocabulary(Vocabulary):
    def __init__(self, choices: Choices) -> None:
        self.choices = choices
        self.places = [*choices.places.values(), *choices.ignore]
        self.width = min(max((x for x in self.places if isinstance(x, int)), default=0), 1000)

    def columns(self, titles: Sequence[str], by_position: bool = True) -> list[Column]:
        """The titles' meanings, after the user's choices. A role that the user gives to a column leaves all others."""
        columns = [header.parse_column(title) for title in titles]
        if self.choices.values:
            said = header.parse_column(self.choices.values)
            for i, column in enumerate(columns):
                if (zeta := _at_zeta(column)) is not None:
                    columns[i] = Column(column.title, said.role, column.unit or said.unit, said.negated, zeta)
        for role, place in [*self.choices.places.items(), *((None, place) for place in self.choices.ignore)]:
            chosen = _matches(titles, place) if by_position or isinstance(place, str) else []
            if not chosen:
                continue
            for i, column in enumerate(columns):
                if i in chosen:
                    columns[i] = column._replace(role=role, unit=header.sure_unit(column))
                elif _slot(column.role) == _slot(role):
                    columns[i] = column._replace(role=None)
        ignored = {i for place in self.choices.ignore for i in _matches(titles, place)}
        in_context = [Column("", None) if i in ignored else x for i, x in enumerate(columns)]
        in_context = with_temperature(header.with_curves(in_context))
        return [columns[i] if i in ignored else column for i, column in enumerate(in_context)]

    def meanings(self, titles: Sequence[str]) -> list[tuple[object, ...] | None]:
        return [column[1:] if column.role else None for column in self.columns(titles)]

    def is_header(self, titles: Sequence[str]) -> bool:
        columns = self.columns(titles, by_position=False)
        slots = {_slot(column.role) for column in columns}
        if any(curves.ARGUMENT.get(column.role or "", "none") in slots for column in columns):
            return True
        return "rs" in slots and ("value" in slots or sum(_at_zeta(column) is not None for column in columns) > 1)

    def score(self, titles: Sequence[str]) -> int:
        columns = self.columns(titles, by_position=False)
        return sum(2 * bool(column.role) + (column.zeta is not None) for column in columns)

    def join(self, words: list[str]) -> list[str]:
        for title in (place.split() for place in self.places if isinstance(place, str)):
            if (start := next((i for i in range(len(words)) if words[i : i + len(title)] == title), None)) is not None:
                words = [*words[:start], " ".join(title), *words[start + len(title) :]]
        return header.join_words(words)

    def is_label(self, line: str) -> bool:
        return spin.is_label(line)


def place_of(table: Table, column: int) -> Place:
    """The title, or else the position, by which the user can name a column."""
    title = table.titles[column]
    is_usable = title and not title.isdecimal() and table.titles.count(title) == 1 and not re.search(r'["$\\`]', title)
    return title if is_usable else column + 1


def _check_choices(table: Table, choices: Choices) -> None:
    said_role = choices.values and header.parse_column(choices.values).role
    columns = [header.parse_column(title) for title in table.titles]
    if said_role and not any(column.role == said_role or _at_zeta(column) is not None for column in columns):
        raise TableError(
            table.header_line,
            f"columns gives values, but no column has a title such as ζ=0; name the column of {said_role}",
        )
    taken: dict[int, str] = {}
    for role, place in [*choices.places.items(), *(("ignore", place) for place in choices.ignore)]:
        found, said = _matches(table.titles, place), f"columns gives {role} as {place!r}"
        zeta = spin.fraction(str(place)) if role == "zeta" else None
        hint = "" if zeta is None or zeta > 1 else f"; for a table at one ζ, use {option(fixed_zeta=zeta)}"
        if not found or not any(cell.strip() for cell in [table.titles[found[0]], *table.columns[found[0]]]):
            names = listed((table.name(i) for i, cells in enumerate(table.columns) if any(cells)), most=20)
            raise TableError(table.header_line, f"{said}, but the columns are {names}{hint}")
        if len(found) > 1 and role != "ignore":
            raise TableError(table.header_line, f"{said}, which fits {len(found)} columns; give a position from 1")
        is_rs = columns[found[0]].role == "rs" and "rs" not in choices.places
        other = taken.setdefault(found[0], "rs" if is_rs else role)
        if other != role:
            raise TableError(table.header_line, f"{said}, but that column is {other}{hint}")


def _with_units_row(table: Table, columns: list[Column]) -> list[Column]:
    """The columns with the units that stand in a row under the header. That row is then no remark."""
    for remark in table.remarks:
        if remark.row or remark.is_inline or remark.line <= table.header_line:
            continue
        units = [cell.strip(" ()[]") for cell in split(remark.text, table.delimiter)[0]]
        is_prose = table.delimiter == " " and not all(
            find_unit(x) for x, c in zip(units, columns, strict=False) if c.role in VALUES
        )
        if len(units) == len(columns) and any(map(find_unit, units)) and not is_prose:
            table.remarks.remove(remark)
            return [c._replace(unit=c.unit or unit.strip("-")) for c, unit in zip(columns, units, strict=True)]
    return columns


def _guess(table: Table, columns: list[Column]) -> dict[str, Place]:
    """The choices that would most likely read a table whose rs or value has a title that we do not know."""
    numbers = {}
    for i in range(len(columns)):
        try:
            numbers[i] = table.numbers(i)[0]
        except TableError:
            continue
    roles = {_slot(column.role): i for i, column in enumerate(columns) if column.role}
    free = [i for i, x in numbers.items() if not columns[i].role and np.isfinite(x).all() and not table.is_index(i)]
    guess: dict[str, Place] = {}
    if "rs" not in roles and (positive := [i for i in free if (numbers[i] > 0).all()]):
        roles["rs"] = positive[0]
        free.remove(positive[0])
        guess["rs"] = place_of(table, positive[0])
    if "value" not in roles and free and (rs := numbers.get(roles.get("rs", -1))) is not None:
        zeta = numbers.get(roles.get("zeta", -1), np.zeros(len(rs)))
        off: dict[tuple[int, str], float] = {}
        for i in free:
            for way, deviation in plausibility.deviations(rs, zeta, numbers[i]).items():
                off[i, way.role] = min(deviation, off.get((i, way.role), np.inf))
        best, role = min(off, key=off.__getitem__)
        guess[role] = place_of(table, best)
    return guess


def _refuse_curve(table: Table, columns: list[Column]) -> TableError | None:
    """The error for a curve that lacks its rs, or a local field factor that lacks its channel; otherwise None."""
    if any(column.role in curves.ARGUMENT for column in columns):
        cause = f"there is no column rs; add one, or give the whole table's as in {option(fixed_rs=2)}"
        return TableError(table.header_line, cause)
    for i, column in enumerate(columns):
        if re.fullmatch(r"G\W*([qk]\W*)?", column.title.strip(" $")) and not column.role:
            cause = f"{table.name(i)} may be the local field factor of density (g_plus) or of spin (g_minus)"
            return TableError(table.header_line, f"{cause}; say which, as in {option(g_plus=place_of(table, i))}")
    return None


def _refuse_unnamed(table: Table, columns: list[Column], choices: Choices) -> TableError:
    if refusal := _refuse_curve(table, columns):
        return refusal
    if not any(column.role in VALUES for column in columns) and any(_at_zeta(x) is not None for x in columns):
        cause = (
            f"the titles give ζ, but not whether the values are e_c or e_total; say so, as in {option(values='e_c')}"
        )
        return TableError(table.header_line, cause)
    has_rs_in_titles = any(re.match(r"r_?s\s*=", title, re.IGNORECASE) for title in table.titles)
    if has_rs_in_titles or header.parse_column(table.columns[0][0]).role in ("rs", *VALUES):
        return TableError(table.header_line, "rs runs along a row; transpose the table, so that rs is a column")
    found = f"not {listed(map(repr, filter(None, table.titles)), most=10)}" if any(table.titles) else "above this row"
    guess = {**choices.places, **_guess(table, columns)}
    is_whole = (any(x.role == "rs" for x in columns) or "rs" in guess) and len(guess) > len(choices.places)
    example = option(**guess) if is_whole else option(rs=1, e_c=2)
    cause = f"expected a header that names rs and one of e_c, e_total or chi, {found}"
    return TableError(table.header_line, f"{cause}; say which column is which, as in {example}")


def _refuse_both(table: Table, columns: list[Column], first: int, second: int) -> TableError:
    role = str(columns[first].role)
    cause = f"both {table.name(first)} and {table.name(second)} give the {_slot(role)}"
    return TableError(table.header_line, f"{cause}; choose one, as in {option(**{role: place_of(table, first)})}")


def _series(table: Table, columns: list[Column]) -> list[Series]:
    """Pair the columns of values and errors. Errors belong to the values at their ζ, or the nearest on their left."""
    values = [i for i, column in enumerate(columns) if column.role in VALUES]
    for count, i in enumerate(values[1:], 1):
        zetas = [columns[j].zeta for j in values[: count + 1]]
        if None in zetas or len(set(zetas)) < len(zetas) or columns[i].role != columns[values[0]].role:
            raise _refuse_both(table, columns, values[0], i)
    errors: dict[int, int] = {}
    for i in (i for i, column in enumerate(columns) if column.role == "error"):
        if columns[i].zeta is not None:
            owners = [j for j in values if columns[j].zeta in (columns[i].zeta, None)]
        else:
            owners = [j for j in values if j < i or len(values) == 1]
        if not owners:
            columns[i] = columns[i]._replace(role=None)
        elif errors.setdefault(owners[-1], i) != i:
            raise _refuse_both(table, columns, errors[owners[-1]], i)
    return [Series(i, errors.get(i)) for i in values]


def find_layout(table: Table, vocabulary: GasVocabulary) -> Layout:
    """The role of each column. Raises TableError."""
    choices = vocabulary.choices
    _check_choices(table, choices)
    columns = _with_units_row(table, vocabulary.columns(table.titles))
    roles = [column.role for column in columns]
    if ("rs" not in roles and choices.fixed_rs is None) or not set(roles) & set(VALUES):
        raise _refuse_unnamed(table, columns, choices)
    if "zeta" in roles or not roles.count("up") == roles.count("down") == 1:
        columns = [column._replace(role=None) if column.role in ("up", "down") else column for column in columns]
    for role in ("rs", "zeta", "k", "r", "theta", "temperature"):
        if roles.count(role) > 1:
            raise _refuse_both(table, columns, *[i for i, x in enumerate(roles) if x == role][:2])
    for role, argument in curves.ARGUMENT.items():
        if role in roles and argument not in roles:
            cause = f"{_CURVES.get(role, 'a local field factor')} needs a column {argument}"
            raise TableError(table.header_line, f"{cause}; if it has another title, use {option(**{argument: 2})}")
    if (warm := set(OF_WARM).intersection(roles)) and not {"theta", "temperature"}.intersection(roles):
        cause = f"{warm.pop()} needs a column theta or temperature; if it has another title, use {option(theta=2)}"
        raise TableError(table.header_line, cause)
    series = _series(table, columns)
    ignored = {i for place in choices.ignore for i in _matches(table.titles, place)}
    return Layout(columns, series, [i for i, column in enumerate(columns) if not column.role and i not in ignored])


def _could_be_zeta(title: str, cells: list[str]) -> bool:
    parsed = [parse_number(cell) for cell in cells if cell.strip().lower() not in MISSING][:1000]
    plain = [number[0] for number in parsed if number and number[1] is None]
    is_in_range = len(plain) == len(parsed) and any(plain) and max(map(abs, plain)) <= 1
    return is_in_range and not _NOT_ZETA.match(key(title))


def check_unread(table: Table, layout: Layout, has_zeta: bool, has_errors: bool, report: Report) -> None:
    """Warn of unread columns, and raise TableError if leaving one out would turn ζ or the errors into zeros."""
    for i in layout.unread:
        title, cells, name, place = table.titles[i], table.columns[i], table.name(i), place_of(table, i)
        leave_out = option(ignore=place)
        if table.is_index(i) or not any(cell.strip() for cell in cells):
            continue
        if not is_numeric(cells):
            if (not has_zeta and _ABOUT_SPIN.search(title.lower())) or any(map(_NUMBER_LIKE.match, cells)):
                report.warn([table.header_line], f"column {name} is not understood; to leave it out, use {leave_out}")
            continue
        meant = header.resembles(title) if title or has_errors else "error"
        is_rival = header.parse_column(title).role is not None  # the user chose another column for its role
        if meant is None and not is_rival and _could_be_zeta(title, cells):
            meant = "zeta" if has_errors or not _could_be_error(cells) else "error"
            meant = None if has_zeta else meant
        if (meant == "zeta" and not has_zeta) or (meant == "error" and not has_errors and not is_rival):
            cause = f"column {name} is not understood. If it gives {'ζ' if meant == 'zeta' else 'the errors'}, use"
            raise TableError(table.header_line, f"{cause} {option(**{meant: place})}; if not, ignore={place}")
        report.warn([table.header_line], f"column {name} is not used; to leave it out quietly, use {leave_out}")


def _could_be_error(cells: list[str]) -> bool:
    return all(0 <= number[0] < 0.01 for number in map(parse_number, cells[:1000]) if number)
