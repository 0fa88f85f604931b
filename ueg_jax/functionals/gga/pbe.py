"""Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996). The numbers are those of Libxc."""

import equinox as eqx
from jax import Array

from ueg_jax.functionals.base import Functional, as_gas, formula
from ueg_jax.functionals.damping import BETA, GAMMA, Gas, rational
from ueg_jax.functionals.registry import FUNCTIONALS
from ueg_jax.functionals.semilocal import Composite, OnGas, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.model import Kind, Rung, parameter
from ueg_jax.numerics import reciprocal

KAPPA = 0.804
MU = 0.2195149727645171


class PBEExchange(SemilocalExchange):
    """F_x = 1 + κ − κ/(1 + μ s²/κ), Eq. 14."""

    kappa: Array = parameter(KAPPA)
    mu: Array = parameter(MU)

    @property
    def adjustable(self) -> tuple[str, ...]:
        return ()

    def enhancement(self, reduced: Reduced) -> Array:
        return 1 + self.kappa - self.kappa**2 * reciprocal(self.kappa + self.mu * reduced.p)

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin)


class PBECorrelation(OnGas):
    """e_c + H, with the H of Eqs. 7 and 8 on the e_c of `gas`."""

    gas: Functional = eqx.field(converter=as_gas, default=FUNCTIONALS["pw92_mod"])
    beta: Array = parameter(BETA)

    @property
    def kind(self) -> Kind:
        return "correlation"

    @property
    def rung(self) -> Rung:
        return "gga"

    @property
    def spin_resolved(self) -> bool:
        return False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        uniform = formula(as_gas(self.gas), rs, spin)
        if reduced is None:
            return uniform
        gas = Gas.of(uniform, spin)
        return gas.energy(rational(gas.w, self.beta * (1 / GAMMA) * reduced.t2(rs, spin)))


class PBE(Composite, OnGas):
    """Exchange and correlation.

    >>> print(f"{PBE()(1.0):.6f}")
    -0.517939
    """

    gas: Functional = eqx.field(converter=as_gas, default=FUNCTIONALS["pw92_mod"])
    kappa: Array = parameter(KAPPA)
    mu: Array = parameter(MU)
    beta: Array = parameter(BETA)

    @property
    def kind(self) -> Kind:
        return "both"

    @property
    def rung(self) -> Rung:
        return "gga"

    @property
    def terms(self) -> tuple[Functional, ...]:
        return self._term(PBEExchange, "x"), self._term(PBECorrelation, "c")


PBESOL = PBE(mu=10 / 81, beta=0.046)  # type: ignore[arg-type]
