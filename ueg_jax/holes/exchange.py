"""The exchange hole."""

import abc
import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.gas import Spin
from ueg_jax.holes.base import Hole, from_the_paper
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import removable


class AbstractExchange(Hole):
    """Eq. 20 of Wang and Perdew: each spin's electrons see a hole F(Q/k_σ) in their own channel."""

    kind = "exchange"
    kinked = True

    @abc.abstractmethod
    def _shape(self, q: Array) -> Array:
        """F(Q)."""

    def formula(self, q: Array, rs: Array, spin: Spin) -> Array:
        def channel(share: Array) -> Array:
            is_occupied = power(share, 1, 3) > 0
            return share * self._shape(q * jnp.where(is_occupied, power(share, -1, 3), 1 / jnp.finfo(q.dtype).eps))

        return 0.5 * (channel(spin.plus) + channel(spin.minus)) + jnp.zeros_like(rs)

    def at_full_coupling(self) -> Hole:
        return self


class Exchange(AbstractExchange):
    """The exact exchange hole: Eq. 21 of Wang and Perdew, Phys. Rev. B 44, 13298 (1991).

    >>> print(f"{Exchange().energy(1.0):.6f}")
    -0.458165
    """

    def _shape(self, q: Array) -> Array:
        inside = jnp.where(q < 1, q, 1.0)
        return -((1 - inside) ** 2) * (1 + 0.5 * inside)

    def _contact(self, rs: Array, spin: Spin) -> Array:
        return -0.5 * (1 + spin.zeta**2)

    def _depth(self, x: Array, rs: Array, spin: Spin) -> Array:
        def closed(square: Array) -> Array:  # 3 j1(y)/y
            y = jnp.sqrt(square)
            return 3 * (jnp.sin(y) / y - jnp.cos(y)) / square

        series = [(-1) ** k * 6 * (k + 1) / math.factorial(2 * k + 3) for k in range(9)]
        up, down = (s * removable(0.25 * x * x * power(s, 2, 3), closed, series, 1.0) for s in (spin.plus, spin.minus))
        return -0.25 * (up * up + down * down)


class PadeExchange(AbstractExchange):
    """Eq. 24: −1/(1 + Σ c_n Q^n), which leaves out the kink at 2kF and with it the Friedel oscillations.

    Wang and Perdew, Phys. Rev. B 44, 13298 (1991).

    >>> print(f"{PadeExchange().energy(1.0):.3f}")
    -0.458
    """

    c: Array = parameter((1.5, 2.25, 2.875, 3.5625, 24.88))

    def _shape(self, q: Array) -> Array:
        small = q < 1  # above, in powers of 1/Q, which cannot overflow
        low, inverse = jnp.where(small, q, 1.0), reciprocal(jnp.where(small, 1.0, q))
        coefficients = [1.0, *self.c]
        high = inverse ** len(self.c) * reciprocal(polynomial(inverse, coefficients[::-1]))
        return -jnp.where(small, reciprocal(polynomial(low, coefficients)), high)


ENTRIES = [from_the_paper("exchange", Exchange(), "Eq. 21"), from_the_paper("pade_exchange", PadeExchange(), "Eq. 24")]
