"""The error function and arsinh for the compiler's vectorized loops, as those of `exponential` are."""

import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.numerics import exponential, fast
from ueg_jax.numerics.safe import at_most
from ueg_jax.numerics.series import economize, interleaved
from ueg_jax.numerics.special import erfcx

_NEAR = 0.75
_ERF = economize(lambda k: 2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)), _NEAR**2, 11)


def erf(x: Array) -> Array:
    size = at_most(jnp.abs(x), 7.0)
    far = 1 - erfcx(size) * exponential.exp(-size * size)
    return jnp.where(size < _NEAR, x * interleaved(size * size, _ERF), jnp.where(x < 0, -far, far))


def erfc(x: Array) -> Array:
    """erfc x. It takes exp(−x²) in two factors, one of an exact square, so as not to magnify the rounding of x²."""
    size = at_most(jnp.abs(x), 30.0)
    coarse = jnp.floor(64 * size) * (1 / 64)
    tail = erfcx(size) * exponential.exp((coarse - size) * (coarse + size)) * exponential.exp(-coarse * coarse)
    return jnp.where(x < 0, 2 - tail, tail)


def arsinh(x: Array) -> Array:
    size = jnp.abs(x)
    huge, clamped = size > 1e9, at_most(size, 1e9)
    argument = jnp.where(huge, size - 1, size + clamped * clamped / (1 + jnp.sqrt(1 + clamped * clamped)))
    value = fast.log1p(argument) + jnp.where(huge, math.log(2), 0.0)
    return jnp.where(x < 0, -value, value)
