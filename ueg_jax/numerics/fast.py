"""Elementary functions from bit tricks and polynomials, which vectorize where XLA's CPU backend would call libm.

Each takes float32 or float64, is within 4 ulp on normal numbers, and is right at 0, infinity and NaN. Subnormal
numbers count as 0, as they do throughout XLA's CPU code. With `divide=False` Newton's iteration stands in for
the processor's division.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ueg_jax.numerics import safe
from ueg_jax.numerics.series import economize, interleaved, polynomial


def _with_derivative(
    derivative_of: Callable[[Array, Array], Array],
) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Give a function the derivative derivative_of(x, f(x)), since autodiff cannot see through a cast to bits."""

    def decorate(f: Callable[..., Array]) -> Callable[..., Array]:
        @functools.wraps(f)
        def with_options(x: Array, **options: bool) -> Array:
            g = jax.custom_jvp(lambda x: f(x, **options))
            g.defjvp(lambda x, dx: (y := g(x[0]), derivative_of(x[0], y) * dx[0]))
            return g(x)

        return with_options

    return decorate


def _double(x: Array) -> bool:
    return x.dtype == np.float64


def bits_of(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64 if _double(x) else np.int32)


def _pattern(value: float, like: Array) -> int:
    """The bits of a constant."""
    return int(np.array(value, like.dtype).view(np.int64 if _double(like) else np.int32))


def _inverse_root(x: Array, root: int, offset: float, orders: tuple[int, ...]) -> Array:
    """x^(-1/root). The bits of x are nearly its logarithm, which gives a guess within 5 %; each step then multiplies
    the number of right digits by its order, through the binomial series of (1 − residual)^(-1/root).
    """
    bits, info = bits_of(x), jnp.finfo(x.dtype)
    magic = int((1 + 1 / root) * (info.maxexp - 1 - offset) * 2**info.nmant)
    if root == 3:  # (3 magic − bits)/3 from the upper half, since processors multiply halves fastest
        half = bits.dtype.type(4 * x.dtype.itemsize)
        upper = lax.shift_right_logical(np.array(3 * magic).astype(bits.dtype) - bits, half)
        y = lax.bitcast_convert_type(upper * (2 ** int(half) // 3), x.dtype)
    else:
        y = lax.bitcast_convert_type(magic - (bits >> (root - 1)), x.dtype)
    binomial = np.cumprod([(1 / root + k) / (k + 1) for k in range(max(orders))]).tolist()
    for order in orders:
        residual = 1 - (x * y if root == 1 else math.prod([y] * (root - 2), start=y) * (x * y))
        if root == 1:
            y = y + y * (residual if order == 2 else residual + residual * residual)
        else:
            y = y + (y * residual) * (interleaved if order > 4 else polynomial)(residual, binomial[: order - 1])
    return y


def _at_ends(x: Array, inside: Array, zero: Array | float, infinity: Array | float) -> Array:
    """The given values at 0 and infinity, NaN for x < 0, and otherwise `inside`, which has to pass NaN on."""
    return jnp.where(x < 0, jnp.nan, jnp.where(x == 0, zero, jnp.where(x == jnp.inf, infinity, inside)))


def _reciprocal(x: Array) -> Array:
    return _inverse_root(x, 1, 0.0505, (3, 3, 2) if _double(x) else (3, 2))


@_with_derivative(lambda x, y: -y * y)
def reciprocal(x: Array) -> Array:
    """1/x without a division."""
    size = jnp.abs(x)
    huge = size > float(jnp.finfo(x.dtype).max) * 2.0**-64  # the corrections to 1/x could underflow
    scale = jnp.where(huge, x.dtype.type(2.0**-64), x.dtype.type(1))
    y = scale * _reciprocal(scale * x)
    ends = lax.bitcast_convert_type(bits_of(x) ^ _pattern(math.inf, x), x.dtype)  # swaps ±0 and ±infinity
    return jnp.where((size == 0) | (size == jnp.inf), ends, y)


def _rsqrt(x: Array) -> Array:
    return _inverse_root(x, 2, 0.045, (5, 3) if _double(x) else (3, 3))


@_with_derivative(lambda x, y: -0.5 * y * y * y)
def rsqrt(x: Array) -> Array:
    """1/√x."""
    return _at_ends(x, _rsqrt(x), jnp.inf, 0.0)


@_with_derivative(lambda x, y: 0.5 * rsqrt(x))
def sqrt(x: Array) -> Array:
    """√x without the processor's square root."""
    return _at_ends(x, x * _rsqrt(x), x, x)


def _rcbrt(x: Array) -> Array:
    return _inverse_root(x, 3, 0.0496, (4, 4) if _double(x) else (3, 3))


@_with_derivative(lambda x, y: -(y**4) * (1 / 3))
def rcbrt(x: Array) -> Array:
    """x^(-1/3) for x ≥ 0."""
    return _at_ends(x, _rcbrt(x), jnp.inf, 0.0)


@_with_derivative(lambda x, y: rcbrt(jnp.abs(x)) ** 2 * (1 / 3))
def cbrt(x: Array) -> Array:
    """The real cube root."""
    size = jnp.abs(x)
    inverse = _rcbrt(size)
    y = x * inverse * inverse
    return jnp.where((size == 0) | (size == jnp.inf), x, y)


@functools.cache
def _artanh_tail(terms: int, largest: float) -> tuple[float, ...]:
    return economize(lambda k: 2 / (2 * k + 3), largest**2, terms)


def _exponent(bits: Array, like: Array) -> Array:
    """The exponent in these bits, as a float. Converting a 64-bit integer is slow; in the last digits of a power of two
    it is a float already.
    """
    digits = jnp.finfo(like.dtype).nmant
    biased = lax.shift_right_logical(bits, bits.dtype.type(digits)) | _pattern(2.0**digits, like)
    return lax.bitcast_convert_type(biased, like.dtype) - (2.0**digits + (_pattern(1, like) >> digits))


def _log(x: Array, add_one: bool, divide: bool) -> Array:
    """k ln 2 + 2 artanh s, where the argument is 2^k (1 + f) with 1 + f between √½ and √2, and s = f/(2 + f).

    The rounded sum 1 + x gives only k; x and 1 are scaled apart, so no digit of x is lost.
    """
    whole, one = 1 + x if add_one else x, _pattern(1, x)
    biased = bits_of(whole) + (one - _pattern(math.sqrt(0.5), x))
    halving = one - (biased & _pattern(math.inf, x))
    f = lax.bitcast_convert_type(bits_of(x) + halving, x.dtype)
    if add_one:
        unit = lax.bitcast_convert_type(one + halving, x.dtype)  # 1/2^k; −infinity where that underflows
        f += jnp.where(unit > 0, unit, 0.0) - 1
    else:
        f -= 1
    s = f / (2 + f) if divide else f * _reciprocal(2 + f)
    tail = s * s * interleaved(s * s, _artanh_tail(7 if _double(x) else 3, 0.172))
    inside = jnp.where(whole < jnp.inf, _exponent(biased, x) * math.log(2) + (f - s * (f - tail)), whole)
    return jnp.where(whole < 0, jnp.nan, jnp.where(whole == 0, -jnp.inf, inside))


@_with_derivative(lambda x, y: 1 / x)
def log(x: Array, divide: bool = True) -> Array:
    """ln x."""
    return _log(x, False, divide)


@_with_derivative(lambda x, y: 1 / (1 + x))
def log1p(x: Array, divide: bool = True) -> Array:
    """ln(1 + x)."""
    return _log(x, True, divide)


@_with_derivative(lambda x, y: -1 / (x * (1 + x)))
def log1p_reciprocal(x: Array) -> Array:
    """ln(1 + 1/x) with one division: as in `_log`, with 2^k near (1 + x)/x and s = (1 + x − 2^k x)/(1 + x + 2^k x)."""
    above, one = 1 + x, _pattern(1, x)
    biased = (bits_of(above) + (one + (1 << jnp.finfo(x.dtype).nmant - 1))) - bits_of(x)
    doubling = (biased & _pattern(math.inf, x)) - one
    below = lax.bitcast_convert_type(bits_of(x) + doubling, x.dtype)
    s = jnp.where(doubling == 0, 1.0, above - below) / (0.5 * above + 0.5 * below)  # twice s
    tail = [c / 2 ** (2 * k + 3) for k, c in enumerate(_artanh_tail(7 if _double(x) else 4, 0.201))]
    inside = _exponent(biased, x) * math.log(2) + (s + s * (s * s) * interleaved(s * s, tail))
    return jnp.where(x * above < 0, jnp.nan, jnp.where(x * above == 0, (x + 0.5) * jnp.inf, inside))


@_with_derivative(lambda x, y: rsqrt((1 - x) * (1 + x)))
def arcsin(x: Array) -> Array:
    """arcsin x."""
    size = jnp.abs(x)
    angle = safe.folded_arcsin(size, 0.5 - 0.5 * size, sqrt(0.5 - 0.5 * size))
    return jnp.where(x < 0, -angle, angle)


@functools.cache
def _arctan_tail(terms: int) -> tuple[float, ...]:
    return economize(lambda k: (-1) ** (k + 1) / (2 * k + 3), 0.172, terms)


@_with_derivative(lambda x, y: 1 / (1 + x * x))
def arctan(x: Array, divide: bool = True) -> Array:
    """arctan x, measured from the nearest of the angles 0, π/4 and π/2."""
    size = jnp.abs(x)
    low, high = size < math.sqrt(2) - 1, size > math.sqrt(2) + 1
    above, below = jnp.where(high, -1.0, size - 1), jnp.where(high, size, size + 1)
    y = jnp.where(low, size, above / below if divide else above * reciprocal(below))
    angle = y + y * (y * y) * interleaved(y * y, _arctan_tail(11 if _double(x) else 5))
    angle = jnp.where(low, angle, jnp.where(high, math.pi / 2 + angle, math.pi / 4 + angle))
    return jnp.where(x < 0, -angle, angle)
