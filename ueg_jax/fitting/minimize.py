"""The search for a problem's minimum, until it has converged.

It runs in rounds. Between rounds the Jacobian says how far a Gauss-Newton step would still move, in standard errors,
and that distance is the test of convergence. Every step is projected onto the bounds, and keeps fixed the parameters
that a bound stops.

The default is the Levenberg-Marquardt method. Its steps are taken in NumPy, since compiling an optimizer would take
longer than most fits do. Each step needs a Jacobian, so a large network gets L-BFGS instead.
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from ueg_jax.fitting.lbfgs import LBFGS, ROUND, Preconditioner, lbfgs_round
from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import AT_ONCE, FEW, Curvature, Problem
from ueg_jax.fitting.selection import Vector
from ueg_jax.fitting.stepping import OptimizerState

Status = Literal["converged", "out of steps", "stalled", "diverged", "interrupted"]
Progress = Callable[[int, float], None]

TOLERANCE = 1e-4
"""The remaining distance to the minimum that counts as none, in standard errors."""

_OPTAX_ROUND = 100  # steps
_ROUNDING = 1e-15  # of the loss: a smaller gain cannot be seen


class _Point(NamedTuple):
    """The variables, with the Gauss-Newton model of the loss around them."""

    x: Vector
    loss: float
    distance: float = np.inf  # to the minimum, in standard errors
    gradient: Any = None
    preconditioner: Any = None


def _least_damping(curvature: Curvature) -> float:
    """Directions that are flatter than this are lost in rounding."""
    return 1e-7 * curvature.singular[0] + 1e-100


@np.errstate(over="ignore", invalid="ignore")
def _linearized_at(problem: Problem, x: Vector) -> _Point:
    residuals, jacobian = problem.linearized(x)
    loss, half = float(problem.loss(x, residuals)), problem.divisor / 2
    if not (np.all(np.abs(jacobian) < 1e150) and loss < 1e300):
        return _Point(x, np.inf)
    gradient, (matrix, ridge) = problem.gradient(x, residuals, jacobian), problem.curvature(jacobian)
    moves = ~problem.variables.blocked(x, gradient)
    curvature = Curvature.of(matrix if moves.all() else matrix * moves, ridge)
    least = _least_damping(curvature)
    reach = float(np.linalg.norm(curvature.divide(half * gradient * moves, least)))
    preconditioner = Preconditioner(curvature, max(reach, least), np.sqrt(half), moves.astype(float))
    return _Point(x, loss, reach / max(1.0, loss) ** 0.5, gradient, preconditioner)


class _Marquardt:
    """The damping is a multiple of the preconditioner's, and follows the rule of Nielsen, IMM-REP-1999-05."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.multiple = problem, 1.0

    def _step(self, here: _Point) -> _Point | None:
        """The next point, or None if no step lowers the loss."""
        least = _least_damping(here.preconditioner.curvature) / here.preconditioner.damping
        self.multiple, growth = max(self.multiple, least**2), 2.0
        while True:
            damped = here.preconditioner._replace(damping=self.multiple**0.5 * here.preconditioner.damping)
            step = -damped(damped(here.gradient))
            expected = -0.5 * (here.gradient @ step - damped.damping**2 * 2 / self.problem.divisor * (step @ step))
            if not expected > _ROUNDING * here.loss:
                return None
            there = _linearized_at(self.problem, self.problem.variables.inside(here.x + step))
            if there.loss < here.loss:
                gain = min((here.loss - there.loss) / expected, 1)
                self.multiple *= max(1 / 3, 1 - (2 * gain - 1) ** 3)
                return there
            self.multiple, growth = self.multiple * growth, 2 * growth

    def path(self, here: _Point, steps: int) -> Iterator[_Point]:
        """The point after each step. It goes beyond `TOLERANCE`, since the last digits cost few steps."""
        for _ in range(steps):
            if here.distance <= TOLERANCE**2 or (there := self._step(here)) is None:
                self.multiple = 1.0
                return
            yield (here := there)


def _default_optimizer(problem: Problem) -> Any:
    rows, parameters = sum(len(source.weight) for source in problem.sources), len(problem.variables.origin)
    return LBFGS if parameters > FEW and rows * parameters >= AT_ONCE else LEVENBERG_MARQUARDT


def minimize(
    problem: Problem, optimizer: Any, steps: int, progress: Progress | None, start: Vector | None = None
) -> tuple[Vector, Status, int]:
    """The best x seen, whatever ends the search; what ended it; and the steps taken."""
    x, taken = problem.variables.inside(problem.variables.origin if start is None else start), 0
    try:
        best, marquardt = _linearized_at(problem, x), _Marquardt(problem)
        if not np.isfinite(best.loss):
            raise ValueError("the model or its gradient is not finite on these data at the starting parameters")
        optimizer = _default_optimizer(problem) if optimizer is None else optimizer
        state = None if optimizer is LEVENBERG_MARQUARDT or optimizer is LBFGS else OptimizerState.begin(optimizer, x)
        while best.distance > TOLERANCE and taken < steps:
            if state is not None:
                while state.is_running(min(steps, taken + _OPTAX_ROUND)):
                    state = state.step(optimizer, problem)
                latest, taken = _linearized_at(problem, np.asarray(state.best_x)), len(state.losses)
            elif optimizer is LBFGS:
                end, count = lbfgs_round(problem, x, best.preconditioner, min(steps - taken, ROUND))
                latest, taken = _linearized_at(problem, np.asarray(end)), taken + int(count)
            else:
                latest = best
                for latest in marquardt.path(best, min(steps - taken, ROUND)):
                    x, taken = latest.x, taken + 1  # so that an interruption keeps every step
            if improved := latest.loss < best.loss:
                x, best = latest.x, latest
            if progress is not None:
                progress(taken, best.loss)
            if state is None and not improved:  # the loss has no digits left to gain
                return x, "converged" if best.distance < 100 * TOLERANCE else "stalled", taken
            if state is not None and not state.is_running():
                return x, "diverged", taken
    except KeyboardInterrupt:
        return x, "interrupted", taken
    if best.distance <= TOLERANCE:
        return x, "converged", taken
    return x, "diverged" if state is not None and state.losses[-1] > 2 * state.losses[0] else "out of steps", taken
