"""Functionals that hold networks, as users would write them. The files in tests/saved/v2 name these classes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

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


class Block(eqx.Module):
    layers: list
    size: int
    activation: Callable

    def __call__(self, x):
        for layer in self.layers:
            x = layer(x)
        return self.activation(x.reshape(self.size, -1).sum(0))


@functools.cache
def build(name):
    key = jax.random.key(0)
    if name == "mlp":
        return Holder(eqx.nn.MLP(2, 1, 3, 1, jax.nn.softplus, dtype=jnp.float32, key=key))
    if name == "block":
        gelu = eqx.nn.Lambda(functools.partial(jax.nn.gelu, approximate=False))
        return Holder(Block([eqx.nn.Linear(2, 3, key=key), gelu, eqx.nn.Dropout(inference=True)], 3, ripple))
    try:
        from flax import linen, nnx  # noqa: F401
    except (ImportError, AttributeError) as error:  # Flax can lag behind the newest JAX
        pytest.skip(f"Flax does not import: {error}")
    from tests import flax_networks

    return flax_networks.build(name)


NAMES = ["mlp", "block", "nnx", "split", "linen"]
