"""The search for a problem's minimum, until it has converged.

It runs in rounds. Between rounds the Jacobian says how far a Gauss-Newton step would still move, in standard errors:
that is the test of convergence, and for the default L-BFGS it also rescales the parameters so that the loss is round.
Least-squares problems of this kind are too ill-conditioned for L-BFGS without it. Every step is projected onto the
bounds, and a round keeps fixed the parameters that a bound stops.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ueg_jax.fitting.lbfgs import descend
from ueg_jax.fitting.problem import AT_ONCE, FEW, Curvature, Problem
from ueg_jax.fitting.selection import Vector
from ueg_jax.fitting.walk import Walk

Status = Literal["converged", "out of steps", "stalled", "diverged", "interrupted"]
Progress = Callable[[int, float], None]

TOLERANCE = 1e-4
"""The remaining distance to the minimum that counts as none, in standard errors."""

_loss_and_gradient = jax.jit(jax.value_and_grad(Problem.loss, argnums=1))


class _Survey(NamedTuple):
    loss: float
    distance: float  # to the minimum, in standard errors
    rounding: Callable[[Vector], Vector]  # a symmetric map to steps in x, from where the loss is round


@np.errstate(over="ignore", invalid="ignore")
def _survey(problem: Problem, x: Vector) -> _Survey:
    residuals, jacobian = problem.linearized(x)
    loss, half = float(problem.loss(x, residuals)), problem.divisor / 2
    if not (np.all(np.abs(jacobian) < 1e150) and loss < 1e300):
        return _Survey(np.inf, np.inf, lambda step: step)
    gradient, (matrix, ridge) = problem.gradient(x, residuals, jacobian), problem.curvature(jacobian)
    moves = ~problem.variables.blocked(x, gradient)
    curvature = Curvature.of(matrix if moves.all() else matrix * moves, ridge)
    least = 1e-7 * curvature.singular[0] + 1e-100  # directions flatter than this are lost in rounding
    reach = float(np.linalg.norm(curvature.divide(half * gradient * moves, least)))
    damping = max(reach, least)

    def rounding(step: Vector) -> Vector:
        return np.sqrt(half) * moves * curvature.divide(step * moves, damping)

    return _Survey(loss, reach / max(1.0, loss) ** 0.5, rounding)


def _lbfgs_round(problem: Problem, origin: Vector, survey: _Survey, steps: int) -> tuple[Vector, int]:
    rows = sum(len(source.weight) for source in problem.sources)

    def rounded_loss(step: Vector) -> tuple[float, Vector]:
        unbounded = origin + survey.rounding(step)
        x = problem.variables.inside(unbounded)
        if len(x) > FEW or rows * len(x) >= AT_ONCE:
            loss, gradient = _loss_and_gradient(problem, x)
        else:  # compiling a gradient would take longer than all the steps of a small fit
            residuals, jacobian = problem.linearized(x)
            loss, gradient = problem.loss(x, residuals), problem.gradient(x, residuals, jacobian)
        return float(loss), survey.rounding(np.asarray(gradient) * (x == unbounded))

    step, taken = descend(rounded_loss, np.zeros_like(origin), steps)
    return problem.variables.inside(origin + survey.rounding(step)), taken


def minimize(
    problem: Problem, optimizer: Any, steps: int, progress: Progress | None, start: Vector | None = None
) -> tuple[Vector, Status, int]:
    """The best x seen, whatever ends the search; what ended it; and the steps taken."""
    x, taken = problem.variables.inside(problem.variables.origin if start is None else start), 0
    try:
        survey = _survey(problem, x)
        if not np.isfinite(survey.loss):
            raise ValueError("the model or its gradient is not finite on these data at the starting parameters")
        walk = None if optimizer is None else Walk.begin(optimizer, x)
        while survey.distance > TOLERANCE and taken < steps:
            if walk is None:
                candidate, count = _lbfgs_round(problem, x, survey, min(steps - taken, 20))
                taken += count
            else:
                while walk.goes_on(min(steps, taken + 100)):
                    walk = walk.advanced(optimizer, problem)
                candidate, taken = np.asarray(walk.best_x), len(walk.losses)
            latest = _survey(problem, candidate)
            if improved := latest.loss < survey.loss:
                x, survey = candidate, latest
            if progress is not None:
                progress(taken, survey.loss)
            if walk is None and not improved:  # the loss has no digits left to gain
                return x, "converged" if survey.distance < 100 * TOLERANCE else "stalled", taken
            if walk is not None and not walk.goes_on():
                if not walk.at_rest:
                    return x, "diverged", taken
                walk = None  # Levenberg-Marquardt rests once it gains 1e-7 of the loss; L-BFGS finds the last digits
    except KeyboardInterrupt:
        return x, "interrupted", taken
    if survey.distance <= TOLERANCE:
        return x, "converged", taken
    return x, "diverged" if walk is not None and walk.losses[-1] > 2 * walk.losses[0] else "out of steps", taken
