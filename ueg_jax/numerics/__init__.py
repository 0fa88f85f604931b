"""Elementary functions, quadrature and the dilogarithm. No physics."""

from ueg_jax.numerics.dilogarithm import dilog
from ueg_jax.numerics.safe import arcsin, log1p_reciprocal, power, reciprocal
from ueg_jax.numerics.series import polynomial
from ueg_jax.numerics.special import erfcx, scaled_e1

__all__ = ["arcsin", "dilog", "erfcx", "log1p_reciprocal", "polynomial", "power", "reciprocal", "scaled_e1"]
