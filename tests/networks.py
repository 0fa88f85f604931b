"""Functionals that hold networks, as users would write them. The files in tests/saved/v2 name these classes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import linen, nnx

import ueg_jax as ueg


def features(rs, spin):
    return jnp.stack([jnp.log(rs), spin.zeta**2], axis=-1)


def ripple(x):
    return x + 0.1 * jnp.sin(x)


class Holder(ueg.Functional):
    net: Any
    damped: bool = True

    def formula(self, rs, spin):
        return -jnp.exp(0.1 * self.net(features(rs, spin))[0]) / (rs + 7.8 if self.damped is True else rs)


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


class Block(eqx.Module):
    layers: list
    size: int
    activation: Callable

    def __call__(self, x):
        for layer in self.layers:
            x = layer(x)
        return self.activation(x.reshape(self.size, -1).sum(0))


class NnxNet(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Sequential(nnx.Linear(2, 3, rngs=rngs), nnx.silu, nnx.LayerNorm(3, rngs=rngs))
        self.dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)
        self.last = nnx.Linear(3, 1, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(self.first(x)))


@functools.cache
def build(name):
    key = jax.random.key(0)
    if name == "mlp":
        return Holder(eqx.nn.MLP(2, 1, 3, 1, jax.nn.softplus, dtype=jnp.float32, key=key))
    if name == "block":
        gelu = eqx.nn.Lambda(functools.partial(jax.nn.gelu, approximate=False))
        return Holder(Block([eqx.nn.Linear(2, 3, key=key), gelu, eqx.nn.Dropout(inference=True)], 3, ripple))
    if name == "nnx":
        return Holder(NnxNet(nnx.Rngs(0)))
    if name == "split":
        return SplitHolder(*nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0))))
    net = linen.Sequential([linen.Dense(3, kernel_init=linen.initializers.normal(0.5)), linen.tanh, linen.Dense(1)])
    return LinenHolder(net, net.init(key, jnp.ones(2, jnp.float32)))


NAMES = ["mlp", "block", "nnx", "split", "linen"]
