"""r2SCAN-L of Mejía-Rodríguez and Trickey, Phys. Rev. B 102, 121109 (2020): r2SCAN with a model in the place of τ.

The model is that of Perdew and Constantin, Phys. Rev. B 75, 155109 (2007), whose equation numbers are used here. Its
two parameters are refitted, so that it gives 0.906 of the uniform gas's τ. The numbers are those of Libxc.
"""

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.catalogue import Libxc
from ueg_jax.functionals.mgga.r2scan import DP2, ETA, EXCHANGE_IN_LIBXC, K1, R2SCANCorrelation, R2SCANExchange
from ueg_jax.functionals.semilocal import Family, SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import power, reciprocal
from ueg_jax.numerics.safe import at_least

A, B = 1.784720, 0.258304
_MARGIN = 1 / 40  # of `a`. This close to either end Libxc takes the step as 0 or 1, so that α jumps by 2e-6


def _step(z: Array, a: Array, b: Array) -> Array:
    """f_ab of Eq. 15, which rises from 0 at z = 0 to 1 at z = a. Its logarithm cannot overflow."""
    is_low, is_high = z < _MARGIN * a, z > (1 - _MARGIN) * a
    inside = jnp.where(is_low | is_high, 0.5 * a, z)
    from_top = a * reciprocal(a - inside)
    excess = a * reciprocal(inside) - from_top
    softplus = at_least(excess, 0.0) + jnp.log1p(jnp.exp(jnp.where(excess < 0, excess, -excess)))
    step = jnp.exp(b * (jnp.log1p(jnp.exp(-from_top)) - softplus))
    return jnp.where(is_low, 0.0, jnp.where(is_high, 1.0, step))


def kinetic_enhancement(reduced: Reduced, a: Array, b: Array) -> Array:
    """τ/τ_0 of an unpolarized density, from p and q."""
    p, q = reduced.p, reduced.q
    weizsaecker, fourth_order = 5 / 3 * p, 8 / 81 * q**2 - 1 / 9 * p * q + 8 / 243 * p**2  # Eq. 7
    expansion, ratio = 1 + 5 / 27 * p + 20 / 9 * q + fourth_order, fourth_order * reciprocal(1 + weizsaecker)  # Eq. 8
    scale = lax.stop_gradient(reciprocal(at_least(ratio, 1.0)))  # which cancels, and keeps the square in range
    z = expansion * scale * power(scale**2 + (scale * ratio) ** 2, -1, 2) - weizsaecker  # Eq. 11
    return weizsaecker + z * _step(z, a, b)  # Eq. 17


class R2SCANLExchange(R2SCANExchange):
    """r2SCAN's exchange with the model's τ."""

    a: Array = parameter(A)
    b: Array = parameter(B)

    needs = frozenset({"sigma", "lapl"})

    def enhancement(self, reduced: Reduced) -> Array:
        return super().enhancement(Reduced.of(reduced.p, kinetic_enhancement(reduced, self.a, self.b), None))

    _uniform_energy = SemilocalExchange._uniform_energy  # the model's α is not 1 in the gas


class R2SCANLCorrelation(R2SCANCorrelation):
    """r2SCAN's correlation with the model's τ of each spin."""

    a: Array = parameter(A)
    b: Array = parameter(B)

    needs = frozenset({"sigma", "lapl"})
    spin_resolved = True

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        reduced = Reduced.uniform(rs) if reduced is None else reduced
        up, down = (kinetic_enhancement(channel, self.a, self.b) for channel in (reduced.up, reduced.down))
        tau = 0.5 * (power(spin.plus, 5, 3) * up + power(spin.minus, 5, 3) * down)
        return super().formula(rs, spin, Reduced.of(reduced.p, tau, spin))


class R2SCANL(Family):
    """The meta-GGA that reads the Laplacian and no orbitals. It contains exchange and correlation."""

    k1: Array = parameter(K1)
    eta: Array = parameter(ETA)
    dp2: Array = parameter(DP2)
    a: Array = parameter(A)
    b: Array = parameter(B)

    forms = (R2SCANLExchange, R2SCANLCorrelation)


_ENTRIES = R2SCANL().entries(
    "r2scanl",
    "Mejía-Rodríguez and Trickey, Phys. Rev. B 102, 121109 (2020)",
    Libxc("mgga_x_r2scanl", 718, {**EXCHANGE_IN_LIBXC, "_a": "a", "_b": "b"}),
    Libxc("mgga_c_r2scanl", 719, {"_a": "a", "_b": "b"}),
)
ENTRIES = [entry._replace(shelf="extended") for entry in _ENTRIES]
