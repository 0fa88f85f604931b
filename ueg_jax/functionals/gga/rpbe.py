"""Hammer, Hansen and Nørskov, Phys. Rev. B 59, 7413 (1999)."""

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Libxc
from ueg_jax.functionals.damping import BETA
from ueg_jax.functionals.gga.pbe import KAPPA, MU, PBECorrelation
from ueg_jax.functionals.semilocal import Family, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.model import parameter


class RPBEExchange(SemilocalExchange):
    """F_x = 1 + κ [1 − exp(−μ s²/κ)], Eq. 15."""

    kappa: Array = parameter(KAPPA)
    mu: Array = parameter(MU)

    def enhancement(self, reduced: Reduced) -> Array:
        return 1 - self.kappa * jnp.expm1(-self.mu / self.kappa * reduced.p)


class RevisedPBE(Family):
    """RPBE's exchange, and PBE's correlation."""

    kappa: Array = parameter(KAPPA)
    mu: Array = parameter(MU)
    beta: Array = parameter(BETA)

    forms = (RPBEExchange, PBECorrelation)


ENTRIES = RevisedPBE().entries(
    "rpbe", "Hammer, Hansen and Nørskov, Phys. Rev. B 59, 7413 (1999)", Libxc("gga_x_rpbe", 117)
)
