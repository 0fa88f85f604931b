"""Densities on a grid, and a potential's matrix.

Both have the rows that `evaluation/potentials.py` describes. Each extra input has an operator from `operators.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.evaluation.potentials import META_GGA_ROWS, TAU
from ueg_jax.ingredients import Needs, extra_inputs, pyscf_rows
from ueg_jax.kohn_sham.sweeps import product, sweep
from ueg_jax.numerics.precision import cast
from ueg_jax.numerics.series import total


def rows_for(needs: Needs) -> int:
    """The number of rows of a density for these needs, without those of the extra inputs."""
    return META_GGA_ROWS if extra_inputs(needs) else len(pyscf_rows(needs))


class Grid(NamedTuple):
    """The points of a grid, in blocks. The points that pad the last blocks have no weight."""

    values: Any
    """(blocks, functions, 4 × points): a block's basis functions at the points, and then their three derivatives."""
    weights: Any
    """(blocks, points)"""
    coordinates: Any
    """(blocks, 3, points), in bohr."""
    count: Any
    """The number of blocks in use, or None if the loop takes all of them."""
    laplacians: Any = None
    """(blocks, functions, points), for a model that needs "lapl"."""
    coulomb: Any = None
    """(blocks, fitting functions, points): the potentials of the fitting functions of `Fitted`, for "exx"."""
    long_range: Any = None
    """(blocks, 2, fitting functions, points): those for erf(ωr)/r and their derivatives in ω, for "lr_exx"."""
    function_indices: Any = None
    """(blocks, functions): the basis functions that are not negligible on each block, or None if it has all of them.

    The indices ascend. In a batch, a shorter list is padded with zeros.
    """

    @property
    def blocks(self) -> "Grid":
        """The arrays alone, all of which have the blocks on their first axis."""
        return self._replace(count=None)

    @property
    def extra_inputs(self) -> tuple[str, ...]:
        """The extra inputs that can be built."""
        arrays = {"lapl": self.laplacians, "exx": self.coulomb, "lr_exx": self.long_range}
        return tuple(name for name, array in arrays.items() if array is not None)

    def joined(self, rows: Array) -> Array:
        """An array with the axes (blocks, ..., points) as one with all the points on its last axis."""
        return jnp.moveaxis(rows, 0, -2).reshape(*rows.shape[1:-1], -1)

    def gathered(self, array: Array, axis: int) -> Array:
        """For one block: the entries of its functions, along an axis of the whole basis."""
        if self.function_indices is None:
            return array
        is_listed = (self.function_indices > 0).at[0].set(True)
        return jnp.take(array, jnp.where(is_listed, self.function_indices, array.shape[axis]), axis, fill_value=0)

    def scattered(self, array: Array, axis: int, size: int) -> Array:
        """For one block: the transpose of `gathered`, for a basis of this size."""
        if self.function_indices is None:
            return array
        whole = jnp.zeros_like(array, shape=(*array.shape[:axis], size, *array.shape[axis + 1 :]))
        return whole.at[(slice(None),) * axis + (self.function_indices,)].add(array, mode="promise_in_bounds")

    def orbitals(self, values: Array, orbitals: Array) -> Array:
        """For one block: turn the functions on the first axis of `values` into the axes (spins, orbitals)."""
        spins, _, width = orbitals.shape
        coefficients = self.gathered(orbitals, 1).mT.reshape(spins * width, -1).astype(values.dtype)
        return product(coefficients, values.reshape(len(values), -1)).reshape(spins, width, *values.shape[1:])


class OccupiedOrbitals(NamedTuple):
    """Orbitals in the atomic basis. A closed shell has one spin, whose orbitals have two electrons."""

    orbitals: Array  # (spins, functions, orbitals)
    electrons: Array  # (spins, orbitals); or a density matrix in these orbitals, (spins, orbitals, orbitals)

    def times_electrons(self, array: Array) -> Array:
        """Weight an array with the axes (spins, ..., orbitals)."""
        if self.electrons.ndim == 3:
            return jnp.einsum("s...i,sij->s...j", array, self.electrons)
        return array * jnp.expand_dims(self.electrons, range(1, array.ndim - 1))

    @property
    def density_matrix(self) -> Array:
        return self.times_electrons(self.orbitals) @ self.orbitals.mT


def _read(values: Array, rows: int) -> Array:
    """A block's values as (functions, 1 or 4, points)."""
    return values.reshape(len(values), 4, -1)[:, : min(rows, 4)]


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


def _applied(potential: Array, psi: Array, others: list[Array]) -> Array:
    """What multiplies a basis function and its gradient in ⟨function|v|ψ⟩. `others` are more terms of the first."""
    v, rows = potential[:, None], potential.shape[1]
    parts = [total([*(v[:, :, x] * psi[:, :, x] for x in range(psi.shape[2])), *others])]
    for x in range(1, psi.shape[2]):
        parts.append(v[:, :, x] * psi[:, :, 0] + (0.5 * v[:, :, 4] * psi[:, :, x] if rows == 5 else 0))
    return jnp.stack(parts, axis=2)


def _rows(psi: Array, occupied: OccupiedOrbitals, rows: int, operators: Sequence[Any], images: list[Array]) -> Array:
    """All rows of the density on a block, from the orbitals there and their images under the operators."""
    left, shares = psi, occupied.electrons
    if shares.ndim == 3:
        left = product(shares.astype(psi.dtype), psi.reshape(*psi.shape[:2], -1)).reshape(psi.shape)
        shares = jnp.ones(shares.shape[:2])
    rho = _density(left, psi, shares, rows)
    extras = [
        _summed(shares, left[:, :, 0] * image).astype(float) + operator.share_of_tau * rho[:, TAU]
        for operator, image in zip(operators, images, strict=True)
    ]
    return jnp.concatenate([rho, jnp.stack(extras, axis=1)], axis=1) if extras else rho


def _parted(potential: Array, operators: Sequence[Any]) -> tuple[Array, list[Array]]:
    """The first five rows of a potential, and for each operator the v in its matrix ⟨μ|v O|ν⟩ + transpose."""
    first, others = potential[:, :META_GGA_ROWS], []
    for row, operator in enumerate(operators, META_GGA_ROWS):
        first = first.at[:, TAU].add(operator.share_of_tau * potential[:, row]) if operator.share_of_tau else first
        others.append(operator.degree / 2 * potential[:, row, None])
    return first, others


def times_orbitals(
    grid: Grid,
    occupied: OccupiedOrbitals,
    probe: Array,
    rows: int,
    potential_of: Callable[[Array, Any], Any],
    data: Any,
    operators: Sequence[Any] = (),
) -> tuple[Array, Array, Array]:
    """An energy, its potential's matrix V times the orbitals `probe`, and the potential in blocks.

    `potential_of` takes a block's density and its part of `data`. V itself would cost more, by the ratio of functions
    to orbitals.
    """
    spins, functions, width = probe.shape
    lifted, lifted_probe = ([operator.lift(x) for operator in operators] for x in (occupied.orbitals, probe))

    def in_block(arrays: tuple[Grid, Any]) -> tuple[Any, Array]:
        block, values = arrays[0], _read(arrays[0].values, rows)
        psi, images = block.orbitals(values, occupied.orbitals), _images(operators, block, lifted)
        energy, potential = potential_of(_rows(psi, occupied, rows, operators, images), arrays[1])
        if probe is not occupied.orbitals:
            psi, images = block.orbitals(values, probe), _images(operators, block, lifted_probe)
        first, others = _parted(potential.astype(psi.dtype), operators)
        applied = _applied(first, psi, [v * image for v, image in zip(others, images, strict=True)])
        columns = product(values.reshape(len(values), -1), applied.reshape(spins * width, -1).T)
        parts = zip(operators, others, lifted_probe, strict=True)
        pulled = [operator.pull_back(block, v * psi[:, :, 0], like).astype(float) for operator, v, like in parts]
        return (energy, block.scattered(columns.astype(float), 0, functions), pulled), potential

    (energy, columns, pulled), potential = sweep(in_block, (grid.blocks, data), grid.count)
    columns = columns.reshape(functions, spins, width).swapaxes(0, 1)
    return energy, sum((x.lower(part) for x, part in zip(operators, pulled, strict=True)), columns), potential


def _images(operators: Sequence[Any], block: Grid, lifted: Sequence[Array]) -> list[Array]:
    return [operator.image(block, x) for operator, x in zip(operators, lifted, strict=True)]


def orbital_densities(grid: Grid, occupied: OccupiedOrbitals, rows: int, operators: Sequence[Any]) -> Array:
    """The rows of the density of some orbitals, extra inputs included, in blocks."""
    lifted = [operator.lift(occupied.orbitals) for operator in operators]

    def in_block(block: Grid) -> tuple[None, Array]:
        psi = block.orbitals(_read(block.values, rows), occupied.orbitals)
        return None, _rows(psi, occupied, rows, operators, _images(operators, block, lifted))

    return sweep(in_block, grid.blocks, grid.count)[1]


def densities(grid: Grid, density_matrix: Array, rows: int) -> Array:
    """The rows of the density of any density matrix, in blocks."""

    def in_block(block: Grid) -> tuple[None, Array]:
        values = _read(block.values, rows)
        half = block.orbitals(values if rows == 5 else values[:, :1], block.gathered(density_matrix, 2))
        return None, _density(half, values[None], jnp.ones(half.shape[:2]), rows)

    return sweep(in_block, grid.blocks, grid.count)[1]


def matrix(grid: Grid, potential: Array, basis_size: int, dtype: Any, operators: Sequence[Any] = ()) -> Array:
    """The matrix of a potential that is given in blocks, computed in `dtype`."""
    spins, rows = potential.shape[1], min(potential.shape[2], META_GGA_ROWS)
    lifted = [x.lift(jnp.broadcast_to(jnp.eye(basis_size), (spins, basis_size, basis_size))) for x in operators]
    lifted = [x.astype(dtype) for x in lifted]

    def in_block(arrays: tuple[Grid, Array]) -> tuple[Array, None]:
        block, potential = cast(arrays, dtype)
        first, others = _parted(potential, operators)
        values, v = _read(block.values, rows), first[:, None]
        phi, size = values[None], len(values)
        weighted = total(v[:, :, x] * phi[:, :, x] * (1 if x else 0.5) for x in range(values.shape[1]))
        images = [block.gathered(image, 1) for image in _images(operators, block, lifted)]
        parts = [sum(map(jnp.multiply, others, images), weighted)]
        parts += [0.25 * v[:, :, TAU] * phi[:, :, x] for x in (1, 2, 3) if rows > TAU]
        weighted, values = jnp.stack(parts, axis=2), values[:, : len(parts)]
        half = product(weighted.reshape(spins * size, -1), values.reshape(size, -1).T).reshape(spins, size, size)
        return block.scattered(block.scattered(half.astype(float), 2, basis_size), 1, basis_size), None

    half = sweep(in_block, (grid.blocks, potential), grid.count)[0]
    return half + half.mT


def for_each_block(potential_of: Callable[[Array, Array], Any], grid: Grid, rho: Array) -> Array:
    """The potential of a density, both in blocks."""
    return sweep(lambda block: potential_of(*block), (rho, grid.weights), grid.count)[1]
