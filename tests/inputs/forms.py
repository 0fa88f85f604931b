"""Models on the extra inputs, as a user would write them."""

import jax.numpy as jnp

import ueg_jax as ueg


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
        return -0.44 / (rs + 7.8) * (1 + self.strength * long_range + 0.1 * spin.plus * jnp.tanh(0.2 * reduced.up.exx))
