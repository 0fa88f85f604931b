"""The optax loop: any transformation's steps on any problem."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.selection import Vector


class _WithSlowWeights(NamedTuple):
    """The state of `optax.lookahead`, whose parameters come in two copies. The loss is taken at the fast one."""

    state: Any
    slow: Array


def _contains(state: Any, cls: type) -> bool:
    return any(isinstance(node, cls) for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, cls)))


def initial_state(optimizer: Any, x: Array) -> Any:
    """The state that `update` starts from."""
    if optimizer is not LEVENBERG_MARQUARDT:
        both = optax.LookaheadParams.init_synced(x)
        with contextlib.suppress(Exception):  # an optimizer that takes only an array is no lookahead
            if _contains(jax.eval_shape(optimizer.init, both), optax.LookaheadState):
                return _WithSlowWeights(optimizer.init(both), x)
    return optimizer.init(x)


def update(optimizer: Any, gradient: Array, state: Any, x: Array, **more: Any) -> tuple[Array, Any]:
    """The change of x, and the next state."""
    if isinstance(state, _WithSlowWeights):
        change, inner = update(optimizer, gradient, state.state, optax.LookaheadParams(x, state.slow), **more)
        return change.fast, _WithSlowWeights(inner, state.slow + change.slow)  # type: ignore[attr-defined]
    if _contains(state, optax.contrib.HutchinsonState):  # as in Sophia, which differentiates the loss twice
        more["obj_fn"] = more["value_fn"]
    try:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types
            return optax.with_extra_args_support(optimizer).update(gradient, state, x, grad=gradient, **more)
    except (AssertionError, AttributeError, KeyError, TypeError, ValueError) as error:
        if optimizer is LEVENBERG_MARQUARDT:
            raise
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ValueError(
            f"the optimizer cannot step from one vector of parameters, its gradient, value and value_fn ({cause})"
        ) from error


def _step(optimizer: Any, problem: Problem, x: Array, state: Any) -> tuple[Array, Array, Any, Array]:
    """The loss at x, or NaN if its gradient is not finite; the next x and state; and whether x is at rest."""
    if optimizer is LEVENBERG_MARQUARDT:
        residuals, jacobian = problem.linearized(x)
        loss, gradient = problem.loss(x, residuals), problem.gradient(x, residuals, jacobian)
        if problem.penalty is not None:  # whose curvature is taken as that of the square of one more residual
            penalty, slope = jax.value_and_grad(problem.penalty_at)(x)
            row = slope * jnp.where(penalty > 0, 0.5 * jnp.sqrt(problem.divisor / penalty), 0.0)
            gradient, jacobian = gradient + slope, jnp.concatenate([jacobian, row[None]])
    else:
        loss, gradient = jax.value_and_grad(problem.loss)(x)
    variables, loss = problem.variables, jnp.where(jnp.isfinite(gradient).all(), loss, jnp.nan)
    blocked = variables.blocked(x, gradient)

    def projected(trial: Array) -> Array:
        return trial if variables.bounds is None else variables.inside(jnp.where(blocked, x, trial))

    more = {"value": loss, "value_fn": lambda trial: problem.loss(projected(trial))}
    if optimizer is LEVENBERG_MARQUARDT:  # optax's line searches refuse arguments that they do not know
        matrix, ridge = problem.curvature(jacobian)
        matrix = jnp.where(blocked[None], 0.0, matrix)
        more |= {"jacobian": matrix / jnp.sqrt(problem.divisor), "ridge": ridge / problem.divisor}
    change, state = update(optimizer, jnp.where(blocked, 0.0, gradient), state, x, **more)
    return loss, projected(x + change), state, ~change.any() & (optimizer is LEVENBERG_MARQUARDT)


class OptimizerState(NamedTuple):
    """The progress of an optax optimizer. Checkpoints store its leaves, in this order."""

    x: Any
    state: Any
    best_x: Any
    losses: Any  # before each step so far
    converged: Any  # only Levenberg and Marquardt mean a step of 0 as the end

    @classmethod
    def begin(cls, optimizer: Any, x: Vector) -> "OptimizerState":
        state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), initial_state(optimizer, jnp.asarray(x))
        )
        return cls(x, state, x, np.zeros(0), np.False_)  # with no weak types, which would compile again

    def is_running(self, steps: float = np.inf) -> bool:
        """Whether it has not ended, and has taken fewer steps than these."""
        return len(self.losses) < steps and not self.converged and np.isfinite(self.losses[-1:]).all()

    def step(self, optimizer: Any, problem: Problem) -> "OptimizerState":
        """The state after one more step."""
        loss, x, state, converged = problem.jitted(_step, 0)(optimizer, problem, self.x, self.state)
        best_x = self.x if float(loss) < self.losses.min(initial=np.inf) else self.best_x
        return OptimizerState(x, state, best_x, np.append(self.losses, loss), np.asarray(converged))
