"""Molecules as a source of residuals: their energies at stored densities."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ueg_jax.fitting.problem import Source, Variables
from ueg_jax.functionals.base import with_exchange
from ueg_jax.interop.host import Grid
from ueg_jax.model import Model
from ueg_jax.training.calculation import Solution
from ueg_jax.training.stored import Stored, merged, total_energy, xc_energies, xc_energy
from ueg_jax.training.targets import Target, molecules_of, stoichiometry


class Held(NamedTuple):
    """A difference between two densities, whose energy is held, within σ in hartree, to the untrained model's."""

    grid: Grid
    exact_exchange: float
    sigma: float


class MoleculeSource(Source):
    """A row for each target, and then one for each held difference. Errors are in hartree."""

    stored: Stored
    matrix: Any  # from the molecules' energies to the rows'
    offset: Any  # each row's error, less what the stored grids give
    weight: Any

    @classmethod
    def of(
        cls,
        targets: Sequence[Target],
        solutions: Mapping[str, Solution],
        shifts: Mapping[str, float],
        held: Sequence[Held],
        untrained: Model,
        current: Model,
        cell: float,
    ) -> "MoleculeSource":
        """At the densities of `solutions`. What merging the grids loses is put back, exactly so for `current`."""
        molecules = molecules_of(targets)
        densities: list[Solution | Held] = [*(solutions[molecule.name] for molecule in molecules), *held]
        stored = Stored.of([merged(x.grid, current.rung, cell) for x in densities])
        stored = stored.with_exact_exchange(current, [x.exact_exchange for x in densities])
        energies = [total_energy(current, solutions[m.name]) + shifts.get(m.name, 0.0) for m in molecules]
        energies += [xc_energy(current, row.grid, row.exact_exchange) for row in held]

        references = [target.reaction.energy for target in targets]
        references += [xc_energy(untrained, row.grid, row.exact_exchange) for row in held]
        matrix = scipy.linalg.block_diag(stoichiometry(targets, molecules), np.eye(len(held)))
        offset = matrix @ (energies - np.asarray(xc_energies(stored, current))) - references
        sigma = np.array([x.sigma for x in targets] + [x.sigma for x in held])
        return cls(stored=stored, matrix=matrix, offset=offset, weight=1 / sigma)

    def errors(self, model: Model) -> Any:
        return self.matrix @ xc_energies(self.stored, model) + self.offset

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        energies, slopes = self.stored.linearized(lambda x: with_exchange(variables.model_at(x)), x)
        return self.matrix @ energies + self.offset, self.matrix @ slopes
