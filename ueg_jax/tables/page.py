"""The lines that contain one table, and how a line splits into cells."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from ueg_jax.tables.cells import parse_number, without_marks

DELIMITERS = ("\t", ";", ",", "|", " ")
CELL_ERROR = re.compile(r"#(N/A|NV|[¡¿]?[^\W\da-z_]+(/0)?[!?])(?!\w)")  # a spreadsheet's, such as #DIV/0!: no comment

_COMMENTS = ("#", "%", "!", "//", '"#')
_INNER_SPACE = re.compile(r"\s*(±|\+/-|=)\s*|\s+(?=\(\d)|(?<=\.\d{3})[\u2009\u202f](?=\d)")


class TableError(ValueError):
    """An error in a user's file, with the number of its line if that is known."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Page(NamedTuple):
    """A text file, a sheet of a workbook or a LaTeX tabular."""

    lines: list[str]
    numbers: Sequence[int]  # where each line stands in the file
    name: str = ""  # of the sheet
    delimiters: tuple[str, ...] = DELIMITERS


def is_blank(line: str) -> bool:
    """Whether a line is empty, or only a rule."""
    return not line.strip(' \t,;|"-+=:_\xa0\x1a')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not CELL_ERROR.match(line.lstrip(' \t"'))


def uncommented(line: str) -> str:
    return line.lstrip().lstrip("#%!/ ") if is_comment(line) else line


def is_number(cell: str) -> bool:
    return parse_number(without_marks(cell)) is not None


def split(line: str, delimiter: str, width: int = 0) -> tuple[list[str], str]:
    """A line's cells, and the comment at its end. A # among the first `width` cells belongs to its cell.

    >>> split("1  -0.06 ± 0.01  # DMC", " "), split("1,run #3,-0.06", ",", 3)
    ((['1', '-0.06±0.01'], 'DMC'), (['1', 'run #3', '-0.06'], ''))
    """
    if '"' in line:
        text = line.strip().replace("\t", " ") if delimiter == " " else line
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)), ""
    comment = ""
    if "#" in line and not CELL_ERROR.match(line, line.index("#")):
        before, _, after = line.partition("#")
        if delimiter == " " or delimiter not in after or before.count(delimiter) + 1 >= width:
            line, comment = before, after.strip()
    if delimiter == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
    if delimiter != " ":
        return line.split(delimiter), comment
    if "(" in line or "/" in line or "=" in line or not line.isascii():
        line = _INNER_SPACE.sub(lambda match: match[1] or "", line)
    return line.rstrip(" ,;").split(), comment  # a spreadsheet may have added its own separator


def row_delimiter(line: str, delimiters: Sequence[str] = DELIMITERS) -> str | None:
    """The delimiter at which a line splits into a row of numbers, if there is one."""
    for delimiter in delimiters:
        numeric = [is_number(cell) for cell in split(line, delimiter)[0]]
        if sum(numeric) >= 2 and (delimiter != " " or 2 * sum(numeric) >= len(numeric)):
            return delimiter
    return None
