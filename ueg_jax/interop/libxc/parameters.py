"""A model's parameters as Libxc's "external parameters": one flat list of named numbers.

The forms that Libxc has keep its names and its order, since programs set them by position.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ueg_jax import catalogue
from ueg_jax.functionals.base import Functional, Sum
from ueg_jax.functionals.hybrid import Hybrid
from ueg_jax.functionals.mgga.b97 import B97
from ueg_jax.functionals.warm.base import AtTemperature, Warm
from ueg_jax.model import nameless


def _is_alike(known: Any, model: Functional) -> bool:
    """Whether a known model's parameter names fit this one. Sums, and B97's series, share no more than their class."""
    if type(known) is not type(model):
        return False
    shapes = {jax.tree.structure(nameless(x)) for x in (known, model)}
    return len(shapes) == 1 or not isinstance(model, (Sum, B97))


def _table(model: Functional) -> Mapping[str, str | float]:
    """The external names, as in `catalogue.Libxc`. By default `_b` names a number and `_a[0]` an array's entry."""
    if isinstance(model, AtTemperature):
        return {"T": "temperature"}
    for entry in sorted(catalogue.entries(), key=lambda x: (x.model.name != model.name, x.model.needs != model.needs)):
        if entry.libxc and entry.libxc.parameters is not None and _is_alike(entry.model, model):
            return entry.libxc.parameters
    arrays = {key: np.asarray(x) for key, x in model.parameters().items() if eqx.is_inexact_array_like(x)}
    places = [f"{key}[{i}]" if array.ndim else key for key, array in arrays.items() for i in range(array.size)]
    return {f"_{place}": place for place in places}


def _entry(place: str) -> tuple[str, int]:
    key, _, index = place.rstrip("]").partition("[")
    return key, int(index or 0)


def external(model: Functional) -> dict[str, float]:
    """The values by name. A warm functional has one, its temperature in hartree."""
    model = model.at(0.0) if isinstance(model, Warm) else model
    fields = vars(model) | model.parameters()

    def value(key: str, index: int) -> float:
        return float(np.ravel(fields[key])[index])

    return {name: value(*_entry(x)) if isinstance(x, str) else x for name, x in _table(model).items()}


def with_external(model: Functional, values: Sequence[float]) -> Functional:
    """The model with these values, in the order of `external`."""
    model = model.at(0.0) if isinstance(model, Warm) else model
    table, numbers, parameters = _table(model), np.asarray(values, np.float64), model.parameters()
    if numbers.shape != (len(table),):
        raise ValueError(f"{model.label} takes a list of {len(table)} external parameters, not shape {numbers.shape}")
    changed: dict[str, Any] = {}
    given: dict[str, tuple[str, float]] = {}
    for (name, place), number in zip(table.items(), numbers, strict=True):
        if not np.isfinite(number):
            raise ValueError(f"the external parameter {name} of {model.label} must be finite, but is {number}")
        if not isinstance(place, str):
            if not math.isclose(number, place, rel_tol=1e-12):
                raise ValueError(f"the form of {model.label} keeps {name} at {place}, so it cannot be {number}")
        elif given.setdefault(place, (name, number))[1] != number:
            raise ValueError(f"the form of {model.label} has one parameter for {given[place][0]} and {name}")
        else:
            key, index = _entry(place)
            changed.setdefault(key, np.array((vars(model) | parameters)[key], np.float64)).flat[index] = number
    if isinstance(model, AtTemperature):
        return model.at(numbers[0]) if numbers[0] else model.warm
    if isinstance(model, Hybrid) and not 0 <= changed["share"] <= 1:
        raise ValueError(f"exact exchange has a share from 0 to 1, not {changed['share']}")
    static = {key: tuple(x.tolist()) if x.ndim else float(x) for key, x in changed.items() if key not in parameters}
    model = dataclasses.replace(model, **static) if static else model  # type: ignore[arg-type]
    return model.replace(**{key: x for key, x in changed.items() if key in parameters})
