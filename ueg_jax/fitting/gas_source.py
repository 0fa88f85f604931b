"""Data on the uniform gas as a source of residuals. `scores.predictor` knows how to compute each quantity."""

import dataclasses
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.data import Dataset
from ueg_jax.data.covariance import check_positive_definite
from ueg_jax.fitting.problem import AT_ONCE, FEW, Problem, Source, Variables
from ueg_jax.fitting.robust import softened
from ueg_jax.fitting.scores import check_temperatures, predictor, total_uncertainties
from ueg_jax.fitting.selection import Selection
from ueg_jax.model import Model
from ueg_jax.tabulation import without_compiling

MAX_PARAMETERS = 200_000
MAX_JACOBIAN = 10**8
"""The limit on rows times free parameters. A fit keeps about four arrays of that size."""


def check_size(rows: int, parameters: int) -> None:
    if parameters > MAX_PARAMETERS or rows * parameters > MAX_JACOBIAN:
        raise ValueError(
            f"a fit of {parameters:,} parameters to {rows:,} rows is too large: the limits are {MAX_PARAMETERS:,} "
            f"parameters and {MAX_JACOBIAN:,} for rows times parameters; fit fewer, or train in your own optax loop"
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def sensitivity(quantity: str, selection: Selection, values: Array, model: Model, *points: Array) -> Array:
    """A quantity at the points (rs, ζ, k) as a first row, and under it its derivative in each free parameter."""

    def predicted(values: Array, points: tuple[Array, ...]) -> Array:
        return predictor(quantity)(selection.put(model, values), *points)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda values: predicted(values, points), (values,), (direction,))

    def at(point: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda values: predicted(values, tuple(x[None] for x in point))[0])(values)

    if len(values) > FEW:
        value, gradients = jax.lax.map(at, points, batch_size=max(1, AT_ONCE // len(values)))
        derivatives = gradients.T
    elif len(points[0]) * len(values) < AT_ONCE:
        value, derivatives = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(values)))
    else:
        value, derivatives = predicted(values, points), jax.lax.map(lambda d: along(d)[1], jnp.eye(len(values)))
    return jnp.concatenate([value[None], derivatives])


def _decorrelation(correlation: Any, weight: Any) -> Any:
    """The matrix σ R^(−1/2)/σ, which makes errors independent and keeps their σ. Rows without weight take no part.

    Of all the roots of the correlation matrix R, the symmetric one changes each row least, and ignores their order.
    """
    kept = np.flatnonzero(weight)
    eigenvalues, axes = np.linalg.eigh(correlation[np.ix_(kept, kept)])
    check_positive_definite(
        eigenvalues, "a row may be repeated, or have an error bar that is negligible beside its offset"
    )
    matrix = np.zeros_like(correlation)
    matrix[np.ix_(kept, kept)] = (axes / np.sqrt(eigenvalues)) @ axes.T * weight[kept] / weight[kept, None]
    return matrix


class GasSource(Source):
    """The rows of a `Dataset`, sorted by quantity."""

    points: dict[str, tuple[Any, Any, Any]]  # by quantity: rs, ζ, and k, r or θ
    order: Any  # the place of each row in the data
    target: Any
    weight: Any
    correlation: Any = None  # of the rows' errors; None if they are independent
    decorrelation: Any = None
    softness: Any = None  # 1/δ of a robust loss
    loss: str = eqx.field(static=True, default="linear")

    @classmethod
    def of(cls, data: Dataset, error_floor: Any, loss: str = "linear", loss_scale: float = 1.0) -> "GasSource":
        rows = {quantity: np.flatnonzero(data.quantity == quantity) for quantity in sorted(set(data.quantity))}
        points = {quantity: (data.rs[i], data.zeta[i], data._argument[i]) for quantity, i in rows.items()}
        order = np.concatenate(list(rows.values()))
        sigma, correlation, decorrelation = total_uncertainties(data, error_floor)[order], None, None
        if data.correlated.any():
            correlation = data[order].covariance / np.outer(sigma, sigma)
            np.fill_diagonal(correlation, 1.0)
            decorrelation = _decorrelation(correlation, 1 / sigma)
        softness = None if loss == "linear" else np.float64(1 / loss_scale)
        return cls(
            points=points,
            order=order,
            target=data.value[order],
            weight=1 / sigma,
            correlation=correlation,
            decorrelation=decorrelation,
            softness=softness,
            loss=loss,
        )

    def without(self, rows: Any) -> Self:
        kept = super().without(rows)
        if self.correlation is None:
            return kept
        return dataclasses.replace(kept, decorrelation=_decorrelation(self.correlation, kept.weight))

    def decorrelated(self, errors: Any) -> Any:
        return errors if self.decorrelation is None else self.decorrelation @ errors

    def residuals(self, errors: Any) -> tuple[Any, Any]:
        residuals, gains = super().residuals(errors)
        return (residuals, gains) if self.softness is None else softened(self.loss, self.softness, residuals, gains)

    def standardized(self, variables: Variables, x: Any) -> Any:
        """The decorrelated residuals in units of σ, in the order of the data, before any robust loss."""
        return (self.weight * self.decorrelated(self.linearized(variables, x)[0]))[np.argsort(self.order)]

    def errors(self, model: Model) -> Array:
        return jnp.concatenate([predictor(key)(model, *self.points[key]) for key in sorted(self.points)]) - self.target

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        selection, values, parts = variables.selection, variables.values(x), []
        for quantity, points in sorted(self.points.items()):
            part = None
            if isinstance(x, np.ndarray) and selection.size <= FEW:
                part = without_compiling(predictor(quantity), variables.model_at(x), *points, free=selection.positions)
            parts.append(sensitivity(quantity, selection, values, variables.model, *points) if part is None else part)
        table = x.__array_namespace__().concatenate(parts, axis=1)
        return table[0] - self.target, table[1:].T * variables.scale[None]


def problem_of(
    model: Model,
    data: Dataset,
    selection: Selection,
    error_floor: Any,
    ridge: Any,
    bounds: Any = None,
    loss: str = "linear",
    loss_scale: float = 1.0,
) -> Problem:
    """What `fit` minimizes: the mean over the rows, in parameters divided by their sizes."""
    check_temperatures(model, data)
    check_size(len(data) + np.ndim(ridge) * selection.size, selection.size)
    variables = Variables.of(model, selection, ridge > 0, centred=False, bounds=bounds)
    source = GasSource.of(data, error_floor, loss, loss_scale)
    return Problem(variables, (source,), np.asarray(ridge, float), float(len(data)))
