"""The frames of an XYZ file: plain, extended as ASE writes it, or as in QM9."""

import re
from collections.abc import Iterator

from ueg_jax.molecules.comment import Layout, read_comment
from ueg_jax.molecules.draft import Doubt, Draft, Statements, element, number, position
from ueg_jax.molecules.molecule import protons
from ueg_jax.tables.page import TableError, is_blank, is_comment

_LONGEST_ATOM = 10_000  # characters
_CHARGES = re.compile(r"\w*charges?|q")
_MOMENTS = re.compile(r"\w*(magmoms?|spins?|magnetic_moments?)")
_WHOLE = 0.05  # how far a column's sum may lie from a whole number


def _bare(line: str) -> str:
    """The line without the separators and quotes that a spreadsheet adds."""
    line = line.strip(" \t,;\xa0\x1a")
    is_quoted = len(line) > 1 and line[0] == line[-1] == '"'
    return line[1:-1].replace('""', '"') if is_quoted and '"' not in line[1:-1].replace('""', "") else line


def _cells(text: str, line: int) -> list[str]:
    if len(text) > _LONGEST_ATOM:
        raise TableError(line, f"longer than the limit of {_LONGEST_ATOM:,} characters")
    cells = [cell.strip('",') for cell in re.split(r"[\s;]+", _bare(text.partition("#")[0]))]
    cells = cells if len(cells) > 1 else [cell.strip('"') for cell in cells[0].split(",")]
    return [cells[0] + ":", *cells[2:]] if cells[1:2] == [":"] else cells  # ORCA's ghosts


def _columns(properties: str, line: int) -> dict[str, slice]:
    """Where each property of an extended file stands."""
    words, columns, start = properties.lower().split(":"), dict[str, slice](), 0
    if len(words) % 3 or not all(width.isdecimal() and len(width) < 5 for width in words[2::3]):
        raise TableError(line, "Properties must list a name, a type and a width for each column")
    for name, width in zip(words[::3], map(int, words[2::3]), strict=True):
        columns.setdefault({"z": "species", "positions": "pos"}.get(name, name), slice(start, start + width))
        start += width
    if not {"species", "pos"} <= columns.keys() or columns["pos"].stop - columns["pos"].start != 3:
        raise TableError(line, "the columns must include the element and its three coordinates, as species and pos")
    return columns


def _sum(rows: list[list[str]], column: slice) -> tuple[int | None, list[float]]:
    """The whole number that a column of single numbers adds up to, if any; and those numbers."""
    values = [number(row[column][0]) if len(row[column]) == 1 else None for row in rows]
    numbers = [value for value in values if value is not None]
    total = sum(numbers)
    is_whole = len(numbers) == len(rows) and abs(total) < 1e6 and abs(total - round(total)) < _WHOLE
    return round(sum(numbers)) if is_whole else None, numbers


def _note_column(draft: Draft, statements: Statements, name: str, total: int | None) -> None:
    """Record the charge or spin that a column adds up to. A key outranks a column, which ASE may fill with zeros."""
    source = f"the column {name}"
    if total is None:
        statements.hints.append(source)
    elif not statements.values:
        statements.values[source] = total
    elif total and total not in statements.values.values():
        draft.doubts.append(Doubt(f"{source} of ", f" adds up to {total}, but {next(iter(statements.values))} is used"))


def _note_properties(draft: Draft, rows: list[list[str]], columns: dict[str, slice]) -> None:
    sums = {name: _sum(rows, x) for name, x in columns.items() if _CHARGES.fullmatch(name) or _MOMENTS.fullmatch(name)}
    for name, (total, values) in sorted(sums.items(), key=lambda item: not item[1][0]):  # zeros come last
        if _CHARGES.fullmatch(name):
            _note_column(draft, draft.charge, name, total)
            continue
        is_all_zero = total == 0 and not any(values)  # which is also how ASE leaves moments unset
        if not is_all_zero:
            _note_column(draft, draft.spin, name, total and abs(total))
        if total == 0 and max(map(abs, values)) > 0.5:
            draft.doubts.append(Doubt("the moments of ", " cancel, and a singlet is computed as a closed shell"))


def _check_unnamed_columns(draft: Draft, rows: list[list[str]]) -> None:
    """Refuse extra columns before the coordinates, as GAMESS and Gaussian write them. Those after do no harm."""
    wide = [(symbol, row) for symbol, row in zip(draft.symbols, rows, strict=True) if len(row) > 4]
    has_nuclear_charges = all(number(row[1]) == protons([symbol]) for symbol, row in wide)
    has_numbering = all(row[0].isdecimal() and row[1].isdecimal() for _, row in wide)
    has_flags = all(len(row) == 5 and row[1] in ("0", "-1") and "".join(row).count(".") == 3 for _, row in wide)
    is_split_at_commas = all(not re.search("[.,]", "".join(row)) and any(map(number, row[4:])) for _, row in wide)
    if wide and (has_nuclear_charges or has_numbering or has_flags or is_split_at_commas):
        cause = f"expected an element and three coordinates, but found {' '.join(wide[0][1])[:60]!r}"
        advice = "name the columns, as in Properties=species:S:1:pos:R:3:q:R:1"
        raise TableError(draft.line + 1 + rows.index(wide[0][1]), f"{cause}; {advice}")
    if {len(row) for row in rows} == {5} and (total := _sum(rows, slice(4, 5))[0]):
        draft.charge.hints.append(f"the fifth column, which adds up to {total},")


def _add_atoms(draft: Draft, lines: list[str], layout: Layout) -> None:
    columns = _columns(layout.properties or "species:S:1:pos:R:3", draft.line)
    width, rows = max(columns["species"].stop, columns["pos"].stop), []
    for line, text in enumerate(lines, draft.line + 1):
        cells = _cells(text, line)
        if len(cells) < width:
            raise TableError(line, f"expected an element and three coordinates, but found {text.strip()[:60]!r}")
        draft.symbols.append(element(cells[columns["species"].start], line))
        draft.positions.append(position(cells[columns["pos"]], layout.unit, line))
        rows.append(cells)
    if layout.properties:
        _note_properties(draft, rows, columns)
    else:
        _check_unnamed_columns(draft, rows)


def frames(lines: list[str]) -> Iterator[tuple[Draft, Layout]]:
    """The draft and the layout of each frame in the lines of an XYZ file. Raises TableError."""
    at = 0
    while at < len(lines):
        first = lines[at] and _bare(lines[at])
        if not first or is_blank(first) or is_comment(first):
            at += 1
            continue
        if not (first.isascii() and first.isdecimal() and len(first) < 9 and int(first)):
            raise TableError(at + 1, f"expected the number of atoms of a frame, but found {first[:40]!r}")
        count = int(first)
        atoms = lines[at + 2 : at + 2 + count]
        if (found := sum(not is_blank(line) for line in atoms)) < count:
            raise TableError(at + 1, f"the frame should have a comment line and then {count} atoms, but has {found}")
        draft, layout = read_comment(_bare(lines[at + 1]), at + 2)
        _add_atoms(draft, atoms, layout)
        at += 2 + count
        if draft.title.startswith("gdb") and "InChI" in "".join(lines[at + 2 : at + 3]):  # QM9's three lines more
            draft.title, at = "_".join(draft.title.split()[:2]), at + 3
        yield draft, layout
