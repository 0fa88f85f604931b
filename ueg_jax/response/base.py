"""The base class of local field factors, and the limits that a gas gives them."""

import abc
import functools
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.functionals.base import Functional, as_gas, check_gas, formula, with_gas
from ueg_jax.gas import ALPHA, Spin, fermi_wave_vector
from ueg_jax.model import Model, on_domain
from ueg_jax.numerics import polynomial
from ueg_jax.numerics.precision import floats
from ueg_jax.numerics.roots import slope
from ueg_jax.trees.pointwise import adapt_formula

Channel = Literal["density", "spin"]
CHANNELS: tuple[Channel, ...] = ("density", "spin")

# B+ as a fraction in √rs: Moroni, Ceperley and Senatore, Phys. Rev. Lett. 75, 689 (1995)
_PLATEAU = ((1.0, 2.15, 0.0, 0.435), (3.0, 1.57, 0.0, 0.409))


class Limits(NamedTuple):
    """G tends to a x² at small x = k/kF, and to c x² + b at large x."""

    a: Array
    b: Array
    c: Array


def _on_top(rs: Array) -> Array:
    """The g(0) that Kaplan and Kukkonen use."""
    return 0.5 * (1 + 0.386 * rs) / (1 + 0.525 * rs * (1 + 0.193 * rs)) ** 2


class LocalField(Model):
    """Static local field factors at ζ = 0, on a gas. A subclass declares its parameters and writes `formula`.

    >>> import ueg_jax as ueg
    >>> field = ueg.local_field("kaplan_kukkonen")
    >>> isinstance(field, LocalField), field.gas.name
    (True, 'pw92')
    """

    gas: Functional = eqx.field(converter=as_gas)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt_formula(cls)

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The channels that the form has: G+ for "density", and G− for "spin"."""
        return CHANNELS

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(key for key in self.parameters() if not key.startswith("gas."))

    @abc.abstractmethod
    def formula(self, x: Array, rs: Array, channel: Channel) -> Array:
        """G/x² at x = k/kF, point by point. It is finite at x = 0."""

    def limits(self, rs: Array, channel: Channel) -> Limits:
        """The coefficients of G's limits. a and c are exact for the gas; b is a published fit for every gas."""

        def energy(rs: Array) -> Array:
            return formula(self.gas, rs, Spin.constant(0.0, rs))

        scale, root, first = math.pi * ALPHA * rs, jnp.sqrt(rs), slope(energy)(rs)  # the scale is π/kF
        plateau = polynomial(root, _PLATEAU[0]) / polynomial(root, _PLATEAU[1])
        c = -scale / 2 * (energy(rs) + rs * first)
        if channel == "density":
            return Limits(0.25 - scale / 12 * rs * (rs * slope(slope(energy))(rs) - 2 * first), plateau, c)
        stiffness = slope(slope(lambda zeta: formula(self.gas, rs, Spin.of(zeta))))(jnp.zeros((), rs.dtype))
        return Limits(0.25 - 0.75 * scale * stiffness, plateau + 2 * _on_top(rs) - 1, c)

    def __call__(self, k: ArrayLike, rs: ArrayLike, channel: Channel = "spin") -> Array:
        """G(k), with k in 1/bohr."""
        return self._observe(_factor, k, rs, channel)

    with_gas = with_gas

    def _of_the_energy(self) -> Model:
        return self.gas

    def check_computable(self) -> None:
        check_gas(self.gas)
        for channel in self.channels:
            jax.eval_shape(functools.partial(LocalField.__call__, channel=channel), self, jnp.ones(()), jnp.ones(()))

    def _observe(self, observable: Any, k: ArrayLike, rs: ArrayLike, channel: Channel) -> Array:
        """observable(G/x², x, kF). NaN unless k ≥ 0 and rs > 0."""
        if channel not in CHANNELS:
            raise ValueError(f"channel must be 'spin' or 'density', not {channel!r}")
        if channel not in self.channels:
            raise ValueError(f"{self.label} has no local field factor for {channel}, only for {self.channels[0]}")
        return on_domain(_Observed(observable, channel), self, *floats(rs, 0.0, k))


class _Observed(NamedTuple):
    """A formula for `on_domain`. Equal ones share their compiled code."""

    observable: Any
    channel: Channel

    def __call__(self, model: LocalField, k: Array, rs: Array, spin: Spin) -> Array:
        kf = fermi_wave_vector(rs)
        return self.observable(model.formula(k / kf, rs, self.channel), k / kf, kf)


def _factor(ratio: Array, x: Array, kf: Array) -> Array:
    return ratio * x * x
