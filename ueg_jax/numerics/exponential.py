"""The exponential and its kin from bit tricks and a polynomial, for the compiler's vectorized loops.

Like those of `fast`, each takes float32 or float64, is within 4 ulp, and is right at 0, infinity and NaN. Results
below the normal numbers may be 0. They are not for differentiating.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from ueg_jax.numerics.fast import bits_of
from ueg_jax.numerics.series import interleaved, polynomial

# ln 2 in two parts; the first has so few digits that its product with an exponent is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
_REACH = 0.35  # just over ln 2/2

# tanh(r)/r as a quotient of polynomials in r², by the size of the type. It is exact at the Chebyshev nodes of
# |r| ≤ ln 2/4, moved to start at 0, and misses by 6e-18 and 7e-10 between them.
_TANH = {
    8: ((63.01868436758713, 7.0013345081064955, 0.0666370386812194), (63.01868436758713, 28.00756263063517, 1.0)),
    4: ((2.500500179731114, 0.16650055866356886), (2.500500179731114, 1.0)),
}


@functools.cache
def _tail(terms: int) -> tuple[float, ...]:
    """The near-minimax polynomial for (e^r − 1 − r)/r² on |r| ≤ ln 2/2."""
    taylor = Polynomial([1 / math.factorial(k + 2) for k in range(20)])
    chebyshev = taylor.convert(domain=[-_REACH, _REACH], kind=Chebyshev)
    dropped = chebyshev - chebyshev.truncate(terms)  # subtracting what is dropped keeps the leading digits exact
    return tuple((taylor - dropped.convert(kind=Polynomial)).coef[:terms].tolist())


def _reduce(x: Array) -> tuple[Array, Array]:
    """The whole number k and e^r − 1, where x = k ln 2 + r."""
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    return k, r + (r * r) * interleaved(r, _tail(11 if x.dtype == np.float64 else 5))


def _power_of_two(k: Array) -> Array:
    """2^k for a whole k; 0 just below the normal range. Added to 2^digits, k sits in the last bits of the sum."""
    info = jnp.finfo(k.dtype)
    biased = k + (2.0**info.nmant + info.maxexp - 1)
    return lax.bitcast_convert_type(bits_of(biased) << info.nmant, k.dtype)


def _clamp(x: Array, low: float, high: float) -> Array:
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


def exp(x: Array) -> Array:
    """e^x."""
    info = jnp.finfo(x.dtype)
    k, rest = _reduce(_clamp(x, (info.minexp - info.nmant - 3) * math.log(2), (info.maxexp + 1) * math.log(2)))
    half = jnp.floor(0.5 * k)  # 2^k alone can be out of range where e^x is not
    scale = _power_of_two(half)
    return (scale + scale * rest) * _power_of_two(k - half)


def expm1(x: Array) -> Array:
    """e^x − 1."""
    info = jnp.finfo(x.dtype)
    k, rest = _reduce(_clamp(x, -(info.nmant + 3) * math.log(2), (info.maxexp + 1) * math.log(2)))
    scale = _power_of_two(jnp.where(k > info.maxexp - 1, info.maxexp - 1.0, k))
    near = (scale - 1) + scale * rest
    return jnp.where(k > info.maxexp - 1, near * (2 * (k - (info.maxexp - 1))), near)


def tanh(x: Array) -> Array:
    """tanh x = ±m/(m + p − u), where |x| = k ln 2/2 + r, tanh r = u/p and m = u + (p + u)(2^k − 1)/2."""
    info, size = jnp.finfo(x.dtype), jnp.abs(x)
    flat_beyond = (info.nmant + 4) * math.log(2) / 2
    clamped = jnp.where(size > flat_beyond, flat_beyond, size)
    rounder = 2.0**info.nmant + info.maxexp - 2  # added to it, k − 1 sits in the last bits with an exponent's bias
    biased = clamped * (2 / math.log(2)) + rounder
    r = clamped - (biased - rounder) * (math.log(2) / 2)
    square = r * r
    above, below = _TANH[x.dtype.itemsize]
    u, p = r * polynomial(square, above), polynomial(square, below)
    half_power = lax.bitcast_convert_type(bits_of(biased) << info.nmant, x.dtype)
    m = u + (p + u) * (half_power - 0.5)
    return lax.bitcast_convert_type(bits_of(m / (m + (p - u))) | (bits_of(x) ^ bits_of(size)), x.dtype)
