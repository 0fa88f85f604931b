"""Perdew and Wang, Phys. Rev. B 33, 8800 (1986), and its refit."""

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial


class PW86(SemilocalExchange):
    """F_x = (1 + a s² + b s⁴ + c s⁶)^(1/15)."""

    a: Array = parameter(1.296)
    b: Array = parameter(14.0)
    c: Array = parameter(0.2)

    def enhancement(self, reduced: Reduced) -> Array:
        return jnp.exp(jnp.log1p(reduced.p * polynomial(reduced.p, (self.a, self.b, self.c))) * (1 / 15))


_IN_LIBXC = {"_aa": "a", "_bb": "b", "_cc": "c"}
_REFIT = "Murray, Lee and Langreth, J. Chem. Theory Comput. 5, 2754 (2009)"
REFITTED = PW86().replace(a=1.851, b=17.33, c=0.163).named("rpw86", reference=_REFIT)
ENTRIES = [
    Entry(
        PW86().named("pw86", reference="Perdew and Wang, Phys. Rev. B 33, 8800 (1986)"),
        Libxc("gga_x_pw86", 108, _IN_LIBXC),
    ),
    Entry(REFITTED, Libxc("gga_x_rpw86", 144)),
]
