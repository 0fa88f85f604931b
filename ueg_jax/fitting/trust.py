"""The range that a fitted model can be trusted in: that of its data, unless its recipe says otherwise."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ueg_jax import catalogue
from ueg_jax.data import Dataset
from ueg_jax.data.dataset import CHANNELS, OF_HOLES, SAME_ZETA, SHORTFALLS
from ueg_jax.functionals.base import HoleEnergy
from ueg_jax.functionals.local.constrained import Constrained
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.model import Model, within
from ueg_jax.numerics.precision import warn
from ueg_jax.response import LocalField
from ueg_jax.response.kaplan_kukkonen import KAPLAN_KUKKONEN, PUBLISHED_RANGE, KaplanKukkonenQMC
from ueg_jax.trees.origin import check_origin, recorded_columns

Span = tuple[float, float]

_SYMBOLS = {"rs": "rs", "zeta": "|ζ|", "theta": "θ"}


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


def of_data(model: Model, data: Dataset) -> dict[str, list[float]]:
    """What a fit records. A row that only holds a condition is no evidence."""
    is_evidence = ~np.isin(data.quantity, SHORTFALLS)
    data = data[is_evidence] if is_evidence.any() else data
    columns = {"rs": data.rs, "zeta": np.abs(data.zeta)} | ({"theta": data.theta} if isinstance(model, Warm) else {})
    return {key: [float(x.min()), float(x.max())] for key, x in columns.items()}


def _own_range(model: Model) -> TrustedRange | None:
    name, origin = model.name, model.origin
    check_origin(origin, model.label, "parent", "trusted")
    if "gas" in origin and "parent_origin" in origin:  # it has only been moved to another gas
        name, origin = origin["parent"], origin["parent_origin"]
    spans = origin.get("trusted")
    if not spans and (columns := recorded_columns(origin)):  # as in an older file
        check_origin(origin, model.label, "data")
        spans = of_data(model, Dataset(**columns))
    spans = spans or next((entry.trusted for entry in catalogue.entries() if entry.model.name == name), None)
    return TrustedRange(**{key: (float(low), float(high)) for key, (low, high) in spans.items()}) if spans else None


def _takes_its_energy(model: Any) -> bool:
    """From its gas, whatever its own parameters."""
    return isinstance(model.hole if isinstance(model, HoleEnergy) else model, (Constrained, LocalField))


def _shared(model: Model, of_curves: bool) -> TrustedRange:
    """What the ranges of its parts have in common."""
    parts = (part for part in within(model) if of_curves or not _takes_its_energy(part))
    spans = zip(TrustedRange(), *filter(None, map(_own_range, parts)), strict=True)
    return TrustedRange(*((max(x[0] for x in each), min(x[1] for x in each)) for each in spans))


def trusted_range(model: Model) -> TrustedRange:
    """Where the model and the fitted models in it, such as its gas, can be trusted. Unbounded if none records that.

    >>> import ueg_jax as ueg
    >>> print(trusted_range(ueg.local_field("kaplan_kukkonen")))
    rs ≤ 10
    """
    if not isinstance(model, Model):
        raise TypeError(f"expected a model, but got {type(model).__name__}")
    return _shared(model, of_curves=True)


def warn_outside(
    model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0, theta: ArrayLike = 0.0, *, of_curves: bool = False
) -> None:
    """`of_curves` is for g, S and G, and otherwise only what gives the energy counts."""
    trusted, beyond = _shared(model, of_curves), []
    for (key, (low, high)), given in zip(trusted._asdict().items(), (rs, zeta, theta), strict=True):
        values, slack = np.abs(np.ravel(given)), SAME_ZETA * (key == "zeta")
        for outside in (values[values < low * (1 - 1e-9) - slack], values[values > high * (1 + 1e-9) + slack]):
            if len(outside):
                beyond.append(_in_words(key, float(outside.min()), float(outside.max())))
    if beyond:
        warn(f"{model.label} can be trusted for {trusted}, but is used at {' and '.join(beyond)}")


def warn_outside_spin(model: Model, rs: ArrayLike) -> None:
    """For a local field factor whose G− is the published one, though its G+ reaches further."""
    if not isinstance(model, KaplanKukkonenQMC):
        return
    check_origin(model.origin, model.label, "fit")
    if "g_minus[0]" not in model.origin.get("fit", {}).get("parameters", ()):
        published = KAPLAN_KUKKONEN.named(f"the spin channel of {model.label}", trusted=PUBLISHED_RANGE)
        warn_outside(published, rs, of_curves=True)


def warn_outside_data(model: Model, data: Dataset) -> None:
    """For rows that the model has values for."""
    is_curve = np.isin(data.quantity, [*OF_HOLES, *CHANNELS])
    for rows, of_curves in ((data[is_curve], True), (data[~is_curve], False)):
        warn_outside(model, rows.rs, rows.zeta, rows.theta, of_curves=of_curves)
    warn_outside_spin(model, data.rs[data.quantity == "g_minus"])
