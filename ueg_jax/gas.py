"""The free gas: density, spin polarization, kinetic and exchange energy, and units. Hartree atomic units."""

import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.numerics import power, reciprocal

__all__ = ["Spin", "density", "exchange_energy", "fermi_wave_vector", "kinetic_energy", "seitz_radius"]

Value = TypeVar("Value", Array, float, np.ndarray)

ALPHA = (4 / (9 * math.pi)) ** (1 / 3)
RYDBERG = 0.5
ELECTRON_VOLT = 1 / 27.211386245981
KELVIN = 8.617333262145e-5 * ELECTRON_VOLT
"""Boltzmann's constant: a kelvin in hartree."""
UNITS = {"Ha": 1.0, "mHa": 1e-3, "Ry": RYDBERG, "mRy": RYDBERG / 1e3, "eV": ELECTRON_VOLT, "meV": ELECTRON_VOLT / 1e3}


class Spin(NamedTuple):
    """The spin polarization ζ with 1 + ζ and 1 − ζ, which near |ζ| = 1 keep digits that ζ has lost.

    >>> spin = Spin.of(0.5)
    >>> print(spin.plus, spin.minus)
    1.5 0.5
    """

    zeta: Array
    plus: Array
    minus: Array

    @classmethod
    def of(cls, zeta: Array) -> "Spin":
        """Build a `Spin` from ζ alone."""
        return cls(zeta, 1 + zeta, 1 - zeta)

    @classmethod
    def constant(cls, zeta: float, like: Array) -> "Spin":
        """One fixed polarization, in the floating type of `like`."""
        return cls(*(jnp.asarray(x, like.dtype) for x in (zeta, 1 + zeta, 1 - zeta)))

    def scaling(self, thirds: int) -> Array:
        """[(1 + ζ)^(thirds/3) + (1 − ζ)^(thirds/3)]/2: 4 scales exchange and 5 the kinetic energy."""
        return 0.5 * (power(self.plus, thirds, 3) + power(self.minus, thirds, 3))

    def wave_vectors(self) -> tuple[Array, Array]:
        """The Fermi wave vectors of the majority and the minority spin, in units of the unpolarized gas's."""
        up, down = power(self.plus, 1, 3), power(self.minus, 1, 3)
        return jnp.where(self.zeta < 0, down, up), jnp.where(self.zeta < 0, up, down)

    def interpolation(self) -> Array:
        """f(ζ) of von Barth and Hedin: exchange's ζ dependence, running from 0 to 1."""
        return (self.scaling(4) - 1) * (1 / (2 ** (1 / 3) - 1))


def seitz_radius(n: Value) -> Value:
    """rs = (3/4πn)^(1/3) of the density n.

    >>> import jax.numpy as jnp
    >>> print(f"{seitz_radius(jnp.array(1.0)):.5f}")
    0.62035
    """
    return (3 / (4 * math.pi)) ** (1 / 3) * n ** (-1 / 3)


def density(rs: Value) -> Value:
    """n = 3/(4π rs³).

    >>> print(f"{density(1.0):.5f}")
    0.23873
    """
    return 3 / (4 * math.pi * rs**3)


def fermi_wave_vector(rs: Value) -> Value:
    """kF = (9π/4)^(1/3)/rs of the unpolarized gas.

    >>> print(f"{fermi_wave_vector(1.0):.5f}")
    1.91916
    """
    return 1 / (ALPHA * rs)


def fermi_temperature(rs: Value) -> Value:
    """T_F = kF²/2 of the unpolarized gas, in hartree.

    >>> print(f"{fermi_temperature(1.0):.4f}")
    1.8416
    """
    return 0.5 * fermi_wave_vector(rs) ** 2


def reduced_temperature(rs: Value, temperature: Value | float) -> Value:
    """θ = T/T_F, for a temperature in hartree."""
    return 2 * ALPHA**2 * temperature * rs**2


def kinetic_coefficient(spin: Spin) -> Array:
    """cs(ζ), the free kinetic energy per electron at rs = 1."""
    return 3 / (10 * ALPHA**2) * spin.scaling(5)


def exchange_coefficient(spin: Spin) -> Array:
    """cx(ζ), the exchange energy per electron at rs = 1."""
    return -3 / (4 * math.pi * ALPHA) * spin.scaling(4)


def kinetic_energy(rs: Array, spin: Spin) -> Array:
    """The free kinetic energy per electron, 0.3 kF² [(1+ζ)^(5/3) + (1−ζ)^(5/3)]/2.

    >>> import jax.numpy as jnp
    >>> from ueg_jax import Spin
    >>> print(f"{kinetic_energy(jnp.array(1.0), Spin.of(0.0)):.5f}")
    1.10495
    """
    return kinetic_coefficient(spin) * reciprocal(rs) ** 2


def exchange_energy(rs: Array, spin: Spin) -> Array:
    """The exchange energy per electron, −(3 kF/4π) [(1+ζ)^(4/3) + (1−ζ)^(4/3)]/2.

    >>> import jax.numpy as jnp
    >>> from ueg_jax import Spin
    >>> print(f"{exchange_energy(jnp.array(1.0), Spin.of(0.0)):.5f}")
    -0.45817
    """
    return exchange_coefficient(spin) * reciprocal(rs)
