"""Energies of one spin channel on its own, from which exchange and same-spin correlation are built."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.functionals.base import Functional, as_gas, formula
from ueg_jax.gas import Spin
from ueg_jax.numerics import power


def exchange_of_channels(factor: Callable[[Array, Any], Array], rs: Array, spin: Spin, up: Any, down: Any) -> Array:
    """Exchange by E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2, with F_x = factor(rs, reduced) of an unpolarized density."""

    def channel(share: Array, reduced: Any) -> Array:
        return power(share, 4, 3) * factor(channel_radius(rs, share)[0], reduced)

    unit = gas.exchange_energy(rs, Spin.constant(0.0, rs))
    return unit * (0.5 * (channel(spin.plus, up) + channel(spin.minus, down)))


def channel_radius(rs: Array, share: Array) -> tuple[Array, Array]:
    """rs of `share` times the density, and whether that density is nonzero. If not, the radius is a placeholder."""
    stretch = power(share, -1, 3)
    return rs * jnp.where(stretch > 0, stretch, 1.0), stretch > 0


class Alone(NamedTuple):
    """One spin as a fully polarized gas of its own."""

    share: Array  # of all the electrons
    rs: Array
    spin: Spin
    energy: Array  # its correlation energy, per electron of its own

    @classmethod
    def both(cls, of: Functional, rs: Array, spin: Spin) -> tuple["Alone", "Alone"]:
        def alone(share: Array) -> Alone:
            radius, is_occupied = channel_radius(2 ** (1 / 3) * rs, share)
            polarized = Spin.constant(1.0, rs)
            return cls(
                jnp.where(is_occupied, 0.5 * share, 0.0), radius, polarized, formula(as_gas(of), radius, polarized)
            )

        return alone(spin.plus), alone(spin.minus)


def by_pairs(of: Functional, rs: Array, spin: Spin) -> tuple[Array, Array, Array]:
    """A gas's correlation energy per electron as its ↑↑, ↓↓ and ↑↓ parts.

    Stoll, Pavlidou and Preuss, Theor. Chim. Acta 49, 143 (1978).
    """
    up, down = (alone.share * alone.energy for alone in Alone.both(of, rs, spin))
    return up, down, formula(as_gas(of), rs, spin) - up - down
