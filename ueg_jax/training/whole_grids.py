"""The energies of `Nonlocal` terms at stored densities. Such a term needs every point, so none are merged."""

import collections
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._memory import check_arrays
from ueg_jax.evaluation.potentials import Points
from ueg_jax.interop.terms import PYSCF, split_terms
from ueg_jax.kohn_sham.systems import padded
from ueg_jax.model import Model


class _Molecule(NamedTuple):
    rho: Any
    points: Points

    def energy(self, model: Model) -> Array:
        return self.points.energy(split_terms(model, PYSCF).whole_grid, self.rho, model.needs)


class WholeGrids(NamedTuple):
    """The grids of several densities, as a pytree. Those of one shape are stacked, and share their compiled code."""

    groups: tuple[tuple[Any, _Molecule], ...]  # each with the numbers of its densities
    needed: Any  # of each density. The others are not computed, and get 0

    @classmethod
    def of(cls, grids: Iterable[dict[str, Any]]) -> "WholeGrids":
        """`grids` are from `whole_grid_at`."""
        molecules, size = [], 0
        for arrays in grids:
            size += 2 * sum(x.nbytes for x in arrays.values())
            check_arrays("the whole grids for a non-local term", size, "train on fewer molecules or on a coarser grid")
            molecules.append(_Molecule(arrays["rho"], Points(*(arrays[field] for field in Points._fields))))
        atoms = max(len(x.points.nuclei) for x in molecules)
        by_shape: dict[tuple[int, ...], dict[int, _Molecule]] = collections.defaultdict(dict)
        for i, (rho, points) in enumerate(molecules):
            by_shape[rho.shape][i] = _Molecule(rho, points._replace(nuclei=padded(points.nuclei, (atoms, 4))))
        groups = [(np.array(list(x)), jax.tree.map(lambda *y: jnp.stack(y), *x.values())) for x in by_shape.values()]
        return cls(tuple(groups), np.ones(len(molecules), bool))

    def _map(self, function: Callable[[_Molecule], Array], shape: tuple[int, ...]) -> Array:
        @jax.checkpoint
        def if_needed(arguments: tuple[Array, _Molecule]) -> Array:
            return jax.lax.cond(arguments[0], function, lambda _: jnp.zeros(shape), arguments[1])

        results = jnp.zeros((len(self.needed), *shape))
        for numbers, molecules in self.groups:
            results = results.at[numbers].set(jax.lax.map(if_needed, (self.needed[numbers], molecules)))
        return results

    def energies(self, model: Model) -> Array:
        return self._map(lambda molecule: molecule.energy(model), ())

    def linearized(self, model_of: Callable[[Array], Model], values: Array) -> tuple[Array, Array]:
        """The energies of `model_of(values)`, and their Jacobian."""

        def row(molecule: _Molecule) -> Array:
            return jnp.hstack(jax.value_and_grad(lambda values: molecule.energy(model_of(values)))(values))

        table = self._map(row, (1 + len(values),))
        return table[:, 0], table[:, 1:]
