"""The extra inputs on a grid. Each is a sum Σ f φ (Oφ) over the occupied orbitals φ, for a linear operator O.

For the Laplacian, O = 2∇², and 4τ is added. For an exact-exchange energy density, Oφ_j = −½ Σ_i f_i φ_i W_ij with the W
of `interop/pyscf/exchange_fit.py`. An operator acts in two steps: `lift` does the work that all blocks of points share,
and `image` gives Oφ on one block. `pull_back` and `lower` together are their transpose; `pull_back` takes v φ
on a block, and the lifted φ for their layout.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.ingredients import Needs, extra_inputs, reads_exact_exchange
from ueg_jax.kohn_sham.coulomb import half_transformed, pair_numbers
from ueg_jax.kohn_sham.grid import Grid, OccupiedOrbitals
from ueg_jax.kohn_sham.sweeps import product
from ueg_jax.kohn_sham.systems import System
from ueg_jax.numerics.series import total

_MOST_UNROLLED = 32  # terms of a sum, which XLA's CPU back end then fuses with their products


class Laplacian:
    degree, share_of_tau = 1, 4.0

    def lift(self, orbitals: Array) -> Array:
        return orbitals

    lower = lift

    def image(self, block: Grid, lifted: Array) -> Array:
        return 2 * block.orbitals(block.laplacians, lifted)

    def pull_back(self, block: Grid, image: Array, lifted: Array) -> Array:
        return block.scattered(2 * product(block.laplacians[None], image.mT), 1, lifted.shape[1])


class Exchange(NamedTuple):
    """The exchange operator of some occupied orbitals, which makes its input quadratic in the density matrix.

    Lifted orbitals j are the fitted products with the occupied ones i, as (spins, i, j, fitting functions). For the
    occupied orbitals themselves those are symmetric, and only the pairs i ≥ j are kept, on one axis.
    """

    occupied: OccupiedOrbitals
    half: Array  # (spins, i, functions, fitting functions): B with one index in the occupied orbitals
    step: Any  # the model's ω less that of the integrals, or None for the full range

    degree, share_of_tau = 2, 0.0  # type: ignore[misc]

    @property
    def _pairs(self) -> tuple[Any, Any]:
        return np.tril_indices(self.half.shape[1])

    def _weighted(self, array: Array) -> Array:
        """An array with the axes (spins, i, ...), times −½ the occupations of one spin."""
        return jnp.moveaxis(self.occupied.times_electrons(jnp.moveaxis(array, 1, -1)), -1, 1) * (-len(array) / 4)

    def _potentials(self, block: Grid) -> Array:
        if self.step is None:
            return block.coulomb
        return block.long_range[0] + jnp.asarray(self.step, block.values.dtype) * block.long_range[1]

    def lift(self, orbitals: Array) -> Array:
        lifted = jnp.einsum("sinP,snj->sijP", self.half, orbitals)
        return lifted[:, *self._pairs] if orbitals is self.occupied.orbitals else lifted

    def lower(self, lifted: Array) -> Array:
        lifted = lifted if lifted.ndim == 4 else lifted[:, pair_numbers(self.half.shape[1])]
        return jnp.einsum("sinP,sijP->snj", self.half, self._weighted(lifted))

    def image(self, block: Grid, lifted: Array) -> Array:
        potentials, count = self._potentials(block), self.half.shape[1]
        pairs = product(lifted.reshape(-1, len(potentials)).astype(potentials.dtype), potentials)
        pairs = pairs.reshape(*lifted.shape[:-1], -1)
        pairs = pairs if pairs.ndim == 4 else pairs[:, pair_numbers(count)]
        weighted = block.orbitals(block.values[:, : len(block.weights)], self._weighted(self.occupied.orbitals.mT).mT)
        if count > _MOST_UNROLLED:
            return jnp.sum(weighted[:, :, None] * pairs, axis=1)
        return total(weighted[:, i, None] * pairs[:, i] for i in range(count))

    def pull_back(self, block: Grid, image: Array, lifted: Array) -> Array:
        occupied, (i, j) = block.orbitals(block.values[:, : len(block.weights)], self.occupied.orbitals), self._pairs
        pairs = occupied[:, :, None] * image[:, None] if lifted.ndim == 4 else occupied[:, i] * image[:, j]
        return product(pairs.reshape(-1, pairs.shape[-1]), self._potentials(block).T).reshape(lifted.shape)


def operators_for(needs: Needs, system: System, occupied: OccupiedOrbitals, omega: Any = None) -> list[Any]:
    """The operator of each extra input. By default ω is that of the system."""
    operators: dict[str, Any] = {"lapl": Laplacian()}
    if reads_exact_exchange(needs):
        potentials = system.grid.coulomb if "exx" in needs else system.grid.long_range
        half = half_transformed(system.fitted, occupied.orbitals, potentials.shape[-2])
        step = 0.0 if omega is None else omega - system.long_range_omega
        operators |= {"exx": Exchange(occupied, half, None), "lr_exx": Exchange(occupied, half, step)}
    return [operators[name] for name in extra_inputs(needs)]
