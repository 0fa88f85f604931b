"""Exchange and correlation holes, and the pair correlations that follow from them."""

from ueg_jax.catalogue import hole_names
from ueg_jax.holes.base import Hole
from ueg_jax.holes.exchange import Exchange, PadeExchange
from ueg_jax.holes.pade import Pade
from ueg_jax.holes.rpa import RPA
from ueg_jax.holes.structure import accurate_on_top, on_top, pair_distribution, structure_factor

__all__ = [
    "RPA",
    "Exchange",
    "Hole",
    "Pade",
    "PadeExchange",
    "accurate_on_top",
    "hole_names",
    "on_top",
    "pair_distribution",
    "structure_factor",
]
