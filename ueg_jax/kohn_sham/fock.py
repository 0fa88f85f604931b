"""A model's energy and Fock matrix at some orbitals, in a system's orthonormal basis.

Only V C decides a solution, for the potential's matrix V and the occupied orbitals C. The virtual-virtual block of V
affects only the rate of convergence. So a cycle computes V C, and takes that block from an earlier V, `stale_vxc`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.evaluation.potentials import META_GGA_ROWS, local_energy, local_potential
from ueg_jax.functionals.hybrid import long_range_omega, ranged_terms
from ueg_jax.functionals.local.short_range import attenuation, screening
from ueg_jax.ingredients import EXTRA_INPUTS, extra_inputs, reads_exact_exchange
from ueg_jax.interop.terms import KOHN_SHAM, Terms, split_terms
from ueg_jax.kohn_sham import grid
from ueg_jax.kohn_sham.coulomb import coulomb_matrix, exact_exchange, has_other_omega
from ueg_jax.kohn_sham.grid import Grid, OccupiedOrbitals, rows_for
from ueg_jax.kohn_sham.operators import operators_for
from ueg_jax.kohn_sham.results import Energies
from ueg_jax.kohn_sham.systems import System
from ueg_jax.kohn_sham.vv10 import vv10_potential
from ueg_jax.model import Model
from ueg_jax.numerics.safe import at_least
from ueg_jax.numerics.series import total

_LEAST_DENSITY = 1e-30

Potentials = tuple[Array, ...]
"""The potential of the terms on the grid, and that of VV10 if the model has it, each in blocks."""


def check_system(model: Model, system: System) -> None:
    """Raise ValueError unless the system has the integrals that the model's terms need."""
    terms = split_terms(model, KOHN_SHAM)
    parts = [
        ("the integrals of its omega", ranged_terms(model), system.ranged),
        ("the D3 pairs", terms.pairwise, system.pairs),
        ("the nuclei", terms.whole_grid, system.nuclei),
    ]
    missing = [what for what, needed_by, arrays in parts if needed_by and arrays is None]
    missing += [EXTRA_INPUTS[name] for name in extra_inputs(model.needs) if name not in system.grid.extra_inputs]
    if missing:
        raise ValueError(f"the system lacks {missing[0]} for {model.label}: use kohn_sham.system(mol, model=model)")
    long_range_omega(model)  # which checks it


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

    def has_other_omega(self) -> Array:
        return has_other_omega(self.model, self.system.ranged, self.system.long_range_omega)

    @property
    def _terms(self) -> Terms:
        return split_terms(self.model, KOHN_SHAM)

    @property
    def _vv10_grid(self) -> Grid:
        return self.system.nonlocal_grid or self.system.grid

    @property
    def _rows(self) -> int:
        return META_GGA_ROWS if self._terms.whole_grid else rows_for(self.model.needs)

    def _operators(self, occupied: OccupiedOrbitals) -> list[Any]:
        return operators_for(self.model.needs, self.system, occupied, long_range_omega(self.model))

    def _explicit(self, occupied: OccupiedOrbitals) -> tuple[Array, Array, Any, Array]:
        """The energies of the core Hamiltonian, of the Coulomb term and of exact exchange, and their Fock matrices."""
        system, matrices = self.system, occupied.density_matrix
        both = matrices.sum(axis=0)
        coulomb = coulomb_matrix(system.fitted, both)
        exchange = exact_exchange(self.model, system.fitted, system.ranged, occupied)
        fock = self.orthonormal(jnp.broadcast_to(system.core + coulomb, matrices.shape) + exchange)
        return jnp.vdot(both, system.core), 0.5 * jnp.vdot(both, coulomb), 0.5 * jnp.sum(matrices * exchange), fock

    def _vv10(self, occupied: OccupiedOrbitals) -> tuple[Array, Array]:
        rho = grid.densities(self._vv10_grid, occupied.density_matrix, rows_for({"sigma"}))
        parts = [map(term.times, vv10_potential(term.form, rho, self._vv10_grid)) for term in self._terms.vv10]
        energy, potential = map(total, zip(*parts, strict=True))
        return energy, potential

    def _pairwise(self) -> Any:
        return sum(term.times(term.form.of_pairs(self.system.pairs).sum()) for term in self._terms.pairwise)

    def _whole_grid_energy(self, rho: Array) -> Array:
        """The energy of the terms of the whole grid, for a density in blocks."""
        return self.system.points.energy(self._terms.whole_grid, self.system.grid.joined(rho), self.model.needs)

    def _on_grid(self, occupied: OccupiedOrbitals, probe: Array) -> tuple[Array, Array, Array]:
        """`grid.times_orbitals` for the terms on the grid and those of the whole grid."""
        points, rows, operators = self.system.grid, self._rows, self._operators(occupied)
        local = functools.partial(local_potential, self.model)
        if not self._terms.whole_grid:
            return grid.times_orbitals(points, occupied, probe, rows, local, points.weights, operators)

        def with_nonlocal(rho: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
            energy, potential = local(rho, data[0])
            return energy, potential + data[1]

        rho = grid.orbital_densities(points, occupied, rows, operators)
        energy, potential = jax.value_and_grad(self._whole_grid_energy)(rho)
        data = points.weights, potential
        xc, columns, potential = grid.times_orbitals(points, occupied, probe, rows, with_nonlocal, data, operators)
        return xc + energy, columns, potential

    def at(self, orbitals: Array, occupations: Array, probe: Array | None = None) -> Fock:
        """The energy and the Fock matrix at these orbitals. V multiplies them, or the orbitals `probe` if given."""
        system, occupied = self.system, self._occupied(orbitals, occupations)
        probe = occupied.orbitals if probe is None else system.orthonormal @ probe
        core, hartree, exact, explicit = self._explicit(occupied)
        xc, columns, *potentials = self._on_grid(occupied, probe)
        if self._terms.vv10:
            energy, potential = self._vv10(occupied)
            more = grid.times_orbitals(
                self._vv10_grid, occupied, probe, potential.shape[2], lambda _, v: (0.0, v), potential
            )
            xc, columns, potentials = xc + energy, columns + more[1], [*potentials, potential]
        xc += exact + self._pairwise()
        energy = system.nuclear_energy + core + hartree + xc
        return Fock(energy, xc, explicit, system.orthonormal.T @ columns, tuple(potentials))

    def energies(self, occupied: OccupiedOrbitals) -> Energies:
        """The energy and its parts alone, for orbitals in the atomic basis."""
        points, nuclear = self.system.grid, self.system.nuclear_energy
        core, hartree, exact, _ = self._explicit(occupied)
        rho = grid.orbital_densities(points, occupied, self._rows, self._operators(occupied))
        xc = local_energy(self.model, points.joined(rho), points.weights.ravel()) + exact + self._pairwise()
        xc += self._whole_grid_energy(rho) if self._terms.whole_grid else 0.0
        xc += self._vv10(occupied)[0] if self._terms.vv10 else 0.0
        return Energies(nuclear + core + hartree + xc, nuclear, core, hartree, xc, exact)

    def explicit(self, orbitals: Array, occupations: Array) -> Array:
        """`Fock.explicit` alone."""
        return self._explicit(self._occupied(orbitals, occupations))[-1]

    def vxc_matrix(self, potentials: Potentials, orbitals: Array, occupations: Array) -> Array:
        """The whole of V, in float32's digits, from the potentials of these orbitals."""
        operators = self._operators(self._occupied(orbitals, occupations))
        size = len(self.system.core)
        matrices = [grid.matrix(self.system.grid, potentials[0], size, jnp.float32, operators)]
        matrices += [grid.matrix(self._vv10_grid, potential, size, jnp.float32) for potential in potentials[1:]]
        return self.orthonormal(total(matrices))

    def vxc_of_guess(self, orbitals: Array, occupations: Array) -> Array:
        """V of a guess with any number of orbitals. Here rounding would break the guess's symmetry.

        VV10 is left out. The exact-exchange energy densities of so many orbitals would cost too much, so those of the
        uniform gas take their place.
        """
        points, occupied, needs = self.system.grid, self._occupied(orbitals, occupations), self.model.needs
        operators = operators_for({"lapl"}.intersection(needs), self.system, occupied)
        rho = grid.orbital_densities(points, occupied, self._rows, operators)
        rho, pull_back = jax.vjp(functools.partial(_with_exchange_of_gas, self.model), rho)
        potential = grid.for_each_block(functools.partial(local_potential, self.model), points, rho)
        if self._terms.whole_grid:
            potential += jax.grad(self._whole_grid_energy)(rho)
        size, dtype = len(self.system.core), points.values.dtype
        return self.orthonormal(grid.matrix(points, pull_back(potential)[0], size, dtype, operators))


def _with_exchange_of_gas(model: Model, rho: Array) -> Array:
    """Append the uniform gas's exact-exchange energy densities to a density in blocks, if the model needs them."""
    if not reads_exact_exchange(model.needs):
        return rho
    n = at_least(rho[:, :, :1], _LEAST_DENSITY)
    rs = gas.seitz_radius(rho.shape[1] * n)
    exx = n * gas.exchange_energy(rs, gas.Spin.constant(0.0, rs))
    rows = [exx] if "exx" in model.needs else []
    if "lr_exx" in model.needs:
        rows.append(exx * (1 - attenuation(screening(long_range_omega(model), rs))))
    return jnp.concatenate([rho, *rows], axis=2)
