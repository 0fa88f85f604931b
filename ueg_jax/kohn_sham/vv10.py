"""The non-local correlation of Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010), on a grid."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals.dispersion import VV10
from ueg_jax.kohn_sham.grid import Grid
from ueg_jax.kohn_sham.sweeps import sweep
from ueg_jax.numerics.series import total

_LEAST_DENSITY = 1e-8  # as in PySCF
_MOST_PAIRS = 2**23  # in one array, which then takes 67 MB


class _Points(NamedTuple):
    electrons: Array
    omega: Array  # Eq. 5
    kappa: Array  # Eq. 9


def _points(form: VV10, rho: Array, weights: Array) -> _Points:
    n, *gradient = rho.sum(axis=1).swapaxes(0, 1)
    counts = n >= _LEAST_DENSITY
    n = jnp.where(counts, n, 1.0)
    omega = jnp.sqrt(form.c * (total(x**2 for x in gradient) / n**2) ** 2 + 4 * math.pi / 3 * n)
    kappa = 1.5 * math.pi * form.b * (n / (9 * math.pi)) ** (1 / 6)
    return _Points(jnp.where(counts, weights * n, 0), omega, kappa)


def _pair_slopes(own: _Points, places: Array, other: _Points, other_places: Array) -> _Points:
    """The derivatives of the energy between two blocks, in the values at each point of the first block."""
    r2 = total((there[:, None] - here[None]) ** 2 for here, there in zip(places, other_places, strict=True))
    g, g_other = own.omega[None] * r2 + own.kappa[None], other.omega[:, None] * r2 + other.kappa[:, None]
    kernel = 1 / (g * g_other * (g + g_other))  # Eq. 2, without its −3/2
    slope = kernel**2 * g_other * (2 * g + g_other)  # minus its derivative in g
    felt, in_omega, in_kappa = (1.5 * other.electrons @ x for x in (kernel, slope * r2, slope))
    return _Points(-felt, own.electrons * in_omega, own.electrons * in_kappa)


def _in_pieces(blocks: Any, grid: Grid) -> tuple[Any, Any]:
    """Cut the blocks so short that the pairs of a block and a piece fit in memory, and count the pieces in use."""
    size = grid.weights.shape[1]
    pieces = math.gcd(size, max(1, size**2 // _MOST_PAIRS))

    def cut(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], pieces, -1), -2, 1).reshape(-1, *x.shape[1:-1], size // pieces)

    return jax.tree.map(cut, blocks), None if grid.count is None else pieces * grid.count


def nonlocal_potential(form: VV10, rho: Array, grid: Grid) -> tuple[Array, Array]:
    """The energy, Eq. 13, and its potential, for a density in blocks."""
    points, pull_back = jax.vjp(lambda rho: _points(form, rho, grid.weights), rho)
    blocks = points, grid.coordinates
    others, count = _in_pieces(blocks, grid)

    def with_all(own: tuple[_Points, Array]) -> tuple[None, _Points]:
        return None, sweep(lambda other: (_pair_slopes(*own, *other), None), others, count)[0]

    slopes = sweep(with_all, blocks, grid.count)[1]
    beta = (3 / form.b**2) ** 0.75 / 32
    (potential,) = pull_back(slopes._replace(electrons=beta + slopes.electrons))
    return jnp.sum(points.electrons * (beta + 0.5 * slopes.electrons)), potential
