"""The two standard ways from ζ = 0 and ζ = 1 to the polarizations between."""

from jax import Array

from ueg_jax.gas import Spin

Value = Array | float

F_CURVATURE = 4 / (9 * (2 ** (1 / 3) - 1))
"""f''(0)."""


def like_exchange(spin: Spin, para: Array, ferro: Array) -> Array:
    """Interpolate between ζ = 0 and 1 with the ζ dependence of exchange (von Barth and Hedin)."""
    return para + (ferro - para) * spin.interpolation()


def with_stiffness(spin: Spin, para: Value, ferro: Value, stiffness: Value, *, curvature: float = F_CURVATURE) -> Array:
    """Interpolate between ζ = 0 and 1 with a given second derivative at 0 (Perdew and Wang's Eq. 8, after VWN)."""
    f = spin.interpolation()
    quartic = f * spin.zeta**4
    return para + stiffness * ((f - quartic) * (1 / curvature)) + (ferro - para) * quartic
