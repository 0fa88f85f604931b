"""Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996). The numbers are those of Libxc."""

from jax import Array

from ueg_jax.catalogue import Libxc
from ueg_jax.functionals.base import as_gas, formula
from ueg_jax.functionals.damping import BETA, GAMMA, as_in_pbe
from ueg_jax.functionals.hybrid import hybrid_entry
from ueg_jax.functionals.semilocal import Family, OnGas, SemilocalExchange
from ueg_jax.functionals.variables import Reduced, levelled
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.model import parameter

KAPPA = 0.804
MU = 0.2195149727645171


class PBEExchange(SemilocalExchange):
    """F_x = 1 + κ − κ/(1 + μ s²/κ), Eq. 14."""

    kappa: Array = parameter(KAPPA)
    mu: Array = parameter(MU)

    adjustable = ()

    def enhancement(self, reduced: Reduced) -> Array:
        return levelled(self.mu * reduced.p, self.kappa)

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin)


class PBECorrelation(OnGas):
    """e_c + H, with the H of Eqs. 7 and 8 on the e_c of `gas`."""

    beta: Array = parameter(BETA)

    kind = "correlation"
    needs = frozenset({"sigma"})
    spin_resolved = False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        uniform = formula(as_gas(self.gas), rs, spin)
        return uniform if reduced is None else as_in_pbe(uniform, spin, reduced.t2(rs, spin), self.beta)


class PBE(Family):
    """The GGA of Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996): exchange and correlation.

    Exchange has F_x = 1 + κ − κ/(1 + μ s²/κ). Correlation adds a term in t² to that of `gas`.

    >>> print(f"{PBE()(1.0):.6f}")
    -0.517939
    """

    kappa: Array = parameter(KAPPA)
    mu: Array = parameter(MU)
    beta: Array = parameter(BETA)

    forms = (PBEExchange, PBECorrelation)


PBESOL = PBE(mu=10 / 81, beta=0.046)  # type: ignore[arg-type]

_PAPER = "Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)"
_FOR_SOLIDS = "Perdew et al., Phys. Rev. Lett. 100, 136406 (2008)"
_ZHANG = "Zhang and Yang, Phys. Rev. Lett. 80, 890 (1998)"
_ADAMO = "Adamo and Barone, J. Chem. Phys. 110, 6158 (1999)"
_DEL_CAMPO = "del Campo et al., J. Chem. Phys. 136, 104108 (2012)"

_IN_LIBXC: dict[str, str | float] = {"_beta": "beta", "_gamma": GAMMA, "_B": 1.0, "_tscale": 1.0}
_PBE = PBE().entries("pbe", _PAPER, Libxc("gga_x_pbe", 101), Libxc("gga_c_pbe", 130, _IN_LIBXC))
_PBESOL = PBESOL.entries("pbesol", _FOR_SOLIDS, Libxc("gga_x_pbe_sol", 116), Libxc("gga_c_pbe_sol", 133))
ENTRIES = [
    *_PBE,
    *_PBESOL,
    *PBE().replace(kappa=1.245).entries("revpbe", _ZHANG, Libxc("gga_x_pbe_r", 102)),
    hybrid_entry("pbe0", _PBE[0], 0.25, _ADAMO, Libxc("hyb_gga_xc_pbeh", 406, {"_beta": "share"})),
    hybrid_entry("pbesol0", _PBESOL[0], 0.25, _DEL_CAMPO, Libxc("hyb_gga_xc_pbe_sol0", 274)),
]
