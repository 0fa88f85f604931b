"""The part of `tests.networks` that needs Flax."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import linen, nnx

import ueg_jax as ueg
from tests.networks import Holder, features


class LinenHolder(ueg.Functional):
    net: linen.Module
    params: dict

    def formula(self, rs, spin):
        return -jnp.exp(0.1 * self.net.apply(self.params, features(rs, spin))[..., 0]) / (rs + 7.8)


class SplitHolder(ueg.Functional):
    graph: Any
    state: Any

    def formula(self, rs, spin):
        return -jnp.exp(0.1 * nnx.merge(self.graph, self.state)(features(rs, spin))[..., 0]) / (rs + 7.8)


class NnxNet(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Sequential(nnx.Linear(2, 3, rngs=rngs), nnx.silu, nnx.LayerNorm(3, rngs=rngs))
        self.dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)
        self.last = nnx.Linear(3, 1, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(self.first(x)))


def build(name):
    if name == "nnx":
        return Holder(NnxNet(nnx.Rngs(0)))
    if name == "split":
        return SplitHolder(*nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0))))
    net = linen.Sequential([linen.Dense(3, kernel_init=linen.initializers.normal(0.5)), linen.tanh, linen.Dense(1)])
    return LinenHolder(net, net.init(jax.random.key(0), jnp.ones(2, jnp.float32)))
