"""The classical one-component plasma, which the gas becomes as θ → ∞ at a fixed coupling Γ = 1/(rs T)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.numerics.precision import floats

REFERENCE = "A. Y. Potekhin and G. Chabrier, Phys. Rev. E 62, 8554 (2000)"

_A1, _A2 = -0.907347, 0.62849
_A3 = -math.sqrt(3) / 2 - _A1 / math.sqrt(_A2)  # for the Debye-Hückel limit


def classical_plasma(gamma: ArrayLike) -> Array:
    """The interaction energy per particle over T, by Potekhin and Chabrier, Phys. Rev. E 62, 8554 (2000).

    >>> print(f"{classical_plasma(10.0):.5f}")
    -7.99808
    """
    (g,) = map(jnp.asarray, floats(gamma))
    return g**1.5 * (_A1 / jnp.sqrt(_A2 + g) + _A3 / (1 + g)) + g**2 * (0.0045 / (170 + g) - 8.4e-5 / (0.0037 + g**2))
