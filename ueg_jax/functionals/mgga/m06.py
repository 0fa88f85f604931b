"""The M06 family: Zhao and Truhlar, J. Chem. Phys. 125, 194101 (2006) and Theor. Chem. Acc. 120, 215 (2008)."""

import math
from typing import Any

from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional, Sum
from ueg_jax.functionals.gga.pbe import KAPPA, MU
from ueg_jax.functionals.hybrid import exact_terms
from ueg_jax.functionals.semilocal import Family, OnGas, SemilocalExchange
from ueg_jax.functionals.spins import by_pairs
from ueg_jax.functionals.variables import Reduced, levelled, saturated
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, reciprocal

_C_F = 0.6 * (6 * math.pi**2) ** (2 / 3)
_ALPHA_X = 0.00186726
_SCALES = (0.06, 0.0031, 0.00515088, 0.00304966)  # γ and then α, each for the same and for opposite spins


def _h(x2: Array, z: Array, alpha: Array | float, d: Array) -> Array:
    """The factor of Van Voorhis and Scuseria, J. Chem. Phys. 109, 400 (1998), with z = 2τ/n^(5/3) − C_F."""
    over = reciprocal(1 + alpha * (x2 + z))
    x2, z = x2 * over, z * over
    return over * (d[0] + x2 * (d[1] + d[3] * x2 + d[4] * z) + z * (d[2] + d[5] * z))


def _z(reduced: Reduced) -> Array:
    return _C_F * (reduced.tau - 1)


class M06Exchange(SemilocalExchange):
    """F_x = F_PBE Σ a_i w^i + h(x², z), with w = (τ_0 − τ)/(τ_0 + τ) and the coefficients `d` in h."""

    a: Array = parameter()
    d: Array = parameter()

    needs = frozenset({"sigma", "tau"})

    def enhancement(self, reduced: Reduced) -> Array:
        pbe = levelled(MU * reduced.p, KAPPA)
        w = 1 - 2 * saturated(reduced.tau)
        return pbe * polynomial(w, self.a) + _h(reduced.x2, _z(reduced), _ALPHA_X, self.d)


class M06Correlation(OnGas):
    """The same-spin and opposite-spin parts of `gas`, each times Σ c_i u^i + h(x², z). The first has 1 − τ_W/τ too."""

    c_same: Array = parameter((1.0,))
    c_opposite: Array = parameter((1.0,))
    d_same: Array = parameter((0.0,) * 6)
    d_opposite: Array = parameter((0.0,) * 6)
    scales: Array = parameter(_SCALES)

    kind = "correlation"
    needs = frozenset({"sigma", "tau"})

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        def like(one: Reduced) -> Array:
            factor = polynomial(saturated(self.scales[0] * one.x2), self.c_same)
            return (factor + _h(one.x2, _z(one), self.scales[2], self.d_same)) * (one.alpha * reciprocal(one.tau))

        reduced = Reduced.uniform(rs) if reduced is None else reduced
        up, down, between = by_pairs(self.gas, rs, spin)
        x2, z = reduced.up.x2 + reduced.down.x2, _z(reduced.up) + _z(reduced.down)
        unlike = polynomial(saturated(self.scales[1] * x2), self.c_opposite) + _h(
            x2, z, self.scales[3], self.d_opposite
        )
        return up * like(reduced.up) + down * like(reduced.down) + between * unlike


class M06(Family):
    """Exchange, correlation and a `share` of exact exchange, which may be None. `a` and `d` already allow for it."""

    a: Array = parameter((1.0,))
    d: Array = parameter((0.0,) * 6)
    c_same: Array = parameter((1.0,))
    c_opposite: Array = parameter((1.0,))
    d_same: Array = parameter((0.0,) * 6)
    d_opposite: Array = parameter((0.0,) * 6)
    scales: Array = parameter(_SCALES)
    share: Array | None = parameter(None)

    forms = (M06Exchange, M06Correlation)

    def _others(self) -> list[Functional]:
        return exact_terms(None, self.share, None)


def _listed(theirs: str, ours: str, count: int) -> dict[str, Any]:
    return {f"_{theirs}{i}": f"{ours}[{i}]" for i in range(count)}


_OF_CORRELATION: dict[str, Any] = dict(_gamma_ss="scales[0]", _gamma_ab="scales[1]")
_OF_CORRELATION |= dict(_alpha_ss="scales[2]", _alpha_ab="scales[3]")
_OF_CORRELATION |= _listed("css", "c_same", 5) | _listed("cab", "c_opposite", 5)
_OF_CORRELATION |= _listed("dss", "d_same", 6) | _listed("dab", "d_opposite", 6) | {"_Fermi_D_cnst": 1e-10}


def _entries(name: str, reference: str, numbers: tuple[int, int], more: dict[str, Any], **values: Any) -> list[Entry]:
    """The catalogue's entries for one functional. `more` is Libxc's parameters after `a`.

    As in Libxc, a hybrid's exact exchange goes with its exchange.
    """
    whole = M06(**values).named(name)
    exchange, correlation, *exact = whole.terms
    exchange, category = (Sum.of(exchange, *exact), "hybrid") if exact else (exchange, "functional")
    of_exchange = _listed("a", "terms.0.a" if exact else "a", 12) | more
    listed = [
        (name, whole, None, category),
        (f"{name}_x", exchange, Libxc(f"{'hyb_' * len(exact)}mgga_x_{name}", numbers[0], of_exchange), category),
        (f"{name}_c", correlation, Libxc(f"mgga_c_{name}", numbers[1], _OF_CORRELATION), "functional"),
    ]
    return [Entry(model.named(key, reference=reference), *rest) for key, model, *rest in listed]  # type: ignore[arg-type]


_HYBRIDS = "Zhao and Truhlar, Theor. Chem. Acc. 120, 215 (2008)"
# fmt: off
ENTRIES = [
    *_entries(
        "m06_l", "Zhao and Truhlar, J. Chem. Phys. 125, 194101 (2006)", (203, 233), _listed("d", "d", 6),
        a=(0.3987756, 0.2548219, 0.3923994, -2.103655, -6.302147, 10.97615,
           30.97273, -23.18489, -56.7348, 21.60364, 34.21814, -9.049762),
        d=(0.6012244, 0.004748822, -0.008635108, -9.308062e-06, 4.482811e-05, 0.0),
        c_same=(0.5349466, 0.539662, -31.61217, 51.49592, -29.19613),
        c_opposite=(0.6042374, 177.6783, -251.3252, 76.35173, -12.55699),
        d_same=(0.4650534, 0.1617589, 0.1833657, 0.00046921, -0.004990573, 0.0),
        d_opposite=(0.3957626, -0.5614546, 0.01403963, 0.0009831442, -0.003577176, 0.0),
    ),
    *_entries(
        "m06", _HYBRIDS, (449, 235), _listed("d", "terms.0.d", 6) | {"_X": "terms.1.factor"}, share=0.27,
        a=(0.5877943, -0.1371776, 0.2682367, -2.515898, -2.978892, 8.710679,
           16.88195, -4.489724, -32.99983, -14.4905, 20.43747, 12.56504),
        d=(0.1422057, 0.0007370319, -0.01601373, 0.0, 0.0, 0.0),
        c_same=(0.5094055, -1.491085, 17.23922, -38.59018, 28.45044),
        c_opposite=(3.741539, 218.7098, -453.1252, 293.6479, -62.8747),
        d_same=(0.4905945, -0.1437348, 0.2357824, 0.001871015, -0.003788963, 0.0),
        d_opposite=(-2.741539, -0.6720113, -0.07932688, 0.001918681, -0.002032902, 0.0),
    ),
    *_entries(
        "m06_2x", _HYBRIDS, (450, 236), {"_csi_HF": 1.0, "_cx": "terms.1.factor"}, share=0.54,
        a=(0.46, -0.2206052, -0.09431788, 2.164494, -2.556466, -14.22133,
           15.55044, 35.98078, -27.22754, -39.24093, 15.22808, 15.22227),
        c_same=(0.3097855, -5.528642, 13.4742, -32.13623, 28.46742),
        c_opposite=(0.8833596, 33.57972, -70.43548, 49.78271, -18.52891),
        d_same=(0.6902145, 0.09847204, 0.2214797, -0.001968264, -0.006775479, 0.0),
        d_opposite=(0.1166404, -0.09120847, -0.06726189, 6.72058e-05, 0.0008448011, 0.0),
    ),
]
# fmt: on
