"""SCAN of Sun, Ruzsinszky and Perdew, Phys. Rev. Lett. 115, 036402 (2015), and Bartók and Yates's regularized rSCAN.

The numbers are those of Libxc. What they share with r2SCAN is in that file.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Libxc
from ueg_jax.functionals.base import as_gas, formula
from ueg_jax.functionals.damping import Gas, quartic
from ueg_jax.functionals.mgga.r2scan import _F_C, _F_X, K1, MU, SingleOrbital, interpolated_exchange, slowly_varying
from ueg_jax.functionals.semilocal import DensityExchange, Family, OnGas, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import ALPHA, Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import at_least, at_most

_B2 = math.sqrt(5913 / 405000)
_B1 = 511 / 13500 / (2 * _B2)
_SWITCH_X, _SWITCH_C = _F_X[:3], _F_C[:3]
_TAU_R, _ALPHA_R = 1e-4, 1e-3
_UNIFORM_TAU = 0.3 / ALPHA**2 * 3 / (4 * math.pi)  # times rs⁵


def _switch(alpha: Array, c1: Array, c2: Array, d: Array) -> Array:
    """f(α) of Eq. 9. All its derivatives vanish at α = 1, and so does its value within 0.001 of that."""
    below = alpha < 1
    decay = jnp.exp(-jnp.where(below, c1 * alpha, c2) * reciprocal(at_least(jnp.abs(1 - alpha), 1e-3)))
    return jnp.where(below, decay, -d * decay)


def _exchange(p: Array, alpha: Array, switch: Array, k1: Array) -> Array:
    """SCAN's F_x, with the x of Eq. 6."""
    b4 = MU**2 / k1 - 1606 / 18225 - _B1**2
    overlap = _B2 * (1 - alpha) * jnp.exp(-0.5 * (1 - alpha) ** 2)
    x = p * (MU + b4 * (p * jnp.exp(-jnp.abs(b4) * (1 / MU) * p))) + (_B1 * p + overlap) ** 2
    return interpolated_exchange(p, x, switch, k1)


def _correlation(uniform: Array, rs: Array, spin: Spin, reduced: Reduced, switch: Array) -> Array:
    gas = Gas.of(uniform, spin)
    e1 = gas.energy(quartic(gas.w, 4 * slowly_varying(rs, spin, reduced) * reciprocal(gas.w)))
    return e1 + switch * (SingleOrbital.at(rs, spin, reduced.p).energy - e1)


def _regularized(rs: Array, reduced: Reduced, tau_r: Array, alpha_r: Array) -> Array:
    """α′ = α³/(α² + α_r), for α = (τ − τ_W)/(τ_0 + τ_r)."""
    alpha = reduced.alpha * reciprocal(1 + tau_r * (1 / _UNIFORM_TAU) * at_most(rs, 1e6) ** 5)
    return alpha * (alpha**2 * reciprocal(alpha**2 + alpha_r))


class SCANExchange(SemilocalExchange):
    """F_x = [h1(x) + f_x(α) (h0 − h1(x))] g(p), Eq. 7. `switch_x` is c1, c2 and d of f_x."""

    k1: Array = parameter(K1)
    switch_x: Array = parameter(_SWITCH_X)

    needs = frozenset({"sigma", "tau"})

    def enhancement(self, reduced: Reduced) -> Array:
        return _exchange(reduced.p, reduced.alpha, _switch(reduced.alpha, *self.switch_x), self.k1)


class SCANCorrelation(OnGas):
    """e1 + f_c(α) (e0 − e1): e1 is like PBE on `gas`, and e0 is for one or two electrons."""

    switch_c: Array = parameter(_SWITCH_C)

    kind = "correlation"
    needs = frozenset({"sigma", "tau"})
    spin_resolved = False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        uniform = formula(as_gas(self.gas), rs, spin)
        if reduced is None:
            return uniform
        return _correlation(uniform, rs, spin, reduced, _switch(reduced.alpha, *self.switch_c))


class SCAN(Family):
    """The meta-GGA SCAN: exchange and correlation."""

    k1: Array = parameter(K1)
    switch_x: Array = parameter(_SWITCH_X)
    switch_c: Array = parameter(_SWITCH_C)

    forms = (SCANExchange, SCANCorrelation)


class RSCANExchange(DensityExchange):
    """SCAN's exchange, with α′ for α and a polynomial for f_x. It is not exact for the uniform gas."""

    k1: Array = parameter(K1)
    tau_r: Array = parameter(_TAU_R)
    alpha_r: Array = parameter(_ALPHA_R)

    needs = frozenset({"sigma", "tau"})

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        alpha = _regularized(rs, reduced, self.tau_r, self.alpha_r)
        return _exchange(reduced.p, alpha, _F_X(alpha), self.k1)


class RSCANCorrelation(OnGas):
    """SCAN's correlation, with α′ for α and a polynomial for f_c. So its uniform gas is not quite `gas`."""

    tau_r: Array = parameter(_TAU_R)
    alpha_r: Array = parameter(_ALPHA_R)

    kind = "correlation"
    needs = frozenset({"sigma", "tau"})
    spin_resolved = False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        reduced = Reduced.uniform(rs) if reduced is None else reduced
        switch = _F_C(_regularized(rs, reduced, self.tau_r, self.alpha_r))
        return _correlation(formula(as_gas(self.gas), rs, spin), rs, spin, reduced, switch)


class RSCAN(Family):
    """The regularized meta-GGA rSCAN: exchange and correlation."""

    k1: Array = parameter(K1)
    tau_r: Array = parameter(_TAU_R)
    alpha_r: Array = parameter(_ALPHA_R)

    forms = (RSCANExchange, RSCANCorrelation)


_OF_SCAN = dict(_c1="switch_x[0]", _c2="switch_x[1]", _d="switch_x[2]", _k1="k1")
_OF_RSCAN: dict[str, Any] = dict(_c2=_F_X.c2, _d=_F_X.d, _k1="k1", _taur="tau_r", _alphar="alpha_r")
_PAPER = "Sun, Ruzsinszky and Perdew, Phys. Rev. Lett. 115, 036402 (2015)"
_REGULARIZED = "Bartók and Yates, J. Chem. Phys. 150, 161101 (2019)"
ENTRIES = [
    *SCAN().entries("scan", _PAPER, Libxc("mgga_x_scan", 263, _OF_SCAN), Libxc("mgga_c_scan", 267, {})),
    *RSCAN().entries("rscan", _REGULARIZED, Libxc("mgga_x_rscan", 493, _OF_RSCAN), Libxc("mgga_c_rscan", 494, {})),
]
