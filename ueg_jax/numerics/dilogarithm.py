"""The dilogarithm on the real line."""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.numerics.series import polynomial


@functools.cache
def _series(terms: int = 11) -> tuple[float, ...]:
    """B_2k/(2k + 1)!, the odd part of Li2(1 − e^-w) in powers of w."""
    bernoulli = [Fraction(1)]
    for n in range(1, 2 * terms - 1):
        bernoulli.append(-sum(math.comb(n + 1, k) * b for k, b in enumerate(bernoulli)) / Fraction(n + 1))
    return tuple(float(bernoulli[2 * k] / math.factorial(2 * k + 1)) for k in range(terms))


def _from_exponent(w: Array) -> Array:
    """Li2(1 − e^-w)."""
    return w * polynomial(w * w, _series()) - 0.25 * w * w


def dilog_central(x: Array) -> Array:
    """Li2(x) for −1 ≤ x ≤ ½ only, at half the cost of `dilog`."""
    return _from_exponent(-jnp.log1p(-x))


@jax.jit
def dilog(x: Array) -> Array:
    """Li2(x) = Σ x^k/k², continued to all x ≤ 1.

    Reflection and inversion bring x to [−1, ½], where a series in w = −ln(1 − x) converges fast and gives every
    derivative at x = 0. The infinite derivative at x = 1 is dropped.

    >>> print(f"{dilog(1.0):.6f} {dilog(-1.0):.6f}")
    1.644934 -0.822467
    """
    reflect, invert = x > 0.5, x < -1
    log_size = jnp.log(jnp.where(reflect | invert, jnp.abs(x), 1.0))
    log_gap = jnp.log1p(-jnp.where(x == 1, 0.0, x))
    w = jnp.where(reflect, -log_size, jnp.where(invert, log_size - log_gap, -log_gap))
    series = _from_exponent(w)
    reflected, inverted = math.pi**2 / 6 - log_size * log_gap, -(math.pi**2) / 6 - 0.5 * log_size**2
    return jnp.where(reflect | invert, jnp.where(reflect, reflected, inverted) - series, series)
