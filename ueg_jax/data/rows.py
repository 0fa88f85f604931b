"""A table's rows as values for the gas, in hartree, with the checks that need to know what they mean."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax import gas
from ueg_jax.data import context, curves, header, plausibility, spin, temperature
from ueg_jax.data.choices import Choices, option
from ueg_jax.data.dataset import CHANNELS, OF_WARM, first_fault
from ueg_jax.data.layout import Layout, Series, check_unread, place_of
from ueg_jax.tables.cells import MISSING
from ueg_jax.tables.page import TableError, is_number
from ueg_jax.tables.report import Report, listed
from ueg_jax.tables.table import Table
from ueg_jax.tables.units import unit_symbol

Values = NDArray[np.float64]


class Rows(NamedTuple):
    """The rows of a table, as arrays of one length."""

    line: NDArray[np.int64]
    rs: Values
    zeta: Values
    k: Values
    r: Values
    theta: Values
    written: Values  # the value in the file's unit
    unit: NDArray[np.object_]  # "" where nothing gives it
    value: Values
    error: Values
    has_whole_error: NDArray[np.bool_]  # the error is an integer beside a value that is not


def _first(mask: NDArray[np.bool_] | np.bool_) -> int | None:
    """The index of the first true entry, or None."""
    return int(mask.argmax()) if mask.any() else None


def _sizes(units: NDArray[np.object_]) -> Values:
    sizes = np.ones(len(units))
    for unit in set(units) - {""}:
        sizes[units == unit] = gas.UNITS[unit]
    return sizes


def _plain(table: Table, layout: Layout, column: int, blanks: frozenset[str] = frozenset()) -> Values:
    """The numbers of a column that must carry no errors."""
    numbers, errors = table.numbers(column, blanks)
    if (row := _first(~np.isnan(errors))) is not None:
        cause = f"{table.titles[column]} is {table.columns[column][row].strip()!r}"
        raise TableError(table.lines[row], f"{cause}, but only the value can carry an error")
    return -numbers if layout.columns[column].negated else numbers


def _length(table: Table, layout: Layout, role: str) -> Values:
    """rs, r or k, from a column in atomic units."""
    if (column := layout.find(role)) is None:
        return np.zeros(len(table.lines))
    is_scaled = role != "rs" and curves.names_scale(table.titles[column])
    if is_scaled or not header.is_bohr(layout.columns[column].unit):
        others = {"k": ", or have a title such as k/kF", "r": ", or have a title such as r/rs"}.get(role, "")
        raise TableError(table.header_line, f"{table.name(column)}: {role} must be in atomic units{others}")
    return _plain(table, layout, column)


def _radii(table: Table, layout: Layout, fixed: float | None, report: Report) -> Values:
    rs = _length(table, layout, "rs")
    if fixed is None:
        return rs
    if layout.find("rs") is not None and (row := _first(rs != fixed)) is not None:
        raise TableError(table.lines[row], "the column of rs and fixed_rs disagree")
    for remark in table.remarks:
        said = re.findall(r"\br_?s\s*[=:]\s*(\d+(?:[.,]\d+)?)", remark.text, re.IGNORECASE)
        if said and fixed not in (float(number.replace(",", ".")) for number in said):
            report.warn([remark.line], f"rs = {said[0]} is not used, since fixed_rs gives all rows rs = {fixed:g}")
    return np.full(len(rs), fixed)


def _scale(table: Table, layout: Layout, role: str) -> curves.Scale | None:
    """The multiple of rs or kF that the column of r or k is in, by its title."""
    column = layout.find(role)
    scale = None if column is None else curves.scale_of(table.titles[column])
    if column is not None and scale is not None and scale.role != role:
        raise TableError(table.header_line, f"{table.name(column)} names {scale.role}, not {role}")
    return scale


def _argument(table: Table, layout: Layout, role: str, rs: Values) -> Values:
    """r in bohr, or k in 1/bohr."""
    column, scale = layout.find(role), _scale(table, layout, role)
    if column is None or scale is None:
        return _length(table, layout, role)
    return _plain(table, layout, column) * scale.size(np.where(rs > 0, rs, 1.0))  # a bad rs is refused later


def _thetas(table: Table, layout: Layout, rs: Values) -> Values:
    """θ of each row, from a column of θ or of temperatures. If the table has both, they have to agree."""
    found = [] if (column := layout.find("theta")) is None else [_plain(table, layout, column)]
    if (column := layout.find("temperature")) is not None:
        if not (unit := layout.columns[column].unit):
            cause = f"{table.name(column)} has no unit; give it a title such as T (K), T (eV) or T (Ha). If it is T/T_F"
            raise TableError(table.header_line, f"{cause}, use {option(theta=place_of(table, column))}")
        try:
            size = temperature.size_of(unit)
        except ValueError as error:
            raise TableError(table.header_line, f"{table.name(column)}: {error}") from None
        found.append(gas.reduced_temperature(rs, size * _plain(table, layout, column)))
    if found and (row := _first(~np.isclose(found[0], found[-1], rtol=0.01))) is not None:
        cause = f"the temperature gives θ = {found[1][row]:.4g} on the unpolarized gas's T_F, not {found[0][row]:g}"
        raise TableError(table.lines[row], f"{cause}; leave one of the two columns out with ignore")
    return found[0] if found else np.zeros(len(rs))


def _check_warm(table: Table, layout: Layout, rows: Rows, role: str, report: Report) -> None:
    column = layout.find("theta") if layout.find("temperature") is None else layout.find("temperature")
    if column is None or not rows.theta.any():
        return
    if role not in (*OF_WARM, "e_total", "chi"):
        cause = f"{role} is known at zero temperature only, but {table.name(column)} gives another"
        advice = "a warm table gives f_xc, u_xc, interaction, e_total or chi. If it is no temperature, use"
        raise TableError(table.header_line, f"{cause}; {advice} {option(ignore=place_of(table, column))}")
    if layout.find("temperature") is None and (rows.zeta * rows.theta).any():
        report.warn([table.header_line], "θ is taken on the T_F of the unpolarized gas, also where ζ is not 0")


def _check_curve(table: Table, layout: Layout, rows: Rows, role: str, report: Report) -> None:
    name = curves.ARGUMENT[role]
    scale = _scale(table, layout, name)
    if scale is None:
        for remark in (remark for remark in table.remarks if curves.mentions_scale(remark.text)):
            report.warn(
                [remark.line], f"this mentions a scale, but {name} is read in atomic units, as its title gives none"
            )
    else:
        report.details.append(f"{name} from multiples of {scale.unit}")
        if "kF" in scale.unit and rows.zeta.any():
            report.warn([table.header_line], "kF is taken to be that of the unpolarized gas, also where ζ is not 0")
    if doubt := curves.doubt(role, rows.rs, getattr(rows, name), rows.value, scale):
        report.warn([], doubt)


def _zeta_column(table: Table, layout: Layout) -> Values | None:
    """ζ from a column of numbers, fractions or words, or from the numbers of up and down electrons."""
    up, down, column = layout.find("up"), layout.find("down"), layout.find("zeta")
    if up is not None and down is not None:
        n_up, n_down = _plain(table, layout, up), _plain(table, layout, down)
        with np.errstate(invalid="ignore", divide="ignore"):
            return (n_up - n_down) / (n_up + n_down)
    if column is None:
        return None
    spelt = {}
    for cell in (cell for cell in set(table.columns[column]) if not is_number(cell)):
        said = {number} if (number := spin.fraction(cell)) is not None else spin.polarizations([cell])[0]
        if len(said) == 1 and spin.SOME not in said:
            spelt[cell] = said.pop()
    cells = table.columns[column]
    zeta = _plain(table, layout, column, frozenset(cell.strip().lower() for cell in spelt))
    zeta = zeta / 100 if "%" in layout.columns[column].unit else zeta
    return np.array([spelt.get(cell, x) for cell, x in zip(cells, zeta, strict=True)]) if spelt else zeta


def _zetas(table: Table, layout: Layout, fixed: float | None, report: Report) -> tuple[Values | None, bool]:
    """ζ by row and series, or None if nothing gives it; and whether it comes from more than words."""
    shape = (len(table.lines), len(layout.series))
    titled, column = [layout.columns[series.value].zeta for series in layout.series], _zeta_column(table, layout)
    given = {
        "the title of the values": None if None in titled else np.array(titled),
        "the column of ζ": None if column is None else column[:, None],
        "fixed_zeta": fixed,
    }
    known = {name: np.broadcast_to(x, shape) for name, x in given.items() if x is not None}
    if not known and layout.columns[layout.series[0].value].role in ("chi", *CHANNELS):
        known = {"a response": np.zeros(shape)}
    if not known:
        stated = context.stated_zetas(table, layout.unread, report)
        return None if stated is None else stated[:, None], False
    (name, zeta), *others = known.items()
    for other_name, other in others:
        if (row := _first((zeta != other).any(axis=1))) is not None:
            raise TableError(table.lines[row], f"{name} and {other_name} disagree about ζ")
    context.check_zetas(table, layout.unread, zeta, column is not None, report)
    return zeta, True


def _header_unit(table: Table, layout: Layout, column: int | None) -> str | None:
    if column is None or not (written := layout.columns[column].unit):
        return None
    try:
        return unit_symbol(written)
    except ValueError as error:
        suggestion = option(**{str(layout.columns[column].role): place_of(table, column)})
        hint = "" if header.sure_unit(layout.columns[column]) else f". If it is no unit, use {suggestion}"
        raise TableError(table.header_line, f"{error}{hint}") from None


def _units(
    table: Table, layout: Layout, series: Series, chosen: str | None, report: Report
) -> tuple[NDArray[np.object_], NDArray[np.object_]]:
    """The units of the values and of the error column, by row."""
    if layout.columns[series.value].role not in header.ENERGIES:
        if series.error is not None and layout.columns[series.error].unit.strip("-1"):
            raise TableError(table.header_line, f"{table.name(series.error)}: the error must be a plain number")
        return (none := np.full(len(table.lines), "", object)), none
    unit, error_unit = (_header_unit(table, layout, column) for column in series)
    if unit and chosen and unit != chosen:
        raise TableError(table.header_line, f"the header says {unit}, but the unit option says {chosen}")
    units = context.stated_units(table, layout.unread, unit or chosen, report)
    error_units = context.stated_units(table, layout.unread, error_unit, report, of_errors=True)
    return units, np.where(error_units == "", units, error_units)


def _split_digits(line: int, value: float) -> TableError:
    advice = "join digits that a space has split, or write an error in the last digits as in -0.0534(2)"
    return TableError(line, f"the whole number after {value:g} cannot be its error; {advice}")


def _series_rows(
    table: Table, layout: Layout, series: Series, point: tuple[Values, ...], unit: str | None, report: Report
) -> Rows:
    """The values at `point`: rs, ζ, k, r and θ. In a wide table a value may be left blank, and is then NaN."""
    units, error_units = _units(table, layout, series, unit, report)
    written, beside = table.numbers(series.value, MISSING | {"nan", "…", "..."} if len(layout.series) > 1 else ())
    written = -written if layout.columns[series.value].negated else written
    beside, apart = beside * _sizes(units), np.full(len(written), np.nan)
    is_whole = np.zeros(len(written), bool)
    if series.error is not None:
        apart = _plain(table, layout, series.error, MISSING | {"nan"} if len(layout.series) > 1 else MISSING)
        for row in np.flatnonzero((apart == np.round(apart)) & (written != np.round(written))):
            cell = table.columns[series.error][row].strip()
            is_whole[row] = cell.isdecimal()
            if re.fullmatch(r"0\d+", cell):
                raise _split_digits(table.lines[row], written[row])
        apart = apart * _sizes(error_units)
    if (bad := _first(np.abs(apart - beside) > 1e-9 * beside)) is not None:
        raise TableError(table.lines[bad], "the error beside the value and the error column disagree")
    if (bad := _first(np.isnan(written) & (apart > 0))) is not None:
        raise TableError(table.lines[bad], f"{table.name(series.value)} is empty, but has an error")
    error = np.where(np.isnan(apart), np.where(np.isnan(beside), 0.0, beside), apart)
    rs, zeta, k, r, theta = point
    return Rows(np.array(table.lines), rs, zeta, k, r, theta, written, units, written * _sizes(units), error, is_whole)


def _check_domain(rows: Rows, role: str) -> None:
    if fault := first_fault(rows._asdict() | {"quantity": np.array(role)}):
        raise TableError(int(rows.line[fault[0]]), fault[1])


def _check_errors(rows: Rows, reference: Values, report: Report) -> None:
    """Report error bars that exceed the quantity itself, since they are most likely something else."""
    is_large = rows.error > np.abs(np.where(np.isnan(reference), rows.value, reference))
    if (row := _first(is_large & rows.has_whole_error)) is not None:
        raise _split_digits(int(rows.line[row]), rows.written[row])
    if (is_large := is_large & ~np.isnan(reference)).any():
        report.warn(rows.line[is_large], "the error is larger than the quantity itself; check its unit")


def _check_values(rows: Rows, role: str, reference: Values, report: Report) -> None:
    units = set() if rows.theta.any() else set(rows.unit)
    doubt = plausibility.doubt(rows.rs, rows.zeta, rows.written, role, units.pop() or "Ha") if len(units) == 1 else None
    far = plausibility.outliers(rows.value, rows.error, reference)
    if doubt:
        report.warn([], doubt)
    if len(far) and role in OF_WARM:
        report.warn(rows.line[far], "the values are far from GDSMFB's; check the unit, the sign, the quantity, ζ and θ")
    elif len(far) and not (doubt and len(far) > 0.75 * len(rows.rs)):
        places = listed(f"rs = {rs:g}" for rs in np.unique(rows.rs[far]))
        report.warn(rows.line[far], f"the values at {places} are far from PW92's; check their digits, sign and ζ")


def _check_repeats(rows: Rows, report: Report) -> None:
    """Warn if two values at one point differ by more than methods do: their ζ may differ without our knowing."""
    order = np.lexsort((rows.value, rows.theta, rows.r, rows.k, rows.zeta, rows.rs))
    low, high = order[:-1], order[1:]
    is_same = np.all([x[low] == x[high] for x in (rows.rs, rows.zeta, rows.k, rows.r, rows.theta)], axis=0)
    allowed = 0.03 * np.abs(rows.value[low]) + 3 * (rows.error[low] + rows.error[high])
    if (pair := _first(is_same & (rows.value[high] - rows.value[low] > allowed))) is not None:
        both = [low[pair], high[pair]]
        place = f"rs = {rows.rs[both[0]]:g} and are read as ζ = {rows.zeta[both[0]]:g}"
        report.warn(rows.line[both], f"different values have {place}; if their ζ differs, add a column zeta")


def read_rows(
    table: Table, layout: Layout, choices: Choices, unit: str | None, report: Report, check: bool
) -> tuple[Rows, str, bool]:
    """The rows, their quantity, and whether anything gave their ζ. `check` looks for odd values. Raises TableError."""
    role = str(layout.columns[layout.series[0].value].role)
    rs = _radii(table, layout, choices.fixed_rs, report)
    k, r = _argument(table, layout, "k", rs), _argument(table, layout, "r", rs)
    theta = _thetas(table, layout, rs)
    zeta, is_zeta_firm = _zetas(table, layout, choices.fixed_zeta, report)
    by_series = np.zeros((1, len(table.lines))) if zeta is None else zeta.T
    parts = [
        _series_rows(table, layout, series, (rs, its_zeta, k, r, theta), unit, report)
        for series, its_zeta in zip(layout.series, by_series, strict=True)
    ]
    table.check_decimal_marks([i for i, column in enumerate(layout.columns) if column.role])
    columns = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    has_value = ~np.isnan(Rows(*columns).written)
    rows = Rows(*(column[has_value] for column in columns))
    if not has_value.any():
        raise TableError(table.header_line, "no rows of numbers follow the header")
    has_errors = bool(rows.error.any()) or any(series.error is not None for series in layout.series)
    check_unread(table, layout, zeta is not None, has_errors, report)
    _check_warm(table, layout, rows, role, report)
    is_warm_total = role == "e_total" and rows.theta.any()
    role = "u_xc" if is_warm_total else role
    _check_domain(rows, role)
    if is_warm_total:
        rows = rows._replace(value=rows.value - plausibility.ideal_energy(rows.rs, rows.zeta, rows.theta))
        report.details.append("the total is taken as the internal energy")
    elif role == "e_total":
        rows = rows._replace(value=rows.value - plausibility.hartree_fock(rows.rs, rows.zeta))
        _check_domain(rows, role)
    if check:
        reference = plausibility.expected(rows.rs, rows.zeta, role, rows.theta)
        _check_errors(rows, reference, report)
        _check_values(rows, role, reference, report)
        if role in curves.ARGUMENT:
            _check_curve(table, layout, rows, role, report)
        if not is_zeta_firm:
            _check_repeats(rows, report)
    return rows, "e_c" if role == "e_total" else role, zeta is not None
