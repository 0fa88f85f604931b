"""Terms whose energy is any function of the density on a molecule's whole grid."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.functionals.base import Functional, NoUniformGas, combined_needs, sub_functionals
from ueg_jax.gas import Spin
from ueg_jax.ingredients import EXTRA_INPUTS, INGREDIENTS, Needs, extra_inputs
from ueg_jax.model import Kind
from ueg_jax.numerics.series import total

_MOST_PAIRS = 2**21  # of points, in one array


class GridDensity(NamedTuple):
    """A density on a molecule's grid of G points, in atomic units. Both spins are always there.

    Some points may be padding, which has no weight. The densities are at least 1e-30, so that their powers are finite.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1)
    >>> grid = kohn_sham.ingredients(helium, kohn_sham.solve("pbe", helium).density_matrix)
    >>> print((grid.density @ grid.weights).round(3))
    [1. 1.]
    """

    density: Array
    """(2, G)"""
    gradient: Array
    """(2, 3, G)"""
    tau: Array
    """(2, G)"""
    weights: Array
    """(G,)"""
    coordinates: Array
    """(G, 3)"""
    nuclei: Any
    """(atoms, 3). In a batch, a smaller molecule is filled up with nuclei of charge 0 that are 1e6 bohr away."""
    charges: Any
    """(atoms,), less the electrons of any core potential."""
    lapl: Any = None
    """(2, G), as `exx` and `lr_exx` are. Each is None unless it was asked for."""
    exx: Any = None
    lr_exx: Any = None

    @property
    def sigma(self) -> Array:
        """(3, G): the products ↑↑, ↑↓ and ↓↓ of the gradients."""
        return jnp.stack([jnp.sum(self.gradient[a] * self.gradient[b], axis=0) for a, b in [(0, 0), (0, 1), (1, 1)]])

    @property
    def inputs(self) -> dict[str, Array]:
        """The keywords for `evaluate(model, *grid.density, **grid.inputs)`."""
        return {name: getattr(self, name) for name in list(INGREDIENTS)[1:] if getattr(self, name) is not None}

    def pair_sum(self, kernel: Callable[[Array, Any, Any], Array], values: Any) -> Array:
        """∫ kernel(|r − r′|², values at r, values at r′) dr′ for each point r, in bounded memory.

        `values` is a pytree of arrays with the points on their first axis. `kernel` gets one r and all r′ at a time,
        and returns an array with the r′ on its last axis. The sum includes r′ = r, so it has to be finite there.
        """
        if shapes := [np.shape(x) for x in jax.tree.leaves(values) if np.shape(x)[:1] != self.weights.shape]:
            raise ValueError(
                f"pair_sum takes arrays with the {len(self.weights)} points on their first axis, not the shape "
                f"{shapes[0]}; for an array of both spins, pass its transpose"
            )

        @jax.checkpoint
        def at_point(point: tuple[Array, Any]) -> Array:
            place, here = point
            squares = total((self.coordinates[:, x] - place[x]) ** 2 for x in range(3))
            return kernel(squares, here, values) @ self.weights

        batch_size = max(1, _MOST_PAIRS // len(self.weights))
        return jax.lax.map(at_point, (self.coordinates, values), batch_size=batch_size)

    @classmethod
    def sample(cls, needs: Needs) -> "GridDensity":
        """Made-up points over many lengths and densities. Saved files and caches contain a term's energy on them."""
        numbers = np.sin(np.arange(1.0, 12 * 32 + 1) ** 2).reshape(12, 32)  # from −1 to 1, in no order
        n = 10 ** (4 * numbers[0] - 2) * (1 + 0.9 * numbers[1:3])
        gradient, coordinates = 3 * n[:, None] * numbers[3:9].reshape(2, 3, 32), numbers[9:] * np.geomspace(0.1, 30, 32)
        tau, weights = 4 * n + n ** (5 / 3) * (3 + 2 * numbers[4:6]), 0.3 / n.sum(axis=0)
        extras = dict(zip(EXTRA_INPUTS, (5 * n * numbers[6:8], -(n**1.2), -0.3 * n), strict=True))
        arrays = n, gradient, tau, weights, coordinates.T, np.eye(2, 3), [1.0, 3.0]
        return cls(*map(jnp.asarray, arrays), **{name: jnp.asarray(extras[name]) for name in extra_inputs(needs)})


class Nonlocal(Functional):
    """A term whose energy is any JAX function of the whole grid. A subclass states its `kind` and writes `energy`.

    The grid always has n, ∇n and τ. To get "lapl", "exx" or "lr_exx" too, list them in `needs`.

    >>> import ueg_jax as ueg
    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> class Squared(Nonlocal):
    ...     kind = "correlation"
    ...     strength: float = -0.01
    ...
    ...     def energy(self, grid):
    ...         return self.strength * (grid.weights @ grid.density.sum(axis=0)) ** 2
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1)
    >>> print(f"{kohn_sham.solve(ueg.functional('pbe') + Squared(), helium).energy:.3f}")
    -2.925
    """

    on_grid = False

    @property
    @abc.abstractmethod
    def kind(self) -> Kind:
        """Whether the term is exchange, correlation or both. A model with no exchange gets Slater's added."""

    @property
    def needs(self) -> Needs:
        """By default the extra inputs of the functionals in its fields."""
        return frozenset(extra_inputs(combined_needs(sub_functionals(self).values())))

    @abc.abstractmethod
    def energy(self, grid: GridDensity) -> Array:
        """The energy in hartree."""

    def formula(self, rs: Array, spin: Spin) -> Array:
        """The energy per electron in the uniform gas. A subclass needs it only for the gas's observables and data."""
        raise NoUniformGas(
            f"{self.label} does not say what it gives in the uniform gas; write formula(self, rs, spin) in its class"
        )

    def check_computable(self) -> None:
        jax.eval_shape(energy_on, self, GridDensity.sample(self.needs))
        super().check_computable()

    def __str__(self) -> str:
        return f"the non-local term {self.label}"


def energy_on(form: Nonlocal, grid: GridDensity) -> Array:
    """The way to call `energy`: with the form's settings as the user gave them, and with all digits on a GPU."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        energy = jnp.asarray(form._revealed().energy(grid))
    if energy.size != 1:
        raise ValueError(f"{type(form).__name__}.energy has to return one number, but gave the shape {energy.shape}")
    return energy.reshape(()).astype(grid.weights.dtype)
