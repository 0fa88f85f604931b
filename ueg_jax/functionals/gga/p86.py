"""Perdew, Phys. Rev. B 33, 8822 (1986)."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional, as_gas, formula
from ueg_jax.functionals.local.pz81 import PERDEW_ZUNGER
from ueg_jax.functionals.semilocal import OnGas
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import ALPHA, Spin, seitz_radius
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal

_CUBE_ROOT_OF_N = seitz_radius(1.0)  # times rs


class P86(OnGas):
    """e_c + exp(−Φ) C(n) |∇n|²/(d n^(7/3)), Eq. 8, with Φ = f̃ [C(∞)/C(n)] |∇n|/n^(7/6).

    C = a + (b + α rs + β rs²)/(1 + γ rs + δ rs² + 10⁴ β rs³) is Rasolt and Geldart's, Eq. 6.
    """

    gas: Functional = eqx.field(converter=as_gas, default=PERDEW_ZUNGER)
    alpha: Array = parameter(0.023266)
    beta: Array = parameter(7.389e-6)
    gamma: Array = parameter(8.723)
    delta: Array = parameter(0.472)
    a: Array = parameter(0.001667)
    b: Array = parameter(0.002568)
    f_tilde: Array = parameter(1.745 * 0.11)

    kind = "correlation"
    needs = frozenset({"sigma"})
    spin_resolved = False

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        uniform = formula(as_gas(self.gas), rs, spin)
        if reduced is None:
            return uniform
        below = polynomial(rs, (1.0, self.gamma, self.delta, 1e4 * self.beta))
        c = self.a + polynomial(rs, (self.b, self.alpha, self.beta)) * reciprocal(below)
        steepness = 4 / (ALPHA**2 * _CUBE_ROOT_OF_N) * reduced.p * reciprocal(rs)  # |∇n|²/n^(7/3)
        phi = self.f_tilde * (self.a + self.b) * reciprocal(c) * jnp.sqrt(steepness)
        return uniform + jnp.exp(-phi) * steepness * c * power(spin.scaling(5), -1, 2)


PERDEW = P86().named("p86", reference="Perdew, Phys. Rev. B 33, 8822 (1986)")
_IN_LIBXC = {f"_m{key}": key for key in ("alpha", "beta", "gamma", "delta")} | dict(_aa="a", _bb="b", _ftilde="f_tilde")
ENTRIES = [Entry(PERDEW, Libxc("gga_c_p86", 132, _IN_LIBXC))]
