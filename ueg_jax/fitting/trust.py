"""The range that a fitted model can be trusted in: that of its data, unless its recipe says otherwise."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ueg_jax import catalogue
from ueg_jax._names import unknown
from ueg_jax._warnings import warn
from ueg_jax.data import Dataset
from ueg_jax.data.dataset import CHANNELS, OF_HOLES, OF_WARM, SAME_ZETA, SHORTFALLS
from ueg_jax.functionals.base import HoleEnergy
from ueg_jax.functionals.local.constrained import Constrained
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.model import Model, within
from ueg_jax.response import LocalField
from ueg_jax.response.functions import as_local_field
from ueg_jax.response.kaplan_kukkonen import PUBLISHED_RANGE, KaplanKukkonen
from ueg_jax.trees.origin import check_origin, recorded_columns

Span = tuple[float, float]

_SYMBOLS = {"rs": "rs", "zeta": "|ζ|", "theta": "θ"}

RANGED = ("e_c", "chi", *OF_HOLES, *CHANNELS, *OF_WARM)
"""The quantities that can have a range of their own."""
_OBSERVABLES = {
    "e_c": "energy total_energy correlation_energy kinetic_correlation potential_correlation compressibility "
    "ferromagnetic_transition crystallization",
    "chi": "spin_susceptibility spin_stiffness",
    "g_plus": "density density_response xc_kernel",
    "g_minus": "spin local_field_factor",
}
_QUANTITY_OF = {name: quantity for quantity in RANGED for name in [quantity, *_OBSERVABLES.get(quantity, "").split()]}
_SUBJECTS = {"chi": "the spin susceptibility", "g_plus": "the density channel", "g_minus": "the spin channel"}


class TrustedRange(NamedTuple):
    """The least and the greatest rs, |ζ| and θ."""

    rs: Span = (0.0, math.inf)
    zeta: Span = (0.0, 1.0)
    theta: Span = (0.0, math.inf)

    def __str__(self) -> str:
        spans = [(key, span) for key, span in self._asdict().items() if span != self._field_defaults[key]]
        return " and ".join(_in_words(key, *span) for key, span in spans) or "any density"


def _in_words(key: str, low: float, high: float) -> str:
    if low >= high:
        return f"{_SYMBOLS[key]} = {low:g}" if low == high else f"no {_SYMBOLS[key]}"
    return f"{low:g} ≤ " * (low > 0) + _SYMBOLS[key] + f" ≤ {high:g}" * (high < math.inf)


def _spans(model: Model, data: Dataset) -> dict[str, Any]:
    """The ranges of the rows. A row that only states a condition is no evidence."""
    is_evidence = ~np.isin(data.quantity, SHORTFALLS)
    data = data[is_evidence] if is_evidence.any() else data
    columns = {"rs": data.rs, "zeta": np.abs(data.zeta)} | ({"theta": data.theta} if isinstance(model, Warm) else {})
    return {key: [float(x.min()), float(x.max())] for key, x in columns.items()}


def _finite(trusted: TrustedRange) -> dict[str, list[float]]:
    return {key: list(span) for key, span in trusted._asdict().items() if span[1] < math.inf}


def of_data(model: Model, data: Dataset, keeps_parent: bool = False) -> dict[str, Any]:
    """What a fit of the model records.

    Each channel of a local field factor has the range of its own rows, or without any the parent's. With the parent
    as the prior, the ranges include the parent's.
    """

    def spans(rows: Dataset, quantity: str | None) -> dict[str, Any]:
        own = _spans(model, rows) if len(rows) else {}
        if own and not keeps_parent:
            return own
        parent = _finite(_shared(model, quantity))
        return {key: [min(*x, *own.get(key, x)), max(*x, *own.get(key, x))] for key, x in parent.items()} or own

    recorded = spans(data, None)
    if isinstance(model, LocalField):
        channels = [quantity for quantity, channel in CHANNELS.items() if channel in model.channels]
        recorded |= {quantity: spans(data[data.quantity == quantity], quantity) for quantity in channels}
    elif keeps_parent:
        narrower = [quantity for quantity in RANGED if quantity in _recorded(model)]
        recorded |= {quantity: spans(data[data.quantity == quantity], quantity) for quantity in narrower}
    return recorded


def _recorded(model: Model) -> dict[str, Any]:
    """The model's own ranges: of rs, zeta and theta, and under the name of a quantity those that differ for it."""
    name, origin = model.name, model.origin
    check_origin(origin, model.label, "parent", "trusted")
    if "gas" in origin and "parent_origin" in origin:  # it has only been moved to another gas
        name, origin = origin["parent"], origin["parent_origin"]
    spans = origin.get("trusted")
    if not spans and (columns := recorded_columns(origin)):  # as in an older file
        check_origin(origin, model.label, "data")
        spans = _spans(model, Dataset(**columns))
    spans = spans or next((entry.trusted for entry in catalogue.entries() if entry.model.name == name), None)
    if spans and isinstance(model, KaplanKukkonen):  # a channel that was never refitted has the published numbers
        check_origin(origin, model.label, "fit")
        fitted = origin.get("fit", {}).get("parameters", ())
        published = [quantity for quantity in CHANNELS if not any(key.startswith(quantity) for key in fitted)]
        spans = dict.fromkeys(published, PUBLISHED_RANGE) | dict(spans)
    return dict(spans or {})


def _own_range(model: Model, quantity: str | None) -> TrustedRange:
    spans = _recorded(model)
    spans |= spans.get(quantity or "", {})
    return TrustedRange(**{key: (float(x[0]), float(x[1])) for key, x in spans.items() if key in TrustedRange._fields})


def _takes_its_energy(model: Any) -> bool:
    """Whether a model takes its energy from its gas, whatever its own parameters."""
    return isinstance(model.hole if isinstance(model, HoleEnergy) else model, (Constrained, LocalField))


def _shared(model: Model, quantity: str | None) -> TrustedRange:
    """What the ranges of the model's parts have in common, for one quantity or for the model as a whole."""
    if quantity in CHANNELS:
        model = as_local_field(model)
    is_of_curves = quantity in (None, *OF_HOLES, *CHANNELS)
    ranges = [_own_range(part, quantity) for part in within(model) if is_of_curves or not _takes_its_energy(part)]
    spans = zip(TrustedRange(), *ranges, strict=True)
    return TrustedRange(*((max(x[0] for x in each), min(x[1] for x in each)) for each in spans))


def trusted_range(model: Model, observable: str | Callable[..., Any] | None = None) -> TrustedRange:
    """Where the model and the fitted models in it, such as its gas, can be trusted. Unbounded if none records that.

    With an `observable`, the range is the one for that observable, which can be narrower. It is a function such as
    `density_response` or its name, a channel ("density" or "spin"), or a quantity of a `Dataset` such as "chi".

    >>> import ueg_jax as ueg
    >>> gas = ueg.functional("dpi_qmc")
    >>> print(trusted_range(gas), "but", trusted_range(gas, ueg.density_response))
    rs ≤ 200 but rs ≤ 10
    """
    if not isinstance(model, Model):
        raise TypeError(f"expected a model, but got {type(model).__name__}")
    if observable is None:
        return _shared(model, None)
    name = getattr(observable, "__name__", str(observable))
    if name not in _QUANTITY_OF:
        raise ValueError(unknown("observable", name, _QUANTITY_OF))
    return _shared(model, _QUANTITY_OF[name])


def warn_outside(
    model: Model, quantities: Iterable[str], rs: ArrayLike, zeta: ArrayLike = 0.0, theta: ArrayLike = 0.0
) -> None:
    """Warn if the points leave the model's range for any of the quantities. Equal ranges give one warning."""
    for trusted, quantity in {_shared(model, quantity): quantity for quantity in quantities}.items():
        beyond = []
        for (key, (low, high)), given in zip(trusted._asdict().items(), (rs, zeta, theta), strict=True):
            values, slack = np.abs(np.ravel(given)), SAME_ZETA * (key == "zeta")
            for outside in (values[values < low * (1 - 1e-9) - slack], values[values > high * (1 + 1e-9) + slack]):
                if len(outside):
                    beyond.append(_in_words(key, float(outside.min()), float(outside.max())))
        if beyond:
            is_narrower = quantity in _SUBJECTS and trusted not in (_shared(model, None), _shared(model, "e_c"))
            subject = f"{_SUBJECTS[quantity]} of {model.label}" if is_narrower else model.label
            warn(f"{subject} can be trusted for {trusted}, but is used at {' and '.join(beyond)}")


def warn_outside_data(model: Model, data: Dataset) -> None:
    """Warn of rows outside the model's trusted range. Quantities with one range give one warning."""
    by_range: dict[TrustedRange, list[str]] = {}
    for quantity in dict.fromkeys(data.quantity):
        by_range.setdefault(_shared(model, quantity), []).append(quantity)
    for quantities in by_range.values():
        rows = data[np.isin(data.quantity, quantities)]
        warn_outside(model, quantities, rows.rs, rows.zeta, rows.theta)
