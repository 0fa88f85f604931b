"""Tao, Perdew, Staroverov and Scuseria, Phys. Rev. Lett. 91, 146401 (2003)."""

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Libxc
from ueg_jax.functionals.base import as_gas, formula
from ueg_jax.functionals.damping import BETA, as_in_pbe
from ueg_jax.functionals.hybrid import hybrid_entry
from ueg_jax.functionals.semilocal import Family, OnGas, SemilocalExchange
from ueg_jax.functionals.spins import Alone
from ueg_jax.functionals.variables import Reduced, levelled
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import at_least

_B, _C, _E, _KAPPA, _MU = 0.4, 1.59096, 1.537, 0.804, 0.21951
_D, _C0 = 2.8, (0.53, 0.87, 0.5, 2.26)
_SECOND_ORDER = 10 / 81


class TPSSExchange(SemilocalExchange):
    """F_x = 1 + κ − κ/(1 + x/κ), Eq. 5, with the x(p, z) of Eq. 10."""

    b: Array = parameter(_B)
    c: Array = parameter(_C)
    e: Array = parameter(_E)
    kappa: Array = parameter(_KAPPA)
    mu: Array = parameter(_MU)

    needs = frozenset({"sigma", "tau"})

    def enhancement(self, reduced: Reduced) -> Array:
        p, alpha, z = reduced.p, reduced.alpha, reduced.tau_w * reciprocal(reduced.tau)
        q = 0.45 * (alpha - 1) * power(1 + self.b * alpha * (alpha - 1), -1, 2) + 2 / 3 * p  # Eq. 7
        mean = 0.6 * z * jnp.sqrt(0.5 + 0.5 * reduced.tau**2)  # √[½ (3z/5)² + ½ p²]
        over = reciprocal(1 + jnp.sqrt(self.e) * p)  # taken into each factor, against overflow
        x = over * ((_SECOND_ORDER + self.c * (z * reciprocal(1 + z * z)) ** 2) * (p * over))
        x += q * over * ((146 / 2025 * q - 73 / 405 * mean) * over)
        x += 2 * jnp.sqrt(self.e) * _SECOND_ORDER * (0.6 * z * over) ** 2
        x += (_SECOND_ORDER**2 / self.kappa + self.e * self.mu * p) * (p * over) ** 2
        return levelled(x, self.kappa)


class TPSSCorrelation(OnGas):
    """e (1 + d e z³), Eq. 11, where e is PBE's on `gas`, less each spin's own where one orbital gives the density."""

    beta: Array = parameter(BETA)
    d: Array = parameter(_D)
    c0: Array = parameter(_C0)

    kind = "correlation"
    needs = frozenset({"sigma", "tau"})

    def _pbe(self, uniform: Array, rs: Array, spin: Spin, p: Array) -> Array:
        return as_in_pbe(uniform, spin, Reduced(p).t2(rs, spin), self.beta)

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        uniform = formula(as_gas(self.gas), rs, spin)
        if reduced is None:
            return uniform
        pbe, z = self._pbe(uniform, rs, spin, reduced.p), reduced.tau_w * reciprocal(reduced.tau)
        of_spins = 0.5 * (power(spin.plus, 5, 3) * reduced.up.p + power(spin.minus, 5, 3) * reduced.down.p)
        weight = spin.minus * power(spin.plus, -1, 3) + spin.plus * power(spin.minus, -1, 3)
        roughness = 0.5 * weight * (of_spins - reduced.p)  # ξ² [(1 + ζ)^(−4/3) + (1 − ζ)^(−4/3)]/2
        c = polynomial(spin.zeta**2, self.c0) * reciprocal(at_least(1 + roughness, 0.5)) ** 4  # Eqs. 13 and 14

        own = jnp.zeros_like(pbe)
        for alone, channel in zip(Alone.both(self.gas, rs, spin), (reduced.up, reduced.down), strict=True):
            own += alone.share * at_least(self._pbe(alone.energy, alone.rs, alone.spin, 2 ** (2 / 3) * channel.p), pbe)
        e = pbe + z * z * (c * (pbe - own) - own)  # Eq. 12
        return e * (1 + self.d * e * z**3)


class TPSS(Family):
    """The meta-GGA TPSS: exchange and correlation."""

    b: Array = parameter(_B)
    c: Array = parameter(_C)
    e: Array = parameter(_E)
    kappa: Array = parameter(_KAPPA)
    mu: Array = parameter(_MU)
    beta: Array = parameter(BETA)
    d: Array = parameter(_D)
    c0: Array = parameter(_C0)

    forms = (TPSSExchange, TPSSCorrelation)


_PAPER = "Tao, Perdew, Staroverov and Scuseria, Phys. Rev. Lett. 91, 146401 (2003)"
_OF_EXCHANGE = {f"_{key}": key for key in TPSSExchange().parameters()} | {"_BLOC_a": 2.0, "_BLOC_b": 0.0}
_OF_CORRELATION = {"_beta": "beta", "_d": "d"} | {f"_C0_c{i}": f"c0[{i}]" for i in range(4)}
ENTRIES = TPSS().entries(
    "tpss", _PAPER, Libxc("mgga_x_tpss", 202, _OF_EXCHANGE), Libxc("mgga_c_tpss", 231, _OF_CORRELATION)
)
_HYBRID = "Staroverov, Scuseria, Tao and Perdew, J. Chem. Phys. 119, 12129 (2003)"
ENTRIES.append(hybrid_entry("tpssh", ENTRIES[0], 0.1, _HYBRID, Libxc("hyb_mgga_xc_tpssh", 457, {"_cx": "share"})))
