"""The gas's correlation split by range: Paziani, Moroni, Gori-Giorgi and Bachelet, Phys. Rev. B 73, 155111 (2006)."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional, HasSubmodels, as_gas, formula
from ueg_jax.functionals.local import pw92
from ueg_jax.gas import ALPHA, Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import at_most

_C0 = -2 * (1 - math.log(2)) / math.pi**2
_RANGE = 0.784949  # b0/rs
_DECAY = 0.7524
_G1 = _DECAY - 2 * ALPHA * (math.pi**2 + 6 * math.log(2) - 3) / (5 * math.pi)


def _q(x: Array) -> Array:
    """Q(x) of Eq. 22."""
    excess = polynomial(x, (-3 * ALPHA / (2 * math.pi * _C0), 3.91744))
    return _C0 * jnp.log1p(excess * (x * x * reciprocal(polynomial(x, (1.0, 5.84605, 3.44851)))))


def _curvature(rs: Array, share: Array) -> Array:
    """(1 ± ζ)^(8/3) times the ratio of g″(0) of that spin's own gas to its exchange part, Eq. 32."""
    k, x = power(share, 1, 3), 2 ** (1 / 3) * rs  # its rs is x/k
    return power(share, 3, 1) * (k - 0.02267 * x) * reciprocal(k * k + 0.4319 * k * x + 0.04 * x * x)


class LongRangeCorrelation(HasSubmodels):
    """The long-range correlation of Eq. 26, for the interaction erf(ωr)/r. It tends to `gas` at large ω.

    >>> print(f"{LongRangeCorrelation(omega=0.5)(2.0, 0.5):.10f}")
    -0.0208496316
    """

    gas: Functional = eqx.field(converter=as_gas, default=pw92.PW92_MOD)
    omega: Array = parameter(0.3)
    g1: Array = parameter(_G1)
    """The linear term in the fit to g(0)."""

    def formula(self, rs: Array, spin: Spin) -> Array:
        return self._ranges(rs, spin)[0]

    def _ranges(self, rs: Array, spin: Spin) -> tuple[Array, Array]:
        """The long-range and the short-range part."""
        e_c, phi, y = formula(as_gas(self.gas), rs, spin), spin.scaling(2), spin.plus * spin.minus
        near = at_most(rs, 500.0)  # beyond which the exponentials are 0
        on_top = 0.5 * polynomial(near, (1.0, self.g1, 0.08193, -0.01277, 0.001859)) * jnp.exp(-_DECAY * near)
        like = (_curvature(rs, spin.plus) + _curvature(rs, spin.minus)) * (0.1 / ALPHA**2)
        like_in_exchange = spin.scaling(8) * (0.2 / ALPHA**2)

        # Eqs. 28-30, each C_n times b0^n.
        c2 = -3 / 8 * _RANGE**2 * y * (on_top - 0.5) * reciprocal(rs)
        c3 = -(_RANGE**3) / math.sqrt(2 * math.pi) * y * on_top
        unlike = y * near * (0.676 * near - 0.388) * jnp.exp(-0.547 * near)
        c4 = -9 / 64 * _RANGE**4 * (like - like_in_exchange + unlike) * reciprocal(rs)
        c5 = -9 / 40 * _RANGE**5 / math.sqrt(2 * math.pi) * (like + y * (near - 4.95) * jnp.exp(-0.31 * near))

        # With u = b0 ω, in powers of u/√(1 + u²) and 1/√(1 + u²), which cannot overflow.
        u = _RANGE * rs * self.omega
        c = power(1 + u * u, -1, 2)
        s = u * c
        rest = s**3 * c**2 * ((4 * c3 + c5) * c**3 + s * ((4 * c2 + c4) * c**2 + s * (c3 * c + s * c2)))
        rest += phi**3 * _q(self.omega * power(rs, 1, 2) * reciprocal(phi)) * c**8
        return e_c * s**4 * (6 * c**4 + 4 * (s * c) ** 2 + s**4) + rest, e_c * c**6 * (c**2 + 4 * s**2) - rest


class ShortRangeCorrelation(LongRangeCorrelation):
    """The e_c of `gas`, less its long-range part."""

    def formula(self, rs: Array, spin: Spin) -> Array:
        return self._ranges(rs, spin)[1]


_PAPER = "Paziani, Moroni, Gori-Giorgi and Bachelet, Phys. Rev. B 73, 155111 (2006)"
_SHORT = ShortRangeCorrelation(pw92.PUBLISHED).replace(omega=0.5, g1=0.0207)
ENTRIES = [
    Entry(
        LongRangeCorrelation().named("lr_pw92", reference=_PAPER),
        Libxc("lda_c_pmgb06", 590, {"_omega": "omega"}),
        "term",
    ),
    Entry(
        _SHORT.named("sr_pw92", reference=_PAPER), Libxc("lda_c_pw_erf", 654, {"short_range_omega": "omega"}), "term"
    ),
]
