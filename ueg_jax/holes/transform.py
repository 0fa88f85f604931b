"""From real space to k space, for a correlation hole that is analytic in r."""

import cmath
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.quadrature import node_sum
from ueg_jax.numerics.safe import at_least, removable

NODES = 384

_RAY = cmath.exp(1j * math.pi / 8)  # halfway between the lines on which e^(ipt) and e^(−t²) stop decaying
_BEYOND_LINEAR = [0.0, 0.0, *(1 / math.factorial(k) for k in range(2, 13))]


def as_complex(x: Array) -> Array:
    return lax.complex(x, jnp.zeros_like(x))


def is_long_wave(p: Array) -> Array:
    """Where `sine_transform` leaves out ∫ t² f dt."""
    return p < 1


def sine_transform(f: Callable[[Array], Array], at_zero: Array, p: Array, reach: Array) -> Array:
    """∫ t² f(t) sin(pt)/(pt) dt, for an f with ∫ t² f dt = 0 that falls as t^-4 beyond 1 and `reach`.

    This is Im ∫ t f e^(ipt) dt/p, taken along a ray in the complex plane, where the integrand decays before it has
    oscillated much. The rule is trapezoidal in ln t, stretched double-exponentially at both ends. Terms that add
    nothing are left out, so that the digits last at both ends in p: 1 + ipt of the exponential, or else f(0).
    """
    eps = float(jnp.finfo(p.dtype).eps)
    least = eps ** (2 / 3)  # below, the result is linear in p
    linear, p = jnp.where(p < least, p / least, 1.0), at_least(p, least)
    long_wave = is_long_wave(p)

    wavelength, reach = lax.stop_gradient((reciprocal(p), reach))
    low = jnp.log(jnp.maximum(0.1 * jnp.minimum(wavelength, jnp.minimum(reach, 1.0)), 1e-7 * wavelength))
    high = jnp.log(jnp.maximum(60 * wavelength, jnp.where(long_wave, 3 * reach, 0.0)))
    margin = math.log(-math.log(eps)) - 0.3
    step = (high - low + 2 * margin) / (NODES - 1)

    def term(i: Array) -> Array:
        s = low - margin + i * step
        below, above = jnp.exp(low - s), jnp.exp(s - high)
        length = jnp.exp(s - below + above)
        t, phase = _RAY * as_complex(length), 1j * _RAY * as_complex(p * length)
        wave, value = jnp.exp(phase), f(t)
        beyond_linear = removable(phase, lambda z: wave - 1 - z, _BEYOND_LINEAR, 0.25)
        product = jnp.where(long_wave, value * beyond_linear, (value - as_complex(at_zero)) * wave)
        return jnp.imag(t * (t * product)) * (1 + below + above)

    return linear * step * reciprocal(p) * node_sum(term, [np.arange(NODES, dtype=p.dtype)], step)
