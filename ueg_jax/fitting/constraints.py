"""What a user knows of the parameters before a fit: bounds, and Gaussian priors as a source of residuals."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ueg_jax.fitting.problem import Source, Variables
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.fitting.uncertainty import Uncertainty
from ueg_jax.model import Model

Pairs = Mapping[str, tuple[Any, Any]]
"""Two numbers or arrays for each name of a parameter. The names are written as in `free`."""
Priors = Pairs | Literal["parent"]


class Prior(Source):
    """The residuals `matrix` @ (values − `mean`) of the selected entries of a model."""

    selection: Selection = eqx.field(static=True)
    mean: Any
    matrix: Any
    weight: Any

    @classmethod
    def of(cls, selection: Selection, mean: Vector, matrix: Vector) -> "Prior":
        return cls(selection=selection, mean=mean, matrix=matrix, weight=np.ones(len(matrix)))

    def errors(self, model: Model) -> Any:
        return self.matrix @ (self.selection.take(model) - self.mean)

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        slopes = self.matrix @ self.selection.overlap(variables.selection)
        return self.errors(variables.model_at(x)), slopes * variables.scale[None]


def _by_entry(
    what: str, meaning: str, pairs: Pairs, model: Model, free: Selection, blank: tuple[float, float]
) -> Iterator[tuple[int, float, float]]:
    """Each free entry that `pairs` names, as its index among the free ones and its two numbers. None means `blank`."""
    if not isinstance(pairs, Mapping):
        raise TypeError(f"{what} must map names of parameters to pairs {meaning}, not {pairs!r}")
    index_of = {entry: i for i, entry in enumerate(free.entries)}
    named_by: dict[int, str] = {}
    for name, pair in pairs.items():
        try:
            named = Selection.of(model, name)
        except ValueError as error:
            raise ValueError(f"{what}: {error}") from None
        try:
            numbers = [np.ravel(np.array(b if x is None else x, float)) for x, b in zip(pair, blank, strict=True)]
            first, second = (np.broadcast_to(x, named.size) for x in numbers)
        except (TypeError, ValueError):
            arrays = f" or of arrays with {named.size} entries" * (named.size > 1)
            raise ValueError(f"{what}: {name} needs a pair {meaning} of numbers{arrays}, not {pair!r}") from None
        if not index_of.keys() & set(named.entries):
            raise ValueError(f"{what}: {name} is not a free parameter of this fit; add it to `free`")
        for entry, a, b in zip(named.entries, first.tolist(), second.tolist(), strict=True):
            if (i := index_of.get(entry)) is None:
                continue
            if named_by.setdefault(i, name) != name:
                raise ValueError(f"{what}: {free.names(model)[i]} is named twice, by {named_by[i]} and by {name}")
            yield i, a, b


def checked_bounds(model: Model, free: Selection, bounds: Pairs | None) -> Vector | None:
    """The lower and the upper bound of each free entry, as two rows. None if there are no bounds."""
    if bounds is None:
        return None
    limits = np.repeat([[-np.inf], [np.inf]], free.size, axis=1)
    names, start = free.names(model), free.take(model)
    for i, low, high in _by_entry("bounds", "(low, high)", bounds, model, free, (-np.inf, np.inf)):
        if not low < high:
            raise ValueError(f"bounds: the lower bound of {names[i]}, {low:g}, must be below the upper, {high:g}")
        if not low <= start[i] <= high:
            raise ValueError(
                f"{names[i]} starts at {start[i]:.10g}, outside its bounds of {low:.10g} and {high:.10g}; "
                "start inside them, with `model.replace` or a recipe's [start]"
            )
        limits[:, i] = low, high
    return limits if np.isfinite(limits).any() else None


def _parent_prior(model: Model, free: Selection) -> Prior:
    """The parent's Gaussian for the free entries, given its values of the others."""
    parent = Uncertainty.of(model)
    if parent is None:
        raise ValueError(f'priors="parent" needs a fitted model, but {model.label} records no covariance')
    is_free = parent.selection.overlap(free).any(axis=1)
    if not is_free.any():
        raise ValueError(f'priors="parent": the covariance of {model.label} covers none of the free parameters')
    whitening = parent.spread.whitening()
    combinations = np.linalg.qr(whitening[:, is_free])[0]  # the others do not depend on the free entries
    return Prior.of(parent.selection, parent.selection.take(model), combinations.T @ whitening)


def checked_prior(model: Model, free: Selection, priors: Priors | None) -> Prior | None:
    """The source of residuals for a user's priors. None if there are no priors."""
    if priors is None:
        return None
    if isinstance(priors, str):
        if priors != "parent":
            raise ValueError(f'priors must be "parent" or pairs (mean, σ) by parameter, not {priors!r}')
        return _parent_prior(model, free)
    rows = sorted(_by_entry("priors", "(mean, σ)", priors, model, free, (np.nan, np.nan)))
    for i, mean, sigma in rows:
        if not (np.isfinite(mean) and 0 < sigma < np.inf):
            name = free.names(model)[i]
            raise ValueError(f"priors: {name} needs a finite mean and a finite σ > 0, not {mean:g} and {sigma:g}")
    if not rows:
        return None
    indices, means, sigmas = map(np.array, zip(*rows, strict=True))
    return Prior.of(free.subset(indices), means, np.diag(1 / sigmas))
