"""A page as titled columns of cells, with the line of each row and every line that is no row. It knows no physics."""

import dataclasses
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax.tables.cells import MISSING, parse_number, without_marks
from ueg_jax.tables.heading import Heading, Vocabulary, find_heading, has_index, readings
from ueg_jax.tables.page import (
    CELL_ERROR,
    Page,
    TableError,
    is_blank,
    is_comment,
    is_number,
    row_delimiter,
    split,
    uncommented,
)

MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 10_000

_ELLIPSES = {"...", "..", "…", "⋮", "⋯"}
_CUT_SHORT = "the table is cut short or folded here; print all of it, as with to_string(), or save it as CSV"


class WidthError(TableError):
    """A row has more cells than the header has titles."""

    def __init__(self, line: int, cause: str, width: int) -> None:
        super().__init__(line, cause)
        self.width = width


class Remark(NamedTuple):
    """A title, comment or footnote."""

    line: int
    text: str
    row: int  # the number of rows above it
    is_comment: bool
    is_inline: bool = False  # at the end of that row


@dataclasses.dataclass
class Table:
    titles: list[str]
    delimiter: str
    header_line: int
    columns: list[list[str]]
    lines: list[int] = dataclasses.field(default_factory=list)
    remarks: list[Remark] = dataclasses.field(default_factory=list)
    marked: set[int] = dataclasses.field(default_factory=set)  # lines on which `numbers` met a footnote mark

    def name(self, column: int) -> str:
        """A column's name in a message."""
        return repr(self.titles[column]) if self.titles[column] else f"{column + 1} (no title)"

    def numbers(self, column: int, blanks: Iterable[str] = ()) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """A column's numbers, and the errors written beside them. NaN for no error, and for a cell among `blanks`."""
        cells, blanks = self.columns[column], set(blanks)
        values, errors = np.full((2, len(cells)), math.nan)
        try:
            plain = np.fromiter(map(float, cells), float, len(cells))
            if not np.isnan(plain).any() and "_" not in "".join(cells):
                return plain, errors
        except ValueError:
            pass
        for row, cell in enumerate(map(str.strip, cells)):
            if cell.lower() in blanks:
                continue
            bare = without_marks(cell)
            parsed = parse_number(bare.removeprefix("±") if blanks else bare)
            if parsed is None or math.isnan(parsed[0]):
                title, found = self.titles[column] or f"column {column + 1}", repr(cell[:40]) if cell else "empty"
                raise TableError(self.lines[row], f"{title} is {found}, but must be a number")
            if bare != cell:
                self.marked.add(self.lines[row])
            values[row], errors[row] = parsed[0], math.nan if parsed[1] is None else parsed[1]
        return values, errors

    def check_decimal_marks(self, columns: list[int]) -> None:
        """Refuse columns that use both decimal marks, since one of them may separate thousands."""
        firsts = []
        for mark in ",.":
            having = [self.columns[i] for i in columns if mark in "".join(self.columns[i])]
            if not having:
                return
            firsts.append(min(next((row, x.strip()) for row, x in enumerate(cells) if mark in x) for cells in having))
        (row_a, a), (row_b, b) = sorted(firsts)
        cause = f"{b!r} and {a!r} on line {self.lines[row_a]} use different decimal marks; keep to one"
        raise TableError(self.lines[row_b], cause)

    def is_index(self, column: int) -> bool:
        """Whether a column only numbers the rows, as a saved data frame's first does."""
        cells = [cell.strip() for cell in self.columns[column]]
        is_unnamed = re.fullmatch(r"(unnamed: \d+|index|#|no\.?|row)?", self.titles[column].lower())
        is_first = not any(self.titles[:column])
        return bool(is_unnamed) and is_first and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _is_row(line: str, cells: list[str], known: list[int], vocabulary: Vocabulary) -> bool:
    """Whether a line is meant as a row, be it a faulty one. `known` are the columns that will be read."""
    read = [cells[i].strip() for i in known if i < len(cells)]
    if read and read[0].replace(".", "", 1).isdecimal() and read[-1][-1:].isdecimal():  # the quick way
        return True
    if vocabulary.is_label(line):
        return False
    numeric = [is_number(cell) for cell in read]
    if any(numeric[:1]) or sum(numeric) >= len(read) / 2 > 0 or any(map(CELL_ERROR.match, read)):
        return True
    return bool(re.match(r"[\s\"|;,]*[-+−.]?\d", line))


def _to_width(cells: list[str], width: int, delimiter: str, line: int) -> list[str]:
    cause = f"{len(cells)} values for {width} columns"
    if "".join(cells[width:]).strip():
        hint = "; decimal commas need another separator, or quotes" if delimiter == "," else ""
        raise WidthError(line, cause + hint, width)
    if len(cells) < width and delimiter == " ":
        raise TableError(line, f"{cause}; write - in an empty cell")
    return (cells + [""] * width)[:width]


def _check_same_header(page: Page, index: int, heading: Heading, vocabulary: Vocabulary) -> bool:
    """Whether a line among the rows repeats the header. Another header is refused."""
    meanings = vocabulary.meanings(heading.titles)
    if row_delimiter(page.lines[index], [heading.delimiter]) and is_comment(page.lines[index]):
        return False
    again = [x.titles for x in readings(page, index, vocabulary) if vocabulary.is_header(x.titles)]
    if page.lines[index] in [page.lines[i] for i in heading.indices] or meanings in map(vocabulary.meanings, again):
        return True
    if is_comment(page.lines[index]):  # prose may name two columns by chance
        again = [
            x for x in again if len(x) == len(meanings) and vocabulary.score(x) >= vocabulary.score(heading.titles)
        ]
    if again:
        raise TableError(page.numbers[index], "a second, different header; put each table in a file of its own")
    return False


def _remark(page: Page, index: int, row: int) -> Remark:
    line = page.lines[index]
    return Remark(page.numbers[index], uncommented(line).rstrip(), row, is_comment(line))


def _add_rows(table: Table, page: Page, heading: Heading, vocabulary: Vocabulary) -> None:
    width, delimiter = len(table.titles), table.delimiter
    meanings = vocabulary.meanings(table.titles)
    known = [i for i, meaning in enumerate(meanings) if meaning is not None] or list(range(width))
    header = page.lines[heading.indices[0]] if heading.indices else ""
    is_frame = None  # whether each row starts with an index that has no title
    pending: list[int] = []  # the lines since the last row
    flat: list[str] = []
    for index in range(heading.indices[-1] + 1 if heading.indices else 0, len(page.lines)):
        line, number = page.lines[index], page.numbers[index]
        if is_blank(line):
            continue
        cells, comment = split(line, delimiter, width)
        if is_frame is None and len(cells) == width + 1 and delimiter == " " and has_index(header, line):
            is_frame = True
        if is_frame and cells and cells[0].isdecimal():
            del cells[0]
        if is_comment(line) or not _is_row(line, cells, known, vocabulary):
            if not is_comment(line) and {cell.strip() for cell in cells} - {""} <= _ELLIPSES:
                raise TableError(number, _CUT_SHORT)
            pending.append(index)
            continue
        for above in pending:
            if not (table.lines and _check_same_header(page, above, heading, vocabulary)):
                table.remarks.append(_remark(page, above, len(table.lines)))
        if comment:
            table.remarks.append(Remark(number, comment, len(table.lines), is_comment=True, is_inline=True))
        pending, is_frame = [], bool(is_frame)
        flat += cells if len(cells) == width else _to_width(cells, width, delimiter, number)
        table.lines.append(number)
    table.remarks += [_remark(page, index, len(table.lines)) for index in pending]
    table.columns = [flat[i::width] for i in range(width)]


def parse_table(page: Page, vocabulary: Vocabulary) -> Table | None:
    """The table on a page, or None if it has neither a header nor a row of numbers. Raises TableError."""
    if (heading := find_heading(page, vocabulary)) is None:
        return None
    titles = heading.titles + [""] * (vocabulary.width - len(heading.titles))
    last = heading.indices[-1] if heading.indices else 0
    table = Table(titles, heading.delimiter, page.numbers[last], [])
    if _ELLIPSES & set(titles) or page.lines[last].rstrip().endswith(" \\"):
        raise TableError(table.header_line, _CUT_SHORT)
    for index in range(last + bool(heading.indices)):
        if index not in heading.indices and not is_blank(page.lines[index]):
            table.remarks.append(_remark(page, index, 0))
        elif comment := split(uncommented(page.lines[index]), heading.delimiter)[1]:
            table.remarks.append(Remark(page.numbers[index], comment, 0, is_comment=True))
    _add_rows(table, page, heading, vocabulary)
    if not table.lines:
        raise TableError(table.header_line, "no rows of numbers follow the header")
    if not heading.indices:
        table.header_line = table.lines[0]
    return table


def is_numeric(cells: list[str]) -> bool:
    """Whether at least half of a column's first cells that are not blank are numbers."""
    nonblank = [cell for cell in cells if cell.strip().lower() not in MISSING][:100]
    return 2 * sum(map(is_number, nonblank)) >= len(nonblank) > 0
