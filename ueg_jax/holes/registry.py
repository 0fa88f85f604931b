"""The holes that have names. The one that stands on a gas gets it in `ueg_jax.functionals.registry`."""

from ueg_jax.holes.base import Hole
from ueg_jax.holes.exchange import Exchange, PadeExchange
from ueg_jax.holes.pade import PADE_RPA, Pade
from ueg_jax.holes.rpa import RPA

CONSTRAINED = "constrained"
HOLES: dict[str, Hole] = {
    name: hole.named(name, reference=f"Wang and Perdew, Phys. Rev. B 44, 13298 (1991), {equations}")
    for name, hole, equations in [
        ("exchange", Exchange(), "Eq. 21"),
        ("pade_exchange", PadeExchange(), "Eq. 24"),
        ("rpa", RPA(), "Eq. 13"),
        ("pade_rpa", PADE_RPA, "Eqs. 71 and 82-84"),
        ("pade", Pade(), "Eqs. 71 and 85-88"),
    ]
}


def hole_names() -> list[str]:
    """The names that `hole` knows."""
    return [*HOLES, CONSTRAINED]
