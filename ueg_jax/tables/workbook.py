"""The sheets of an .xlsx workbook as pages of tab-separated cells, read by openpyxl."""

import io
import warnings
import zipfile
from typing import Any

from ueg_jax.tables.page import DELIMITERS, Page, TableError

MAX_CELLS = 2_000_000
MAX_UNPACKED_BYTES = 100 * 10**6


def need_openpyxl() -> Any:
    """The package openpyxl. Raises TableError if it is not installed."""
    try:
        import openpyxl
    except ImportError:
        raise TableError(None, "a workbook needs openpyxl: pip install 'ueg-jax[xlsx]', or save it as CSV") from None
    return openpyxl


def _open(content: bytes) -> tuple[Any, Any]:
    """The workbook twice: with the values that were saved, and with its formulas."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except zipfile.BadZipFile:
        raise TableError(None, "this is a damaged workbook or archive") from None
    if "xl/workbook.xml" not in sizes:
        raise TableError(None, "this is an archive, or a workbook that is not .xlsx; save the table as .xlsx or CSV")
    if sum(sizes.values()) > MAX_UNPACKED_BYTES:
        raise TableError(None, f"the workbook unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB; save it as CSV")
    openpyxl = need_openpyxl()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it would not save
            values, formulas = (openpyxl.load_workbook(io.BytesIO(content), data_only=x) for x in (True, False))
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise TableError(None, f"the workbook is damaged ({error})") from None
    return values, formulas


def _text(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _fill_merged_cells(rows: list[list[str]], sheet: Any) -> None:
    for merged in sheet.merged_cells.ranges:
        first_row = rows[merged.min_row - 1]
        is_title = sum(map(bool, first_row)) == 1 and merged.min_row == merged.max_row
        if not is_title:
            for row, column in merged.cells:
                rows[row - 1][column - 1] = first_row[merged.min_col - 1]


def _page(sheet: Any, formulas: Any) -> Page:
    if sheet.max_row * sheet.max_column > MAX_CELLS:
        raise TableError(None, f"sheet {sheet.title!r} spans over {MAX_CELLS:,} cells; save it as CSV")
    rows, notes = [], []
    for cells in sheet.iter_rows():
        rows.append([_text(cell.value) for cell in cells])
        notes.append(" ".join(_text(cell.comment.text) for cell in cells if cell.comment))
        for index, cell in enumerate(cells):
            if cell.value is None and cell.data_type == "n" and formulas[cell.coordinate].data_type == "f":
                cause = f"the formula in {cell.coordinate} of sheet {sheet.title!r} was saved without its result"
                raise TableError(None, f"{cause}; open the workbook in a spreadsheet and save it again")
            if "#" in rows[-1][index][1:]:
                rows[-1][index] = f'"{rows[-1][index]}"'  # or it would start a comment
    if rows:
        _fill_merged_cells(rows, sheet)
    lines = ["\t".join(row) + (f"\t# {note}" if note else "") for row, note in zip(rows, notes, strict=True)]
    has_columns = any(sum(map(bool, row)) > 1 for row in rows)  # if not, text was pasted into one column
    return Page(lines, range(1, len(lines) + 1), sheet.title, ("\t",) if has_columns else DELIMITERS)


def workbook_pages(content: bytes) -> list[Page]:
    """One page for each sheet. A merged cell is repeated in all that it covers, and a cell's note becomes a comment."""
    values, formulas = _open(content)
    return [_page(sheet, formulas[sheet.title]) for sheet in values.worksheets]
