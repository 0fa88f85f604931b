"""Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980)."""

import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.local.spin_interpolation import like_exchange, with_stiffness
from ueg_jax.gas import Spin
from ueg_jax.model import as_parameter, parameter
from ueg_jax.numerics import log1p_reciprocal, reciprocal


class VWN(Functional):
    """Eq. 4.4: the integral of a Padé approximant in x = √rs, with X = x² + b x + c.

    Each parameter has an entry for e_c(rs, 0), one for e_c(rs, 1) and, optionally, one for the spin stiffness.

    Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980).

    >>> print(f"{VWN()(1.0):.6f}")
    -0.060019
    """

    a: Array = parameter((0.0310907, 0.01554535, -1 / (6 * math.pi**2)))
    b: Array = parameter((3.72744, 7.06042, 1.13107))
    c: Array = parameter((12.9352, 18.0578, 13.0045))
    x0: Array = parameter((-0.10498, -0.32500, -0.0047584))

    adjustable = ("b", "c", "x0")

    def formula(self, rs: Array, spin: Spin) -> Array:
        x = jnp.sqrt(rs)

        def curve(i: int) -> Array:
            b, c, x0 = self.b[i], self.c[i], self.x0[i]
            q = jnp.sqrt(4 * c - b**2)
            angle = 2 / q * jnp.arctan(q * reciprocal(2 * x + b))
            # ln(X/x²) and ln(X/(x − x0)²), in a form that keeps its digits at low density
            first = log1p_reciprocal(rs * reciprocal(b * x + c))
            second = log1p_reciprocal((x - x0) ** 2 * reciprocal((b + 2 * x0) * x + (c - x0**2)))
            return self.a[i] * (b * angle - first - b * x0 / (x0**2 + b * x0 + c) * ((b + 2 * x0) * angle - second))

        if len(self.a) == 2:
            return like_exchange(spin, curve(0), curve(1))
        return with_stiffness(spin, curve(0), curve(1), curve(2))


VWN_RPA = VWN(
    a=as_parameter((0.0310907, 0.01554535)),
    b=as_parameter((13.0720, 20.1231)),
    c=as_parameter((42.7198, 101.578)),
    x0=as_parameter((-0.409286, -0.743294)),
)
_PAPER = "Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980)"
VWN5, VWN_RPA = VWN().named("vwn5", reference=_PAPER), VWN_RPA.named("vwn_rpa", reference=f"{_PAPER}, fit to the RPA")
ENTRIES = [
    Entry(VWN5, Libxc("lda_c_vwn", 7, {})),
    Entry(VWN_RPA, Libxc("lda_c_vwn_rpa", 8)),
]
