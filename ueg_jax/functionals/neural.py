"""Neural corrections to any functional, built so that no weights can break its exact conditions.

On a local base, one network corrects the uniform gas between its two limits. On a semilocal base, exchange and
correlation each get a network N with values in (−1, 1), and a gate that vanishes to second order in the uniform gas.
So the energy, the potentials and the gradient expansion there are the parent's.
"""

import itertools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.functionals.base import Functional, as_functional, energy, is_local, joined, off_grid, terms_of
from ueg_jax.functionals.local.short_range import ShortRangeSlater
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.functionals.parts import parts
from ueg_jax.functionals.semilocal import Composite, DensityExchange, Semilocal, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.functionals.whole_grid import Nonlocal
from ueg_jax.gas import Spin
from ueg_jax.ingredients import Needs
from ueg_jax.model import Kind, Model, as_parameters, is_users, submodels, within
from ueg_jax.numerics import power, reciprocal
from ueg_jax.numerics.series import total

Arrays = tuple[Array, ...]

WINDOW = (0.1, 200.0)
LIEB_OXFORD = 1.804
"""The largest F_x that the Lieb-Oxford bound allows."""

_GAIN = 0.25  # weights of order 1 then make corrections of some per cent
_GAIN_ON_THE_GAS = 0.1
_BOUND = 2.0  # on the exponent, so that no weights can overflow it
_REACH = 0.9  # the largest share of correlation that is added or taken away
_AT_WEAK_OVERLAP = 0.08  # of the gate as α → ∞, where r2SCAN's F_xc comes closest to the Lieb-Oxford bound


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


def _forward(weights: Arrays, biases: Arrays, features: list[Array]) -> Array:
    """The one output of a network with tanh between its layers."""
    h = jnp.stack(jnp.broadcast_arrays(*features), axis=-1)
    for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        h = jnp.matmul(jnp.tanh(h) if depth else h, weight, precision="highest") + jnp.array(bias, ndmin=h.ndim)
    return h[..., 0]


class Correction(Functional):
    """A `base` with networks on it. Its parameters are leaves like any other; `trainable()` marks the networks' own."""

    base: Functional

    @property
    def kind(self) -> Kind:
        return self.base.kind

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(key for key in self.parameters() if not key.startswith("base."))


class Neural(Correction):
    """e_base · exp[W(rs) N(ln rs, ζ²)], with N a tanh network and W a window that vanishes as rs^(±3/2).

    Whatever the weights, the sign, the symmetry in ζ and every coefficient of the two limits up to b1 and f2 are the
    base's.

    >>> import jax
    >>> import ueg_jax as ueg
    >>> net = ueg.neural(ueg.functional("pw92"), key=jax.random.key(0))
    >>> print(isinstance(net, Neural), f"{net(2.0):.5f}")  # it starts at its base
    True -0.04476
    """

    weights: tuple[Array, ...] = eqx.field(converter=as_parameters)
    biases: tuple[Array, ...] = eqx.field(converter=as_parameters)
    window: tuple[float, float] = eqx.field(static=True)

    ridge: ClassVar[float] = 30.0

    def formula(self, rs: Array, spin: Spin) -> Array:
        low, high = self.window
        centre, width = math.log(low * high) / 2, math.log(high / low) / 4
        output = _forward(self.weights, self.biases, [(jnp.log(rs) - centre) * (1 / width), 2 * spin.zeta**2 - 1])
        window = power(rs * reciprocal(rs + low) * high * reciprocal(rs + high), 3, 2)
        return self.base.formula(rs, spin) * jnp.exp(window * _BOUND * jnp.tanh(output * (_GAIN_ON_THE_GAS / _BOUND)))


class Layers(Model):
    """A tanh network from a few features in [−1, 1] to one number in (−1, 1)."""

    weights: tuple[Array, ...] = eqx.field(converter=as_parameters)
    biases: tuple[Array, ...] = eqx.field(converter=as_parameters)

    def __call__(self, features: list[Array]) -> Array:
        return jnp.tanh(_GAIN * _forward(self.weights, self.biases, features))


def _inhomogeneity(reduced: Reduced, needs: Needs) -> tuple[list[Array], Array]:
    """The features of p and, for a meta-GGA, of τ; and the gate, in [0, 1]."""
    flatness = reciprocal(1 + reduced.p)
    gate = (1 - flatness**4) ** 2
    if "tau" not in needs:
        return [1 - 2 * flatness], gate
    # β of Furness and Sun, Phys. Rev. B 99, 041119 (2019): 0 for one orbital, ½ in the gas, and quiet in tails.
    beta = reduced.alpha * reciprocal(1 + reduced.tau)
    overlap = 2 * beta - 1
    gate += (1 - gate) * overlap**2
    return [1 - 2 * flatness, overlap], gate * (1 - (1 - _AT_WEAK_OVERLAP) * beta)


def _enhancement(model: Functional, rs: Array, reduced: Reduced) -> Array | float:
    """F_x of any exchange that is known to keep the scaling relation of the spins."""
    for form in (term.form for term in terms_of(model)):
        if not isinstance(form, SemilocalExchange) and type(form) not in (Slater, ShortRangeSlater):
            raise ValueError(
                f"a network needs the enhancement factor of {form.label} to keep exchange's scaling and bound; "
                "write it as a subclass of ueg_jax.SemilocalExchange"
            )
    return total(term.times(term.form.enhancement_at(rs, reduced)) for term in terms_of(model))


class NeuralExchange(DensityExchange):
    """F_x = F [1 + gate · N · (1 − r)/(1 + r²)], with F the base's and r = F/1.804.

    The correction shrinks as F approaches the bound, so 0 ≤ F ≤ 1.804 gives 0 ≤ F_x ≤ 1.804.
    """

    base: Functional
    layers: Layers

    def enhancement(self, reduced: Reduced) -> Array:
        """F_x at rs = 1. The density matters only for a short-range base."""
        return self.enhancement_at(jnp.ones_like(reduced.p), reduced)

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        features, gate = _inhomogeneity(reduced, self.needs)
        factor = _enhancement(self.base, rs, reduced)
        used = factor * (1 / LIEB_OXFORD)
        return factor * (1 + gate * self.layers(features) * (1 - used) * reciprocal(1 + used**2))

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        return self.base.formula(rs, spin)


class NeuralCorrelation(Semilocal):
    """e_c = e [1 + gate · W(rs) · N], with e the base's. It keeps the sign of e, and its zeros.

    W is 0.9 at high density. It falls as 1/rs at low density, where the Lieb-Oxford bound leaves no margin.
    """

    base: Functional
    layers: Layers

    kind = "correlation"

    @property
    def spin_resolved(self) -> bool:
        return any(term.form.spin_resolved for term in terms_of(self.base))

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        parent = energy(self.base, rs, spin, reduced)
        if reduced is None:
            return parent
        features, gate = _inhomogeneity(reduced, self.needs)
        dilution = 1 - reciprocal(1 + rs)
        features += [2 * dilution - 1, 2 * spin.zeta**2 - 1]
        return parent * (1 + gate * (_REACH * (1 - dilution**8)) * self.layers(features))


def _on_grid(model: Functional) -> Functional:
    terms = [term for term in terms_of(model) if term.form.on_grid]
    if not terms:
        raise ValueError(f"{model.label} has no term on the grid for a network to correct")
    return joined(terms) if off_grid(model) else model


class SemilocalNeural(Correction, Composite):
    """A network on the exchange of `base` and one on its correlation. They vanish in the uniform gas."""

    exchange: Layers | None  # None for a part that the base does not contain
    correlation: Layers | None

    @property
    def needs(self) -> Needs:
        return self.base.needs

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        exchange, correlation = parts(_on_grid(self.base))
        if (exchange is None, correlation is None) != (self.exchange is None, self.correlation is None):
            raise ValueError(f"the networks of {self.label} do not match the parts of its base, {self.base.label}")
        terms: list[Functional] = []
        if exchange is not None and self.exchange is not None:
            terms.append(NeuralExchange(exchange, self.exchange, name=f"{self.label}_x"))
        if correlation is not None and self.correlation is not None:
            terms.append(NeuralCorrelation(correlation, self.correlation, name=f"{self.label}_c"))
        return *terms, *(joined([term]) for term in off_grid(self.base))


def networks_off_the_gas(model: Model) -> list[Any]:
    """The parts of a model, at any depth, whose networks are adjustable and vanish in the uniform gas."""
    found = []
    for part, mask in zip(within(model), within(model.trainable()), strict=True):
        if isinstance(part, (SemilocalNeural, NeuralExchange, NeuralCorrelation)):
            networks = [x for x in submodels(mask).values() if isinstance(x, Layers)]
            if any(jax.tree.leaves(networks)):
                found.append(part)
    return found


def has_network(model: Model) -> bool:
    """Whether a model contains one of our networks, or a user's class with a matrix among its own parameters.

    Those in a `Nonlocal` term do not count, since the finer grids that restrain a network would be too slow for it.
    """
    left_out = {id(part) for term in within(model) if isinstance(term, Nonlocal) for part in within(term)}
    for part in (part for part in within(model) if id(part) not in left_out):
        inner = tuple(f"{path}." for path in submodels(part))
        own = [x for key, x in part.parameters().items() if not key.startswith(inner)]
        if isinstance(part, (Layers, Neural)) or (is_users(part) and any(np.ndim(x) > 1 for x in own)):
            return True
    return False


def neural(
    base: Model, *, key: Array, width: int = 8, depth: int = 2, window: tuple[float, float] | None = None
) -> Any:
    """A trainable correction to `base` that starts equal to it, with `depth` hidden layers of `width` units.

    On a local base it corrects the uniform gas, mostly for window[0] < rs < window[1], by default from 0.1 to 200. On a
    semilocal base it sees the same inputs, and corrects everything but the uniform gas.
    Terms off the grid stay as they are.

    >>> import jax
    >>> import ueg_jax as ueg
    >>> net = neural(ueg.functional("pbe"), key=jax.random.key(0))
    >>> print(f"{net(1.0):.6f}")
    -0.517939
    """
    base = as_functional(base)

    def layers(part: Functional | None, key: Array, more_features: int) -> Layers | None:
        if part is None:
            return None
        return Layers(*initial_layers(key, more_features + 1 + ("tau" in part.needs), width, depth))

    if is_local(base) and off_grid(base):
        model = neural(_on_grid(base), key=key, width=width, depth=depth, window=window) + joined(off_grid(base))
    elif is_local(base):
        window = WINDOW if window is None else window
        if len(window) != 2 or not 0 < window[0] < window[1] < math.inf:
            raise ValueError(f"window must be (low, high) with 0 < low < high, not {window}")
        model = Neural(base, *initial_layers(key, 2, width, depth), (float(window[0]), float(window[1])))
    elif window is None:
        model = SemilocalNeural(base, *map(layers, parts(_on_grid(base)), jax.random.split(key), (0, 2)))
        model.check_computable()
    else:
        raise ValueError(f"window is for a network on a local functional, and {base.label} is semilocal")
    return model.named(f"neural_{base.label}", parent=base.label)
