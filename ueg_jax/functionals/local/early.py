"""The early theories in the role of functionals, for scores, checks and metals."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.base import Functional
from ueg_jax.gas import Spin
from ueg_jax.limits import early

_REFERENCES = {
    "gell_mann_brueckner": "Gell-Mann and Brueckner, Phys. Rev. 106, 364 (1957)",
    "bohm_pines": "Bohm and Pines's plasma theory",
    "nozieres_pines": "Nozières and Pines, Phys. Rev. 111, 442 (1958)",
}
_ENERGIES = {name: getattr(early, name) for name in _REFERENCES}


class EarlyTheory(Functional):
    """A correlation energy from `limits.early`. These know no spin: every ζ gets the unpolarized value."""

    theory: str = eqx.field(static=True)

    def formula(self, rs: Array, spin: Spin) -> Array:
        return _ENERGIES[self.theory](rs) + jnp.zeros_like(spin.zeta)


ENTRIES = [Entry(EarlyTheory(key).named(key, reference=x), shelf="early theory") for key, x in _REFERENCES.items()]
