"""What a fit minimizes: residuals over their uncertainties, as a function of a flat vector of free parameters.

Nothing here depends on which quantities the data hold: `scores.predictor` knows how to compute each.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ueg_jax.data import Dataset
from ueg_jax.fitting.scores import predictor, uncertainties
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.model import Model
from ueg_jax.observables import nameless

MAX_PARAMETERS = 200_000
MAX_JACOBIAN = 10**8
"""Rows times free parameters. A fit holds about four arrays of that size."""

FEW = 32
"""Up to this many parameters are differentiated in forward mode, and more in reverse mode."""

_AT_ONCE = 10**5  # entries of a Jacobian that are computed side by side


def check_size(rows: int, parameters: int) -> None:
    if parameters > MAX_PARAMETERS or rows * parameters > MAX_JACOBIAN:
        raise ValueError(
            f"a fit of {parameters:,} parameters to {rows:,} rows is too large: the limits are {MAX_PARAMETERS:,} "
            f"parameters and {MAX_JACOBIAN:,} for rows times parameters; fit fewer, or train in your own optax loop"
        )


class Objective(eqx.Module):
    """A pytree, so that fits that differ only in their numbers, such as the folds of a cross-validation, share code."""

    model: Model
    points: dict[str, tuple[Any, Any, Any]]  # by quantity: rs, ζ, and k or r
    order: Any  # the rows of the data, in the sequence of `points`
    target: Any
    weight: Any  # 1/σ, or 0 for a row left out
    start: Any
    scale: Any  # a typical size for each free parameter
    pull: Any  # √ridge
    selection: Selection = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, data: Dataset, selection: Selection, error_floor: float, ridge: float) -> "Objective":
        check_size(len(data), selection.size)
        rows = {quantity: np.flatnonzero(data.quantity == quantity) for quantity in sorted(set(data.quantity))}
        order = np.concatenate(list(rows.values()))
        scale = selection.sizes(model)
        return cls(
            nameless(model),
            {quantity: (data.rs[i], data.zeta[i], data._argument[i]) for quantity, i in rows.items()},
            order,
            data.value[order],
            1 / uncertainties(data, error_floor)[order],
            selection.take(model),
            np.where((scale == 0) | (ridge > 0), np.maximum(scale, 1.0), scale),
            np.sqrt(np.float64(ridge)),
            selection,
        )

    def without(self, rows: NDArray[np.bool_]) -> "Objective":
        return dataclasses.replace(self, weight=np.where(rows[self.order], 0.0, self.weight))

    def residuals(self, values: Array) -> Array:
        """(model − data)/σ for each row."""
        model = self.selection.put(self.model, values)
        predicted = jnp.concatenate([predictor(key)(model, *self.points[key]) for key in sorted(self.points)])
        return (predicted - self.target) * self.weight

    def strain(self, values: Any) -> Any:
        """The ridge's residuals: one for each parameter's distance from its start."""
        return self.pull * (values - self.start) / self.scale

    def loss(self, values: Array) -> Array:
        """The sum of squares of both kinds of residual, over the number of rows."""
        return (jnp.sum(self.residuals(values) ** 2) + jnp.sum(self.strain(values) ** 2)) / len(self.target)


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
        value, gradients = jax.lax.map(at, points, batch_size=max(1, _AT_ONCE // len(values)))
        derivatives = gradients.T
    elif len(points[0]) * len(values) < _AT_ONCE:
        value, derivatives = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(values)))
    else:
        value, derivatives = predicted(values, points), jax.lax.map(lambda d: along(d)[1], jnp.eye(len(values)))
    return jnp.concatenate([value[None], derivatives])


@np.errstate(over="ignore", invalid="ignore")  # a search may try anything
def linearize(objective: Objective, values: Vector) -> tuple[Vector, Vector]:
    """The residuals of the rows, and their Jacobian in parameters divided by their scale."""
    selection, model = objective.selection, objective.model
    parts = [sensitivity(key, selection, values, model, *objective.points[key]) for key in sorted(objective.points)]
    table = np.concatenate(parts, axis=1)
    table[0] -= objective.target
    table[1:] *= objective.scale[:, None]
    table *= objective.weight
    return table[0], table[1:].T


_loss_and_gradient = jax.jit(jax.value_and_grad(Objective.loss, argnums=1))


def loss_and_gradient(objective: Objective, values: Vector) -> tuple[float, Vector]:
    """A small fit takes them from `linearize`, since compiling a gradient would take longer than all its steps."""
    rows = len(objective.target)
    if len(values) > FEW or rows * len(values) >= _AT_ONCE:
        loss, gradient = _loss_and_gradient(objective, values)
        return float(loss), np.asarray(gradient)
    (residuals, jacobian), strain = linearize(objective, values), objective.strain(values)
    half_gradient = (residuals @ jacobian + objective.pull * strain) / objective.scale
    return float(residuals @ residuals + strain @ strain) / rows, 2 * half_gradient / rows
