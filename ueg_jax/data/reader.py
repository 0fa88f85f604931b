"""A user's file as a Dataset.

`files`, `heading` and `table` turn any file into titled columns with line numbers. `layout`, `context` and `rows` give
those their meaning for the gas.
"""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ueg_jax import _files
from ueg_jax._warnings import warn
from ueg_jax.data import context, header, spin
from ueg_jax.data.choices import Choices, option
from ueg_jax.data.dataset import Dataset, Origin
from ueg_jax.data.layout import GasVocabulary, find_layout
from ueg_jax.data.rows import read_rows
from ueg_jax.tables.files import read_pages
from ueg_jax.tables.heading import find_heading
from ueg_jax.tables.page import Page, TableError, is_blank, row_delimiter
from ueg_jax.tables.report import Report, listed
from ueg_jax.tables.table import Remark, WidthError, parse_table
from ueg_jax.tables.units import unit_symbol, units_in

MAX_BYTES = 500 * 10**6
_MAX_WARNINGS = 12


class _Part(NamedTuple):
    """The data of one page, and how they were read."""

    data: Dataset
    read_as: str
    has_zeta: bool
    notes: str


def _read_page(page: Page, vocabulary: GasVocabulary, unit: str | None, report: Report, check: bool) -> _Part:
    try:
        table = parse_table(page, vocabulary)
    except WidthError as error:
        advice = f"give the next column a title, or its role as in {option(error=error.width + 1)}"
        raise TableError(
            error.line, f"{error}. Otherwise {advice}" if ";" in str(error) else f"{error}; {advice}"
        ) from None
    if table is None:
        raise TableError(None, "there is no table here: expected a header such as rs,zeta,e_c above rows of numbers")
    notes = " ".join(x.text.strip() for x in table.remarks if x.is_comment and x.line < table.header_line)
    if page.name:
        table.remarks.insert(0, Remark(0, page.name, 0, is_comment=True))
    layout = find_layout(table, vocabulary)
    for column in layout.unread:  # a title with nothing under it is a note beside the header
        if table.titles[column] and not "".join(table.columns[column]).strip():
            table.remarks.append(Remark(table.header_line, table.titles[column], 0, is_comment=True))
    table.remarks.sort(key=lambda remark: remark.line)
    rows, quantity, has_zeta = read_rows(table, layout, vocabulary.choices, unit, report, check)
    context.check_remarks(table, report)
    if table.marked:
        report.warn(table.marked, "a number has a footnote mark, and is read without it")
    role = read_as = str(layout.columns[layout.series[0].value].role)
    if role in header.ENERGIES:
        read_as += f" in {listed(x or 'Ha (assumed)' for x in dict.fromkeys(rows.unit))}"
    if not has_zeta:
        report.details.append("ζ is not given")
    columns = {key: getattr(rows, key) for key in ("rs", "zeta", "value", "error", "k", "r", "theta")}
    data = Dataset(**columns, quantity=quantity)
    return _Part(data, read_as, has_zeta, notes)


def _located(path: str, sheet: str, lines: str, message: object) -> str:
    lines = "" if lines == "line 0" else lines  # the sheet's name
    return f"{', '.join(filter(None, [path, sheet and f'sheet {sheet!r}', lines]))}: {message}"


def _has_table(page: Page, vocabulary: GasVocabulary) -> bool:
    heading = find_heading(page, vocabulary)
    return heading is not None and vocabulary.is_header(heading.titles)


def _could_matter(page: Page) -> bool:
    """Whether a page that is not read contains numbers, or says something about ζ or the unit."""
    text = " ".join(line for line in page.lines if not is_blank(line))
    return any(row_delimiter(line) for line in page.lines) or bool(units_in(text) or spin.polarizations([text])[0])


def _check_disjoint(parts: dict[str, _Part]) -> None:
    """Raise TableError if two sheets share a point, and so may be versions of one table."""
    points = {
        name: set(zip(x.data.quantity, x.data.rs, x.data.zeta, x.data._argument, strict=True))
        for name, x in parts.items()
    }
    for first, second in itertools.combinations(parts, 2):
        if points[first] & points[second]:
            cause = f"sheets {first!r} and {second!r} both have rows at the same rs and ζ"
            raise TableError(None, f"{cause}; choose one, as in {option(sheet=first)}")


def _read(path: _files.PathLike, source: str, unit: str | None, choices: Choices, is_users: bool) -> Dataset:
    vocabulary, where, sheet = GasVocabulary(choices), os.fspath(path), ""
    parts: dict[str, _Part] = {}
    warnings, details = [], []
    try:
        pages = read_pages(_files.read_bytes(path, MAX_BYTES), vocabulary, choices.sheet)
        if not is_users:  # ours need no guessing, which would take longer than a fit
            pages = [page._replace(delimiters=(",",)) for page in pages]
        named = [page for page in pages if _has_table(page, vocabulary)] if len(pages) > 1 else pages
        chosen = named or [page for page in pages if find_heading(page, vocabulary)] or pages[:1]
        for page in chosen:
            sheet, report = page.name, Report()
            parts[sheet] = _read_page(page, vocabulary, unit, report, check=is_users)
            warnings += [_located(where, sheet, *warning) for warning in report.warnings]
            details += report.details
        sheet = ""
        if len(parts) > 1:
            _check_disjoint(parts)
    except TableError as error:
        raise ValueError(_located(where, sheet, "" if error.line is None else f"line {error.line}", error)) from None
    for page in pages:
        if page.name not in parts and _could_matter(page):
            advice = option(sheet=page.name)
            warnings.append(_located(where, page.name, "", f"not used, as its header is unknown; to try, use {advice}"))
    if not any(part.has_zeta for part in parts.values()) and any(spin.polarizations([Path(path).stem])[0]):
        advice = option(fixed_zeta=min(max(spin.polarizations([Path(path).stem])[0]), 1))
        warnings.append(f"{where}: only the file's name gives ζ, so ζ = 0 is taken; to change that, use {advice}")
    warnings = list(dict.fromkeys(warnings)) if is_users else []
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS:] = [f"{where}: and {len(warnings) - _MAX_WARNINGS} more warnings"]
    for message in warnings:
        warn(message)

    first, *rest = (part.data for part in parts.values())
    read_as = listed(dict.fromkeys(part.read_as for part in parts.values()))
    details = [f"sheets {listed(map(repr, parts))}"] * bool(rest) + list(dict.fromkeys(details))
    origin = Origin(Path(os.path.abspath(path)).with_name(source), read_as, tuple(details))
    notes = " ".join(part.notes for part in parts.values() if part.notes)
    return sum(rest, first)._from_source(source, notes, origin if is_users else None)


def read_bundled(path: Path) -> Dataset:
    """Read one of the package's own tables."""
    return _read(path, path.stem, None, Choices(), is_users=False)


def read_data(path: _files.PathLike, *, unit: str | None = None, columns: Mapping[str, Any] | None = None) -> Dataset:
    """Read a table with the columns rs, zeta (default 0), one of e_c, e_total or chi, and optionally error.

    The value may also be on_top, pair_distribution with a column r, or structure_factor, g_plus or g_minus with k.
    Beside a column theta, or a temperature with its unit, it is f_xc, u_xc, interaction, e_total or chi.
    The file may be delimited text, a printed data frame, a LaTeX tabular or an .xlsx workbook. Titles and comments
    may give ζ and the unit. Energies come back as correlation energies in hartree; `describe()` says what was read.
    A file that is wrong or ambiguous raises ValueError with its line. Numbers that are left out give a warning, as do
    values that look like another unit, sign or quantity.

    Args:
        path: the file.
        unit: of the energies, if the header gives none. By default what a title or comment says, or else hartree.
        columns: maps a role to a column's title or its position from 1, as in `{"e_total": "E/N", "error": 4}`. Its
            other keys are `fixed_rs` and `fixed_zeta`, for all rows; `values`, the quantity in a table with one column
            per ζ; `ignore`, a list of columns; and `sheet`.

    >>> from pathlib import Path
    >>> _ = Path("mine.csv").write_text("rs, e_c (mRy)\\n2, -90.2(4)\\n5, -56.3(1)")
    >>> read_data("mine.csv").value.round(5).tolist()
    [-0.0451, -0.02815]
    """
    choices = Choices.of(columns)
    source = Path(path).name if choices.sheet is None else f"{Path(path).name}[{str(choices.sheet).replace('/', '')}]"
    return _read(path, source, None if unit is None else unit_symbol(unit), choices, is_users=True)
