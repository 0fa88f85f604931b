"""Semilocal forms as a user would write them, and networks whose weights have moved."""

import jax
import jax.numpy as jnp
import numpy as np

import ueg_jax as ueg
from ueg_jax.semilocal import Semilocal, SemilocalExchange


class B88(SemilocalExchange):
    """Becke, Phys. Rev. A 38, 3098 (1988). Its F_x has no bound."""

    beta: float = 0.0042

    def enhancement(self, reduced):
        x = 2 * (6 * np.pi**2) ** (1 / 3) * reduced.s
        return 1 + self.beta / (1.5 * (0.75 / np.pi) ** (1 / 3)) * x**2 / (1 + 6 * self.beta * x * jnp.arcsinh(x))


class PlainPBE(Semilocal):
    """PBE correlation in the words of its paper."""

    kind = "correlation"
    gas: ueg.Functional
    beta: float = 0.06672455060314922

    def formula(self, rs, spin, reduced):
        gamma = (1 - float(np.log(2))) / np.pi**2
        uniform, scale, t2 = self.gas.formula(rs, spin), gamma * spin.scaling(2) ** 3, reduced.t2(rs, spin)
        y = self.beta / gamma / jnp.expm1(-uniform / scale) * t2
        return uniform + scale * jnp.log1p(self.beta / gamma * t2 * (1 + y) / (1 + y + y**2))


class Whole(Semilocal):
    """Any functional behind one formula, which `evaluate` cannot take apart."""

    kind = "both"
    inner: ueg.Functional

    def formula(self, rs, spin, reduced):
        return self.inner.formula(rs, spin, reduced)


def network(base, **options):
    return ueg.neural(ueg.functional(base), key=jax.random.key(0), **options)


def shaken(net, size, seed=0):
    """The network with Gaussian noise on all its own weights."""
    rng, values = np.random.default_rng(seed), net.parameters()
    return net.replace(**{key: values[key] + size * rng.normal(size=values[key].shape) for key in net.adjustable})


def saturated(net, sign):
    """The network with both outputs at one end of their range everywhere."""
    return net.replace(**{key: [1e3 * sign] for key in net.adjustable if net.parameters()[key].shape == (1,)})
