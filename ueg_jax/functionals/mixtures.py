"""The usual mixtures of forms from several papers."""

from typing import Any

import equinox as eqx
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Combination, Functional, as_gas, scaled
from ueg_jax.functionals.dispersion import NONLOCAL
from ueg_jax.functionals.gga.b88 import BECKE
from ueg_jax.functionals.gga.ityh import ITYH
from ueg_jax.functionals.gga.lyp import LEE_YANG_PARR
from ueg_jax.functionals.gga.model_holes import HJS, WPBEh
from ueg_jax.functionals.gga.optx import HANDY_COHEN
from ueg_jax.functionals.gga.p86 import PERDEW
from ueg_jax.functionals.gga.pbe import PBECorrelation
from ueg_jax.functionals.gga.pw86 import REFITTED
from ueg_jax.functionals.gga.pw91 import PW91_C
from ueg_jax.functionals.hybrid import HF, Hybrid, exact_terms, rest_of
from ueg_jax.functionals.local import pw92, vwn
from ueg_jax.functionals.local.short_range import ShortRangeSlater
from ueg_jax.functionals.local.slater import SLATER, Slater
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.model import assemble, parameter


class B3(Combination):
    """(1 − a0 − ax) Slater + ax `exchange` + a0 Fock + (1 − ac) `gas` + ac `correlation`.

    Becke, J. Chem. Phys. 98, 5648 (1993). A `correlation` that is built on a gas of its own keeps that gas.
    """

    gas: Functional = eqx.field(converter=as_gas)
    exchange: Functional
    correlation: Functional
    a0: Array = parameter(0.2)
    ax: Array = parameter(0.72)
    ac: Array = parameter(0.81)

    adjustable = ("a0", "ax", "ac")

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        exchange = scaled(SLATER, rest_of(self.a0, self.ax)), scaled(self.exchange, self.ax), scaled(HF, self.a0)
        return *exchange, scaled(self.gas, rest_of(self.ac)), scaled(self.correlation, self.ac)


class RangeSeparated(Combination):
    """Exact exchange takes the share `alpha` from `exchange` at all ranges, and `beta` more for erfc(ωr)/r.

    The short-range part of Slater's exchange is the gas's, that of a model hole is its own, and any other is ITYH's.

    >>> import ueg_jax as ueg
    >>> model = RangeSeparated(ueg.functional("slater"), ueg.functional("pw92"), omega=0.5, alpha=1.0, beta=-1.0)
    >>> print(f"{model(1.0):.6f}")
    -0.517939
    """

    exchange: Functional
    correlation: Functional
    omega: Any = parameter()
    alpha: Any = parameter()
    beta: Any = parameter()

    adjustable = ("omega", "alpha", "beta")

    def _short_range(self) -> Functional:
        own = {"omega": self.omega, "name": f"sr_{self.exchange.label}", "record": "{}"}
        if isinstance(self.exchange, (HJS, WPBEh)):
            return assemble(type(self.exchange), vars(self.exchange) | own)
        if type(self.exchange) is Slater:
            return assemble(ShortRangeSlater, own)
        if isinstance(self.exchange, SemilocalExchange):
            return assemble(ITYH, {"form": self.exchange} | own)
        raise ValueError(f"{self.exchange.label} is not one form of exchange, so its short-range part is not known")

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        given_up = None if self.beta is None else -self.beta
        on_grid = scaled(self.exchange, rest_of(self.alpha)), scaled(self._short_range(), given_up)
        return *on_grid, *exact_terms(self.omega, self.alpha, self.beta), self.correlation


def _hybrid(name: str, model: Functional, reference: str, number: int, parameters: dict[str, Any]) -> Entry:
    return Entry(model.named(name, reference=reference), Libxc(f"hyb_gga_xc_{name}", number, parameters), "hybrid")


def _pair(name: str, exchange: Functional, correlation: Functional) -> Entry:
    reference = f"{exchange.origin['reference']}; {correlation.origin['reference']}"
    return Entry((exchange + correlation).named(name, reference=reference))


_BLYP, _PBE_C = _pair("blyp", BECKE, LEE_YANG_PARR), PBECorrelation().named("pbe_c")
_WPBEH, _HJS = WPBEh(omega=None).named("wpbeh"), HJS(omega=None).named("hjs")
_OF_B3, _OF_RANGES = ({f"_{key}": key for key in keys} for keys in (("a0", "ax", "ac"), ("alpha", "beta", "omega")))
_OF_VV10 = {"_b": "terms.2.b", "_C": "terms.2.c"}
_STEPHENS = "Stephens, Devlin, Chabalowski and Frisch, J. Phys. Chem. 98, 11623 (1994)"
ENTRIES = [
    _BLYP,
    _pair("bp86", BECKE, PERDEW),
    _pair("olyp", HANDY_COHEN, LEE_YANG_PARR),
    Entry((REFITTED + _PBE_C + NONLOCAL).named("vv10", **NONLOCAL.origin), Libxc("gga_xc_vv10", 255, _OF_VV10)),
    _hybrid("b3lyp", B3(vwn.VWN_RPA, BECKE, LEE_YANG_PARR), _STEPHENS, 402, _OF_B3),
    _hybrid("b3lyp5", B3(vwn.VWN5, BECKE, LEE_YANG_PARR), f"{_STEPHENS}, on VWN5", 475, _OF_B3),
    _hybrid("b3pw91", B3(pw92.PUBLISHED, BECKE, PW91_C), "Becke, J. Chem. Phys. 98, 5648 (1993)", 401, _OF_B3),
    _hybrid("bhandhlyp", Hybrid(_BLYP.model, 0.5), "Becke, J. Chem. Phys. 98, 1372 (1993)", 436, {"_cx": "share"}),
    _hybrid(
        "cam_b3lyp",
        RangeSeparated(BECKE, 0.19 * vwn.VWN5 + 0.81 * LEE_YANG_PARR, 0.33, 0.65, -0.46),
        "Yanai, Tew and Handy, Chem. Phys. Lett. 393, 51 (2004)",
        433,
        {"_ac": 0.81} | _OF_RANGES,
    ),
    _hybrid(
        "lc_blyp",
        RangeSeparated(BECKE, LEE_YANG_PARR, 0.33, 1.0, -1.0),
        "Tawada, Tsuneda, Yanagisawa, Yanai and Hirao, J. Chem. Phys. 120, 8425 (2004)",
        400,
        {"_omega": "omega"},
    ),
    _hybrid(
        "lc_wpbe",
        RangeSeparated(_WPBEH, _PBE_C, 0.4, 1.0, -1.0),
        "Vydrov and Scuseria, J. Chem. Phys. 125, 234109 (2006)",
        478,
        _OF_RANGES,
    ),
    _hybrid(
        "lc_wpbe_whs",
        RangeSeparated(_HJS, _PBE_C, 0.4, 1.0, -1.0),
        "Weintraub, Henderson and Scuseria, J. Chem. Theory Comput. 5, 754 (2009)",
        486,
        _OF_RANGES,
    ),
    _hybrid(
        "hse06",
        RangeSeparated(_WPBEH, _PBE_C, 0.11, 0.0, 0.25),
        "Krukau, Vydrov, Izmaylov and Scuseria, J. Chem. Phys. 125, 224106 (2006)",
        428,
        {"_beta": "beta", "_omega_HF": "omega", "_omega_PBE": "omega"},
    ),
]
