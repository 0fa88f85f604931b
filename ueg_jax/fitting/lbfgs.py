"""The default optimizer: L-BFGS on the host. Compiling optax's would take longer than most fits do."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ueg_jax.fitting.selection import Vector

Loss = Callable[[Vector], tuple[float, Vector]]
"""x ↦ the loss and its gradient."""

_MEMORY = 20
_TRIALS = 40
_DECREASE, _FLATTENING = 1e-4, 0.9  # the constants of Wolfe's two conditions


class _Point(NamedTuple):
    x: Vector
    loss: float
    gradient: Vector


def _uphill(path: list[_Point]) -> Vector:
    """The last gradient over the curvature that the path has seen (Nocedal and Wright, Algorithm 7.4)."""
    pairs = [(b.x - a.x, b.gradient - a.gradient) for a, b in itertools.pairwise(path[-_MEMORY - 1 :])]
    pairs = [(step, change) for step, change in pairs if step @ change]
    direction, shares = path[-1].gradient, []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    if pairs:
        step, change = pairs[-1]
        direction = direction * (step @ change / (change @ change))
    else:
        direction = direction / max(1.0, float(np.linalg.norm(direction)))
    for step, change in pairs:
        direction = direction + (shares.pop() - change @ direction / (step @ change)) * step
    return direction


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
    path = [_Point(x, *loss(x))]
    while len(path) <= steps:
        with np.errstate(all="ignore"):
            direction = -_uphill(path)
        if (there := _line_search(loss, path[-1], direction)) is None:
            break
        path.append(there)
    return path[-1].x, len(path) - 1
