"""The recommended warm gas: KSDT's form, constrained to the classical plasma and joined to a gas at T = 0."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, shipped
from ueg_jax.functionals.base import Functional, as_gas, check_gas
from ueg_jax.functionals.local.dpi_qmc import DPI_QMC
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.functionals.warm.ksdt import GDSMFB, POLARIZED, Column, Temperature, at_both_ends, interpolated
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal

_H = tuple(GDSMFB.h.tolist())
_UNPAIRING = 4.0  # a choice: there are no data for 0 < |ζ| < 1


def _fading(theta: Array, rate: float) -> Array:
    """1/(1 + rate θ²). Its derivative vanishes at θ = 0, so it adds no entropy there."""
    hot, cold = Temperature.of(theta)
    return cold**2 * reciprocal(cold**2 + rate * hot**2)


class WarmQMC(Warm):
    """f = P(θ) + [e_x + e_c − P(0)]/(1 + θ²), where e_c is the gas's and P has KSDT's form with α = 2 − h/(1 + 4θ²).

    `b`, `c`, `d` and `e` are logarithms, so that no denominator can vanish, in a row for the unpolarized and one for
    the polarized gas: of b1 to b4; of c1 and c3; of d1, d2, d4 and d5; and likewise of e. At high temperature both must
    become the same classical plasma. So `classical` gives both c1 + c2, ln(ω d3/d5) and ln(ω² e3/e5).

    >>> import ueg_jax as ueg
    >>> warm = ueg.functional("warm_qmc").with_gas(ueg.functional("pw92"))
    >>> print(f"{warm(2.0):.6f} {ueg.functional('slater+pw92')(2.0):.6f}")
    -0.273842 -0.273842
    """

    gas: Functional = eqx.field(converter=as_gas)
    b: Array = parameter()
    c: Array = parameter()
    d: Array = parameter()
    e: Array = parameter()
    classical: Array = parameter()

    adjustable = ("b", "c", "d", "e", "classical")
    ridge: ClassVar[float] = 1.0

    @property
    def steep(self) -> bool:
        return self.gas.steep

    def _column(self, i: int) -> Column:
        (c1, c3), (d1, d2, d4, d5), (e1, e2, e4, e5) = (jnp.exp(x[i]) for x in (self.c, self.d, self.e))
        d3 = d5 * jnp.exp(self.classical[1]) / POLARIZED**i
        e3 = e5 * jnp.exp(self.classical[2]) / POLARIZED ** (2 * i)
        c = (c1, self.classical[0] - c1, c3)
        return Column(jnp.exp(self.b[i]), c, (d1, d2, d3, d4, d5), (e1, e2, e3, e4, e5))

    def ungrafted(self, rs: Array, spin: Spin) -> Array:
        """P(0), the zero-temperature limit of the part that has KSDT's form."""
        ends = self._column(0).cold_energy(rs, 1.0), self._column(1).cold_energy(rs, POLARIZED)
        return interpolated(ends, rs, spin, _H, 1.0)

    def formula(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin) + self.gas.formula(rs, spin)

    def free_energy(self, rs: Array, spin: Spin, theta: Array) -> Array:
        ends, fading = at_both_ends([self._column(0), self._column(1)], rs, theta), _fading(theta, 1.0)
        warm = interpolated(ends, rs, spin, _H, _fading(theta, _UNPAIRING))
        return fading * self.formula(rs, spin) + (warm - fading * self.ungrafted(rs, spin))

    def check_computable(self) -> None:
        check_gas(self.gas)
        super().check_computable()


_PARAMETERS, _ORIGIN = shipped("warm_qmc")
ENTRIES = [Entry(WarmQMC(DPI_QMC, **_PARAMETERS).named("warm_qmc", **_ORIGIN))]
