"""The exact coefficients of e_c → a0 ln rs + b0 + a1 rs ln rs (Loos and Gill, Phys. Rev. B 84, 033103 (2011)).

The functions here take a `Spin`. u and d are the Fermi wave vectors of the majority and the minority, in units of the
unpolarized gas's.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ueg_jax.gas import ALPHA, Spin
from ueg_jax.limits import b0_expansion
from ueg_jax.numerics import dilog, polynomial, power, reciprocal
from ueg_jax.numerics.dilogarithm import dilog_central
from ueg_jax.numerics.safe import log_or_zero, removable

_PI2, _LN2, _APERY = math.pi**2, math.log(2), 1.2020569031595942

A0 = (1 - _LN2) / _PI2
"""a0(0)."""
B0_EXCHANGE = _LN2 / 6 - 3 * _APERY / (4 * _PI2)
"""Second-order exchange, which does not depend on ζ."""
A1_RPA = ALPHA * (_PI2 - 6) / (24 * math.pi**3)
A1_EXCHANGE = ALPHA * (_PI2 - 12 * _LN2) / (4 * math.pi**3)
"""The two parts of a1(0)."""
_SAME_SPIN_RPA = (_PI2 + 6) / (8 * (_PI2 - 6))


def _wave_vectors(spin: Spin) -> tuple[Array, Array]:
    """u and d/u."""
    u, d = spin.wave_vectors()
    return u, d * reciprocal(u)


def a0_scaling(spin: Spin) -> Array:
    """I(ζ) = a0(ζ)/a0(0), Eq. 5."""
    u, r = _wave_vectors(spin)
    return 0.5 + u**3 * (r * (1 + r) - (1 + r**3) * jnp.log1p(r) + r**3 * log_or_zero(r)) * (1 / (4 * (1 - _LN2)))


def a0(spin: Spin) -> Array:
    return A0 * a0_scaling(spin)


def b0_series(spin: Spin, coefficients: Sequence[Sequence[float]]) -> Array:
    """P(2w − 1) + w² ln w [Q(w) + R(w) ln w] + (1 − w)² ln(1 − w) S(w), with w = ud and the polynomials P, Q, R, S.

    The logarithms are those of the RPA integral where one Fermi sphere vanishes, and where the two coincide.
    """
    p, q, r, s = coefficients
    w = power(spin.plus, 1, 3) * power(spin.minus, 1, 3)
    log, gap = log_or_zero(w), 1 - w
    polarized = w * w * log * (polynomial(w, q) + log * polynomial(w, r))
    return polynomial(2 * w - 1, p) + polarized + gap * gap * jnp.log(gap + 1e-6) * polynomial(w, s)


def b0_rpa(spin: Spin) -> Array:
    """lim e_c^RPA − a0 ln rs, from a stored expansion of the package's own RPA integral."""
    return b0_series(spin, b0_expansion.COEFFICIENTS)


def b0(spin: Spin) -> Array:
    return b0_rpa(spin) + B0_EXCHANGE


def a1_rpa(spin: Spin) -> Array:
    """The RPA part of a1, Eq. 16."""
    u, r = _wave_vectors(spin)
    x = (1 - r) * reciprocal(1 + r)
    # −ln(r)/(1 − r²) is 0/0 at ζ = 0; it equals 2 artanh(x)/(x (1 + r)²).
    near = x < 0.1
    artanh = jnp.where(
        near,
        polynomial(x * x, [1 / (2 * k + 1) for k in range(9)]),
        -0.5 * log_or_zero(r) * reciprocal(jnp.where(near, 1.0, x)),
    )
    braces = (1 + r * r) * (_PI2 / 6 + 0.25 - 0.5 * (1 - x * x) * artanh) - 1.5 * r
    return A1_RPA * 3 / (_PI2 - 6) * u * u * (braces - 0.5 * (1 - r * r) * (dilog(x) - dilog_central(-x)))


def a1_exchange(spin: Spin) -> Array:
    """The exchange part of a1, Eq. 17."""
    u, r = _wave_vectors(spin)
    x, log = (1 - r) * reciprocal(1 + r), jnp.log1p(r)
    log_over_r = removable(r, lambda r: log * reciprocal(r), [(-1) ** k / (k + 1) for k in range(9)], 0.01)
    logarithms = (r + r**3) * (log_or_zero(r) - log) - r * log - log_over_r
    braces = (
        _PI2 / 6 * (1 + r * r) + (1 - _LN2) * (1 - r) ** 2 - 0.5 * (dilog(x) + r * r * dilog_central(-x)) + logarithms
    )
    return A1_EXCHANGE * 3 / (_PI2 - 12 * _LN2) * u * u * braces


def a1(spin: Spin) -> Array:
    return a1_rpa(spin) + a1_exchange(spin)


def a1_same_spin(share: Array) -> tuple[Array, Array]:
    """The RPA and exchange parts of a1 from pairs within the channel whose 1 ± ζ is `share`, Eqs. 32 and 33."""
    return A1_RPA * _SAME_SPIN_RPA * power(share, 2, 3), A1_EXCHANGE / 4 * power(share, 2, 3)
