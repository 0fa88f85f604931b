"""What a round of training minimizes, as a function of x: each free parameter's change over its scale."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ueg_jax.data import Dataset
from ueg_jax.fitting import objective as gas_fits
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.local.slater import with_exchange
from ueg_jax.interop.host import Grid
from ueg_jax.model import Model
from ueg_jax.observables import nameless
from ueg_jax.training.calculation import Solution
from ueg_jax.training.settings import Settings
from ueg_jax.training.stored import Stored, merged, total_energy, xc_energies, xc_energy
from ueg_jax.training.targets import Target, molecules_of, stoichiometry


class Held(NamedTuple):
    """A grid whose energy is held, within σ in hartree, to what the untrained model gives."""

    grid: Grid
    sigma: float


class Objective(eqx.Module):
    """A pytree, so that rounds and folds share their compiled code."""

    model: Model  # as it was before any training
    stored: Stored
    matrix: Any  # from the molecules' energies to the rows'
    offset: Any  # each row's error, less what the stored grids give
    weight: Any  # 1/σ, or 0 for a row left out
    gas: gas_fits.Objective | None
    start: Any
    scale: Any
    ridge: Any
    selection: Selection = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        targets: Sequence[Target],
        solutions: Mapping[str, Solution],
        shifts: Mapping[str, float],
        held: Sequence[Held],
        settings: Settings,
        gas: Dataset | None,
        x: Vector,
    ) -> "Objective":
        """At the densities of `solutions`. What merging the grids loses is put back, exactly so at `x`.

        After the rows of `targets` comes one for each of `held`.
        """
        model, molecules = nameless(model), molecules_of(targets)
        selection = Selection.of(model, settings.free)
        start, scale = selection.take(model), np.maximum(selection.sizes(model), 1.0)
        current = selection.put(model, start + scale * x)

        grids = [*(solutions[molecule.name].grid for molecule in molecules), *(row.grid for row in held)]
        stored = Stored.of([merged(grid, model.rung, settings.cell) for grid in grids])
        energies = [total_energy(current, solutions[m.name]) + shifts.get(m.name, 0.0) for m in molecules]
        energies += [xc_energy(current, row.grid) for row in held]

        references = [target.reaction.energy for target in targets] + [xc_energy(model, row.grid) for row in held]
        matrix = scipy.linalg.block_diag(stoichiometry(targets, molecules), np.eye(len(held)))
        offset = matrix @ (energies - np.asarray(xc_energies(stored, current))) - references
        weight = 1 / np.array([target.sigma for target in targets] + [row.sigma for row in held])

        on_gas = None if gas is None else gas_fits.Objective.of(model, gas, selection, settings.gas_error_floor, 0.0)
        ridge = np.float64(settings.ridge)
        return cls(model, stored, matrix, offset, weight, on_gas, start, scale, ridge, selection)

    def without(self, rows: Any) -> "Objective":
        """`rows` has a flag for each target."""
        weight = self.weight.copy()
        weight[np.flatnonzero(rows)] = 0.0
        return dataclasses.replace(self, weight=weight)

    def values(self, x: Any) -> Any:
        return self.start + self.scale * x

    def model_at(self, x: Any) -> Model:
        return self.selection.put(self.model, self.values(x))

    def errors(self, x: Any) -> Any:
        """Of each row, in hartree."""
        return self.matrix @ xc_energies(self.stored, self.model_at(x)) + self.offset

    def _on_gas(self, x: Array) -> Array:
        return jnp.zeros(0) if self.gas is None else self.gas.residuals(self.values(x))

    def loss(self, x: Array) -> Array:
        residuals = jnp.concatenate([self.weight * self.errors(x), self._on_gas(x)])
        return residuals @ residuals + self.ridge * (x @ x)

    def linearized(self, x: Array) -> tuple[Array, Array]:
        """The residuals in units of σ, and their Jacobian."""
        energies, slopes = self.stored.linearized(lambda x: with_exchange(self.model_at(x)), x)
        residuals = self.weight * (self.matrix @ energies + self.offset)
        jacobian = self.weight[:, None] * (self.matrix @ slopes)
        differentiate = jax.jacfwd if len(x) <= gas_fits.FEW else jax.jacrev
        return jnp.concatenate([residuals, self._on_gas(x)]), jnp.vstack([jacobian, differentiate(self._on_gas)(x)])
