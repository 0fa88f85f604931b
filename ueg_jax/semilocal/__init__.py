"""Functionals of the density, its gradient and its kinetic energy, each standing on a uniform gas."""

from ueg_jax.functionals.base import energy
from ueg_jax.functionals.gga.pbe import PBE
from ueg_jax.functionals.mgga.r2scan import R2SCAN
from ueg_jax.functionals.parts import Scaled, enhancement_factor, parts
from ueg_jax.functionals.semilocal import Semilocal, SemilocalExchange
from ueg_jax.functionals.variables import Reduced

__all__ = [
    "PBE",
    "R2SCAN",
    "Reduced",
    "Scaled",
    "Semilocal",
    "SemilocalExchange",
    "energy",
    "enhancement_factor",
    "parts",
]
