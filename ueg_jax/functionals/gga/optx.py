"""Handy and Cohen, Mol. Phys. 99, 403 (2001)."""

from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import SLATER_PER_SPIN, Reduced, saturated
from ueg_jax.model import parameter


class OPTX(SemilocalExchange):
    """F_x = a + b u², with u = γx²/(1 + γx²). It is not exact for the uniform gas."""

    a: Array = parameter(1.05151)
    b: Array = parameter(1.43169 / SLATER_PER_SPIN)
    gamma: Array = parameter(0.006)

    def enhancement(self, reduced: Reduced) -> Array:
        return self.a + self.b * saturated(self.gamma * reduced.x2) ** 2


HANDY_COHEN = OPTX().named("optx", reference="Handy and Cohen, Mol. Phys. 99, 403 (2001)")
ENTRIES = [Entry(HANDY_COHEN, Libxc("gga_x_optx", 110))]
