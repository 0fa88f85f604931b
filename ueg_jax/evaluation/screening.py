"""The one place that turns densities, whatever they are, into a point where every formula is finite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.gas import Spin, seitz_radius
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import negligible


class Point(NamedTuple):
    """Where `vacuum` is true, the rest is a harmless stand-in and the caller has to return zeros."""

    vacuum: Array
    inverse_density: Array
    rs: Array
    spin: Spin


def occupied(n: Array, largest: float = 1e60) -> Array:
    """max(n, 0), short of overflow. The slope stays 1 in an empty channel, so that autodiff finds its potential."""
    largest = min(float(jnp.finfo(n.dtype).max) / 256, largest)
    n = jnp.where(n > largest, largest, n)
    finite = jnp.where(n > -largest, n, 0.0)
    return jnp.where(n < 0, finite - lax.stop_gradient(finite), n)


def screen(densities: tuple[Array, ...], threshold: float) -> Point:
    """Screen one total density, or the two spin densities. NaN passes through."""
    first, *rest = channels = [occupied(n) for n in densities]
    info = jnp.finfo(first.dtype)
    total = sum(rest, first)
    vacuum = total < max(threshold, float(info.tiny))
    total = jnp.where(vacuum, 1.0, total)
    rs, inverse = seitz_radius(total), reciprocal(total)
    if not rest:
        return Point(vacuum, inverse, rs, Spin.constant(0.0, total))
    up, down = (jnp.where(vacuum, 0.5, n) for n in channels)
    # Neither nudge shows in a result. They keep a user's (1 − ζ)**p and spin.minus**p off their singular point.
    zeta, floor = (up - down) * inverse, negligible(total) / 2
    zeta = jnp.where(jnp.abs(zeta) < 1, zeta, zeta * (1 - 2 * float(info.eps)))
    return Point(vacuum, inverse, rs, Spin(zeta, 2 * up * inverse + floor, 2 * down * inverse + floor))
