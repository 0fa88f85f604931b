"""A user's file as a Dataset."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ueg_jax import _files, gas
from ueg_jax.data import header, plausibility
from ueg_jax.data.cells import parse_number
from ueg_jax.data.choices import Choices
from ueg_jax.data.dataset import Dataset, Origin, first_fault
from ueg_jax.data.table import Table, TableError, parse_table
from ueg_jax.numerics.precision import warn

MAX_BYTES = 500 * 10**6

# Numbers read the same in all of these. They differ in how they spell ζ, χ, σ, ± and the dashes.
_CODE_PAGES = ("cp1252", "cp1253", "cp932", "gbk", "cp949", "cp950", "mac_roman", "cp437")


def _parse(content: bytes, choices: Choices) -> Table:
    """The table, in the code page that explains the most columns if the file is not Unicode."""
    if choices != Choices(choices.places):
        raise TableError(None, "columns takes only roles")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise TableError(None, "this is a workbook, a document or an archive; save the table as CSV")
    tables, errors, tried = [], [], set()
    for page in _CODE_PAGES:
        text = _files.decode(content, page)
        if "\0" in text:
            raise TableError(None, "this is not a text file; save the table as CSV")
        if hash(text) in tried:
            break
        tried.add(hash(text))
        try:
            tables.append(parse_table(text, choices.places))
        except TableError as error:
            errors.append(error)
        if tables and all(column.role or column.title.isascii() for column in tables[-1].columns):
            break
    if not tables:
        raise errors[0]
    return max(tables, key=lambda table: len(table.numbers))


def _check_unread(table: Table, path: str) -> None:
    """Leaving out a column of numbers must not silently turn ζ or the errors into zeros."""
    for title, cells in table.unread.items():
        numbers = [parsed[0] for parsed in map(parse_number, cells) if parsed]
        if not numbers or len(numbers) < len(cells) / 2:
            continue
        meant = header.resembles(title)
        if meant is None and max(map(abs, numbers)) <= 1 and any(numbers) and len(numbers) == len(cells):
            meant = "zeta"
        if meant in ("zeta", "error") and meant not in table.numbers:
            raise TableError(
                table.header_line,
                f"column {title!r} is not understood; call it zeta or error if it is one, or remove it",
            )
        if title:
            warn(f"{path}, line {table.header_line}: column {title!r} is not used")


def _units(table: Table, option: str | None) -> tuple[str, str]:
    """The units of the value and of the error column."""
    given = {column.role: column for column in table.columns}
    value = next(given[role] for role in header.VALUES if role in given)
    for role in ("rs", "k"):
        if role in given and not header.is_bohr(given[role].unit):
            raise TableError(table.header_line, f"{given[role].title!r}: {role} must be in atomic units")
    if value.role not in header.ENERGIES:
        if "error" in given and given["error"].unit.strip("-1"):
            raise TableError(table.header_line, f"{given['error'].title!r}: the error must be a plain number")
        return "Ha", "Ha"
    try:
        unit, error_unit = (header.unit_symbol(c.unit) if c and c.unit else None for c in (value, given.get("error")))
    except ValueError as error:
        raise TableError(table.header_line, str(error)) from None
    if unit and option and unit != option:
        raise TableError(table.header_line, f"the header says {unit}, but the unit option says {option}")
    unit = unit or option or "Ha"
    return unit, error_unit or unit


def _dataset(table: Table, path: str, option: str | None, source: str, check: bool) -> Dataset:
    _check_unread(table, path)
    unit, error_unit = _units(table, option)
    role = next(role for role in header.VALUES if role in table.numbers)
    if role == "structure_factor" and "k" not in table.numbers:
        raise TableError(table.header_line, "a structure factor needs a column k")
    signs = {column.role: -1 if column.negated else 1 for column in table.columns}
    count = len(table.lines)

    def column(key: str, default: float) -> np.ndarray:
        return signs[key] * np.array(table.numbers[key]) if key in table.numbers else np.full(count, default, float)

    listed = column("error", math.nan) * gas.UNITS[error_unit]
    written = np.array(table.written_errors) * gas.UNITS[unit]
    if (clash := np.abs(listed - written) > 1e-9 * written).any():
        raise TableError(table.lines[np.argmax(clash)], "the error beside the value and the error column disagree")
    error = np.where(np.isnan(listed), np.where(np.isnan(written), 0.0, written), listed)
    quantity = "e_c" if role in header.ENERGIES else role
    rs, zeta, value, k = column("rs", 0), column("zeta", 0), column(role, 0), column("k", 0)
    columns = {"rs": rs, "zeta": zeta, "value": value, "error": error, "k": k, "quantity": np.array(quantity)}
    if fault := first_fault(columns):
        raise TableError(table.lines[fault[0]], fault[1])
    if check and role in (*header.ENERGIES, "chi") and (doubt := plausibility.doubt(rs, zeta, value, role, unit)):
        warn(f"{path}: {doubt}")
    columns["value"] = value * gas.UNITS[unit] - (plausibility.hartree_fock(rs, zeta) if role == "e_total" else 0)
    if fault := first_fault(columns):
        raise TableError(table.lines[fault[0]], fault[1])
    origin = Origin(Path(os.path.abspath(path)), f"{role} in {unit}" if role in header.ENERGIES else role)
    notes = {source: table.notes} if table.notes else None
    return Dataset(**columns, source=source, notes=notes, _origins={source: origin} if check else None)


def read_bundled(path: Path) -> Dataset:
    """One of the package's own tables."""
    return _dataset(_parse(path.read_bytes(), Choices()), os.fspath(path), None, path.stem, check=False)


def read_data(path: _files.PathLike, *, unit: str | None = None, columns: Mapping[str, Any] | None = None) -> Dataset:
    """Read a table with the columns rs, zeta (default 0), one of e_c, e_total or chi, and optionally error.

    Energies are in the unit that the header gives, as in `e_c (mRy)`, or else in `unit`, or else in hartree. They come
    back as correlation energies in hartree. A file that is wrong or ambiguous raises ValueError with its line, and
    values that look like another unit, sign or quantity give a warning. `columns` maps a role to a title or a position
    from 1, as in `{"rs": "R", "e_total": "E/N", "error": 4}`.
    """
    option, choices = None if unit is None else header.unit_symbol(unit), Choices.of(columns)
    try:
        table = _parse(_files.read_bytes(path, MAX_BYTES), choices)
        return _dataset(table, os.fspath(path), option, Path(path).name, check=True)
    except TableError as error:
        raise ValueError(f"{path}{'' if error.line is None else f', line {error.line}'}: {error}") from None
