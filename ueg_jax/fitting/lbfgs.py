"""The default optimizer: optax's L-BFGS directions, with a line search on the host.

optax's own line search would compile the loss and its gradient three more times, which takes longer than most fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from ueg_jax.fitting.selection import Vector

Loss = Callable[[Vector], tuple[float, Vector]]
"""x ↦ the loss and its gradient."""

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_begin = jax.jit(_LBFGS.init)
_TRIALS = 40
_DECREASE, _FLATTENING = 1e-4, 0.9  # the constants of Wolfe's two conditions


class _Point(NamedTuple):
    x: Vector
    loss: float
    gradient: Vector


@jax.jit
def _uphill(gradient: Array, state: Any, x: Array) -> tuple[Array, Any]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types
        return _LBFGS.update(gradient, state, x)


def _line_search(loss: Loss, here: _Point, direction: Vector) -> _Point | None:
    """A point that meets Wolfe's conditions, by doubling and bisection; failing that a lower one, or None."""
    slope = float(here.gradient @ direction)
    short, long, length, lower = 0.0, np.inf, 1.0, None
    for _ in range(_TRIALS):
        if not -slope * length > 1e-15 * here.loss:  # the gain would be lost in rounding
            break
        x = here.x + length * direction
        with np.errstate(over="ignore", invalid="ignore"):
            trial = _Point(x, *loss(x))
        if not (trial.loss < here.loss + _DECREASE * length * slope and np.isfinite(trial.gradient).all()):
            long = length
        elif trial.gradient @ direction < _FLATTENING * slope:
            short, lower = length, trial
        else:
            return trial
        length = min(2 * length, (short + long) / 2)
    return lower


def descend(loss: Loss, x: Vector, steps: int) -> tuple[Vector, int]:
    """The point after `steps` steps, or after fewer if the loss stops falling, and their number."""
    here = _Point(x, *loss(x))
    state = _begin(x)
    for taken in range(steps):
        uphill, state = _uphill(here.gradient, state, here.x)
        there = _line_search(loss, here, -np.asarray(uphill))
        if there is None:
            return here.x, taken
        here = there
    return here.x, steps
