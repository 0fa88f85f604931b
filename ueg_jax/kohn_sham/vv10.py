"""The non-local correlation of Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010), on a grid."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals.dispersion import VV10, VV10Points
from ueg_jax.kohn_sham.grid import Grid
from ueg_jax.kohn_sham.sweeps import sweep
from ueg_jax.numerics.series import total

_MOST_PAIRS = 2**23  # in one array, which then takes 67 MB


def _points(form: VV10, rho: Array, weights: Array) -> VV10Points:
    """The points, with their numbers of electrons in the place of the densities."""
    n, *gradient = rho.sum(axis=1).swapaxes(0, 1)
    points = form.points(n, total(x**2 for x in gradient))
    return points._replace(density=weights * points.density)


def _pair_slopes(own: VV10Points, places: Array, other: VV10Points, other_places: Array) -> VV10Points:
    """The derivatives of the energy between two blocks, in the values at each point of the first block."""
    r2 = total((there[:, None] - here[None]) ** 2 for here, there in zip(places, other_places, strict=True))
    g, g_other = own.omega[None] * r2 + own.kappa[None], other.omega[:, None] * r2 + other.kappa[:, None]
    kernel = 1 / (g * g_other * (g + g_other))  # Eq. 2, without its −3/2
    slope = kernel**2 * g_other * (2 * g + g_other)  # minus its derivative in g
    felt, in_omega, in_kappa = (1.5 * other.density @ x for x in (kernel, slope * r2, slope))
    return VV10Points(-felt, own.density * in_omega, own.density * in_kappa)


def _in_pieces(blocks: Any, grid: Grid) -> tuple[Any, Any]:
    """Cut the blocks so short that the pairs of a block and a piece fit in memory, and count the pieces in use."""
    size = grid.weights.shape[1]
    pieces = math.gcd(size, max(1, size**2 // _MOST_PAIRS))

    def cut(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], pieces, -1), -2, 1).reshape(-1, *x.shape[1:-1], size // pieces)

    return jax.tree.map(cut, blocks), None if grid.count is None else pieces * grid.count


def vv10_potential(form: VV10, rho: Array, grid: Grid) -> tuple[Array, Array]:
    """The energy, Eq. 13, and its potential, for a density in blocks."""
    points, pull_back = jax.vjp(lambda rho: _points(form, rho, grid.weights), rho)
    blocks = points, grid.coordinates
    others, count = _in_pieces(blocks, grid)

    def with_all(own: tuple[VV10Points, Array]) -> tuple[None, VV10Points]:
        return None, sweep(lambda other: (_pair_slopes(*own, *other), None), others, count)[0]

    slopes = sweep(with_all, blocks, grid.count)[1]
    (potential,) = pull_back(slopes._replace(density=form.beta + slopes.density))
    return jnp.sum(points.density * (form.beta + 0.5 * slopes.density)), potential
