"""From the bytes of a user's file to its pages: text in any encoding, LaTeX, or a workbook."""

import io
import re

from ueg_jax import _files
from ueg_jax._names import unknown
from ueg_jax.tables.heading import Vocabulary, find_heading
from ueg_jax.tables.latex import is_latex, latex_pages
from ueg_jax.tables.page import Page, TableError
from ueg_jax.tables.table import MAX_LINE_LENGTH, MAX_LINES
from ueg_jax.tables.workbook import workbook_pages

# Numbers read the same in all of these, but ζ, χ, σ, ± and the dashes do not. UTF-8 is for a file with a stray byte.
_CODE_PAGES = ("cp1252", "utf-8", "cp1253", "cp932", "gbk", "cp949", "cp950", "mac_roman", "cp437")
_SYMBOL = re.compile(r"(?<![^\s,;|(\[\"#_])[ζξχσ](?=[\s,;|=:)\]\"])|(?<=[ -~\t])[±−–](?=[ \d])")
_BOXES = {code: "|" if chr(code) in "│┃┆┊║" else "-" for code in range(0x2500, 0x2580)}


def _text_pages(text: str) -> list[Page]:
    if "\0" in text:
        raise TableError(None, "this is not a text file; save the table as CSV")
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise TableError(None, f"the file has more than the limit of {MAX_LINES:,} lines")
    if not text.isascii() and re.search("[\u2500-\u257f]", text):
        text = text.translate(_BOXES)
    text = re.sub("\x1b\\[[0-9;]*m", "", text)  # a terminal's colours
    lines = io.StringIO(text, newline=None).read().split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise TableError(lines.index(longest) + 1, f"longer than the limit of {MAX_LINE_LENGTH:,} characters")
    if all(re.fullmatch(r'"[^"]*"|#.*|', line) for line in lines):  # a spreadsheet took each line for one cell
        lines = [line.strip('"') for line in lines]
    return latex_pages(lines) if is_latex(text) else [Page(lines, range(1, len(lines) + 1))]


def _decode(content: bytes, vocabulary: Vocabulary) -> str:
    """The text; if it is not Unicode, in the code page that explains the most titles, and then the most symbols."""
    usual = _files.decode(content, _CODE_PAGES[0])
    if content.isascii() or usual == _files.decode(content, _CODE_PAGES[-1]):
        return usual

    def merit(text: str) -> tuple[int, int]:
        heading = find_heading(_text_pages(text)[0], vocabulary)
        return vocabulary.score(heading.titles) if heading else 0, len(_SYMBOL.findall(text))

    return max((_files.decode(content, code_page) for code_page in _CODE_PAGES), key=merit)


def read_pages(content: bytes, vocabulary: Vocabulary, sheet: str | int | None = None) -> list[Page]:
    """Every page of a file, or the one that has this name or position from 1. Raises TableError."""
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise TableError(None, "this is an old or locked workbook, a document or an archive; save it as .xlsx or CSV")
    is_zip = content.startswith(b"PK\x03\x04")
    pages = workbook_pages(content) if is_zip else _text_pages(_decode(content, vocabulary))
    names = [page.name for page in pages]
    if sheet is None or not any(names):
        return pages
    if isinstance(sheet, int) and sheet <= len(pages):
        return [pages[sheet - 1]]
    if str(sheet) not in names:
        raise TableError(None, unknown("sheet", str(sheet), names))
    return [pages[names.index(str(sheet))]]
