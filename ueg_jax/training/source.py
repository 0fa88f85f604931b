"""Molecules as a source of residuals: their energies at stored densities."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
from jax import Array

from ueg_jax._devices import on_cpu
from ueg_jax.fitting.problem import Source, Variables
from ueg_jax.fitting.robust import softened
from ueg_jax.functionals.base import Term, with_exchange
from ueg_jax.functionals.dispersion import Pairs
from ueg_jax.interop.host import Grid
from ueg_jax.interop.pyscf.d3 import Nuclei, d3_terms
from ueg_jax.interop.pyscf.host_terms import features
from ueg_jax.interop.terms import PYSCF, is_extended, split_terms
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.scf.basis import build
from ueg_jax.scf.cache import grid_of
from ueg_jax.scf.calculation import Method, Solution
from ueg_jax.scf.single_point import stored_grid
from ueg_jax.training.runner import Shifts
from ueg_jax.training.settings import Settings
from ueg_jax.training.stored import Stored, difference, merged, total_energy, xc_energies, xc_energy
from ueg_jax.training.targets import Target, molecules_of, stoichiometry
from ueg_jax.training.whole_grids import WholeGrids


class Density(NamedTuple):
    """A solution, with the molecule and the method that it is of."""

    molecule: Molecule
    method: Method
    solution: Solution


class Restraint(NamedTuple):
    """A penalty on the change in the energy difference of two densities from the untrained model's. σ is in hartree."""

    new: Density
    old: Density
    sigma: float


def by_density(model: Model) -> list[Term]:
    """The terms that PySCF computes from the density: exact exchange and VV10."""
    return split_terms(model, PYSCF).of_density


class OffGrid(NamedTuple):
    """Exact exchange, VV10 and D3(BJ) for some densities. They are exact but for changes in ω and in VV10."""

    tangents: Any  # a row for each density
    pairs: Pairs  # of all the molecules
    owners: Any  # the density of each pair

    @classmethod
    def of(cls, model: Model, densities: Sequence[Density], tangents: Any) -> "OffGrid":
        molecules = [build(x.molecule, x.method.basis, x.method.ecp) for x in densities] if d3_terms(model) else []
        pairs = [Nuclei(mol).pairs() for mol in molecules] or [Pairs(*np.zeros((3, 0)))]
        owners = np.repeat(np.arange(len(pairs)), [len(x.distance) for x in pairs])
        return cls(np.array(tangents), Pairs(*map(np.concatenate, zip(*pairs, strict=True))), owners)

    def energies(self, model: Model) -> Array:
        energies = self.tangents @ features(by_density(model))
        for term in d3_terms(model):
            energies = energies.at[self.owners].add(term.times(term.form.of_pairs(self.pairs)))
        return energies


class MoleculeSource(Source):
    """A row for each target, and then one for each restraint. Errors are in hartree."""

    stored: Stored
    matrix: Any  # from the molecules' energies to the rows'
    offset: Any  # each row's error, less what the stored grids give
    weight: Any
    off_grid: tuple[Any, OffGrid] | None  # with the matrix from its densities to the rows
    softness: Any = None  # of each row: 1/δ of the robust loss, or 0 for a plain square
    share: Any = None  # of each row: how many times it counts in a minibatch
    whole: tuple[Any, WholeGrids] | None = None  # with the same matrix as `off_grid`

    @classmethod
    def of(
        cls,
        targets: Sequence[Target],
        solutions: Mapping[str, Solution],
        shifts: Shifts,
        restraints: Sequence[Restraint],
        models: tuple[Model, Model],
        settings: Settings,
        off_grid_of: Callable[[Model, Sequence[Density]], OffGrid],
        whole_grids_of: Callable[[Sequence[Density]], Sequence[Callable[[], dict[str, Any]]]],
        folder: Path | None = None,
    ) -> "MoleculeSource":
        """The source at the densities of `solutions`. `models` are the untrained model and the current one.

        What merging the grids loses is put back, exactly so for the current model. Grids that do not fit in memory go
        to `folder`. The CPU computes the arrays, since they go into the key of a checkpoint.
        """
        (untrained, current), molecules = models, molecules_of(targets)
        energies, references = [], [x.reaction.energy + shifts.withheld(x.reaction) for x in targets]
        ends = [density for row in restraints for density in (row.new, row.old)]
        densities = [Density(m, settings.method, solutions[m.name]) for m in molecules] + ends
        readers = whole_grids_of(densities) if is_extended(current) else []

        def grid_at(i: int) -> Grid:
            if not readers:
                return grid_of(densities[i].solution)
            arrays = readers[i]()
            return stored_grid(arrays["weights"], arrays["rho"], current.needs)

        def unmerged_grids() -> Iterator[Grid]:
            """Yield one grid at a time, and record its exact energy on the way."""
            for i, (molecule, _, solution) in enumerate(densities[: len(molecules)]):
                grid = grid_at(i)
                energies.append(total_energy(current, solution, grid) + shifts.by_name.get(molecule.name, 0.0))
                yield grid
            for i in range(len(molecules), len(densities), 2):
                change = difference(grid_at(i), grid_at(i + 1))
                energies.append(xc_energy(current, change))
                references.append(xc_energy(untrained, change))
                yield change

        grids = (merged(grid, current.needs, settings.cell) for grid in unmerged_grids())
        reacting, budget = stoichiometry(targets, molecules), settings.room_for_grids
        matrix = scipy.linalg.block_diag(reacting, np.eye(len(restraints)))
        with on_cpu():
            stored = Stored.of(grids, budget, folder)
            offset, others = matrix @ (energies - np.asarray(xc_energies(stored, current))) - references, None
        subtracting, terms, whole = np.kron(np.eye(len(restraints)), [1.0, -1.0]), split_terms(current, PYSCF), None
        from_densities = scipy.linalg.block_diag(reacting, subtracting)
        if terms.whole_grid:
            with on_cpu():
                whole = from_densities, WholeGrids.of(read() for read in readers)
                if restraints:
                    at_ends = whole[1]._replace(needed=np.arange(len(densities)) >= len(molecules))
                    offset -= from_densities @ np.asarray(jax.jit(WholeGrids.energies)(at_ends, untrained))
        if terms.of_density or terms.pairwise:
            others = from_densities, off_grid_of(current, densities)
            if restraints:
                at_start = off_grid_of(untrained, ends)
                with on_cpu():
                    offset[len(targets) :] -= subtracting @ np.asarray(at_start.energies(untrained))
        sigma = np.array([x.sigma for x in targets] + [x.sigma for x in restraints])
        is_reaction = np.array([x.kind == "reaction" for x in targets] + [False] * len(restraints))
        softness = None if settings.huber is None else is_reaction / settings.huber
        return cls(stored, matrix, offset, 1 / sigma, others, softness, whole=whole)

    def for_accelerator(self) -> Self:
        stored = self.stored._replace(kinds=tuple(blocks.in_groups() for blocks in self.stored.kinds))
        return dataclasses.replace(self, stored=stored, whole=jax.device_put(jax.device_get(self.whole)))

    def batch(self, rows: Any, count: int) -> "MoleculeSource":
        """One of `count` batches, which share their compiled code. Only the molecules of these rows are computed."""
        share = np.zeros(len(self.weight))
        share[rows] = count
        stored = self.stored._replace(needed=self.matrix[rows].any(axis=0))
        whole = self.whole and (self.whole[0], self.whole[1]._replace(needed=self.whole[0][rows].any(axis=0)))
        return dataclasses.replace(self, share=share, stored=stored, whole=whole)

    def residuals(self, errors: Any) -> tuple[Any, Any]:
        """With r in units of σ, the robust loss is 2δ² [√(1 + r²/δ²) − 1]: r² up to δ, and 2δ|r| far beyond."""
        residuals, gains = super().residuals(errors)
        if self.softness is not None:
            residuals, gains = softened("soft_l1", self.softness, residuals, gains)
        if self.share is not None:
            residuals, gains = residuals * self.share**0.5, gains * self.share**0.5
        return residuals, gains

    def _off_grid(self, model: Model) -> Any:
        return (
            self.offset if self.off_grid is None else self.offset + self.off_grid[0] @ self.off_grid[1].energies(model)
        )

    def errors(self, model: Model) -> Any:
        errors = self.matrix @ xc_energies(self.stored, model) + self._off_grid(model)
        return errors if self.whole is None else errors + self.whole[0] @ self.whole[1].energies(model)

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        energies, slopes = self.stored.linearized(lambda x: with_exchange(variables.model_at(x)), x)
        errors, slopes = self.matrix @ energies + self._off_grid(variables.model_at(x)), self.matrix @ slopes
        if self.off_grid is not None:
            slopes += jax.jacrev(lambda x: self._off_grid(variables.model_at(x)))(x)
        if self.whole is not None:
            energies, more_slopes = self.whole[1].linearized(variables.model_at, x)
            errors, slopes = errors + self.whole[0] @ energies, slopes + self.whole[0] @ more_slopes
        return errors, slopes
