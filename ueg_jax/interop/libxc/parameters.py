"""A model's parameters as Libxc's "external parameters": one flat list of named numbers.

The forms that Libxc has keep its names and its order, since programs set them by position.
"""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.damping import GAMMA
from ueg_jax.functionals.gga.pbe import PBECorrelation
from ueg_jax.functionals.local.chachiyo import Chachiyo
from ueg_jax.functionals.local.pw92 import PW92
from ueg_jax.functionals.local.pz81 import PZ81
from ueg_jax.functionals.local.vwn import VWN
from ueg_jax.functionals.mgga.r2scan import R2SCANCorrelation, R2SCANExchange
from ueg_jax.interop.hybrid import checked_share
from ueg_jax.interop.libxc.catalogue import Entry

# Libxc's parameters of a semilocal form: each is a field of ours, or a number that our form keeps fixed.
_SEMILOCAL: dict[type, dict[str, str | float]] = {
    PBECorrelation: {"_beta": "beta", "_gamma": GAMMA, "_B": 1.0, "_tscale": 1.0},
    R2SCANExchange: {"_c1": 0.667, "_c2": 0.8, "_d": 1.24, "_k1": "k1", "_eta": "eta", "_dp2": "dp2"},
    R2SCANCorrelation: {"_eta": "eta"},
}


def external(entry: Entry) -> dict[str, float]:
    """The values by name. As in Libxc, a hybrid has only its share of exact exchange."""
    if entry.exact_exchange:
        return {"_cx" if entry.model.rung == "mgga" else "_beta": entry.exact_exchange}
    return _of_model(entry.model)


def _of_model(model: Functional) -> dict[str, float]:
    """The names are such as `_b` for a number and `_a[0]` for an entry of an array."""
    if table := _SEMILOCAL.get(type(model)):
        return {name: float(getattr(model, x)) if isinstance(x, str) else x for name, x in table.items()}
    if type(model) is VWN:  # Libxc offers none
        return {}
    if type(model) is Chachiyo:
        (a_para, a_ferro), (b_para, b_ferro) = np.asarray(model.a).tolist(), np.asarray(model.b).tolist()
        return {"_ap": a_para, "_bp": b_para, "_cp": b_para, "_af": a_ferro, "_bf": b_ferro, "_cf": b_ferro}
    arrays = _arrays(model)
    if type(model) is PW92:
        arrays = {"pp": np.array(model.p), **arrays, "fz20": np.array(model.curvature)}
    entry = "_{}{}" if type(model) is PZ81 else "_{}[{}]"
    values = {}
    for name, array in arrays.items():
        for i, value in enumerate(array.flat):
            values[entry.format(name, i) if array.ndim else f"_{name}"] = float(value)
    return values


def with_external(entry: Entry, values: Sequence[float]) -> Entry:
    """The entry with these values, in the order of `external`."""
    model, names, numbers = entry.model, list(external(entry)), np.asarray(values, np.float64)
    if numbers.shape != (len(names),):
        raise ValueError(f"{model.label} takes a list of {len(names)} external parameters, not shape {numbers.shape}")
    for name, number in zip(names, numbers, strict=True):
        if not np.isfinite(number):
            raise ValueError(f"the external parameter {name} of {model.label} must be finite, but is {number}")
    if entry.exact_exchange:
        return Entry(model, checked_share(numbers[0]))
    return Entry(_with_numbers(model, numbers)) if names else entry


def _semilocal_with_numbers(model: Functional, numbers: np.ndarray) -> Functional:
    changed = {}
    for (name, ours), number in zip(_SEMILOCAL[type(model)].items(), numbers, strict=True):
        if isinstance(ours, str):
            changed[ours] = number
        elif not math.isclose(number, ours, rel_tol=1e-12):
            raise ValueError(f"the form of {model.label} keeps {name} at {ours}, so it cannot be {number}")
    return model.replace(**changed)


def _with_numbers(model: Functional, numbers: np.ndarray) -> Functional:
    if type(model) in _SEMILOCAL:
        return _semilocal_with_numbers(model, numbers)
    if type(model) is Chachiyo:
        a, b, c = numbers.reshape(2, 3).T
        if np.any(b != c):
            raise ValueError(f"the form of {model.label} has one parameter for _bp and _cp, and one for _bf and _cf")
        return model.replace(a=a, b=b)
    if type(model) is PW92:
        p0, p1, p2, *rest, curvature = numbers.tolist()
        model, numbers = dataclasses.replace(model, p=(p0, p1, p2), curvature=curvature), np.array(rest)
    changed, start = {}, 0
    for name, array in _arrays(model).items():
        changed[name] = numbers[start : start + array.size].reshape(array.shape)
        start += array.size
    return model.replace(**changed)


def _arrays(model: Functional) -> dict[str, np.ndarray]:
    """The parameters, without any counters or random keys."""
    return {name: np.asarray(value) for name, value in model.parameters().items() if eqx.is_inexact_array_like(value)}
