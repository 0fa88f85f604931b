"""Pair correlations at the physical coupling strength. Exact exchange is added when the hole contains none."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from ueg_jax import gas
from ueg_jax.gas import Spin
from ueg_jax.holes.base import Hole
from ueg_jax.holes.contact import UNLIKE_ON_TOP
from ueg_jax.holes.exchange import Exchange
from ueg_jax.model import on_domain
from ueg_jax.numerics.precision import floats


def _one_plus(hole: Hole, term: Callable[[Hole], Array]) -> Array:
    total = 1 + term(hole.at_full_coupling())
    return total + term(Exchange()) if hole.kind == "correlation" else total


def _checked(hole: Hole) -> Hole:
    if not isinstance(hole, Hole):
        raise TypeError(f"expected a hole, such as ueg_jax.hole('constrained'), but got {type(hole).__name__}")
    return hole


def _structure_factor(hole: Hole, k: Array, rs: Array, spin: Spin) -> Array:
    return _one_plus(hole, lambda part: part.formula(k / (2 * gas.fermi_wave_vector(rs)), rs, spin))


def _pair_distribution(hole: Hole, r: Array, rs: Array, spin: Spin) -> Array:
    return _one_plus(hole, lambda part: part._depth(2 * gas.fermi_wave_vector(rs) * r, rs, spin))


def _on_top(hole: Hole, rs: Array, spin: Spin) -> Array:
    return _one_plus(hole, lambda part: part._contact(rs, spin))


def structure_factor(hole: Hole, k: ArrayLike, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """S(k) = 1 + ρ_x + ρ_c, with k in 1/bohr.

    >>> import ueg_jax as ueg
    >>> print(f"{structure_factor(ueg.hole('constrained'), 0.01, 3.0) / 0.01**2:.2f}")  # 1/2ωp at small k
    1.50
    """
    return on_domain(_structure_factor, _checked(hole), *floats(rs, zeta, k))


def pair_distribution(hole: Hole, r: ArrayLike, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """g(r) = 1 + (n_x + n_c)/n, with r in bohr. A model's g can go negative near r = 0; the true one cannot.

    >>> import ueg_jax as ueg
    >>> print(f"{pair_distribution(ueg.hole('constrained'), 0.0, 2.0):.3f}")
    0.144
    """
    return on_domain(_pair_distribution, _checked(hole), *floats(rs, zeta, r))


def on_top(hole: Hole, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """g(0). The published Padé hole gives a negative, unphysical value for rs > 1.65.

    >>> import ueg_jax as ueg
    >>> print(f"{on_top(ueg.hole('pade'), 2.0):.3f}")
    -0.082
    """
    return on_domain(_on_top, _checked(hole), *floats(rs, zeta))


def accurate_on_top(rs: ArrayLike) -> Array:
    """g(0) of the unpolarized gas, from Gori-Giorgi and Perdew, Phys. Rev. B 64, 155102 (2001).

    >>> print(f"{accurate_on_top(2.0):.3f}")
    0.144
    """
    (x,) = floats(rs)
    return 0.5 * UNLIKE_ON_TOP(x)
