"""Profile intervals: how far a quantity can move until χ², minimized over all else, has risen by a given amount.

A penalty pulls the quantity towards a target. Wherever the minimum with that penalty lies, it is exactly the minimum
of χ² at the value that the quantity has there, so one search serves parameters and nonlinear observables alike.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax._warnings import warn
from ueg_jax.fitting.minimize import minimize
from ueg_jax.fitting.problem import Problem, Source, Variables
from ueg_jax.fitting.selection import Vector
from ueg_jax.fitting.uncertainty import Observable
from ueg_jax.model import Model

_SLACK = 0.1  # the penalty's σ over the quantity's standard error
_TOLERANCE = 1e-4  # of the square root of the rise in χ²
_FARTHEST = 1e6  # standard errors
_MOST_TRIALS = 60
_STEPS = 1000


class Pull(Source):
    """One residual, (quantity − target) · weight, for the quantity that another source has as its one error."""

    quantity: Source
    target: Any
    weight: Any

    def errors(self, model: Model) -> Any:
        return self.quantity.errors(model) - self.target

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        value, slopes = self.quantity.linearized(variables, x)
        return value - self.target, slopes


class Observed(Source):
    """An observable as a source with one row. It runs under `vmap`, where a root that does not exist is NaN."""

    observable: Observable = eqx.field(static=True)
    weight: Any

    def errors(self, model: Model) -> Any:
        value = jnp.ravel(jax.vmap(self.observable)(jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), model)))
        if value.size != 1:
            raise ValueError(f"a profile is of one number, but the observable returns {value.size}")
        return value

    @jax.jit
    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        value, gradient = jax.value_and_grad(lambda x: self.errors(variables.model_at(x))[0])(x)
        return value[None], gradient[None]


class _Point(NamedTuple):
    """A point of the profile."""

    offset: float  # of the penalty's target from the best value, in standard errors
    x: Vector
    value: float
    height: float  # the square root of the rise in χ², over that of the rise sought; infinite where the search failed


def _end(point_at: Callable[[float, Vector], _Point], best: _Point, error: float, name: str) -> float:
    """The value at height 1, by doubling the offset and then by regula falsi."""
    inner, outer, offset = best, None, 1.0
    for trial in range(_MOST_TRIALS):
        point = point_at(offset, inner.x)
        if abs(point.height - 1) < _TOLERANCE:
            return point.value
        if point.height > 1:
            outer = point
        elif outer is None and abs(point.value - inner.value) < 1e-9 * error:  # a bound stops the quantity
            return point.value
        else:
            inner = point
        if outer is None:
            if offset > _FARTHEST:
                warn(f"the data do not limit {name} on one side: χ² rises too little, however far it is moved")
                return math.copysign(math.inf, point.value - best.value)
            offset *= 1 / point.height if point.height > 0.5 and trial < 3 else 2
        elif outer.offset - inner.offset < 1e-6 * outer.offset:
            break
        else:
            share = (1 - inner.height) / (outer.height - inner.height) if outer.height < math.inf else 0.5
            offset = inner.offset + (outer.offset - inner.offset) * min(max(share, 0.05), 0.95)
    warn(
        f"the profile of {name} cannot be followed beyond {inner.value:.6g}, where χ² has risen by "
        f"{inner.height**2:.0%} of the amount sought; the interval may be too short on that side"
    )
    return inner.value


def interval(
    problem: Problem, x: Vector, quantity: Source, name: str, error: Callable[[Vector], Vector], rise: float
) -> tuple[float, float]:
    """The values of a quantity on either side of the minimum x at which χ² has risen by `rise`.

    `error` maps gradients in x to the distance at which a parabolic χ² would have risen by that much.
    """

    def chi2(x: Vector) -> float:
        return float(problem.loss(x, problem.linearized(x)[0])) * problem.divisor

    values, gradient = map(np.asarray, quantity.linearized(problem.variables, x))
    best, least, width = _Point(0.0, x, float(values[0]), 0.0), chi2(x), float(error(gradient)[0])
    if not (math.isfinite(best.value) and math.isfinite(width)):
        raise ValueError(f"{name} or its gradient is not finite for the fitted model")
    if width == 0:
        raise ValueError(f"{name} does not depend on the free parameters at the minimum, so it has no profile")
    falls = []

    def end(sign: int) -> float:
        def point_at(offset: float, start: Vector) -> _Point:
            target, weight = best.value + sign * offset * width, np.array([rise**0.5 / (_SLACK * width)])
            pull = Pull(quantity=quantity, target=target, weight=weight)
            pulled = dataclasses.replace(problem, sources=(*problem.sources, pull))
            x, status, _ = minimize(pulled, None, _STEPS, None, start)
            if status == "interrupted":
                raise KeyboardInterrupt
            value, change = float(quantity.linearized(problem.variables, x)[0][0]), (chi2(x) - least) / rise
            falls.append(-change)
            return _Point(offset, x, value, max(change, 0.0) ** 0.5 if status == "converged" else math.inf)

        return _end(point_at, best, width, name)

    low, high = end(-1), end(1)
    if max(falls) > 0.01:
        warn(f"the profile of {name} found a χ² that is {max(falls) * rise:.2g} below the fit's; try another start")
    return low, high
