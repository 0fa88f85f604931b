"""Checking a parsed TOML table against the keys and types that it may contain."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from ueg_jax._names import unknown


class Rule(NamedTuple):
    wanted: str
    accepts: Callable[[Any], bool]


def _is_number(x: Any) -> bool:
    return type(x) in (int, float) and math.isfinite(x)


def _is_array(x: Any) -> bool:
    return _is_number(x) or (isinstance(x, list) and len(x) > 0 and all(map(_is_array, x)))


def _one_or_more(accepts: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda x: accepts(x) or (isinstance(x, list) and len(x) > 0 and all(map(accepts, x)))


TEXT = Rule("text in quotes", lambda x: isinstance(x, str) and x.strip() != "")
TEXTS = Rule("a list of names in quotes", _one_or_more(TEXT.accepts))
FLAG = Rule("true or false", lambda x: isinstance(x, bool))
COUNT = Rule("a whole number ≥ 1", lambda x: type(x) is int and x >= 1)
SEED = Rule("a whole number from 0 to 2^32 - 1", lambda x: type(x) is int and 0 <= x < 2**32)
SIZE = Rule("a number ≥ 0", lambda x: _is_number(x) and x >= 0)
NUMBERS = Rule("a list of numbers", _one_or_more(_is_number))
ARRAY = Rule("a number or a list of numbers", _is_array)
SETTING = Rule("a number, true or false", lambda x: _is_number(x) or isinstance(x, bool))
TABLE = Rule("a table", lambda x: isinstance(x, dict))
SOURCES = Rule("a list of names, paths or tables", _one_or_more(lambda x: TEXT.accepts(x) or TABLE.accepts(x)))


def check(
    table: Mapping[str, Any], rules: Mapping[str, Rule], section: str = "", required: tuple[str, ...] = ()
) -> None:
    """Raise ValueError for the first key that is unknown, missing or of the wrong type."""
    place = f"[{section}]: " if section else ""
    for key, value in table.items():
        if key not in rules:
            raise ValueError(place + unknown("key", key, rules))
        if not rules[key].accepts(value):
            raise ValueError(f"{place}{key} must be {rules[key].wanted}, not {value!r}")
    for key in required:
        if key not in table:
            raise ValueError(f"{place}the key {key!r} is missing")


def listed(value: Any) -> list[Any]:
    """One value, or a list of them, as a list."""
    return value if isinstance(value, list) else [value]


def check_known(key: str, what: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise ValueError for the first of a key's `names` that is not a known `what`."""
    for name in names:
        if name not in known:
            raise ValueError(f"{key}: {unknown(what, name, known)}")
