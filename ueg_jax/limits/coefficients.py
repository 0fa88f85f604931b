"""The high-density coefficients as functions of ζ: e_c → a0 ln rs + b0 + a1 rs ln rs + ..."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax._names import unknown
from ueg_jax.gas import Spin
from ueg_jax.limits import high_density
from ueg_jax.numerics.precision import floats

Part = Literal["total", "rpa", "exchange"]


class SpinPairs(NamedTuple):
    up_up: Array
    up_down: Array
    down_down: Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def _of_zeta(parts: Callable[[Spin], tuple[Any, Any]], part: str, zeta: Array) -> Any:
    """The requested `part` of a coefficient, from its RPA and exchange parts; NaN for |ζ| > 1."""
    rpa, exchange = parts(Spin.of(zeta))
    choices = {"total": jax.tree.map(jnp.add, rpa, exchange), "rpa": rpa, "exchange": exchange}
    if part not in choices:
        raise ValueError(unknown("part", part, choices))
    return jax.tree.map(lambda x: jnp.where(jnp.abs(zeta) <= 1, x, jnp.nan), choices[part])


def _a0(spin: Spin) -> tuple[Array, Array]:
    return high_density.a0(spin), jnp.zeros_like(spin.zeta)


def _b0(spin: Spin) -> tuple[Array, Array]:
    return high_density.b0_rpa(spin), jnp.full_like(spin.zeta, high_density.B0_EXCHANGE)


def _a1(spin: Spin) -> tuple[Array, Array]:
    return high_density.a1_rpa(spin), high_density.a1_exchange(spin)


def _pairs(spin: Spin) -> tuple[SpinPairs, SpinPairs]:
    parts = zip(high_density.a1_same_spin(spin.plus), _a1(spin), high_density.a1_same_spin(spin.minus), strict=True)
    rpa, exchange = (SpinPairs(up, whole - up - down, down) for up, whole, down in parts)
    return rpa, exchange


def a0(zeta: ArrayLike = 0.0) -> Array:
    """The coefficient of ln rs, in closed form. It is all RPA.

    Wang and Perdew, Phys. Rev. B 43, 8911 (1991).

    >>> print(f"{a0(0.0):.7f} {a0(1.0):.7f}")
    0.0310907 0.0155453
    """
    return _of_zeta(_a0, "total", *floats(zeta))


def b0(zeta: ArrayLike = 0.0, part: Part = "total") -> Array:
    """The constant term, or its "rpa" or second-order "exchange" part.

    >>> print(f"{b0(0.0):.7f} {b0(0.0, 'rpa'):.7f}")
    -0.0469203 -0.0710995
    """
    return _of_zeta(_b0, part, *floats(zeta))


def a1(zeta: ArrayLike = 0.0, part: Part = "total") -> Array:
    """The coefficient of rs ln rs, or its "rpa" or "exchange" part, in closed form.

    Loos and Gill, Phys. Rev. B 84, 033103 (2011).

    >>> print(f"{a1(0.0):.8f} {a1(1.0):.8f}")
    0.00922921 0.00479225
    """
    return _of_zeta(_a1, part, *floats(zeta))


def a1_pairs(zeta: ArrayLike = 0.0, part: Part = "total") -> SpinPairs:
    """a1, or a part of it, split among ↑↑, ↑↓ and ↓↓ pairs of electrons.

    >>> up, between, down = a1_pairs(0.0)
    >>> print(f"{up + between + down:.6f}")
    0.009229
    """
    return _of_zeta(_pairs, part, *floats(zeta))
