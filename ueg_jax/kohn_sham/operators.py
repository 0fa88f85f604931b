"""The extra inputs on a grid. Each is a sum Σ f φ (Oφ) over the occupied orbitals φ, for a linear operator O.

For the Laplacian, O = 2∇², and 4τ is added. For an exact-exchange energy density, Oφ_j = −½ Σ_i f_i φ_i W_ij with the W
of `interop/pyscf/exchange_fit.py`. An operator acts in two steps: `lift` does the work that all blocks of points share,
and `image` gives Oφ on one block. `pull_back` and `lower` are the transposes of `image` and `lift`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ueg_jax.ingredients import Needs, extra_inputs, reads_exact_exchange
from ueg_jax.kohn_sham.coulomb import half_transformed
from ueg_jax.kohn_sham.grid import Grid, OccupiedOrbitals, on_block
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
        return 2 * on_block(block.laplacians, lifted)

    def pull_back(self, block: Grid, image: Array) -> Array:
        return 2 * product(block.laplacians[None], image.mT)


class Exchange(NamedTuple):
    """The exchange operator of some occupied orbitals, which makes its input quadratic in the density matrix."""

    half: Array  # (spins, occupied, functions, fitting functions): B with one index in the occupied orbitals
    weighted: Array  # (spins, functions, occupied): those orbitals times −½ their occupations
    step: Any  # the model's ω less that of the integrals, or None for the full range

    degree, share_of_tau = 2, 0.0  # type: ignore[misc]

    def lift(self, orbitals: Array) -> Array:
        return jnp.einsum("sinP,snj->sijP", self.half, orbitals)

    def lower(self, lifted: Array) -> Array:
        return jnp.einsum("sinP,sijP->snj", self.half, lifted)

    def _factors(self, block: Grid) -> tuple[Array, Array]:
        """The weighted orbitals on a block, and the potentials of the fitting functions."""
        occupied = on_block(block.values[:, : len(block.weights)], self.weighted)
        if self.step is None:
            return occupied, block.coulomb
        return occupied, block.long_range[0] + jnp.asarray(self.step, occupied.dtype) * block.long_range[1]

    def image(self, block: Grid, lifted: Array) -> Array:
        occupied, potentials = self._factors(block)
        pairs = product(lifted.reshape(-1, len(potentials)).astype(potentials.dtype), potentials)
        pairs, count = pairs.reshape(*lifted.shape[:3], -1), occupied.shape[1]
        if count > _MOST_UNROLLED:
            return jnp.sum(occupied[:, :, None] * pairs, axis=1)
        return total(occupied[:, i, None] * pairs[:, i] for i in range(count))

    def pull_back(self, block: Grid, image: Array) -> Array:
        occupied, potentials = self._factors(block)
        pairs = occupied[:, :, None] * image[:, None]
        return product(pairs.reshape(-1, pairs.shape[-1]), potentials.T).reshape(*pairs.shape[:3], -1)


def operators_for(needs: Needs, system: System, occupied: OccupiedOrbitals, omega: Any = None) -> list[Any]:
    """The operator of each extra input. By default ω is that of the system."""
    operators: dict[str, Any] = {"lapl": Laplacian()}
    if reads_exact_exchange(needs):
        potentials = system.grid.coulomb if "exx" in needs else system.grid.long_range
        half = half_transformed(system.fitted, occupied.orbitals, potentials.shape[-2])
        weighted = occupied.times_electrons(occupied.orbitals) * (-len(half) / 4)
        step = 0.0 if omega is None else omega - system.long_range_omega
        operators |= {"exx": Exchange(half, weighted, None), "lr_exx": Exchange(half, weighted, step)}
    return [operators[name] for name in extra_inputs(needs)]
