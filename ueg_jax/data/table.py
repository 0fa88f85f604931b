"""From the text of a user's file to columns of numbers."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ueg_jax.data import header
from ueg_jax.data.cells import MISSING, parse_number
from ueg_jax.data.header import Column

MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 10_000
MAX_PREAMBLE = 1_000

_COMMENTS = ("#", "%", "!", "//", '"#')
_DELIMITERS = ("\t", ";", ",", "|", " ")
_CELL_ERROR = re.compile(r"#(N/A|NV|[¡¿]?[^\W\da-z_]+(/0)?[!?])(?!\w)")  # a spreadsheet's, such as #DIV/0!: no comment
_LOOSE = re.compile(r"\s*(±|\+/-)\s*|\s+(?=\(\d)")


class TableError(ValueError):
    """What is wrong on which line."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Table(NamedTuple):
    columns: list[Column]
    header_line: int
    lines: list[int]
    numbers: dict[str, list[float]]  # by role; NaN for a blank error
    written_errors: list[float]  # those written beside the value; NaN where there is none
    unread: dict[str, list[str]]  # the first cells of the columns that have no role
    notes: str


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
        )
    line = line.partition("#")[0] if "#" in line and not _CELL_ERROR.match(line, line.index("#")) else line
    if delimiter != " ":
        return line.split(delimiter)
    return (
        _LOOSE.sub(lambda match: match[1] or "", line) if "(" in line or "±" in line or "/" in line else line
    ).split()


def _as_header(line: str, places: Mapping[str, str | int] = {}) -> tuple[str, list[Column]] | None:
    """The delimiter and columns, if the line names rs and a value. Of several readings, the one that explains most."""
    readings = []
    for delimiter in _DELIMITERS:
        cells = header.join_words(line.split()[:100]) if delimiter == " " else _split(line, delimiter)
        columns = [header.parse_column(cell.strip()) for cell in cells]
        for role, place in places.items():
            columns = [c._replace(role=role) if place in (i, c.title) else c for i, c in enumerate(columns, 1)]
        roles = [column.role for column in columns if column.role]
        if "rs" in roles and set(roles) & set(header.VALUES):
            readings.append((len(roles), delimiter, columns))
    return max(readings, key=lambda reading: reading[0])[1:] if readings else None


def _starts_with_number(line: str) -> bool:
    return parse_number(re.split(r"[\s,;|]+", line.strip(' \t,;|"'))[0].strip('"')) is not None


def _find_header(lines: list[str], places: Mapping[str, str | int]) -> tuple[int, str, list[Column]]:
    """The last line before the numbers that reads as a header. One in a comment, as NumPy writes it, comes second."""
    plain, commented = None, None
    for index, line in enumerate(lines[:MAX_PREAMBLE]):
        is_comment = line.lstrip().startswith(_COMMENTS)
        if reading := _as_header(
            line.lstrip("#%!/ ") if is_comment else line, {} if _starts_with_number(line) else places
        ):
            plain, commented = (plain, (index, *reading)) if is_comment else ((index, *reading), commented)
        elif not is_comment and (plain or (commented and _starts_with_number(line))) and re.search(r"\d", line):
            break
    if found := plain or commented:
        return found
    used = [(i, x.strip()) for i, x in enumerate(lines[:MAX_PREAMBLE]) if x.strip() and not x.startswith(_COMMENTS)]
    if not used:
        raise TableError(None, "the file holds no table")
    first_row = next((at for at, (_, line) in enumerate(used) if _starts_with_number(line)), 0)
    index, line = used[max(first_row - 1, 0)]
    raise TableError(index + 1, f"expected a header that names rs and one of e_c, e_total or chi, not {line[:80]!r}")


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number in range(start + 1, len(lines) + 1):
        line = lines[number - 1]
        is_comment = line.lstrip().startswith(_COMMENTS) and not _CELL_ERROR.match(line.lstrip(' \t"'))
        if line.strip(' \t,;|"-=:\xa0\x1a') and not is_comment:
            yield number, _split(line, delimiter)


def _check_roles(columns: list[Column], line: int) -> None:
    seen: dict[str, Column] = {}
    for column in columns:
        if column.role:
            slot = "value" if column.role in header.VALUES else column.role
            if slot in seen:
                raise TableError(line, f"both {seen[slot].title!r} and {column.title!r} give the {slot}; keep one")
            seen[slot] = column


def _with_units(columns: list[Column], cells: list[str]) -> list[Column] | None:
    """The columns with their units, if the row is a second header row that holds units."""
    units = [cell.strip(" ()[]") for cell in cells]
    if len(units) != len(columns) or any(map(parse_number, units)) or not any(map(header.find_unit, units)):
        return None
    return [column._replace(unit=column.unit or unit.strip("-")) for column, unit in zip(columns, units, strict=True)]


class _Marks:
    """Refuses a file that uses both decimal marks, since one of them may separate thousands."""

    def __init__(self) -> None:
        self.first: dict[str, tuple[int, str]] = {}

    def see(self, line: int, cell: str) -> None:
        for mark in ".,":
            if mark in cell:
                self.first.setdefault(mark, (line, cell.strip()))
        if len(self.first) == 2:
            (line_a, a), (line_b, b) = self.first.values()
            raise TableError(line_b, f"{b!r} and {a!r} on line {line_a} use different decimal marks; keep to one")


def parse_table(text: str, places: Mapping[str, str | int]) -> Table:
    """Read the header and the rows. Raises TableError."""
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise TableError(None, f"the file has more than the limit of {MAX_LINES:,} lines")
    lines = io.StringIO(text, newline=None).read().split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise TableError(lines.index(longest) + 1, f"longer than the limit of {MAX_LINE_LENGTH:,} characters")
    start, delimiter, columns = _find_header(lines, places)
    _check_roles(columns, start + 1)
    notes = " ".join(line.lstrip("#%!/ ").strip() for line in lines[:start] if line.startswith(_COMMENTS))
    table = Table(columns, start + 1, [], {c.role: [] for c in columns if c.role}, [], {}, notes)
    needed = 1 + max(i for i, column in enumerate(columns) if column.role not in (None, "error"))
    marks = _Marks()
    for line, cells in _rows(lines, start + 1, delimiter):
        if not table.lines and (with_units := _with_units(columns, cells)):
            columns[:] = with_units
        elif len(cells) == len(columns) and _add_plain_row(table, line, cells, marks):
            table.lines.append(line)
        elif not _is_remark(lines[line - 1], cells, columns, line):
            _add_row(
                table, line, _fitted(cells, len(columns), len(columns) if delimiter == " " else needed, line), marks
            )
            table.lines.append(line)
    if not table.lines:
        raise TableError(start + 1, "no rows of numbers follow the header")
    return table


def _add_plain_row(table: Table, line: int, cells: list[str], marks: _Marks) -> bool:
    """The quick way, for a row of numbers that Python reads as they stand."""
    if len(table.numbers) < len(cells) or "." not in marks.first or "_" in "".join(cells):
        return False
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return False
    if math.isnan(sum(numbers)):
        return False
    for column, number in zip(table.numbers.values(), numbers, strict=True):
        column.append(number)
    table.written_errors.append(math.nan)
    return True


def _is_remark(text: str, cells: list[str], columns: list[Column], line: int) -> bool:
    """Whether a line among the rows is a title, a footnote or the header again."""
    read = [cell for cell, column in zip(cells, columns, strict=False) if column.role]
    if any(_CELL_ERROR.match(cell.strip()) for cell in read):
        return False
    if any(map(parse_number, read[:1])) or sum(parse_number(cell) is not None for cell in read) >= len(read) / 2 > 0:
        return False
    if (again := _as_header(text)) and [c[1:] for c in again[1]] != [c[1:] for c in columns]:
        raise TableError(line, "a second, different header; put each table in a file of its own")
    return again is not None or not re.match(r"[\s\"|;,]*[-+−.]?\d", text)


def _fitted(cells: list[str], width: int, needed: int, line: int) -> list[str]:
    if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
        hint = "; decimal commas need another separator, or quotes" if len(cells) > width else ""
        raise TableError(line, f"{len(cells)} values for {width} columns{hint}")
    return (cells + [""] * width)[:width]


def _add_row(table: Table, line: int, cells: list[str], marks: _Marks) -> None:
    written = math.nan
    for column, cell in zip(table.columns, cells, strict=True):
        if column.role is None:
            if len(sample := table.unread.setdefault(column.title, [])) < 100 and cell.strip():
                sample.append(cell)
        elif column.role == "error" and cell.strip().lower() in MISSING:
            table.numbers["error"].append(math.nan)
        else:
            parsed = parse_number(cell.strip().removeprefix("±") if column.role == "error" else cell)
            if parsed is None or math.isnan(parsed[0]):
                found = repr(cell.strip()[:40]) if cell.strip() else "empty"
                raise TableError(line, f"{column.title} is {found}, but must be a number")
            marks.see(line, cell)
            table.numbers[column.role].append(parsed[0])
            if parsed[1] is not None and column.role not in header.VALUES:
                raise TableError(line, f"{column.title} is {cell.strip()!r}, but only the value can carry an error")
            written = written if parsed[1] is None else parsed[1]
    table.written_errors.append(written)
