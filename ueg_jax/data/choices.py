"""What the user says about a table whose header does not say it: the `columns` option."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ueg_jax._names import unknown
from ueg_jax.data import header
from ueg_jax.tables.cells import parse_number

Place = str | int
"""A column's title, or its position from 1."""

_SETTINGS = ("fixed_rs", "fixed_zeta", "values", "ignore", "sheet")


class Choices(NamedTuple):
    places: Mapping[str, Place] = {}  # by role
    fixed_zeta: float | None = None
    values: str | None = None  # the quantity in a table with one column per ζ, written as a title
    ignore: tuple[Place, ...] = ()
    sheet: Place | None = None
    fixed_rs: float | None = None

    @classmethod
    def of(cls, columns: Mapping[str, Any] | None) -> "Choices":
        """Check a user's mapping."""
        if columns is None:
            return cls()
        if not isinstance(columns, Mapping):
            raise TypeError(f"columns must be a mapping such as {{'rs': 'R', 'e_c': 2}}, not {columns!r}")
        for key in columns:
            if key not in (*header.ROLES, *_SETTINGS):
                raise ValueError(unknown("key of columns", str(key), (*header.ROLES, *_SETTINGS)))
        if len(values := [key for key in columns if key in (*header.VALUES, "values")]) > 1:
            raise ValueError(f"columns: a table has one value, so {values[0]} and {values[1]} exclude each other")
        for role in ("rs", "zeta"):
            if role in columns and f"fixed_{role}" in columns:
                raise ValueError(f"columns: {role} and fixed_{role} exclude each other")
        ignore = columns.get("ignore", [])
        return cls(
            places={role: _place(role, columns[role]) for role in header.ROLES if role in columns},
            fixed_zeta=_zeta(columns["fixed_zeta"]) if "fixed_zeta" in columns else None,
            values=_values(columns["values"]) if "values" in columns else None,
            ignore=tuple(_place("ignore", x) for x in (ignore if isinstance(ignore, list | tuple) else [ignore])),
            sheet=_place("sheet", columns["sheet"]) if "sheet" in columns else None,
            fixed_rs=_rs(columns["fixed_rs"]) if "fixed_rs" in columns else None,
        )


def _place(key: str, given: Any) -> Place:
    if (isinstance(given, str) and given.strip()) or (type(given) is int and given >= 1):
        return given
    hint = "; fixed_zeta gives one ζ to the whole table" if key == "zeta" else ""
    raise ValueError(f"columns: {key} must be a title or a position from 1, not {given!r}{hint}")


def _zeta(given: Any) -> float:
    parsed = parse_number(str(given))
    if parsed is None or not abs(parsed[0]) <= 1:
        raise ValueError(f"columns: fixed_zeta must be a number between -1 and 1, not {given!r}")
    return parsed[0]


def _rs(given: Any) -> float:
    parsed = parse_number(str(given))
    if parsed is None or not 0 < parsed[0] < math.inf:
        raise ValueError(f"columns: fixed_rs must be a positive number, not {given!r}")
    return parsed[0]


def _values(given: Any) -> str:
    if header.parse_column(str(given)).role not in header.VALUES:
        raise ValueError(f"columns: {unknown('quantity', str(given), header.VALUES)}")
    return str(given)


def option(**choices: Any) -> str:
    """The option with these entries, as a command, Python and a recipe spell it.

    >>> option(e_total="E/N")
    '--columns e_total=E/N (Python: columns={"e_total": "E/N"}; recipe: e_total = "E/N" under [columns])'
    """
    words = []
    for key, given in choices.items():
        for item in given if isinstance(given, list) else [given]:
            is_plain = all(c.isalnum() or c in "_-./+" for c in str(item))
            words.append(f"{key}={item}" if is_plain else f'"{key}={item}"')
    python = json.dumps(choices, ensure_ascii=False)
    recipe = ", ".join(f"{key} = {json.dumps(given, ensure_ascii=False)}" for key, given in choices.items())
    return f"--columns {' '.join(words)} (Python: columns={python}; recipe: {recipe} under [columns])"
