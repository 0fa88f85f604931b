"""Perdew et al., Phys. Rev. B 46, 6671 (1992). The numbers are those of Libxc."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional, as_gas, formula
from ueg_jax.functionals.damping import as_in_pbe
from ueg_jax.functionals.local import pw92
from ueg_jax.functionals.semilocal import OnGas, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, reciprocal
from ueg_jax.numerics.special import x_arsinh_x

_NU = 16 / math.pi * (3 * math.pi**2) ** (1 / 3)
_C_X = -0.001667


class PW91Exchange(SemilocalExchange):
    """F_x = [1 + a s arsinh(b s) + (c + d exp(−α s²)) s²]/[1 + a s arsinh(b s) + f s⁴], Eq. 8."""

    a: Array = parameter(0.19645)
    b: Array = parameter(7.7956)
    c: Array = parameter(0.2743)
    d: Array = parameter(-0.1508)
    f: Array = parameter(0.004)
    alpha: Array = parameter(100.0)

    def enhancement(self, reduced: Reduced) -> Array:
        p = reduced.p
        common = 1 + self.a / self.b * x_arsinh_x(self.b**2 * p)
        return (common + (self.c + self.d * jnp.exp(-self.alpha * p)) * p) * reciprocal(common + self.f * p**2)


class PW91Correlation(OnGas):
    """e_c + H0 + H1, Eqs. 12-15. H0 is PBE's H with β = ν C_c(0) and γ = β²/2α."""

    gas: Functional = eqx.field(converter=as_gas, default=pw92.PUBLISHED)
    alpha: Array = parameter(0.09)
    c0: Array = parameter(0.004235)
    cutoff: Array = parameter(100.0)

    kind = "correlation"
    needs = frozenset({"sigma"})
    spin_resolved = False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        uniform = formula(as_gas(self.gas), rs, spin)
        if reduced is None:
            return uniform
        beta, phi, t2 = _NU * self.c0, spin.scaling(2), reduced.t2(rs, spin)
        c_xc = 1e-3 * polynomial(rs, (2.568, 23.266, 0.007389)) * reciprocal(polynomial(rs, (1.0, 8.723, 0.472)))
        h1 = _NU * (c_xc - _C_X - self.c0 - 3 / 7 * _C_X) * phi**3 * (t2 * jnp.exp(-self.cutoff * phi**2 * reduced.p))
        return as_in_pbe(uniform, spin, t2, beta, gamma=beta**2 / (2 * self.alpha)) + h1


_PAPER = "Perdew et al., Phys. Rev. B 46, 6671 (1992)"
PW91_X, PW91_C = PW91Exchange().named("pw91_x", reference=_PAPER), PW91Correlation().named("pw91_c", reference=_PAPER)
_IN_LIBXC: dict[str, str | float] = {f"_{key}": key for key in PW91_X.parameters()} | {"_expo": 4.0}
ENTRIES = [
    Entry((PW91_X + PW91_C).named("pw91", reference=_PAPER)),
    Entry(PW91_X, Libxc("gga_x_pw91", 109, _IN_LIBXC)),
    Entry(PW91_C, Libxc("gga_c_pw91", 134, {})),
]
