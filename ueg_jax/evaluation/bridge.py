"""A finite potential at |ζ| = 1 for forms whose derivative in ζ diverges there."""

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals.base import Functional, UniformGas, formula, is_local
from ueg_jax.gas import Spin
from ueg_jax.numerics import polynomial

WIDTH = 0.01

# Rises from 0 to 1 with three vanishing derivatives at both ends, once multiplied by t⁴.
_SMOOTH_STEP = (35.0, -84.0, 70.0, -20.0)


class Bridged(UniformGas):
    """A form, even in ζ, faded into its chord over 1 − WIDTH < |ζ| < 1. Three derivatives stay continuous."""

    def formula(self, rs: Array, spin: Spin) -> Array:
        energy = formula(self.form, rs, spin)
        end, edge = (formula(self.form, rs, Spin.constant(zeta, rs)) for zeta in (1.0, 1 - WIDTH))
        t = jnp.where(spin.zeta > 0, spin.minus, spin.plus) * (1 / WIDTH)
        inside = t < 1
        t = jnp.where(inside, t, 1.0)
        chord = end + t * (edge - end)
        return jnp.where(inside, chord + t**4 * polynomial(t, _SMOOTH_STEP) * (energy - chord), energy)


def bridged(model: Functional) -> Functional:
    """The model with each steep local part bridged. The other parts, such as exchange in a sum, stay as they are."""
    if model.steep and is_local(model):
        return Bridged(model)

    def is_part(node: object) -> bool:
        return isinstance(node, Functional) and node is not model

    return jax.tree.map(lambda node: bridged(node) if is_part(node) else node, model, is_leaf=is_part)
