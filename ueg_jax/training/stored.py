"""Exchange-correlation energies at stored densities, with their gradients in a model's parameters."""

import functools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.base import with_exchange
from ueg_jax.ingredients import INGREDIENTS, Needs, extra_inputs, inputs_for
from ueg_jax.interop.host import Grid, chunks
from ueg_jax.model import Model
from ueg_jax.scf.cache import grid_of
from ueg_jax.scf.calculation import Solution, weights_and_densities
from ueg_jax.training.grid_store import BLOCK as BLOCK
from ueg_jax.training.grid_store import Blocks, GridStore

_TINY = 1e-100


def merged(rows: Grid, needs: Needs, cell: float) -> Grid:
    """A grid on which points that a functional with these needs can hardly tell apart have become one.

    Points merge if they share a cell of width `cell` in ln n, and of like widths in the other reduced variables.
    They keep their sums of weights, electrons, τ, τ_W and extra inputs, so τ ≥ τ_W is still satisfied, and an energy
    changes only as the square of `cell`.
    """
    if not cell:
        return rows
    weights, densities = weights_and_densities(rows, needs)
    rho, sigma, tau = densities.rho, densities.sigma, densities.tau
    n = np.maximum(rho, _TINY)
    if len(n) == 2:  # the total density takes the place of the mixed σ
        n, sigma = np.array([n[0], n[0] + n[1], n[1]]), np.array([sigma[0], [1, 2, 1] @ sigma, sigma[2]])
    tau_w = np.maximum(sigma, 0) / (8 * n)
    gas = 0.3 * (3 * np.pi**2) ** (2 / 3) * n ** (5 / 3)

    coordinates = [*np.log(n[::2])]
    if "sigma" in inputs_for(needs):
        coordinates += [*(3 * np.arcsinh(np.sqrt(tau_w / gas)))]
    if "tau" in needs:
        coordinates += [*(6 * (tau - tau_w[::2]) / (tau + gas[::2]))]
    for name in extra_inputs(needs):
        unit = (40 if name == "lapl" else 1) * n[::2] ** INGREDIENTS[name].power  # roughly that of its reduced variable
        coordinates += [*(3 * np.arcsinh(getattr(densities, name) / unit))]
    cells = np.array([weights > 0, *np.round(np.array(coordinates) / cell)], np.int64)  # some grids have weights < 0
    order = np.lexsort(cells)
    starts = np.flatnonzero(np.r_[True, np.diff(cells[:, order]).any(axis=0)])

    def total(x: Grid) -> Grid:
        return np.add.reduceat((weights * x)[..., order], starts, axis=-1)

    volumes = total(np.ones(1))
    sigma = 8 * (total(n) / volumes) * (total(tau_w) / volumes)
    if len(sigma) == 3:
        sigma[1] = (sigma[1] - sigma[0] - sigma[2]) / 2
    return np.array([volumes, *densities.map(lambda x: total(x) / volumes)._replace(sigma=sigma).flat])


def _energy(model: Model, block: Array) -> Array:
    weights, densities = weights_and_densities(block, model.needs)
    zk = evaluate_on(model, densities.only(model.needs), order=0).zk
    return jnp.sum(weights * jnp.sum(densities.rho, axis=0) * zk)


class Stored(NamedTuple):
    """The grids of several molecules, as a pytree: the closed shells' blocks, and the open shells'."""

    kinds: tuple[Blocks, ...]
    zeros: Array  # one for each molecule
    needed: Array | None = None  # of each molecule. The others are not computed, and get 0

    @classmethod
    def of(cls, grids: Iterable[Grid], budget: float = math.inf, folder: Path | None = None) -> "Stored":
        """What exceeds `budget` bytes is kept in a temporary file in `folder`, and read whenever it is needed."""
        store = GridStore(budget, folder)
        for grid in grids:
            store.add(grid)
        return cls(store.take_blocks(), jnp.zeros(store.count))

    def _sums(self, function: Callable[[Array], Array], totals: Array) -> Array:
        def add(blocks: Blocks, totals: Array, index: Array) -> tuple[Array, None]:
            owner = blocks.owners[index]  # or those of a group of blocks
            on_rows = jax.vmap(function) if owner.ndim else function
            nothing = jnp.zeros(owner.shape + totals.shape[1:])

            @jax.checkpoint
            def value(index: Array) -> Array:
                if self.needed is None:
                    return on_rows(blocks.rows[index])
                return jax.lax.cond(self.needed[owner].any(), lambda: on_rows(blocks.rows[index]), lambda: nothing)

            if not owner.ndim:
                return totals.at[owner].add(value(index)), None
            # A product adds in a fixed order, where a GPU's scatter would round differently from run to run.
            shares = jax.nn.one_hot(owner, len(totals), dtype=totals.dtype, axis=0)
            if self.needed is not None:
                shares = jnp.where(self.needed[:, None], shares, 0)
            return totals + shares @ value(index), None

        for blocks in self.kinds:
            totals, _ = jax.lax.scan(functools.partial(add, blocks), totals, jnp.arange(len(blocks.owners)))
        return totals

    def energies(self, model: Model) -> Array:
        """Each molecule's exchange-correlation energy in hartree, for a model that contains both."""
        return self._sums(lambda block: _energy(model, block), self.zeros)

    def linearized(self, model_of: Callable[[Array], Model], values: Array) -> tuple[Array, Array]:
        """The energies of `model_of(values)`, and their Jacobian. Both together cost what one gradient does."""

        def row(block: Array) -> Array:
            energy, gradient = jax.value_and_grad(lambda values: _energy(model_of(values), block))(values)
            return jnp.concatenate([energy[None], gradient])

        table = self._sums(row, jnp.zeros((len(self.zeros), 1 + len(values))))
        return table[:, 0], table[:, 1:]


@jax.jit
def xc_energies(stored: Stored, model: Model) -> Array:
    """`Stored.energies`, with Slater exchange if the model has none."""
    return stored.energies(with_exchange(model))


def xc_energy(model: Model, grid: Grid) -> float:
    """The exchange-correlation energy on a grid of any size. It goes by chunks, which share one compilation."""
    return sum(float(xc_energies(Stored.of([chunk]), model)[0]) for chunk in chunks(grid))


def total_energy(model: Model, solution: Solution, grid: Grid | None = None) -> float:
    """A solution's total energy, with the model's terms on the grid evaluated at its density, or on this `grid`."""
    return solution.energy - solution.xc + xc_energy(model, grid_of(solution) if grid is None else grid)


def difference(first: Grid, second: Grid) -> Grid:
    """A grid that gives the first one's energy less the second one's."""
    return np.hstack([first, np.vstack([-second[0], second[1:]])])
