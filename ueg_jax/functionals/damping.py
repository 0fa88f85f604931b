"""How PBE and r2SCAN turn the gas's correlation off as the gradient grows.

Both papers write e_c + G ln[1 + w (1 − g)], with w = exp(−e_c/G) − 1 and a g that falls from 1 to 0. That cancels in
density tails. The same function as −G ln[1 + w g/(1 + w (1 − g))] keeps its digits at both ends.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ueg_jax.functionals.variables import faint
from ueg_jax.gas import Spin
from ueg_jax.numerics import power, reciprocal
from ueg_jax.numerics.safe import at_least, at_most

GAMMA = (1 - math.log(2)) / math.pi**2
BETA = 0.06672455060314922
"""The second-order gradient coefficient at high density, of Ma and Brueckner."""


class Gas(NamedTuple):
    """The gas's correlation energy as e_c = −G [ln(1 + w) + rest].

    `rest` is 0 unless e_c is positive, which leaves no w, or so far below zero that w would overflow.
    """

    scale: Array  # G = γ φ³
    inverse_scale: Array
    w: Array
    rest: Array

    @classmethod
    def of(cls, energy: Array, spin: Spin, gamma: Array | float = GAMMA) -> "Gas":
        phi = spin.scaling(2)
        inverse_scale = reciprocal(phi) ** 3 * (1 / gamma)
        depth = -energy * inverse_scale
        usable = at_most(at_least(depth, faint(depth)), math.log(jnp.finfo(depth.dtype).max) / 3)
        rest = jnp.where(depth == usable, 0, depth - usable)  # or its two derivatives would swallow a tail's digits
        return cls(gamma * phi**3, inverse_scale, jnp.expm1(usable), rest)

    def energy(self, damped: Array) -> Array:
        """The correlation energy, from the result of `rational` or `quartic`."""
        return -self.scale * (damped + self.rest)


def rational(w: Array, wy: Array) -> Array:
    """ln[1 + w g/(1 + w (1 − g))] for g = 1/(1 + y + y²), given w and w y. It never forms y², which can overflow."""
    inverse = reciprocal(w + wy)
    near, far = w * inverse, wy * inverse  # 1/(1 + y) and y/(1 + y)
    return jnp.log1p(w * near**2 * reciprocal(near**2 + (1 + w) * far))


def as_in_pbe(uniform: Array, spin: Spin, t2: Array, beta: Array, gamma: Array | float = GAMMA) -> Array:
    """e_c + H, by Eqs. 7 and 8 of Perdew, Burke and Ernzerhof."""
    gas = Gas.of(uniform, spin, gamma)
    return gas.energy(rational(gas.w, beta * (1 / gamma) * t2))


def quartic(w: Array, z: Array) -> Array:
    """ln[1 + w g/(1 + w (1 − g))] for g = (1 + z)^(−1/4), with 1 − g = z g⁴/[(1 + g)(1 + g²)]."""
    g = power(1 + z, -1, 4)
    factors = (1 + g) * (1 + g**2)
    return jnp.log1p(w * g * factors * reciprocal(factors + w * (z * g**4)))
