"""A small neural network that corrects any functional."""

import itertools
import math
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.functionals.base import Functional, as_functional, is_semilocal
from ueg_jax.gas import Spin
from ueg_jax.model import Kind, Model, as_parameters
from ueg_jax.numerics import power, reciprocal

Network = TypeVar("Network", bound=Model)
Arrays = tuple[Array, ...]

WINDOW = (0.1, 200.0)


def initial_layers(key: Array, features: int, width: int, depth: int) -> tuple[Arrays, Arrays]:
    """The weights and biases of a network whose output starts at 0."""
    if width < 1 or depth < 1:
        raise ValueError(f"width and depth must be at least 1, not {width} and {depth}")
    shapes = list(itertools.pairwise([features] + [width] * depth))
    # Drawn in float32, so that a key gives the same network with and without 64-bit mode.
    layers = [
        jax.random.normal(layer_key, (inputs + 1, outputs), np.float32) / math.sqrt(inputs)
        for layer_key, (inputs, outputs) in zip(jax.random.split(key, depth), shapes, strict=True)
    ]
    layers.append(jnp.zeros((width + 1, 1), np.float32))
    return tuple(layer[:-1] for layer in layers), tuple(layer[-1] for layer in layers)


def forward(weights: Arrays, biases: Arrays, features: list[Array]) -> Array:
    """The one output of a network with tanh between its layers."""
    h = jnp.stack(jnp.broadcast_arrays(*features), axis=-1)
    for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        h = jnp.matmul(jnp.tanh(h) if depth else h, weight, precision="highest") + jnp.array(bias, ndmin=h.ndim)
    return h[..., 0]


def marked(model: Network) -> Network:
    """The model's pytree with True for its adjustable parameters and False for the others."""
    adjustable = set(model.adjustable)
    return jax.tree.unflatten(jax.tree.structure(model), [key in adjustable for key in model.parameters()])


class Neural(Functional):
    """e_base · exp[W(rs) N(ln rs, ζ²)], with N a tanh network and W a window that vanishes as rs^(±3/2).

    Whatever the weights, the sign, the symmetry in ζ and every coefficient of the two limits up to b1 and f2 are the
    base's. The base's parameters are leaves like any other; `trainable()` marks the network's own.
    """

    base: Functional
    weights: tuple[Array, ...] = eqx.field(converter=as_parameters)
    biases: tuple[Array, ...] = eqx.field(converter=as_parameters)
    window: tuple[float, float] = eqx.field(static=True)

    ridge: ClassVar[float] = 30.0

    @property
    def kind(self) -> Kind:
        return self.base.kind

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(key for key in self.parameters() if not key.startswith("base."))

    def trainable(self) -> "Neural":
        """This pytree with True for each array of the network and False for the base's, for `equinox.partition`."""
        return marked(self)

    def formula(self, rs: Array, spin: Spin) -> Array:
        low, high = self.window
        centre, width = math.log(low * high) / 2, math.log(high / low) / 4
        output = forward(self.weights, self.biases, [(jnp.log(rs) - centre) * (1 / width), 2 * spin.zeta**2 - 1])
        window = power(rs * reciprocal(rs + low) * high * reciprocal(rs + high), 3, 2)
        return self.base.formula(rs, spin) * jnp.exp(window * _BOUND * jnp.tanh(output * (_GAIN / _BOUND)))


_GAIN = 0.1  # weights of order 1 then make corrections of some per cent
_BOUND = 2.0  # on the exponent, so that no weights can overflow it


def neural(base: Model, *, key: Array, width: int = 8, depth: int = 2, window: tuple[float, float] = WINDOW) -> Neural:
    """A trainable correction to a local `base` that starts equal to it.

    It has `depth` hidden layers of `width` units, and acts mostly for window[0] < rs < window[1].

    >>> import ueg_jax as ueg
    >>> net = neural(ueg.functional("pw92"), key=jax.random.key(0))
    >>> print(f"{net(1.0):.6f}")
    -0.059774
    """
    base = as_functional(base)
    if is_semilocal(base):
        raise ValueError(f"{base.label} is semilocal, and this network is local; use ueg_jax.neural")
    weights, biases = initial_layers(key, 2, width, depth)
    if len(window) != 2 or not 0 < window[0] < window[1] < math.inf:
        raise ValueError(f"window must be (low, high) with 0 < low < high, not {window}")
    model = Neural(base, weights, biases, (float(window[0]), float(window[1])))
    return model.named(f"neural_{base.label}", parent=base.label)
