"""What a round of training minimizes, as a function of x: each free parameter's change over its scale."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.data import Dataset
from ueg_jax.fitting import objective as gas_fits
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.slater import with_exchange
from ueg_jax.model import Model
from ueg_jax.observables import nameless
from ueg_jax.training.calculation import Solution
from ueg_jax.training.settings import Settings
from ueg_jax.training.stored import Stored, merged
from ueg_jax.training.targets import Target, molecules_of, stoichiometry


@jax.jit
def _energies(stored: Stored, model: Model) -> Array:
    return stored.energies(with_exchange(model))


def _on_full_grid(model: Model, solution: Solution) -> float:
    """The exchange-correlation energy, a few blocks at a time, so that all molecules share one compilation."""
    return sum(float(_energies(piece, model)[0]) for piece in Stored.pieces(solution.grid))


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
        settings: Settings,
        gas: Dataset | None,
        x: Vector,
    ) -> "Objective":
        """At the densities of `solutions`. What merging the grids loses is put back, exactly so at `x`."""
        model, molecules = nameless(model), molecules_of(targets)
        selection = Selection.of(model, settings.free)
        start, scale = selection.take(model), np.maximum(selection.sizes(model), 1.0)
        current = selection.put(model, start + scale * x)

        own = [solutions[molecule.name] for molecule in molecules]
        stored = Stored.of([merged(solution.grid, model.rung, settings.cell) for solution in own])
        totals = np.array([solution.energy - solution.xc + _on_full_grid(current, solution) for solution in own])
        totals += [shifts.get(molecule.name, 0.0) for molecule in molecules]
        matrix = stoichiometry(targets, molecules)
        references = np.array([target.reaction.energy for target in targets])
        offset = matrix @ (totals - np.asarray(_energies(stored, current))) - references

        weight = np.array([1 / target.sigma for target in targets])
        on_gas = None if gas is None else gas_fits.Objective.of(model, gas, selection, settings.gas_error_floor, 0.0)
        ridge = np.float64(settings.ridge)
        return cls(model, stored, matrix, offset, weight, on_gas, start, scale, ridge, selection)

    def without(self, rows: Any) -> "Objective":
        return dataclasses.replace(self, weight=np.where(rows, 0.0, self.weight))

    def values(self, x: Any) -> Any:
        return self.start + self.scale * x

    def model_at(self, x: Any) -> Model:
        return self.selection.put(self.model, self.values(x))

    def errors(self, x: Any) -> Any:
        """Of each row, in hartree."""
        return self.matrix @ _energies(self.stored, self.model_at(x)) + self.offset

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
