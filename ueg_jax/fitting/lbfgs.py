"""optax's L-BFGS, which the name "lbfgs" means in `fit` and in `train`.

The least-squares problems of `fit` are too ill-conditioned for it as they stand, so `fit` runs it in rounds, each
preconditioned by the Gauss-Newton matrix at the start of the round.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ueg_jax.fitting.problem import Curvature, Problem

LBFGS = optax.lbfgs()

ROUND = 20
"""The most steps with one preconditioner. All of them stay in the memory of L-BFGS."""


class Preconditioner(NamedTuple):
    """A symmetric map to steps in x, from variables in which the Hessian of the loss is about the identity."""

    curvature: Curvature
    damping: Any
    scale: Any
    moves: Any  # 1.0 for each variable, or 0.0 if a bound stops it

    def __call__(self, step: Any) -> Any:
        return self.scale * self.moves * self.curvature.divide(step * self.moves, self.damping)


@jax.jit
def lbfgs_round(problem: Problem, origin: Any, preconditioner: Preconditioner, steps: int) -> tuple[Array, Array]:
    """The variables after `steps` steps, or after fewer if the loss stops falling, and the number of steps."""
    lbfgs = optax.lbfgs(memory_size=ROUND)

    def variables(step: Array) -> Array:
        return problem.variables.inside(origin + preconditioner(step))

    def preconditioned_loss(step: Array) -> Array:
        return problem.loss(variables(step))

    def one_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, state, taken, _ = carry
        value, gradient = optax.value_and_grad_from_state(preconditioned_loss)(step, state=state)
        change, state = lbfgs.update(gradient, state, step, value=value, grad=gradient, value_fn=preconditioned_loss)
        has_fallen = (optax.tree.get(state, "value") < value) & jnp.isfinite(optax.tree.get(state, "grad")).all()
        return jnp.where(has_fallen, step + change, step), state, taken + has_fallen, has_fallen

    zero = jnp.zeros_like(origin)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types
        start = zero, lbfgs.init(zero), jnp.array(0), jnp.array(True)
        step, _, taken, _ = jax.lax.while_loop(lambda carry: carry[3] & (carry[2] < steps), one_step, start)
    return variables(step), taken
