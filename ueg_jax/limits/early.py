"""The theories of 1934 to 1961, for the unpolarized gas. Constants are as printed, in Ry; results are in hartree."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.gas import RYDBERG
from ueg_jax.numerics.precision import floats
from ueg_jax.numerics.roots import first_root, slope

__all__ = [
    "bohm_pines",
    "bohm_pines_cutoff",
    "carr_energy",
    "cell_oscillator",
    "cell_self_potential",
    "gell_mann_brueckner",
    "hartree_fock",
    "nozieres_pines",
    "screened_exchange",
    "virial",
    "wigner",
]


def _of_rs(formula: Callable[..., Array]) -> Callable[..., Array]:
    """A formula in Ry as a function in hartree that takes any array-like rs, and gives NaN for rs ≤ 0."""

    @functools.wraps(formula)
    def in_hartree(rs: ArrayLike, *arguments: Any, **options: Any) -> Array:
        x = jnp.asarray(*floats(rs))
        return jnp.where(x > 0, RYDBERG * formula(x, *arguments, **options), jnp.nan)

    return in_hartree


@_of_rs
def hartree_fock(rs: Array) -> Array:
    """2.21/rs² − 0.916/rs Ry: kinetic plus exchange energy, with the rounded constants that these theories use.

    >>> print(f"{hartree_fock(1.0):.3f}")
    0.647
    """
    return 2.21 / rs**2 - 0.916 / rs


@_of_rs
def wigner(rs: Array) -> Array:
    """−0.88/(rs + 7.8) Ry: Wigner's interpolation for the correlation energy.

    >>> print(f"{wigner(1.0):.3f}")
    -0.050
    """
    return -0.88 / (rs + 7.8)


@_of_rs
def cell_oscillator(rs: Array) -> Array:
    """−3/rs + 3/rs^(3/2) Ry: an electron that oscillates at the centre of its own sphere of background.

    >>> print(f"{cell_oscillator(4.0):.4f}")
    -0.1875
    """
    return -3 / rs + 3 / rs**1.5


@_of_rs
def cell_self_potential(rs: Array) -> Array:
    """1.2/rs Ry: the electrostatic energy of one electron spread evenly over its cell.

    >>> print(f"{cell_self_potential(4.0):.2f}")
    0.15
    """
    return 1.2 / rs


@_of_rs
def nozieres_pines(rs: Array) -> Array:
    """−0.115 + 0.031 ln rs Ry: Nozières and Pines's correlation energy for metallic densities.

    >>> print(f"{nozieres_pines(1.0):.4f}")
    -0.0575
    """
    return -0.115 + 0.031 * jnp.log(rs)


@_of_rs
def gell_mann_brueckner(rs: Array, next_order: bool = False) -> Array:
    """0.0622 ln rs − 0.096 Ry: the correlation energy at high density.

    `next_order` adds DuBois's rs ln rs term and Carr's estimated rs term.

    >>> print(f"{gell_mann_brueckner(1.0):.3f}")
    -0.048
    """
    return 0.0622 * jnp.log(rs) - 0.096 + float(next_order) * rs * (0.0049 * jnp.log(rs) - 0.02)


@_of_rs
def carr_energy(rs: Array, exchange: bool = True, next_term: bool = False) -> Array:
    """The crystal's total energy after Carr, Coldwell-Horsfall and Fein (Eq. 9).

    `exchange` includes the exponential terms of Eq. 8, and `next_term` their estimate of the rs^(-5/2) term.

    >>> print(f"{2 * carr_energy(100.0):.5f} Ry")
    -0.01534 Ry
    """
    root = jnp.sqrt(rs)
    overlap = (21 / rs - 4.8 / rs**0.75 - 1.16 / rs**1.25) * jnp.exp(-2.06 * root)
    overlap -= (2.06 / rs**1.25 - 0.66 / rs**1.75) * jnp.exp(-1.55 * root)
    return -1.792 / rs + 2.65 / rs**1.5 - 0.73 / rs**2 + float(exchange) * overlap - float(next_term) * 0.8 / rs**2.5


@_of_rs
def screened_exchange(rs: Array, beta: Array | float) -> Array:
    """The exchange energy of the interaction without its wave vectors below β kF; none is left from β = 2 on.

    >>> print(f"{screened_exchange(1.0, 0.0):.3f}")
    -0.458
    """
    b = jnp.minimum(beta, 2.0)
    return -0.916 / rs * (1 - 4 / 3 * b + b**2 / 2 - b**4 / 48)


def _long_range(rs: Array, beta: Array, quartic: bool) -> Array:
    """The plasmons' zero-point energy less the exchange that they replace, in Ry."""
    return -0.916 / rs * (beta**2 / 2 - float(quartic) * beta**4 / 48) + math.sqrt(3) / 2 * beta**3 / rs**1.5


@functools.partial(jax.jit, static_argnums=1)
def _cutoff(rs: Array, quartic: bool) -> Array:
    def minimum(rs: Array) -> Array:
        scale, one = jnp.sqrt(rs), jnp.ones_like(rs)
        return scale * first_root(slope(lambda x: _long_range(rs, scale * x, quartic)), one / 1000, one, samples=8).x

    return jnp.vectorize(minimum)(rs)


def bohm_pines_cutoff(rs: ArrayLike, quartic: bool = False) -> Array:
    """The β = kc/kF that minimizes the long-range energy. Without its `quartic` term, that is 0.353 √rs.

    >>> print(f"{bohm_pines_cutoff(1.0):.3f}")
    0.353
    """
    return _cutoff(*floats(rs), quartic)


@_of_rs
def bohm_pines(rs: Array, beta: Array | float | None = None) -> Array:
    """Bohm and Pines's correlation energy, by default at `bohm_pines_cutoff`.

    >>> print(f"{2 * bohm_pines(4.0):.3f} Ry")
    -0.068 Ry
    """
    b = bohm_pines_cutoff(rs) if beta is None else jnp.asarray(beta, rs.dtype)
    return _long_range(rs, b, True) - 0.0254 + 0.0626 * jnp.log(b) - 0.00637 * b**2


class Virial(NamedTuple):
    kinetic: Array
    potential: Array


def virial(energy: Callable[[Array], Array], rs: ArrayLike) -> Virial:
    """T = −∂(rs E)/∂rs and V = E − T, for a total or a correlation energy given as a function of rs.

    >>> from ueg_jax.limits.early import hartree_fock
    >>> print(f"{virial(hartree_fock, 1.0).kinetic:.3f}")
    1.105
    """
    x = jnp.asarray(*floats(rs))
    kinetic = -slope(lambda x: x * energy(x))(x)
    return Virial(kinetic, energy(x) - kinetic)
