"""The Levenberg-Marquardt method as an optax transformation.

It is the default for reactions: small differences of large energies make a loss too ill-conditioned for gradients.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

_FIRST_DAMPING = 1e-5  # of the largest curvature
_TRIES = 20
_LEAST_GAIN = 1e-7  # of the loss


def _init(_x: Array) -> Array:
    return jnp.full((), _FIRST_DAMPING, float)


def _update(
    gradient: Array,
    damping: Array,
    x: Array,
    *,
    value: Array,
    value_fn: Callable[[Array], Array],
    jacobian: Array,
    ridge: Array,
    **_: Any,
) -> tuple[Array, Array]:
    """One step on the loss |r|² + ridge |x|². The damping rises until the loss falls, or else the step is 0."""
    _left, singular, axes = jnp.linalg.svd(jacobian, full_matrices=False)
    along = axes @ gradient
    across = gradient - along @ axes  # where the ridge alone has a say

    def step(damping: Array) -> Array:
        flat = ridge + damping * (singular[0] ** 2 + ridge)
        return -0.5 * ((along / (singular**2 + flat)) @ axes + across / flat)

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, damping, _gains = search
        gains = value_fn(x + step(damping)) < value * (1 - _LEAST_GAIN)
        return tries + 1, jnp.where(gains, damping, 4 * damping), gains

    def continues(search: tuple[Array, Array, Array]) -> Array:
        return (search[0] < _TRIES) & ~search[2]

    _tries, damping, gains = jax.lax.while_loop(continues, attempt, (jnp.array(0), damping, jnp.array(False)))
    return jnp.where(gains, step(damping), 0.0), jnp.maximum(damping / 3, 1e-14)


LEVENBERG_MARQUARDT = optax.GradientTransformationExtraArgs(_init, _update)
