"""The correlation hole in the random-phase approximation, as the exact frequency integral."""

import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.gas import ALPHA, Spin
from ueg_jax.holes.base import Hole, from_the_paper
from ueg_jax.numerics import power, reciprocal
from ueg_jax.numerics.quadrature import LOG_NODES, logarithmic
from ueg_jax.numerics.safe import removable

_FAR = 3.0
_FAR_SERIES = [2 / ((2 * k + 1) * (2 * k + 3)) for k in range(15)]
_RING_SERIES = [0.0, 0.0] + [(-1) ** k / k for k in range(2, 14)]


def lindhard(q: Array, w: Array, share: Array) -> Array:
    """One channel's term of Q² Σ x β in Eq. 15, at the imaginary frequency W = Q w. `share` is its 1 ± ζ."""
    k2, size = power(share, 2, 3), q * q + w * w
    far = size > _FAR**2 * k2

    # Eq. 18 cancels far from the Fermi sphere. There, sum Re Σ c_n y^-(2n+1) with y = (Q + iw)/k by Clenshaw's rule.
    inverse = reciprocal(jnp.where(far, size, 1.0))
    cosine = jnp.where(far, q * q * inverse, 0.0)  # of arg y, squared
    modulus = jnp.where(far, k2 * inverse, 0.0)  # of y^-2
    first, second = jnp.zeros_like(modulus), jnp.zeros_like(modulus)
    for coefficient in _FAR_SERIES[:0:-1]:
        first, second = coefficient + modulus * ((4 * cosine - 2) * first - modulus * second), first
    series = share * inverse * (_FAR_SERIES[0] + modulus * ((4 * cosine - 3) * first - modulus * second))

    x, y = (jnp.where(far, 2.0, v * power(share, -1, 3)) for v in (q, w))
    y = jnp.maximum(y, float(jnp.finfo(y.dtype).tiny) ** (1 / 8))  # at the kink x = 1, higher derivatives have y^-6
    logarithm = jnp.log1p(4 * x * reciprocal(y * y + (1 - x) ** 2 + float(jnp.finfo(x.dtype).eps) ** 2))
    closed = 1 + (1 + y * y - x * x) * logarithm * reciprocal(4 * x) - y * jnp.arctan2(2 * y, y * y + (x - 1) * (x + 1))
    return jnp.where(far, series, power(share, 1, 3) * closed)


class RPA(Hole):
    """The random-phase approximation: Eq. 13 of Wang and Perdew, Phys. Rev. B 44, 13298 (1991).

    It is exact at small k and at high density, and too deep elsewhere.

    >>> print(f"{RPA().energy(1.0):.4f}")
    -0.0788
    """

    kinked = True

    @property
    def cost(self) -> int:
        return LOG_NODES

    def formula(self, q: Array, rs: Array, spin: Spin) -> Array:
        # ρ is linear in Q below the rounding error of 1, and the integral is 0 · ∞ at Q = 0.
        least = float(jnp.finfo(q.dtype).eps)
        linear, q = jnp.where(q < least, q / least, 1.0), jnp.where(q < least, least, q)
        coupling = ALPHA / (4 * math.pi) * rs * reciprocal(q) ** 2 + jnp.zeros_like(spin.zeta)

        def rings(w: Array) -> Array:
            a = coupling * (lindhard(q, w, spin.plus) + lindhard(q, w, spin.minus))
            return removable(a, lambda a: a - jnp.log1p(a), _RING_SERIES, 0.05)

        plasmon = jnp.sqrt(coupling)
        integral = logarithmic(rings, jnp.minimum(q, 1.0) / 100, 6 * (1 + q + plasmon))
        return -6 / ALPHA * linear * q * (q * (q * integral)) * reciprocal(rs)


ENTRIES = [from_the_paper("rpa", RPA(), "Eq. 13")]
