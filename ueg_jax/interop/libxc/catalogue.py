"""The names and numbers by which programs ask for a functional.

Programs turn a name into a number and back, so every model gets both. Libxc's own go only to the published parameters.
"""

import os
import re
import zlib
from typing import Any

import equinox as eqx
import numpy as np

from ueg_jax import catalogue
from ueg_jax._names import unknown
from ueg_jax.functionals.base import Functional, as_functional, is_local, off_grid
from ueg_jax.functionals.dispersion import D3BJ
from ueg_jax.functionals.hybrid import Hybrid, hybrid
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.ingredients import reads_exact_exchange
from ueg_jax.model import Model, nameless
from ueg_jax.storage import functional, is_path

_THEIRS = {entry.libxc[:2]: entry.model for entry in catalogue.entries() if entry.libxc}
_OURS = {str(key): model for keys, model in _THEIRS.items() for key in keys}
_PUBLISHED = {name: as_functional(model) for name, model in catalogue.with_energy().items()}

EVERY_RUNG = {model.name: keys for keys, model in _THEIRS.items() if not off_grid(model)}
LIBXC = {name: keys for name, keys in EVERY_RUNG.items() if name in catalogue.functional_names()}
"""Our names of local functionals, with Libxc's name and number for each."""
HYBRIDS = {(model.form.name, float(model.share)): keys for keys, model in _THEIRS.items() if isinstance(model, Hybrid)}

Key = str | int | os.PathLike[str] | Model

_OWN_NUMBERS = range(1_000_000, 2**31)  # above Libxc's, and positive: atoMEC gives 0 and -1 meanings of its own
_BY_NUMBER = "ueg_jax_"  # followed by its number, the name of a model that has no other

_registered: dict[str, Functional] = {}
_numbered: dict[int, Functional] = {}


class Entry:
    """The class in which older pickles store a model and its share of exact exchange."""

    def __new__(cls, model: Functional, exact_exchange: float) -> Any:
        return hybrid(model, exact_exchange)


class UnknownChoice(KeyError, ValueError):
    """A name or number that means nothing here. Clients of pylibxc catch KeyError, and ours ValueError."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


def _is_reserved(key: str) -> bool:
    """The names of the gas's forms and of PBE's and r2SCAN's kin. Programs may have forms of their own under others."""
    model = (_PUBLISHED | _OURS).get(key)
    if model is None or model.name in catalogue.models("term") or (key in _PUBLISHED and off_grid(model)):
        return False
    came_later = isinstance(model, Warm) or key == "constrained_qmc" or model.name in catalogue.models("extended")
    return (is_local(model) or model.name.startswith(("pbe", "r2scan"))) and not came_later


def register(name: str, model: Model) -> None:
    """Let `find` know a model by this name, in any letter case."""
    key = name.lower()
    if not re.fullmatch(r"[a-z][a-z0-9_]*", key):
        raise ValueError(f"a functional's name is a letter, then letters, digits and underscores, not {name!r}")
    if _is_reserved(key) or key.startswith(("xc_", _BY_NUMBER)):
        raise ValueError(f"the name {name!r} is taken or reserved; give your model one of its own")
    _registered[key] = as_functional(model)


def find(name: Key) -> Functional:
    """The functional of a name or number of Libxc's or ours, of a path, or of a model."""
    if isinstance(name, (Model, os.PathLike)):
        return functional(name)
    key = str(name).lower().removeprefix("xc_")
    number = key.removeprefix(_BY_NUMBER)
    if key in (known := _PUBLISHED | _OURS | _registered):
        return known[key]
    if number.isdecimal() and int(number) in _known_numbers():
        return _numbered[int(number)]
    if isinstance(name, str) and is_path(name):
        return functional(name)
    if key in ("vwn", "vwn3") or re.search(r"[+*,]|\w-\w", key):
        try:
            return functional(str(name))
        except ValueError as error:
            raise UnknownChoice(str(error)) from None
    if key == "-1":
        raise UnknownChoice(f"no functional has the number -1, which stands for a name other than {', '.join(names())}")
    choices = [str(number) for _, number in _THEIRS] if key.isdecimal() else names()
    raise UnknownChoice(unknown("Libxc functional", str(name), choices))


def names() -> list[str]:
    """One name for each published or registered functional. Libxc has no way to ask its caller for D3(BJ)."""
    theirs = {model.name: name for (name, _), model in _THEIRS.items()}
    usable = [name for name, model in _PUBLISHED.items() if not any(isinstance(x.form, D3BJ) for x in off_grid(model))]
    usable = [name for name in usable if not reads_exact_exchange(_PUBLISHED[name].needs)]
    return [*(theirs.get(name, name) for name in usable), *_registered]


def _in_libxc(model: Functional) -> tuple[str, int] | None:
    return next((keys for keys, known in _THEIRS.items() if _same(model, known)), None)


def number_of(model: Functional) -> int:
    """Libxc's number for its own functionals, and otherwise one that `find` knows from now on."""
    if keys := _in_libxc(model):
        return keys[1]
    # A checksum and not a count, so that in another process the number is unknown rather than another model's.
    checksum = zlib.crc32(model.label.encode())
    for value in filter(eqx.is_inexact_array_like, model.parameters().values()):
        checksum = zlib.crc32(np.asarray(value).tobytes(), checksum)
    number = _OWN_NUMBERS[checksum % len(_OWN_NUMBERS)]
    while not _same(model, _numbered.setdefault(number, model)):
        number += 1
    return number


def name_of(model: Functional) -> str:
    """A name that `find` turns back into this model."""
    if keys := _in_libxc(model):
        return str(keys[1]) if keys[0] in _registered else keys[0]
    ours = (name for name, known in (_PUBLISHED | _registered).items() if _same(model, known))
    return next(ours, None) or f"{_BY_NUMBER}{number_of(model)}"


def _known_numbers() -> dict[int, Functional]:
    """The models that have been given a number of ours, with all that have a name."""
    for model in (_PUBLISHED | _registered).values():
        number_of(model)
    return _numbered


def _same(one: Functional, other: Functional) -> bool:
    """A hybrid is known by its form and its share, whatever it is called."""
    if type(one) is not type(other) or one is other:
        return one is other
    return bool(nameless(one) == nameless(other) if isinstance(one, Hybrid) else one == other)
