"""The non-local correlation of Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010), on a grid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.functionals.dispersion import VV10
from ueg_jax.kohn_sham.grid import Grid
from ueg_jax.numerics.series import total

_LEAST_DENSITY = 1e-8  # as in PySCF
_AT_ONCE = 32  # points, each of which is paired with all


class _Points(NamedTuple):
    electrons: Array
    omega: Array  # Eq. 5
    kappa: Array  # Eq. 9


def _points(form: VV10, rho: Array, weights: Array) -> _Points:
    n, *gradient = (row.ravel() for row in rho.sum(axis=1).swapaxes(0, 1)[:4])
    counts = n >= _LEAST_DENSITY
    n = jnp.where(counts, n, 1.0)
    omega = jnp.sqrt(form.c * (total(x**2 for x in gradient) / n**2) ** 2 + 4 * math.pi / 3 * n)
    kappa = 1.5 * math.pi * form.b * (n / (9 * math.pi)) ** (1 / 6)
    return _Points(jnp.where(counts, weights.ravel() * n, 0), omega, kappa)


def nonlocal_potential(form: VV10, rho: Array, grid: Grid) -> tuple[Array, Array]:
    """The energy, Eq. 13, and its potential, for a density in blocks."""
    points, pull_back = jax.vjp(lambda rho: _points(form, rho, grid.weights), rho)
    places = [axis.ravel() for axis in grid.coordinates.swapaxes(0, 1)]

    @jax.checkpoint
    def felt(own: tuple[_Points, list[Array]]) -> _Points:
        """The pair energy's derivatives in what a point holds."""
        point, place = own
        r2 = total((here - there) ** 2 for here, there in zip(place, places, strict=True))
        g, other = point.omega * r2 + point.kappa, points.omega * r2 + points.kappa
        inverse = 1 / (g * other * (g + other))  # Eq. 2, without its −3/2
        kernel = points.electrons * inverse
        slope = kernel * inverse * other * (2 * g + other)  # less that in g
        return _Points(-1.5 * kernel.sum(), *(1.5 * point.electrons * x.sum() for x in (slope * r2, slope)))

    slopes = lax.map(felt, (points, places), batch_size=_AT_ONCE)
    beta = (3 / form.b**2) ** 0.75 / 32
    (potential,) = pull_back(slopes._replace(electrons=beta + slopes.electrons))
    return points.electrons @ (beta + 0.5 * slopes.electrons), potential
