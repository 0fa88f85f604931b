"""The names and numbers by which programs ask for a functional.

Programs turn a name into a number and back, so every model gets both. Libxc's own go only to the published parameters.
"""

import os
import re
import zlib
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ueg_jax._names import unknown
from ueg_jax.catalogue import PUBLISHED
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.model import Model
from ueg_jax.storage import functional, is_path

LIBXC = {
    "slater": ("lda_x", 1),
    "wigner": ("lda_c_wigner", 2),
    "vwn5": ("lda_c_vwn", 7),
    "vwn_rpa": ("lda_c_vwn_rpa", 8),
    "pz81": ("lda_c_pz", 9),
    "pz81_mod": ("lda_c_pz_mod", 10),
    "pw92": ("lda_c_pw", 12),
    "pw92_mod": ("lda_c_pw_mod", 13),
    "pw92_rpa": ("lda_c_pw_rpa", 25),
    "chachiyo": ("lda_c_chachiyo", 287),
    "upw92": ("lda_c_upw92", 683),
    "rpw92": ("lda_c_rpw92", 684),
}
"""Our names of local functionals, with Libxc's name and number for each."""

EVERY_RUNG = LIBXC | {
    "pbe_x": ("gga_x_pbe", 101),
    "pbe_c": ("gga_c_pbe", 130),
    "pbesol_x": ("gga_x_pbe_sol", 116),
    "pbesol_c": ("gga_c_pbe_sol", 133),
    "r2scan_x": ("mgga_x_r2scan", 497),
    "r2scan_c": ("mgga_c_r2scan", 498),
}

HYBRIDS = {
    ("pbe", 0.25): ("hyb_gga_xc_pbeh", 406),
    ("pbesol", 0.25): ("hyb_gga_xc_pbe_sol0", 274),
    ("r2scan", 0.1): ("hyb_mgga_xc_r2scanh", 659),
    ("r2scan", 0.25): ("hyb_mgga_xc_r2scan0", 660),
    ("r2scan", 0.5): ("hyb_mgga_xc_r2scan50", 661),
}
"""The same for our functionals with a share of exact exchange."""

Key = str | int | os.PathLike[str] | Model


class Entry(NamedTuple):
    """What a name or a number stands for."""

    model: Functional
    exact_exchange: float = 0.0


_THEIRS = {(name, 0.0): keys for name, keys in EVERY_RUNG.items()} | HYBRIDS
_OURS = {str(key): ours for ours, keys in _THEIRS.items() for key in keys}
_OWN_NUMBERS = range(1_000_000, 2**31)  # above Libxc's, and positive: atoMEC gives 0 and -1 meanings of its own
_BY_NUMBER = "ueg_jax_"  # followed by its number, the name of a model that has no other

_registered: dict[str, Functional] = {}
_numbered: dict[int, Entry] = {}


class UnknownChoice(KeyError, ValueError):
    """A name or number that means nothing here. Clients of pylibxc catch KeyError, and ours ValueError."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


def register(name: str, model: Model) -> None:
    """Let `find` know a model by this name, in any letter case."""
    key = name.lower()
    if not re.fullmatch(r"[a-z][a-z0-9_]*", key):
        raise ValueError(f"a functional's name is a letter, then letters, digits and underscores, not {name!r}")
    if key in _OURS or key in PUBLISHED or key.startswith(("xc_", _BY_NUMBER)):
        raise ValueError(f"the name {name!r} is taken or reserved; give your model one of its own")
    _registered[key] = as_functional(model)


def find(name: Key) -> Entry:
    """The functional of a name or number of Libxc's or ours, of a path, or of a model."""
    if isinstance(name, (Model, os.PathLike)):
        return Entry(functional(name))
    key = str(name).lower().removeprefix("xc_")
    number = key.removeprefix(_BY_NUMBER)
    if key in _OURS:
        ours, exact_exchange = _OURS[key]
        return Entry(PUBLISHED[ours], exact_exchange)
    if key in _registered:
        return Entry(_registered[key])
    if key in PUBLISHED:
        return Entry(PUBLISHED[key])
    if number.isdecimal() and int(number) in _known_numbers():
        return _numbered[int(number)]
    if isinstance(name, str) and is_path(name):
        return Entry(functional(name))
    if key in ("vwn", "vwn3") or "+" in key:
        try:
            return Entry(functional(str(name)))
        except ValueError as error:
            raise UnknownChoice(str(error)) from None
    if key == "-1":
        raise UnknownChoice(f"no functional has the number -1, which stands for a name other than {', '.join(names())}")
    choices = [str(number) for _, number in _THEIRS.values()] if key.isdecimal() else names()
    raise UnknownChoice(unknown("Libxc functional", str(name), choices))


def names() -> list[str]:
    """One name for each published or registered functional."""
    published = [EVERY_RUNG[name][0] if name in EVERY_RUNG else name for name in PUBLISHED]
    return [*published, *(name for name, _ in HYBRIDS.values()), *_registered]


def _in_libxc(entry: Entry) -> tuple[str, int] | None:
    keys = _THEIRS.get((entry.model.name, entry.exact_exchange))
    return keys if keys and _same(entry.model, PUBLISHED[entry.model.name]) else None


def number_of(entry: Entry) -> int:
    """Libxc's number for its own functionals, and otherwise one that `find` knows from now on."""
    if keys := _in_libxc(entry):
        return keys[1]
    # A checksum and not a count, so that in another process the number is unknown rather than another model's.
    checksum = zlib.crc32(entry.model.label.encode())
    share = [entry.exact_exchange] if entry.exact_exchange else []
    for value in (*entry.model.parameters().values(), *share):
        if eqx.is_inexact_array_like(value):
            checksum = zlib.crc32(np.asarray(value).tobytes(), checksum)
    number = _OWN_NUMBERS[checksum % len(_OWN_NUMBERS)]
    while not _same(entry, _numbered.setdefault(number, entry)):
        number += 1
    return number


def name_of(entry: Entry) -> str:
    """A name that `find` turns back into this entry."""
    if keys := _in_libxc(entry):
        return keys[0]
    for name, known in (PUBLISHED | _registered).items():
        if not entry.exact_exchange and _same(entry.model, known):
            return name
    return f"{_BY_NUMBER}{number_of(entry)}"


def _known_numbers() -> dict[int, Entry]:
    """The entries that have been given a number of ours, with all that have a name."""
    for model in (PUBLISHED | _registered).values():
        number_of(Entry(model))
    return _numbered


def _same(one: Functional | Entry, other: Functional | Entry) -> bool:
    return one is other or bool(eqx.tree_equal(one, other))
