"""Energies and potentials of a molecule's density, for the solvers. Both have the axes (spins, rows, points).

The rows of a density are n, the three components of ∇n, τ, and then the extra inputs, as far as a model reads them.
With an extra input or a term of the whole grid, the first five rows are all there. The rows of a potential are the
energy's derivatives in those of the density, weights included.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.base import Term
from ueg_jax.functionals.whole_grid import GridDensity, energy_on
from ueg_jax.ingredients import Densities, Needs, extra_inputs
from ueg_jax.model import Model
from ueg_jax.numerics.safe import at_least
from ueg_jax.numerics.series import total

META_GGA_ROWS = 5
TAU = 4
"""The row of τ."""

_FLOORS = (1e-30, 1e-60, 1e-60, 1e-60, 1e-50)  # of each row, so that roots and ratios have finite derivatives
_FAR = 1e6  # bohr


def _extras_of(rho: Any, needs: Needs) -> dict[str, Any]:
    return {name: rho[:, row] for row, name in enumerate(extra_inputs(needs), META_GGA_ROWS)}


def densities_of(rho: Any, needs: Needs) -> Densities:
    """The inputs of `evaluate` from a density with the rows for these needs."""
    return Densities.from_pyscf(rho[:, :META_GGA_ROWS])._replace(**_extras_of(rho, needs))


def local_energy(model: Model, rho: Array, weights: Array) -> Array:
    """The energy of a model's terms on the grid."""
    return jnp.sum(weights * total(rho[:, 0]) * evaluate_on(model, densities_of(rho, model.needs), order=0).zk)


def local_potential(model: Model, rho: Array, weights: Array) -> tuple[Array, Array]:
    """The energy of a model's terms on the grid at some points, and its potential."""
    spins, rows, _ = rho.shape
    out = evaluate_on(model, densities_of(rho, model.needs))

    def of_spin(s: int) -> list[Array]:
        def own(derivative: Any) -> Array:
            return derivative if spins == 1 else derivative[s]

        potential = [own(out.vrho)]
        if rows > 1 and spins == 1:
            potential += [2 * out.vsigma * rho[0, x] for x in (1, 2, 3)]
        elif rows > 1:
            potential += [2 * out.vsigma[2 * s] * rho[s, x] + out.vsigma[1] * rho[1 - s, x] for x in (1, 2, 3)]
        if rows > TAU:
            potential += [own(getattr(out, f"v{name}")) for name in ("tau", *extra_inputs(model.needs))]
        return potential

    potential = jnp.array([[weights * row for row in of_spin(s)] for s in range(spins)])
    return jnp.sum(weights * total(rho[:, 0]) * out.zk), potential


class Points(NamedTuple):
    """A molecule's whole grid. A point with no weight is padding, and so is a nucleus with no charge."""

    weights: Any  # (points,)
    coordinates: Any  # (points, 3)
    nuclei: Any  # (atoms, 4): x, y, z and the charge

    def with_density(self, rho: Array, needs: Needs) -> GridDensity:
        """What a `Nonlocal` term reads. The padding repeats a real point, so that no function is singular there."""
        is_real, real = self.weights != 0, jnp.argmax(self.weights * rho[:, 0].sum(axis=0))
        rho = jnp.where(is_real[None, None], rho, jax.lax.stop_gradient(rho[..., real, None]))
        coordinates = jnp.where(is_real[:, None], self.coordinates, self.coordinates[real, None])
        rho = rho if len(rho) == 2 else jnp.concatenate([rho, rho]) / 2
        n, x, y, z, tau = (rho[:, row] + floor for row, floor in enumerate(_FLOORS))
        n, tau, extras = at_least(n, _FLOORS[0]), at_least(tau, _FLOORS[TAU]), _extras_of(rho, needs)
        return GridDensity(n, jnp.stack([x, y, z], axis=1), tau, self.weights, coordinates, *self._nuclei(), **extras)

    def _nuclei(self) -> tuple[Any, Any]:
        if self.nuclei is None:  # a system that an earlier release has saved
            return None, None
        charges, far = self.nuclei[:, 3], _FAR * (1 + jnp.arange(len(self.nuclei), dtype=float))
        return jnp.where(charges[:, None] == 0, far[:, None], self.nuclei[:, :3]), charges

    def energy(self, terms: Sequence[Term], rho: Array, needs: Needs) -> Array:
        """The energy of one or more `Nonlocal` terms."""
        grid = self.with_density(rho, needs)
        return total(term.times(energy_on(term.form, grid)) for term in terms)
