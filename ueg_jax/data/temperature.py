"""Tables of the warm gas: the titles that have a meaning beside a temperature, and the units that one comes in."""

import functools
import re
import unicodedata

from ueg_jax import gas
from ueg_jax._names import unknown
from ueg_jax.data.header import ERROR_AFFIXES, VALUES, Column
from ueg_jax.tables.units import PER_ELECTRON, find_unit, key

_TEMPERATURES = {
    "theta": r"theta|θ|ϑ|t(over)?[te]f|kb?t[te]f|(reduced|degeneracy)(temperature|parameter)",
    "temperature": r"temp(erature)?|kb?t",
}
_VALUES = {
    "f_xc": r"fxc|(xc|exchangecorrelation)freeenergy",
    "u_xc": r"[ue]xc|(xc|exchangecorrelation)internalenergy",
    "interaction": r"v|w|vee|uee|[eu]int|interaction(energy)?|potentialenergy",
}
_ERRORS = f"({'|'.join(ERROR_AFFIXES)})"
_IN_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[](?:in )?([^(\[]*)[)\]]")
_AFTER_A_GAP = re.compile(r"(.*?)(?:[\s_]in)?[\s_/,]+(\w+)")

_PREFIXES = {"m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def _is_kelvin(unit: str) -> bool:
    """Whether a unit is the kelvin, with or without a prefix."""
    return re.fullmatch("[mkg]?(k|kelvin)", key(unit)) is not None


def _size(unit: str) -> float | None:
    """The size of a unit in hartree, or None if it is unknown. A prefix's case counts: m is milli and M is mega."""
    if key(unit) in ("k", "kelvin"):
        return gas.KELVIN
    bare = re.sub(r"\\(mathrm|rm|text)|[\s${}]", "", unit)
    prefix, rest = bare[:1], bare[1:]
    if prefix in _PREFIXES and (key(rest) in ("k", "kelvin") or find_unit(rest) in ("Ha", "Ry", "eV")):
        return _PREFIXES[prefix] * size_of(rest)
    symbol = find_unit(unit)
    return None if symbol is None else gas.UNITS[symbol]


def size_of(unit: str) -> float:
    """The size of a unit of temperature, in hartree. Raises ValueError if it is unknown or ambiguous."""
    if unit.isupper() and unit.startswith("M") and find_unit(unit[1:]):
        raise ValueError(f"the unit {unit!r} can mean milli or mega; write it as in meV or MeV")
    if (size := _size(unit)) is None:
        raise ValueError(unknown("unit of temperature", unit, ["K", *gas.UNITS, "keV", "MeV"]))
    return size


@functools.lru_cache(maxsize=1024)  # as `parse_column` is: the search for any table's header comes through here
def _name_and_unit(title: str) -> tuple[str, str]:
    text = PER_ELECTRON.sub("", unicodedata.normalize("NFKC", title).strip()).lstrip("-−")
    if match := _IN_BRACKETS.fullmatch(text):
        return key(match[1]), match[2].strip()
    match = _AFTER_A_GAP.fullmatch(text)
    return (key(match[1]), match[2]) if match and _size(match[2]) else (key(text), "")


def _role(name: str, patterns: dict[str, str]) -> str | None:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, name)), None)


def with_temperature(columns: list[Column]) -> list[Column]:
    """The columns of a table that may have a temperature. In a cold table, T and V are as likely to be energies."""
    names = [_name_and_unit(column.title[:100]) for column in columns]
    taken = {column.role for column in columns}
    has_warm_value = any(_role(name, _VALUES) in ("f_xc", "u_xc") for name, _ in names) or bool(taken & set(_VALUES))
    is_warm = has_warm_value or not taken & {"e_c", "e_total"}

    def as_temperature(name: str, unit: str) -> str | None:
        if name in ("t", "temperature") and key(unit) in ("tf", "ef"):
            return "theta"
        return "temperature" if name == "t" and (is_warm or _is_kelvin(unit)) else _role(name, _TEMPERATURES)

    columns = list(columns)
    for i, (name, unit) in enumerate(names):
        if columns[i].role is None and not taken & set(_TEMPERATURES) and (role := as_temperature(name, unit)):
            columns[i] = Column(columns[i].title, role)
        if columns[i].role == "temperature":
            columns[i] = columns[i]._replace(unit=unit)
    if not {column.role for column in columns} & set(_TEMPERATURES):
        return columns

    for i, (name, unit) in enumerate(names):
        if columns[i].role is None and not taken & set(VALUES) and (role := _role(name, _VALUES)):
            columns[i] = columns[i]._replace(role=role, unit=unit)
    value = next((_VALUES[column.role] for column in columns if column.role in _VALUES), None)
    for i, (name, unit) in enumerate(names):
        if value and columns[i].role is None and re.fullmatch(f"{_ERRORS}({value})|({value}){_ERRORS}", name):
            columns[i] = columns[i]._replace(role="error", unit=unit)
    return columns
