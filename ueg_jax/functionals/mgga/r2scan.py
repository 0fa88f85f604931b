"""Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020). The numbers are those of Libxc."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Libxc
from ueg_jax.functionals.base import as_gas, formula
from ueg_jax.functionals.damping import BETA, GAMMA, Gas, quartic
from ueg_jax.functionals.hybrid import hybrid_entry
from ueg_jax.functionals.semilocal import Family, OnGas, SemilocalExchange
from ueg_jax.functionals.variables import Reduced, levelled
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import at_least, at_most

ETA = 0.001
DP2 = 0.361
K1 = 0.065

MU = 10 / 81
_H0, _A1 = 1.174, 4.9479
_B1, _B2, _B3 = 0.0285764, 0.0889, 0.125541
_CHI, _SPIN_DECAY = 0.12802585262625815, 2.363
_BETA_RISE, _BETA_FALL = 0.1, 0.1778


class Switch(NamedTuple):
    """f(α): 1 for a single orbital, 0 in the uniform gas, and −d where densities overlap weakly."""

    c1: float
    c2: float
    d: float
    coefficients: tuple[float, ...]

    @property
    def slope(self) -> float:
        """f'(1)."""
        return sum(k * c for k, c in enumerate(self.coefficients))

    def __call__(self, alpha: Array) -> Array:
        below = alpha < 0
        outside = below | (alpha > 2.5)
        far = jnp.where(outside, alpha, 0.0)  # the two outer branches have a pole at α = 1
        decay = jnp.exp(jnp.where(below, -self.c1 * far, self.c2) * reciprocal(1 - far))
        inner = polynomial(jnp.where(outside, 0.0, alpha), self.coefficients)
        return jnp.where(outside, jnp.where(below, decay, -self.d * decay), inner)


_C_X = (1.0, -0.667, -0.4445555, -0.663086601049, 1.451297044490, -0.887998041597, 0.234528941479, -0.023185843322)
_C_C = (1.0, -0.64, -0.4352, -1.535685604549, 3.061560252175, -1.915710236206, 0.516884468372, -0.051848879792)
_F_X, _F_C = Switch(0.667, 0.8, 1.24, _C_X), Switch(0.64, 1.5, 0.7, _C_C)


def _alpha(reduced: Reduced, eta: Array) -> Array:
    """(τ − τ_W)/(τ_0 + η τ_W)."""
    return reduced.alpha * reciprocal(1 + eta * reduced.tau_w)


def _confined(p: Array, dp2: Array) -> Array:
    """Confines the terms that restore the gradient expansion to small p."""
    return jnp.exp(-(p**2) * dp2**-4)


def interpolated_exchange(p: Array, x: Array, switch: Array, k1: Array) -> Array:
    """F_x of SCAN and its kin, from their x and their f_x(α)."""
    h1 = levelled(x, k1)
    g = 1 - jnp.exp(-_A1 * power(at_least(p, 1e-6), -1, 4))  # 1 to 68 digits below that p
    return (h1 + switch * (_H0 - h1)) * g


class SingleOrbital(NamedTuple):
    """The correlation e0 at α = 0, and its local part with that part's derivative in ln rs."""

    energy: Array
    local: Array
    slope: Array

    @classmethod
    def at(cls, rs: Array, spin: Spin, p: Array) -> "SingleOrbital":
        unpaired = spin.plus * spin.minus * polynomial(spin.zeta**2, [1.0] * 6)  # 1 − ζ¹², exactly 0 for one electron
        strength, root = _B1 * (1 - _SPIN_DECAY * (spin.scaling(4) - 1)) * unpaired, power(rs, 1, 2)
        depth = reciprocal(1 + _B2 * root + _B3 * rs)
        local, slope = -strength * depth, strength * depth * (depth * (_B2 / 2 * root + _B3 * rs))
        return cls(-strength * quartic(jnp.expm1(depth), 4 * _CHI * p), local, slope)


def slowly_varying(rs: Array, spin: Spin, reduced: Reduced) -> Array:
    """β(rs) t²/γ, which is y times w."""
    beta = BETA * (1 + _BETA_RISE * rs) * reciprocal(1 + _BETA_FALL * rs)
    return beta * (1 / GAMMA) * reduced.t2(rs, spin)


class R2SCANExchange(SemilocalExchange):
    """F_x = [h1(p) + f_x(α) (h0 − h1(p))] g(p)."""

    k1: Array = parameter(K1)
    eta: Array = parameter(ETA)
    dp2: Array = parameter(DP2)

    needs = frozenset({"sigma", "tau"})
    adjustable = ()

    def enhancement(self, reduced: Reduced) -> Array:
        p = reduced.p
        restoring = (20 / 27 + 5 / 3 * self.eta) * (_H0 - 1) * _F_X.slope
        x = (restoring * _confined(p, self.dp2) + MU) * p
        return interpolated_exchange(p, x, _F_X(_alpha(reduced, self.eta)), self.k1)

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin)  # the published coefficients round f_x(1) = 0 to 1e-12


class R2SCANCorrelation(OnGas):
    """e1 + f_c(α) (e0 − e1): e1 is like PBE on `gas`, and e0 is for one or two electrons."""

    eta: Array = parameter(ETA)
    dp2: Array = parameter(DP2)

    kind = "correlation"
    needs = frozenset({"sigma", "tau"})
    spin_resolved = False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        def of_gas(rs: Array) -> Array:
            return formula(as_gas(self.gas), rs, spin)

        if reduced is None:
            return of_gas(rs)
        p = reduced.p
        uniform, uniform_derivative = jax.jvp(of_gas, (rs,), (rs,))  # derivatives are in ln rs
        e0, local, local_derivative = SingleOrbital.at(rs, spin, p)

        # The slowly varying density, with y and Δy both times w.
        gas, y = Gas.of(uniform, spin), slowly_varying(rs, spin, reduced)
        mismatch = 20 * (local_derivative - uniform_derivative) - 45 * self.eta * (local - uniform)
        weight = _F_C.slope / 27 * gas.inverse_scale * reciprocal(spin.scaling(5))
        shift = weight * mismatch * p * _confined(p, self.dp2)
        least = -0.5 * at_most(gas.w, 1.0)  # only a gas whose energy crosses zero comes near it
        e1 = gas.energy(quartic(gas.w, at_least(4 * (y - shift), least) * reciprocal(gas.w)))

        return e1 + _F_C(_alpha(reduced, self.eta)) * (e0 - e1)


class R2SCAN(Family):
    """The meta-GGA of Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020).

    It contains exchange and correlation, and is built on `gas`.

    >>> print(f"{R2SCAN()(1.0):.6f}")
    -0.517939
    """

    k1: Array = parameter(K1)
    eta: Array = parameter(ETA)
    dp2: Array = parameter(DP2)

    forms = (R2SCANExchange, R2SCANCorrelation)


EXCHANGE_IN_LIBXC: dict[str, str | float] = dict(_c1=_F_X.c1, _c2=_F_X.c2, _d=_F_X.d, _k1="k1", _eta="eta", _dp2="dp2")
ENTRIES = R2SCAN().entries(
    "r2scan",
    "Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020)",
    Libxc("mgga_x_r2scan", 497, EXCHANGE_IN_LIBXC),
    Libxc("mgga_c_r2scan", 498, {"_eta": "eta"}),
)
for _name, _share, _number in [("r2scanh", 0.1, 659), ("r2scan0", 0.25, 660), ("r2scan50", 0.5, 661)]:
    _libxc = Libxc(f"hyb_mgga_xc_{_name}", _number, {"_cx": "share"})
    ENTRIES.append(hybrid_entry(_name, ENTRIES[0], _share, "Bursch et al., J. Chem. Phys. 156, 134105 (2022)", _libxc))
