"""A small network on convolutions of the density, as an example of a `Nonlocal` term that can be trained."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.functionals.neural import Layers, initial_layers
from ueg_jax.functionals.whole_grid import GridDensity, Nonlocal
from ueg_jax.gas import Spin


class ConvolutionNetwork(Nonlocal):
    """∫ n ε_x · mean(x_k²) · N(x_1, x_2, ...) dr, for Slater's ε_x and a tanh network N whose output starts at 0.

    The features x_k = (n_k − n)/(n_k + n) compare the density with its convolutions n_k. Their kernels are
    (1 + r²/w_k²)⁻⁴, normalized, with the widths w_k = `widths[k]`/kF. So the features do not change when the density is
    scaled, and vanish in the uniform gas, where the term adds nothing to the energy or to the potential.

    >>> import jax
    >>> import ueg_jax as ueg
    >>> model = ueg.functional("pbe") + ConvolutionNetwork(key=jax.random.key(0))
    >>> print(f"{model(1.0):.6f}")
    -0.517939
    """

    layers: Layers
    widths: tuple[float, ...] = eqx.field(static=True)

    kind = "correlation"

    def __init__(self, *, key: Array, widths: Sequence[float] = (2.0, 5.0), width: int = 8, depth: int = 2) -> None:
        if not (len(widths) and all(0 < x < math.inf for x in widths)):
            raise ValueError(f"widths must be one or more positive numbers, not {widths!r}")
        self.layers = Layers(*initial_layers(key, len(widths), width, depth))
        self.widths = tuple(map(float, widths))

    def features(self, grid: GridDensity) -> Array:
        """The x_k, with the shape (widths, points)."""

        def kernels(r2: Array, here: tuple[Array, Array], there: tuple[Array, Array]) -> Array:
            inverse_squares = here[1] ** 2 / jnp.array(self.widths)[:, None] ** 2
            return there[0][None] / (1 + inverse_squares * r2[None]) ** 4

        n = grid.density.sum(axis=0)
        wave_vector = gas.fermi_wave_vector(gas.seitz_radius(n))
        # A kernel's integral is π² w³/8, and kF³ = 3π² n, so the ratio n_k/n needs no division by a small density.
        ratios = grid.pair_sum(kernels, (n, wave_vector)).T * (24 / jnp.array(self.widths)[:, None] ** 3)
        return 1 - 2 / (1 + jnp.abs(ratios))  # a grid may have negative weights

    def energy(self, grid: GridDensity) -> Array:
        n, features = grid.density.sum(axis=0), self.features(grid)
        rs = gas.seitz_radius(n)
        exchange = n * gas.exchange_energy(rs, Spin.constant(0.0, rs))
        return grid.weights @ (exchange * jnp.mean(features**2, axis=0) * self.layers(list(features)))

    def formula(self, rs: Array, spin: Spin) -> Array:
        return jnp.zeros_like(rs + spin.zeta)
