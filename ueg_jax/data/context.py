"""What the titles, comments and text columns of a table say about the ζ and the unit of each row."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax.data import spin
from ueg_jax.data.choices import option
from ueg_jax.tables.page import TableError, is_number, row_delimiter
from ueg_jax.tables.report import Report, listed, on_lines
from ueg_jax.tables.table import Remark, Table, is_numeric
from ueg_jax.tables.units import units_in

Values = NDArray[np.float64]
Parser = Callable[[list[str]], list[set[Any]]]
"""A function that returns the values that each of some neighbouring lines states."""

_YES_NO = {"true": True, "yes": True, "y": True, "false": False, "no": False, "n": False}
_OTHER_UNIT = re.compile(
    r"\bin (kcal|kj|kelvin|k\b|cm|[aå]ngstr|å|per ?cent|%)|\((kcal|kj)|relative (err|unc)|units? of \d", re.IGNORECASE
)
_HOW_TO_GIVE_ZETA = f"add a column zeta, or give the whole table's as in {option(fixed_zeta=0.5)}"


class Claim(NamedTuple):
    """A line's statement that some rows have one of these values."""

    line: int
    text: str
    values: set[Any]
    rows: slice
    is_below: bool = False  # it stands under the last row

    @property
    def value(self) -> Any:
        """The stated value, or None if the line is not clear about it."""
        return next(iter(self.values)) if len(self.values) == 1 and spin.SOME not in self.values else None


def _quoted(text: str) -> str:
    text = " ".join(text.strip(' \t,;|"').split())
    return repr(text if len(text) <= 50 else f"{text[:49]}…")


def _block_claims(table: Table, parse: Parser, report: Report) -> list[Claim]:
    """The claims of block titles. Each covers the rows down to the next; one under the table covers all, if alone."""
    claims: list[Claim] = []
    count = len(table.lines)
    for row, group in itertools.groupby((x for x in table.remarks if not x.is_inline), key=lambda x: x.row):
        remarks = list(group)
        if row == count and any(row_delimiter(x.text) for x in remarks if x.is_comment):
            continue  # the title of a block that is commented out
        rows = slice(0 if row == count else row, count)
        parsed = zip(remarks, parse([x.text for x in remarks]), strict=True)
        said = [Claim(x.line, x.text, values, rows, row == count) for x, values in parsed if values]
        if not said:
            continue
        clear = [claim for claim in said if claim.value is not None]
        last = (clear or said)[-1]
        report.used_lines.update(claim.line for claim in said)
        for other in clear:
            if other.value != last.value and (other.line < table.header_line) == (last.line < table.header_line):
                report.warn([other.line], f"{_quoted(other.text)} is overruled by line {last.line}")
        if claims and not last.is_below:
            claims[-1] = claims[-1]._replace(rows=slice(claims[-1].rows.start, row))
        claims.append(last)
    return claims


def _column_claims(table: Table, column: int, parse: Parser) -> Iterator[Claim]:
    """The claims of a column of words. If each block's first row has a label, it applies to the blanks below it."""
    title, cells = table.titles[column], [cell.strip() for cell in table.columns[column]]
    parsed = {cell: parse([cell])[0] for cell in set(cells)}
    if parse([title]) == [{1.0}] and all(cell.lower() in _YES_NO for cell in parsed):  # "polarized": yes or no
        parsed = {cell: {float(_YES_NO[cell.lower()])} for cell in parsed}
    if cells[0] and all(values for cell, values in parsed.items() if cell):
        for row in range(1, len(cells)):
            cells[row] = cells[row] or cells[row - 1]
    start = 0
    for cell, run in itertools.groupby(cells):
        stop = start + len(list(run))
        if parsed[cell]:
            yield Claim(table.lines[start], cell, parsed[cell], slice(start, stop))
        start = stop


def _claims(table: Table, unread: list[int], parse: Parser, report: Report) -> list[Claim]:
    """All claims; the later ones are the more particular."""
    claims = _block_claims(table, parse, report)
    for column in unread:
        if not is_numeric(table.columns[column]):
            claims += _column_claims(table, column, parse)
    for remark in table.remarks:
        if remark.is_inline and (values := parse([remark.text])[0]):
            claims.append(Claim(remark.line, remark.text, values, slice(remark.row, remark.row + 1)))
            report.used_lines.add(remark.line)
    return claims


def check_zetas(table: Table, unread: list[int], known: Values, is_column: bool, report: Report) -> None:
    """Report words that contradict the ζ that is `known` by row and series. Only a column outranks a block's title."""
    for claim in _claims(table, unread, functools.partial(spin.polarizations, loosely=False), report):
        if claim.value is not None and not np.isclose(np.abs(known[claim.rows]), abs(claim.value), atol=0.01).any():
            found = listed(f"{x:g}" for x in np.unique(known[claim.rows]))
            if claim.rows.start and not is_column:
                raise TableError(claim.line, f"{_quoted(claim.text)} contradicts the ζ = {found} of the whole table")
            report.warn([claim.line], f"{_quoted(claim.text)} is not used, since its rows have ζ = {found}")


def _check_below(claim: Claim, stated: Values, report: Report) -> bool:
    """Whether a line under the table gives the ζ of all rows."""
    is_footnote = bool(re.match(r"\s*(\^|[*†‡§])", claim.text))
    if (is_footnote and claim.value != 0) or (np.isnan(stated).any() and not np.isnan(stated).all()):
        raise TableError(claim.line, f"it is unclear which rows {_quoted(claim.text)} is about; {_HOW_TO_GIVE_ZETA}")
    if not np.isnan(stated).all():
        if claim.value is not None and claim.value not in stated:
            report.warn([claim.line], f"{_quoted(claim.text)} has no rows under it, and is not used")
        return False
    if claim.value and not claim.text.lower().startswith("table"):
        report.warn([claim.line], f"{_quoted(claim.text)} stands under the table, and is taken for all its rows")
    return True


def stated_zetas(table: Table, unread: list[int], report: Report) -> Values | None:
    """The ζ of each row as words give it, or None if none do."""
    claims = _claims(table, unread, spin.polarizations, report)
    stated, unclear = np.full(len(table.lines), np.nan), []
    for claim in sorted(claims, key=lambda claim: claim.is_below):
        if claim.is_below and not _check_below(claim, stated, report):
            continue
        stated[claim.rows] = np.nan if claim.value is None else claim.value
        unclear += [claim] if claim.value is None else []
    for claim in (claim for claim in unclear if np.isnan(stated[claim.rows]).any()):
        cause = f"{_quoted(claim.text)} does not give one ζ between -1 and 1"
        if claim.rows.start or 0 not in claim.values or claim.line in table.lines:
            raise TableError(claim.line, f"{cause}; {_HOW_TO_GIVE_ZETA}")
        report.warn([claim.line], f"{cause}, so ζ = 0 is taken; {_HOW_TO_GIVE_ZETA}")
    is_silent = np.isnan(stated)
    for remark in table.remarks:
        is_between = 0 < remark.row < len(stated) and not remark.is_inline
        could_matter = spin.mentions_spin(remark.text) or (is_between and not remark.is_comment)
        if could_matter and remark.line not in report.used_lines and (is_between or is_silent.any()):
            zeta = np.nan_to_num(stated[min(remark.row, len(stated) - 1)])
            cause = f"{_quoted(remark.text)} is not understood, and the rows are read as ζ = {zeta:g}"
            report.warn([remark.line], f"{cause}; {_HOW_TO_GIVE_ZETA}")
            report.used_lines.add(remark.line)
    if is_silent.all():
        return None
    if is_silent.any() and np.nan_to_num(stated).any():
        report.warn(np.array(table.lines)[is_silent], "ζ is given for other rows but not for these, so ζ = 0 is taken")
    lines = [claim.line for claim in claims if claim.line and claim.value is not None]
    report.details.append(f"ζ from {on_lines(lines)}" if lines else "ζ from the name of the sheet")
    return np.nan_to_num(stated)


def stated_units(
    table: Table, unread: list[int], known: str | None, report: Report, of_errors: bool = False
) -> NDArray[np.object_]:
    """The unit of each row, or "". One that is `known` from the header or the user outranks words."""
    units = np.full(len(table.lines), known or "", object)
    for claim in _claims(table, unread, lambda texts: [units_in(x, of_errors) for x in texts], report):
        settled = known or (units[0] if claim.is_below else None)
        if settled and settled not in claim.values:
            report.warn([claim.line], f"{_quoted(claim.text)} is not used, since the unit is given as {settled}")
        elif not settled and claim.value is None:
            cause = f"{_quoted(claim.text)} names several units, and is not used"
            report.warn([claim.line], f"{cause}; give the unit in the header, or by --unit or unit=")
        elif not settled:
            units[claim.rows] = claim.value
    return units


def _looks_like_data(remark: Remark, table: Table) -> bool:
    """Whether a line looks like a row, or among the rows like a result or a setting such as "N = 54"."""
    if remark.line < table.header_line:
        return row_delimiter(remark.text, [table.delimiter]) is not None and "." in remark.text
    rest = spin.take_polarizations(remark.text)[1]
    words = re.split(r"[\s;|]+|,(?!\d+\b(?!\.))", rest.replace('"', ""))
    is_setting = remark.row < len(table.lines) and bool(re.search(r"=\s*\d", rest))
    return is_setting or any(is_number(word) and re.search(r"[.,]\d", word) for word in words)


def check_remarks(table: Table, report: Report) -> None:
    """Report the lines that contain numbers and are no rows, or that name a unit that is not known."""
    for remark in table.remarks:
        if _OTHER_UNIT.search(remark.text):
            report.warn([remark.line], f"{_quoted(remark.text)} names a unit or a scale that is not applied")
    plain = [x for x in table.remarks if not x.is_comment and x.line and re.search(r"\d", x.text)]
    if doubtful := [x for x in plain if _looks_like_data(x, table)]:
        cause = f"numbers outside the rows are not used, as in {_quoted(doubtful[0].text)}"
        report.warn([x.line for x in doubtful], f"{cause}; start a line with # to leave it out")
    skipped = [x.line for x in plain if x.line not in report.used_lines]
    skipped += [x.line for x in table.remarks if x.is_comment and not x.is_inline and row_delimiter(x.text)]
    if skipped:
        report.details.append(f"{on_lines(skipped)} left out")
