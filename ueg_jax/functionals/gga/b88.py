"""Becke, Phys. Rev. A 38, 3098 (1988)."""

import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import removable

_X_SQUARED = 4 * (6 * math.pi**2) ** (2 / 3)  # x²/s², for x = |∇n_σ|/n_σ^(4/3)
_SLATER = 1.5 * (0.75 / math.pi) ** (1 / 3)
_SERIES = [0.0, *((-1 / 4) ** k * math.comb(2 * k, k) / (2 * k + 1) for k in range(14))]  # x arsinh x, in x²


def _x_arsinh_x(square: Array) -> Array:
    x = jnp.sqrt(square)
    return x * jnp.log1p(x + square * reciprocal(1 + jnp.sqrt(1 + square)))


class B88(SemilocalExchange):
    """F_x = 1 + (β/C) x²/(1 + γ β x arsinh x), Eq. 8, where Slater's exchange is −C Σ n_σ^(4/3). F_x has no bound.

    >>> import ueg_jax as ueg
    >>> print(f"{ueg.evaluate(B88(), 0.1, sigma=0.01).zk:.6f}")
    -0.353007
    """

    beta: Array = parameter(0.0042)
    gamma: Array = parameter(6.0)

    def enhancement(self, reduced: Reduced) -> Array:
        square = _X_SQUARED * reduced.p
        damping = 1 + self.gamma * self.beta * removable(square, _x_arsinh_x, _SERIES, 0.05)
        return 1 + self.beta * (1 / _SLATER) * square * reciprocal(damping)


ENTRIES = [Entry(B88().named("b88", reference="Becke, Phys. Rev. A 38, 3098 (1988)"), Libxc("gga_x_b88", 106))]
