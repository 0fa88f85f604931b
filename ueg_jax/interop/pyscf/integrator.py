"""An integrator on PySCF's grids for the models that read an extra input or the whole grid.

It makes two passes over the points. The first gives the rows of the density, as `evaluation/potentials.py` lays them
out. JAX turns those into the potential, and the second pass gives the potential's matrix.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pyscf import df, lib
from pyscf.dft import numint

from ueg_jax._compat import eagerly
from ueg_jax._devices import on_cpu
from ueg_jax._memory import check_size, machine_memory
from ueg_jax.evaluation.potentials import META_GGA_ROWS, TAU, Points, local_energy, local_potential
from ueg_jax.functionals.hybrid import long_range_omega
from ueg_jax.ingredients import extra_inputs, reads_exact_exchange
from ueg_jax.interop.host import Grid, rounded_size
from ueg_jax.interop.pyscf.exchange_fit import fitting_functions, inverse_root, potentials
from ueg_jax.interop.terms import PYSCF, split_terms
from ueg_jax.model import Model, nameless

_BLOCK = 1024  # points
_OMEGA_STEP = 1e-4
_NEGLIGIBLE = 1e-13  # an eigenvalue of a density matrix, relative to its largest entry

Images = dict[int, Grid]
"""For the row of each exact-exchange energy density, the exchange operator applied to each basis function.

The axes are (spins, functions, points). The energy density is Σ_μν D_μν χ_μ image_ν.
"""


def nuclei_of(mol: Any) -> Grid:
    """A row (x, y, z, charge) for each nucleus, and none for a ghost atom."""
    return np.column_stack([mol.atom_coords(), mol.atom_charges()])[mol.atom_charges() != 0]


def laplacians_of(values: Grid) -> Grid:
    """The Laplacians of the basis functions, from PySCF's derivatives up to the second."""
    return values[4] + values[7] + values[9]  # xx, yy and zz


def natural_orbitals(density_matrix: Grid, least: float) -> tuple[Grid, Grid]:
    """The occupations beyond ±`least`, and their columns of coefficients, that make up a symmetric matrix."""
    occupations, vectors = np.linalg.eigh(density_matrix)
    kept = ~(np.abs(occupations) <= least)  # NaN stays
    return occupations[kept], vectors[:, kept]


def grid_energy(model: Model, rho: Array, points: Points) -> Array:
    """The energy of a model's terms on the grid and of the whole grid. It can be traced."""
    terms = split_terms(model, PYSCF).whole_grid
    return local_energy(model, rho, points.weights) + (points.energy(terms, rho, model.needs) if terms else 0.0)


def _potential(model: Model, rho: Array, points: Points) -> tuple[Array, Array]:
    energy, potential = local_potential(model, rho, points.weights)
    if not (terms := split_terms(model, PYSCF).whole_grid):
        return energy, potential
    return jax.tree.map(jnp.add, (energy, potential), jax.value_and_grad(points.energy, 1)(terms, rho, model.needs))


def _potential_change(model: Model, rho: Array, points: Points, change: Array) -> Array:
    return jax.jvp(lambda rho: _potential(model, rho, points)[1], (rho,), (change,))[1]


_jitted = functools.cache(jax.jit)


class State(NamedTuple):
    """A density on the grid."""

    rho: Grid
    images: Images


class FixedDensity(NamedTuple):
    """The rows of a density as a pytree, for gradients in a model. Those of "lr_exx" are linear in ω."""

    rho: Any
    slope: Any
    omega: Any

    def for_model(self, model: Model) -> Array:
        return self.rho if self.omega is None else self.rho + (long_range_omega(model) - self.omega) * self.slope


class Integrator:
    """A model on one grid. Density matrices are real and symmetric, and have an axis for their one or two spins."""

    def __init__(self, model: Model, mol: Any, grids: Any, auxbasis: Any) -> None:
        if grids.coords is None:
            grids.build()
        self.model, self.mol, self.auxbasis, self.coordinates = model, mol, auxbasis, grids.coords
        self.rows = {name: row for row, name in enumerate(extra_inputs(model.needs), META_GGA_ROWS)}
        self.size = rounded_size(len(grids.weights))
        padding = self.size - len(grids.weights)
        nuclei = nuclei_of(mol) if split_terms(model, PYSCF).whole_grid else None
        self.points = Points(np.pad(grids.weights, (0, padding)), np.pad(grids.coords, ((0, padding), (0, 0))), nuclei)

    def _blocks(self, order: int) -> Iterator[tuple[slice, Grid]]:
        """The place of each block, and the basis functions there as (derivatives, functions, points)."""
        for start in range(0, len(self.coordinates), _BLOCK):
            place = slice(start, min(start + _BLOCK, len(self.coordinates)))
            values = numint.eval_ao(self.mol, self.coordinates[place], deriv=order)
            yield place, values.reshape(-1, *values.shape[-2:]).mT

    @functools.cached_property
    def _fit(self) -> tuple[Any, Grid]:
        """The fitting functions, and their coefficients in each product of two basis functions."""
        fitting, functions = fitting_functions(self.mol, self.auxbasis), self.mol.nao
        what = f"the exact-exchange energy density of {functions:,} functions"
        size = 8.0 * functions * (2 * functions * fitting.nao + 2 * len(self.rows) * self.size)
        check_size(what, size, machine_memory(), "of memory", "choose a smaller basis or grid")
        root = inverse_root(fitting.intor("int2c2e"))
        return fitting, lib.unpack_tril(root.T @ (root @ df.incore.aux_e2(self.mol, fitting, aosym="s2ij").T))

    def images(self, dms: Grid, omega: float | None = None) -> Images:
        """By default ω is the model's."""
        if not reads_exact_exchange(self.model.needs):
            return {}
        ranges = {"exx": None, "lr_exx": omega or long_range_omega(self.model)}
        omegas = {row: ranges[name] for name, row in self.rows.items() if name in ranges}
        fitting, coefficients = self._fit
        channels = []
        for dm in dms:
            occupations, orbitals = natural_orbitals(dm, _NEGLIGIBLE * np.abs(dm).max())
            channels.append((orbitals * occupations * (-len(dms) / 4), (coefficients @ orbitals).T.copy()))
        images = {row: np.zeros((len(dms), self.mol.nao, self.size)) for row in omegas}
        for place, values in self._blocks(0):
            for row, omega in omegas.items():
                of_fitting = potentials(fitting, self.coordinates[place], omega)
                for image, (weighted, halves) in zip(images[row], channels, strict=True):
                    for orbital, half in zip(weighted.T @ values[0], halves, strict=True):
                        image[:, place] += orbital * (half @ of_fitting)
        return images

    def density(self, dms: Grid, images: Images) -> Grid:
        rho = np.zeros((len(dms), META_GGA_ROWS + len(self.rows), self.size))
        for place, values in self._blocks(1 + ("lapl" in self.rows)):
            half, own = dms[:, None] @ values[:4], rho[..., place]
            own[:, :4] = np.einsum("sfp,xfp->sxp", half[:, 0], values[:4]) * np.array([1, 2, 2, 2])[:, None]
            own[:, TAU] = 0.5 * np.einsum("sxfp,xfp->sp", half[:, 1:], values[1:4])
            if "lapl" in self.rows:
                laplacians = laplacians_of(values)
                own[:, self.rows["lapl"]] = 2 * np.einsum("sfp,fp->sp", half[:, 0], laplacians) + 4 * own[:, TAU]
            for row, image in images.items():
                own[:, row] = np.einsum("sfp,sfp->sp", half[:, 0], image[..., place])
        return rho

    def state(self, dms: Grid, omega: float | None = None) -> State:
        images = self.images(dms, omega)
        return State(self.density(dms, images), images)

    def fixed_density(self, dms: Grid) -> FixedDensity:
        if (omega := long_range_omega(self.model)) is None:
            return FixedDensity(self.state(dms).rho, None, None)
        above, below = (self.state(dms, omega * (1 + step)).rho for step in (_OMEGA_STEP, -_OMEGA_STEP))
        return FixedDensity(self.state(dms).rho, (above - below) / (2 * _OMEGA_STEP * omega), np.float64(omega))

    def matrices(self, potential: Grid, images: Images) -> Grid:
        half = np.zeros((len(potential), self.mol.nao, self.mol.nao))
        for place, values in self._blocks(1 + ("lapl" in self.rows)):
            v = potential[:, :, None, place]
            weighted, in_tau = 0.5 * v[:, 0] * values[0] + np.sum(v[:, 1:4] * values[1:4], axis=1), v[:, TAU]
            if "lapl" in self.rows:
                in_lapl = v[:, self.rows["lapl"]]
                weighted, in_tau = weighted + in_lapl * laplacians_of(values), in_tau + 4 * in_lapl
            for row, image in images.items():
                weighted += v[:, row] * image[..., place]
            half += weighted @ values[0].T + sum((0.25 * in_tau * gradient) @ gradient.T for gradient in values[1:4])
        return half + half.mT

    def _in_jax(self, function: Callable[..., Any], state: State, *arguments: Any) -> Any:
        with jax.enable_x64(True), eagerly(), on_cpu():
            return jax.device_get(_jitted(function)(nameless(self.model), state.rho, self.points, *arguments))

    def energy(self, state: State) -> float:
        return float(self._in_jax(grid_energy, state))

    def potential(self, state: State) -> tuple[float, Grid]:
        """The energy and the potential."""
        energy, potential = self._in_jax(_potential, state)
        return float(energy), potential

    def response(self, state: State, potential: Grid, change: Grid) -> Grid:
        """The change of the potential's matrices under a change of the density matrices, to first order."""
        rho, is_quadratic = self.density(change, state.images), np.isin(range(potential.shape[1]), list(state.images))
        rho[:, is_quadratic] *= 2
        matrices = self.matrices(self._in_jax(_potential_change, state, rho), state.images)
        if state.images:
            matrices += self.matrices(potential * is_quadratic[:, None], self.images(change))
        return matrices
