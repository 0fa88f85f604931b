"""Neural corrections to a semilocal functional, gated so that no weights can break its exact conditions.

Exchange and correlation each get a network N with values in (−1, 1), and a gate that vanishes to second order in the
uniform gas. So the energy, the potentials and the gradient expansion there are the parent's.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals import network as local
from ueg_jax.functionals.base import Functional, as_functional, as_gas, energy, highest_rung, is_semilocal, on_gas
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.functionals.parts import Scaled, parts
from ueg_jax.functionals.semilocal import Composite, Semilocal, SemilocalExchange, terms_of
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.model import Kind, Model, Rung, as_parameters
from ueg_jax.numerics import reciprocal

LIEB_OXFORD = 1.804
"""The largest F_x that the Lieb-Oxford bound allows."""

_GAIN = 0.25  # weights of order 1 then make corrections of some per cent
_REACH = 0.9  # the largest share of correlation that is added or taken away
_AT_WEAK_OVERLAP = 0.08  # of the gate as α → ∞, where r2SCAN's F_xc comes closest to the Lieb-Oxford bound


class Layers(Model):
    """A tanh network from a few features in [−1, 1] to one number in (−1, 1)."""

    weights: tuple[Array, ...] = eqx.field(converter=as_parameters)
    biases: tuple[Array, ...] = eqx.field(converter=as_parameters)

    def __call__(self, features: list[Array]) -> Array:
        return jnp.tanh(_GAIN * local.forward(self.weights, self.biases, features))


def _inhomogeneity(reduced: Reduced, rung: Rung) -> tuple[list[Array], Array]:
    """The features of p and, for a meta-GGA, of τ; and the gate, in [0, 1]."""
    flatness = reciprocal(1 + reduced.p)
    gate = (1 - flatness**4) ** 2
    if rung == "gga":
        return [1 - 2 * flatness], gate
    # β of Furness and Sun, Phys. Rev. B 99, 041119 (2019): 0 for one orbital, ½ in the gas, and quiet in tails.
    beta = reduced.alpha * reciprocal(1 + reduced.tau)
    overlap = 2 * beta - 1
    gate += (1 - gate) * overlap**2
    return [1 - 2 * flatness, overlap], gate * (1 - (1 - _AT_WEAK_OVERLAP) * beta)


def _enhancement(model: Functional, reduced: Reduced) -> Array | float:
    """F_x of any exchange that is known to keep the scaling relations."""
    factors: list[Array | float] = []
    for term in terms_of(model):
        if isinstance(term, SemilocalExchange):
            factors.append(term.enhancement(reduced))
        elif isinstance(term, Scaled):
            factors.append(term.factor * _enhancement(term.form, reduced))
        elif type(term) is Slater:
            factors.append(1.0)
        else:
            raise ValueError(
                f"a network needs the enhancement factor of {term.label} to keep exchange's scaling and bound; "
                "write it as a subclass of ueg_jax.SemilocalExchange"
            )
    return sum(factors[1:], factors[0])


class NeuralExchange(SemilocalExchange):
    """F_x = F [1 + gate · N · (1 − r)/(1 + r²)], with F the base's and r = F/1.804.

    The correction shrinks with the room that F leaves, so 0 ≤ F ≤ 1.804 gives 0 ≤ F_x ≤ 1.804.
    """

    base: Functional
    layers: Layers

    def enhancement(self, reduced: Reduced) -> Array:
        features, gate = _inhomogeneity(reduced, self.rung)
        factor = _enhancement(self.base, reduced)
        used = factor * (1 / LIEB_OXFORD)
        return factor * (1 + gate * self.layers(features) * (1 - used) * reciprocal(1 + used**2))

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        return self.base.formula(rs, spin)


class NeuralCorrelation(Semilocal):
    """e_c = e [1 + gate · W(rs) · N], with e the base's. It keeps the sign of e, and its zeros.

    W is 0.9 at high density. It falls as 1/rs at low density, where the Lieb-Oxford bound leaves no room.
    """

    base: Functional
    layers: Layers

    @property
    def kind(self) -> Kind:
        return "correlation"

    @property
    def spin_resolved(self) -> bool:
        return any(is_semilocal(term) and getattr(term, "spin_resolved", True) for term in terms_of(self.base))

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        parent = energy(self.base, rs, spin, reduced)
        if reduced is None:
            return parent
        features, gate = _inhomogeneity(reduced, self.rung)
        dilution = 1 - reciprocal(1 + rs)
        features += [2 * dilution - 1, 2 * spin.zeta**2 - 1]
        return parent * (1 + gate * (_REACH * (1 - dilution**8)) * self.layers(features))


class SemilocalNeural(Composite):
    """`base` with a network on its exchange and one on its correlation; None for a part that it does not hold.

    The base's parameters are leaves like any other; `trainable()` marks the networks' own.
    """

    base: Functional
    exchange: Layers | None
    correlation: Layers | None

    @property
    def kind(self) -> Kind:
        return self.base.kind

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(key for key in self.parameters() if not key.startswith("base."))

    def trainable(self) -> Self:
        """This pytree with True for each array of the networks and False for the base's, for `equinox.partition`."""
        return local.marked(self)

    @property
    def terms(self) -> tuple[Functional, ...]:
        exchange, correlation = parts(self.base)
        if (exchange is None, correlation is None) != (self.exchange is None, self.correlation is None):
            raise ValueError(f"the networks of {self.label} do not match the parts of its base, {self.base.label}")
        terms: list[Functional] = []
        if exchange is not None and self.exchange is not None:
            terms.append(NeuralExchange(exchange, self.exchange, name=f"{self.label}_x"))
        if correlation is not None and self.correlation is not None:
            terms.append(NeuralCorrelation(correlation, self.correlation, name=f"{self.label}_c"))
        return tuple(terms)

    def with_gas(self, gas: Model) -> Self:
        """The same networks on the base with another gas."""
        new = as_gas(gas)
        return self if self.kind == "exchange" else self._on_gas(new, base=on_gas(self.base, new))


def holds_network(model: Model) -> bool:
    """Whether it has one of our networks, or a class of a user's with a matrix among its parameters."""
    if isinstance(model, (Layers, local.Neural)):
        return True
    parts = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Model) and node is not model)
    is_users = not type(model).__module__.startswith("ueg_jax.")
    return any(holds_network(x) if isinstance(x, Model) else is_users and jnp.ndim(x) > 1 for x in parts)


def _semilocal_neural(base: Functional, key: Array, width: int, depth: int) -> SemilocalNeural:
    def layers(part: Functional | None, key: Array, more_features: int) -> Layers | None:
        if part is None:
            return None
        features = more_features + (2 if highest_rung([part]) == "mgga" else 1)
        return Layers(*local.initial_layers(key, features, width, depth))

    exchange, correlation = parts(base)
    exchange_key, correlation_key = jax.random.split(key)
    model = SemilocalNeural(base, layers(exchange, exchange_key, 0), layers(correlation, correlation_key, 2))
    model.check_computable()
    return model.named(f"neural_{base.label}", parent=base.label)


def neural(
    base: Model, *, key: Array, width: int = 8, depth: int = 2, window: tuple[float, float] | None = None
) -> local.Neural | SemilocalNeural:
    """A trainable correction to `base` that starts equal to it, with `depth` hidden layers of `width` units.

    On a local base it corrects the uniform gas, mostly for window[0] < rs < window[1], by default from 0.1 to 200. On a
    semilocal base it sees the same inputs, and corrects everything but the uniform gas.

    >>> import ueg_jax as ueg
    >>> net = neural(ueg.functional("pbe"), key=jax.random.key(0))
    >>> print(f"{net(1.0):.6f}")
    -0.517939
    """
    base = as_functional(base)
    if not is_semilocal(base):
        return local.neural(base, key=key, width=width, depth=depth, window=local.WINDOW if window is None else window)
    if window is not None:
        raise ValueError(f"window is for a network on a local functional, and {base.label} is semilocal")
    return _semilocal_neural(base, key, width, depth)
