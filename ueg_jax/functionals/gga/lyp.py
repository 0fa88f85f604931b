"""Lee, Yang and Parr, Phys. Rev. B 37, 785 (1988), as in Miehlich et al., Chem. Phys. Lett. 157, 200 (1989)."""

import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.semilocal import Semilocal
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin, seitz_radius
from ueg_jax.model import parameter
from ueg_jax.numerics import power, reciprocal

_FERMI = (3 * math.pi**2) ** (2 / 3)


class LYP(Semilocal):
    """e_c = −a [1 − ζ² + b exp(−cρ) T]/(1 + dρ), Eq. 2 of Miehlich et al., with ρ = n^(−1/3).

    T is linear in the three squared gradients. It is built on no gas, and vanishes for one spin.
    """

    a: Array = parameter(0.04918)
    b: Array = parameter(0.132)
    c: Array = parameter(0.2533)
    d: Array = parameter(0.349)

    kind = "correlation"

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        rho, pairs = rs * (1 / seitz_radius(1.0)), spin.plus * spin.minus
        inverse = reciprocal(1 + self.d * rho)
        t = 0.3 * pairs * spin.scaling(8)
        if reduced is not None:
            delta = self.c * rho + self.d * rho * inverse

            def channel(share: Array, other: Array, p: Array) -> Array:
                like = pairs * (delta - 45 - (delta - 11) * share) * (1 / 72) + (2 / 3 - 0.25 * other**2)
                return like * power(share, 8, 3) * p

            t += (pairs * (47 - 7 * delta) * (1 / 18) - 8 / 3) * reduced.p
            t += channel(spin.plus, spin.minus, reduced.up.p) + channel(spin.minus, spin.plus, reduced.down.p)
        return -self.a * inverse * (pairs + self.b * _FERMI * jnp.exp(-self.c * rho) * t)


LEE_YANG_PARR = LYP().named("lyp", reference="Lee, Yang and Parr, Phys. Rev. B 37, 785 (1988)")
ENTRIES = [Entry(LEE_YANG_PARR, Libxc("gga_c_lyp", 131))]
