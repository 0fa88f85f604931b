"""The early theories in the role of functionals, for scores, checks and metals."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals.base import Functional
from ueg_jax.gas import Spin
from ueg_jax.limits import early

_ENERGIES = {
    "gell_mann_brueckner": early.gell_mann_brueckner,
    "bohm_pines": early.bohm_pines,
    "nozieres_pines": early.nozieres_pines,
}


class EarlyTheory(Functional):
    """A correlation energy from `limits.early`. These know no spin: every ζ gets the unpolarized value."""

    theory: str = eqx.field(static=True)

    def formula(self, rs: Array, spin: Spin) -> Array:
        return _ENERGIES[self.theory](rs) + jnp.zeros_like(spin.zeta)
