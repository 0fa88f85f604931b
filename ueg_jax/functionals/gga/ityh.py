"""The short-range part of any exchange: Iikura, Tsuneda, Yanai and Hirao, J. Chem. Phys. 115, 3540 (2001)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.gga.b88 import BECKE
from ueg_jax.functionals.gga.pbe import PBEExchange
from ueg_jax.functionals.local.short_range import attenuation, screening
from ueg_jax.functionals.semilocal import DensityExchange, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.model import parameter


class ITYH(DensityExchange):
    """F_x = F · attenuation(ν √F), with F that of `form`: the gas's hole, shrunk to give that energy."""

    form: SemilocalExchange
    omega: Any = parameter()

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        whole = self.form.enhancement_at(rs, reduced)
        return whole * attenuation(screening(self.omega, rs) * jnp.sqrt(whole))


_PAPER = "Iikura, Tsuneda, Yanai and Hirao, J. Chem. Phys. 115, 3540 (2001)"
_OF_PBE = {"_kappa": "form.kappa", "_mu": "form.mu", "_omega": "omega"}
ENTRIES = [
    Entry(ITYH(BECKE, 0.2).named("ityh", reference=_PAPER), Libxc("gga_x_ityh", 529, {"_omega": "omega"})),
    Entry(ITYH(PBEExchange(), 0.33).named("ityh_pbe", reference=_PAPER), Libxc("gga_x_ityh_pbe", 623, _OF_PBE)),
]
