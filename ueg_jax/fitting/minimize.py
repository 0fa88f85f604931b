"""The optax loop.

It runs in rounds. Between rounds the Jacobian says how far a Gauss-Newton step would still move, in standard errors:
that is the test of convergence, and for the default L-BFGS it also rescales the parameters so that the loss is round.
Least-squares problems of this kind are too ill-conditioned for L-BFGS without it.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ueg_jax.fitting.curvature import Curvature
from ueg_jax.fitting.lbfgs import descend
from ueg_jax.fitting.objective import Objective, linearize, loss_and_gradient
from ueg_jax.fitting.selection import Vector

Status = Literal["converged", "out of steps", "stalled", "diverged", "interrupted"]
Progress = Callable[[int, float], None]

TOLERANCE = 1e-4
"""The remaining distance to the minimum that counts as none, in standard errors."""


class Minimum(NamedTuple):
    values: Vector
    status: Status
    steps: int


class _Walk(NamedTuple):
    x: Array
    state: Any
    loss: Array
    best_x: Array
    best_loss: Array


@functools.partial(jax.jit, static_argnums=0)
def _round(optimizer: Any, objective: Objective, walk: _Walk, steps: int) -> _Walk:
    """Take steps of a user's optimizer in x, the parameters divided by their scale."""
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(x: Array) -> Array:
        return objective.loss(objective.scale * x)

    def step(_: Array, walk: _Walk) -> _Walk:
        value, grad = jax.value_and_grad(loss)(walk.x)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types
            updates, state = optimizer.update(grad, walk.state, walk.x, value=value, grad=grad, value_fn=loss)
        better = value < walk.best_loss
        best = jnp.where(better, walk.x, walk.best_x), jnp.where(better, value, walk.best_loss)
        return _Walk(optax.apply_updates(walk.x, updates), state, value, *best)

    return lax.fori_loop(0, steps, step, walk)


@functools.partial(jax.jit, static_argnums=0)
def _begin(optimizer: Any, x: Array) -> _Walk:
    walk = _Walk(x, optimizer.init(x), jnp.inf, x, jnp.inf)  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), walk)  # no weak types: they recompile


class _Survey(NamedTuple):
    loss: float
    distance: float  # to the minimum, in standard errors
    rounding: Callable[[Vector], Vector]  # a symmetric map to steps in scaled parameters, from where the loss is round


def _survey(objective: Objective, values: Vector) -> _Survey:
    (residuals, jacobian), strain = linearize(objective, values), objective.strain(values)
    rows = len(residuals)
    if not (np.all(np.abs(jacobian) < 1e150) and np.all(np.abs(residuals) < 1e150) and np.all(np.abs(strain) < 1e150)):
        return _Survey(np.inf, np.inf, lambda x: x)
    loss = float(residuals @ residuals + strain @ strain) / rows
    curvature = Curvature.of(jacobian, objective.pull)
    least = 1e-7 * curvature.singular[0] + 1e-100  # directions flatter than this are lost in rounding
    reach = float(np.linalg.norm(curvature.divide(residuals @ jacobian + objective.pull * strain, least)))
    damping = max(reach, least)
    return _Survey(loss, reach / max(1.0, loss) ** 0.5, lambda x: np.sqrt(rows / 2) * curvature.divide(x, damping))


def _lbfgs_round(objective: Objective, origin: Vector, survey: _Survey, steps: int) -> tuple[Vector, int]:
    def values_at(x: Vector) -> Vector:
        return origin + objective.scale * survey.rounding(x)

    def rounded_loss(x: Vector) -> tuple[float, Vector]:
        loss, gradient = loss_and_gradient(objective, values_at(x))
        return loss, survey.rounding(objective.scale * gradient)

    x, taken = descend(rounded_loss, np.zeros_like(origin), steps)
    return values_at(x), taken


def minimize(objective: Objective, optimizer: Any, steps: int, progress: Progress | None) -> Minimum:
    """The best parameters seen, whatever ends the search."""
    values, taken = objective.start, 0
    try:
        survey = _survey(objective, values)
        first_loss = survey.loss
        if not np.isfinite(first_loss):
            raise ValueError("the model or its gradient is not finite on these data at the starting parameters")
        walk = None if optimizer is None else _begin(optimizer, values / objective.scale)
        while survey.distance > TOLERANCE and taken < steps:
            if walk is None:
                candidate, count = _lbfgs_round(objective, values, survey, min(steps - taken, 20))
            else:
                count = min(steps - taken, 100)
                walk = _round(optimizer, objective, walk, count)
                candidate = objective.scale * np.asarray(walk.best_x)
            taken += count
            latest = _survey(objective, candidate)
            improved = latest.loss < survey.loss
            if improved:
                values, survey = candidate, latest
            if progress is not None:
                progress(taken, survey.loss)
            if walk is None and not improved:  # the loss has no digits left to gain
                return Minimum(values, "converged" if survey.distance < 100 * TOLERANCE else "stalled", taken)
            if walk is not None and not np.isfinite(walk.loss):
                return Minimum(values, "diverged", taken)
    except KeyboardInterrupt:
        return Minimum(values, "interrupted", taken)
    if survey.distance <= TOLERANCE:
        return Minimum(values, "converged", taken)
    ran_away = walk is not None and walk.loss > 2 * first_loss
    return Minimum(values, "diverged" if ran_away else "out of steps", taken)
