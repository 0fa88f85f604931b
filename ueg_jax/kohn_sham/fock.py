"""A model's energy and Fock matrix at some orbitals, in a system's orthonormal basis.

Only V C decides a solution, for the potential's matrix V and the occupied orbitals C. The virtual-virtual block of V
affects only the rate of convergence. So a cycle computes V C, and takes that block from an earlier V, `stale_vxc`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals.hybrid import ranged_terms
from ueg_jax.interop.terms import KOHN_SHAM, Terms, split_terms
from ueg_jax.kohn_sham import grid
from ueg_jax.kohn_sham.coulomb import coulomb_matrix, exact_exchange
from ueg_jax.kohn_sham.grid import Grid, OccupiedOrbitals, local_potential, rows_for
from ueg_jax.kohn_sham.systems import System
from ueg_jax.kohn_sham.vv10 import nonlocal_potential
from ueg_jax.model import Model
from ueg_jax.numerics.series import total

Potentials = tuple[Array, ...]
"""The potential of the terms on the grid, and that of the non-local terms if there are any, each in blocks."""


def check_system(model: Model, system: System) -> None:
    """Raise ValueError unless the system has the integrals that the model's terms need."""
    ranged, d3 = ranged_terms(model), split_terms(model, KOHN_SHAM).pairwise
    for terms, arrays, what in [(ranged, system.ranged, "integrals of its omega"), (d3, system.pairs, "D3 pairs")]:
        if terms and arrays is None:
            raise ValueError(f"the system lacks the {what} for {model.label}: use kohn_sham.system(mol, model=model)")


class Fock(NamedTuple):
    """The energy and the parts of the Fock matrix at some occupied orbitals C."""

    energy: Array
    xc: Array  # all of the energy beyond Hartree's
    explicit: Array  # the Fock matrix without V
    columns: Array  # V C
    potentials: Potentials

    def times(self, orbitals: Array) -> Array:
        """F C."""
        return self.explicit @ orbitals + self.columns

    def matrix(self, orbitals: Array, stale_vxc: Array) -> Array:
        """The Fock matrix, with the virtual-virtual block of V taken from `stale_vxc`."""
        change = self.columns - stale_vxc @ orbitals
        half = (change - 0.5 * orbitals @ (orbitals.mT @ change)) @ orbitals.mT
        return self.explicit + stale_vxc + half + half.mT


class Hamiltonian(NamedTuple):
    """A model on a system. Orbitals have the axes (spins, basis, orbitals), and occupations from 0 to 1."""

    model: Model
    system: System

    def _occupied(self, orbitals: Array, occupations: Array) -> OccupiedOrbitals:
        return OccupiedOrbitals(self.system.orthonormal @ orbitals, 2 / len(orbitals) * occupations)

    def orthonormal(self, matrices: Array) -> Array:
        """An operator's matrices, from those in the atomic basis."""
        return self.system.orthonormal.T @ matrices @ self.system.orthonormal

    @property
    def _terms(self) -> Terms:
        return split_terms(self.model, KOHN_SHAM)

    @property
    def _grids(self) -> list[Grid]:
        """The grid of each of the `Potentials`."""
        grid = self.system.grid
        return [grid, self.system.nonlocal_grid or grid] if self._terms.whole_grid else [grid]

    def _explicit(self, occupied: OccupiedOrbitals) -> tuple[Array, Any, Array]:
        """The energy of Hartree's theory, that of exact exchange, and their Fock matrices."""
        system, matrices = self.system, occupied.density_matrix
        both = matrices.sum(axis=0)
        coulomb = coulomb_matrix(system.fitted, both)
        exchange = exact_exchange(self.model, system.fitted, system.ranged, occupied)
        hartree = system.nuclear_energy + jnp.vdot(both, system.core + 0.5 * coulomb)
        fock = jnp.broadcast_to(system.core + coulomb, matrices.shape) + exchange
        return hartree, 0.5 * jnp.sum(matrices * exchange), self.orthonormal(fock)

    def _nonlocal(self, occupied: OccupiedOrbitals) -> tuple[Array, Array]:
        points, terms = self._grids[1], self._terms.whole_grid
        rows = max(rows_for(term.form.grid_needs) for term in terms)
        rho = grid.densities(points, occupied.density_matrix, rows)
        parts = [map(term.times, nonlocal_potential(term.form, rho, points)) for term in terms]
        energy, potential = map(total, zip(*parts, strict=True))
        return energy, potential

    def at(self, orbitals: Array, occupations: Array, probe: Array | None = None) -> Fock:
        """The energy and the Fock matrix at these orbitals. V multiplies them, or the orbitals `probe` if given."""
        model, system, occupied = self.model, self.system, self._occupied(orbitals, occupations)
        probe = occupied.orbitals if probe is None else system.orthonormal @ probe
        hartree, exact, explicit = self._explicit(occupied)
        local, rows = functools.partial(local_potential, model), rows_for(model.needs)
        xc, columns, potential = grid.times_orbitals(system.grid, occupied, probe, rows, local, system.grid.weights)
        potentials = [potential]
        if self._terms.whole_grid:
            energy, potential = self._nonlocal(occupied)
            more = grid.times_orbitals(
                self._grids[1], occupied, probe, potential.shape[2], lambda _, v: (0.0, v), potential
            )
            xc, columns, potentials = xc + energy, columns + more[1], [*potentials, potential]
        xc += exact + sum(term.times(term.form.of_pairs(system.pairs).sum()) for term in self._terms.pairwise)
        return Fock(hartree + xc, xc, explicit, system.orthonormal.T @ columns, tuple(potentials))

    def explicit(self, orbitals: Array, occupations: Array) -> Array:
        """`Fock.explicit` alone."""
        return self._explicit(self._occupied(orbitals, occupations))[2]

    def vxc_matrix(self, potentials: Potentials) -> Array:
        """The whole of V, in float32's digits."""
        pairs = zip(self._grids, potentials, strict=False)
        return self.orthonormal(total(grid.matrix(points, potential, jnp.float32) for points, potential in pairs))

    def vxc_of_guess(self, orbitals: Array, occupations: Array) -> Array:
        """V of a guess with any number of orbitals, without VV10. Here rounding would break the guess's symmetry."""
        points, matrices = self.system.grid, self._occupied(orbitals, occupations).density_matrix
        rho = grid.densities(points, matrices, rows_for(self.model.needs))
        potential = grid.for_each_block(functools.partial(local_potential, self.model), points, rho)
        return self.orthonormal(grid.matrix(points, potential, points.values.dtype))
