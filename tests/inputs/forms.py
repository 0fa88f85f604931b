"""Models on the extra inputs, as a user would write them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

import ueg_jax as ueg
from tests.semilocal.forms import shaken
from ueg_jax.functionals import ConvolutionNetwork


class Exact(ueg.SemilocalExchange):
    needs = frozenset({"exx"})

    def enhancement(self, reduced):
        return reduced.exx


class LongRange(ueg.SemilocalExchange):
    needs = frozenset({"lr_exx"})
    omega: float = 0.4

    def enhancement(self, reduced):
        return reduced.lr_exx


class Curved(ueg.SemilocalExchange):
    """A smooth function of the Laplacian."""

    needs = frozenset({"lapl"})
    strength: float = 0.05

    def enhancement(self, reduced):
        return 1 + self.strength * (reduced.p + 0.5 * reduced.q) / jnp.sqrt(1 + reduced.p**2 + reduced.q**2)


class BothRanges(ueg.Semilocal):
    """A correlation that is not linear in either exact-exchange energy density."""

    kind = "correlation"
    needs = frozenset({"exx", "lr_exx"})
    omega: float = 0.4
    strength: float = 0.3

    def formula(self, rs, spin, reduced):
        long_range = reduced.lr_exx / jnp.sqrt(1 + reduced.exx**2)
        of_spins = spin.plus * jnp.tanh(0.2 * reduced.up.exx) + spin.minus * jnp.tanh(0.2 * reduced.down.exx)
        return -0.44 / (rs + 7.8) * (1 + self.strength * long_range + 0.05 * of_spins)


class Screened(ueg.Nonlocal):
    """A term that reads every array of the grid, with a cost that grows only as its points do."""

    kind = "correlation"
    strength: float = -0.02
    activation: Callable = jnp.tanh

    def energy(self, grid):
        distances = jnp.linalg.norm(grid.coordinates[None] - grid.nuclei[:, None], axis=-1)
        near = jnp.exp(-distances) * grid.weights[None]  # (atoms, points)
        slope = jnp.linalg.norm(grid.gradient[1], axis=0)
        moments = near @ (grid.density[0] ** (4 / 3) + 0.1 * slope + 0.01 * grid.tau[1])
        return self.strength * jnp.sum(jnp.sqrt(1 + grid.charges) * self.activation(moments))


def convolutions():
    return shaken(ConvolutionNetwork(key=jax.random.key(0)), 1.0)


f = ueg.functional
KINDS = {
    "lapl": Curved() + f("pbe_c"),
    "exx": f("lh07t_svwn"),
    "lr_exx": f("pbe_x") + BothRanges(),
    "nonlocal": f("pbe") + Screened(),
}
