"""Functionals of the density, its gradient and its kinetic energy, each built on a uniform gas."""

from ueg_jax.functionals.base import Scaled, energy
from ueg_jax.functionals.dispersion import D3BJ, VV10
from ueg_jax.functionals.gga.pbe import PBE
from ueg_jax.functionals.hybrid import Hybrid, exact_share
from ueg_jax.functionals.mgga.r2scan import R2SCAN
from ueg_jax.functionals.mixtures import RangeSeparated
from ueg_jax.functionals.parts import enhancement_factor, parts
from ueg_jax.functionals.semilocal import Semilocal, SemilocalExchange
from ueg_jax.functionals.variables import Reduced

__all__ = [
    "D3BJ",
    "PBE",
    "R2SCAN",
    "VV10",
    "Hybrid",
    "RangeSeparated",
    "Reduced",
    "Scaled",
    "Semilocal",
    "SemilocalExchange",
    "energy",
    "enhancement_factor",
    "exact_share",
    "parts",
]
