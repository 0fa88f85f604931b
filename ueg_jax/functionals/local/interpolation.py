"""The density-parameter interpolation of Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010), on any limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.gas import Spin
from ueg_jax.numerics import log1p_reciprocal, power, reciprocal


class Limits(NamedTuple):
    """e_c → (a0 + a1 rs) ln rs + b0 + b1 rs at high density, and e_tot → f0/rs + f1/rs^(3/2) + f2/rs² at low."""

    a0: Array
    b0: Array
    a1: Array
    b1: Array
    f0: Array
    f1: Array
    f2: Array


@jax.jit  # traced once for the several calls of one evaluation
def _fraction(rs: Array, spin: Spin, limits: Limits) -> tuple[Array, Array]:
    """Numerator and denominator of Eq. 7."""
    a0, b0, a1, b1, f0, f1, f2 = limits
    scale = reciprocal(f0 - gas.exchange_coefficient(spin))
    f = (b0 - a1 + 2 * a0 + b1) * scale  # Eq. 8
    e = -(f1 * f + 2 * a0) * scale  # Eq. 9
    d = (-f1 * e - (f2 - gas.kinetic_coefficient(spin)) * f + 0.5 * a1 - a0 - b1) * scale - 1  # Eq. 10
    root = power(1 + rs, -1, 2)
    t, t2, over_t, over_t2 = (power(1 + rs * rs, k, 4) for k in (1, 2, -1, -2))
    numerator = -(a0 + a1 * rs) * log1p_reciprocal(rs) + b0 + 2 * a0 * (1 - root) + b1 * (rs * root * root)
    return numerator, 1 + d * (1 - over_t) + e * (t - over_t2) + f * (t2 - over_t2)


def interpolate(rs: Array, spin: Spin, limits: Limits) -> Array:
    """The correlation energy that has these limits, Eq. 7."""
    numerator, denominator = _fraction(rs, spin, limits)
    return numerator * reciprocal(denominator)


def degenerate_b1(rs: Array, spin: Spin, limits: Limits, unpolarized: Limits) -> Array:
    """The b1(ζ) that makes the total energy at `rs` the same as for ζ = 0, Eq. B10. `limits.b1` is not used."""

    def hartree_fock(spin: Spin) -> Array:
        return gas.kinetic_energy(rs, spin) + gas.exchange_energy(rs, spin)

    para = Spin.constant(0.0, rs)
    target = interpolate(rs, para, unpolarized) + (hartree_fock(para) - hartree_fock(spin))  # Eq. B11

    def miss(b1: float) -> Array:  # linear in b1
        numerator, denominator = _fraction(rs, spin, limits._replace(b1=jnp.full_like(rs, b1)))
        return numerator - target * denominator

    return miss(0.0) * reciprocal(miss(0.0) - miss(1.0))
