"""Densities on a grid, and a potential's matrix. Densities and potentials have the axes (spins, rows, points).

The rows of a density are n, the three components of ∇n, and τ, as far as the model reads them. Those of a potential
are the energy's derivatives in these, weights included.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.evaluation import evaluate_on
from ueg_jax.ingredients import Densities, Needs, pyscf_rows
from ueg_jax.kohn_sham.sweeps import product, sweep
from ueg_jax.model import Model
from ueg_jax.numerics.series import total


def rows_for(needs: Needs) -> int:
    """The number of rows in a density from which these inputs can be built."""
    return len(pyscf_rows(needs))


class Grid(NamedTuple):
    """The points of a grid, in blocks. The points that pad the last blocks have no weight."""

    values: Any
    """(blocks, functions, 4 × points): each basis function at the points, and then its three derivatives."""
    weights: Any
    """(blocks, points)"""
    coordinates: Any
    """(blocks, 3, points), in bohr."""
    count: Any
    """The number of blocks in use, or None if the loop takes all of them."""


class OccupiedOrbitals(NamedTuple):
    """Orbitals in the atomic basis. A closed shell has one spin, whose orbitals have two electrons."""

    orbitals: Array  # (spins, functions, orbitals)
    electrons: Array  # (spins, orbitals)

    @property
    def density_matrix(self) -> Array:
        return (self.orbitals * self.electrons[:, None]) @ self.orbitals.mT


def local_potential(model: Model, rho: Array, weights: Array) -> tuple[Array, Array]:
    """The energy of a model's terms on the grid at some points, and its potential."""
    spins, rows, _ = rho.shape
    out = evaluate_on(model, Densities.from_pyscf(rho))

    def of_spin(s: int) -> list[Array]:
        def own(derivative: Any) -> Array:
            return derivative if spins == 1 else derivative[s]

        potential = [own(out.vrho)]
        if rows > 1 and spins == 1:
            potential += [2 * out.vsigma * rho[0, x] for x in (1, 2, 3)]
        elif rows > 1:
            potential += [2 * out.vsigma[2 * s] * rho[s, x] + out.vsigma[1] * rho[1 - s, x] for x in (1, 2, 3)]
        return potential + ([own(out.vtau)] if rows == 5 else [])

    potential = jnp.array([[weights * row for row in of_spin(s)] for s in range(spins)])
    return jnp.sum(weights * total(rho[:, 0]) * out.zk), potential


def _read(values: Array, rows: int) -> Array:
    """A block's values as (functions, 1 or 4, points)."""
    return values.reshape(len(values), 4, -1)[:, : min(rows, 4)]


def _on_block(values: Array, orbitals: Array) -> Array:
    """The orbitals and their gradients: (spins, orbitals, 1 or 4, points)."""
    spins, functions, width = orbitals.shape
    flat = product(orbitals.mT.reshape(-1, functions).astype(values.dtype), values.reshape(functions, -1))
    return flat.reshape(spins, width, *values.shape[1:])


def _summed(shares: Array, terms: Array) -> Array:
    """The weighted sum over the second axis. XLA computes it far faster as a product of matrices."""
    spins, count, *rest = terms.shape
    return product(shares[:, None].astype(terms.dtype), terms.reshape(spins, count, -1)).reshape(spins, *rest)


def _density(left: Array, right: Array, shares: Array, rows: int) -> Array:
    """The rows of the density, for the symmetric density matrix Σ share · left right."""
    rho = _summed(shares, left[:, :, :1] * right).astype(float) * np.array([1.0, 2, 2, 2])[None, :rows, None]
    if rows < 5:
        return rho
    tau = _summed(shares / 2, total(left[:, :, x] * right[:, :, x] for x in (1, 2, 3)))
    return jnp.concatenate([rho, tau[:, None].astype(float)], axis=1)


def _applied(potential: Array, psi: Array) -> Array:
    """What multiplies a basis function and its gradient in ⟨function|v|ψ⟩."""
    v, rows = potential[:, None].astype(psi.dtype), potential.shape[1]
    parts = [total(v[:, :, x] * psi[:, :, x] for x in range(psi.shape[2]))]
    for x in range(1, psi.shape[2]):
        parts.append(v[:, :, x] * psi[:, :, 0] + (0.5 * v[:, :, 4] * psi[:, :, x] if rows == 5 else 0))
    return jnp.stack(parts, axis=2)


def times_orbitals(
    grid: Grid,
    occupied: OccupiedOrbitals,
    probe: Array,
    rows: int,
    potential_of: Callable[[Array, Array], Any],
    data: Array,
) -> tuple[Array, Array, Array]:
    """An energy, its potential's matrix V times the orbitals `probe`, and the potential in blocks.

    `potential_of` takes a block's density and its part of `data`. V itself would cost more, by the ratio of functions
    to orbitals.
    """
    spins, functions, width = probe.shape

    def on_block(block: tuple[Array, Array]) -> tuple[Any, Array]:
        values = _read(block[0], rows)
        psi = _on_block(values, occupied.orbitals)
        energy, potential = potential_of(_density(psi, psi, occupied.electrons, rows), block[1])
        applied = _applied(potential, psi if probe is occupied.orbitals else _on_block(values, probe))
        columns = product(values.reshape(functions, -1), applied.reshape(spins * width, -1).T)
        return (energy, columns.astype(float)), potential

    (energy, columns), potential = sweep(on_block, (grid.values, data), grid.count)
    return energy, columns.reshape(functions, spins, width).swapaxes(0, 1), potential


def densities(grid: Grid, density_matrix: Array, rows: int) -> Array:
    """The rows of the density of any density matrix, in blocks."""
    spins, functions, _ = density_matrix.shape

    def on_block(values: Array) -> tuple[None, Array]:
        values = _read(values, rows)
        half = _on_block(values if rows == 5 else values[:, :1], density_matrix)
        return None, _density(half, values[None], jnp.ones((spins, functions)), rows)

    return sweep(on_block, grid.values, grid.count)[1]


def matrix(grid: Grid, potential: Array, dtype: Any) -> Array:
    """The matrix of a potential that is given in blocks, computed in `dtype`."""
    _, spins, rows, _ = potential.shape
    functions = grid.values.shape[1]

    def on_block(block: tuple[Array, Array]) -> tuple[Array, None]:
        values, v = _read(block[0], rows).astype(dtype), block[1][:, None].astype(dtype)
        phi = values[None]
        weighted = total(v[:, :, x] * phi[:, :, x] * (1 if x else 0.5) for x in range(values.shape[1]))
        half = product(weighted.reshape(spins * functions, -1), values[:, 0].T)
        if rows == 5:
            weighted = 0.25 * v[:, :, 4:] * phi[:, :, 1:]
            half += product(weighted.reshape(spins * functions, -1), values[:, 1:].reshape(functions, -1).T)
        return half.astype(float), None

    half = sweep(on_block, (grid.values, potential), grid.count)[0].reshape(spins, functions, functions)
    return half + half.mT


def for_each_block(potential_of: Callable[[Array, Array], Any], grid: Grid, rho: Array) -> Array:
    """The potential of a density, both in blocks."""
    return sweep(lambda block: potential_of(*block), (rho, grid.weights), grid.count)[1]
