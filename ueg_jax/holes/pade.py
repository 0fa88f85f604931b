"""The Padé holes of Wang and Perdew, within and beyond the random-phase approximation."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ueg_jax.gas import ALPHA, Spin
from ueg_jax.holes.base import Hole, from_the_paper
from ueg_jax.limits.high_density import A0, a0_scaling
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, reciprocal

_ALPHA1 = -3 / math.pi**2  # Eq. 43


def _scaled(factor: float, *ratios: float) -> tuple[float, ...]:
    return tuple(factor * ratio for ratio in (1, *ratios))


class Pade(Hole):
    """Eq. 71, with β3 = c0 g^(9/2) (1 − c1 h)^(-3/2), and α4 and β4 polynomials in ζ².

    α1, α2 and α3 are not parameters. They follow from Eqs. 43, 44 and 46, so every fit keeps the exact small-k
    expansion and the exact a0(ζ). The published hole is too deep at contact: its g(0) is negative for rs > 1.65.

    Wang and Perdew, Phys. Rev. B 44, 13298 (1991).

    >>> print(f"{-2000 * Pade().energy(2.0):.1f} mRy")
    89.3 mRy
    """

    beta1: Array = parameter(1.45273)
    beta2: Array = parameter(1.10938)
    c0: Array = parameter(0.0589)
    c1: Array = parameter(0.5693)
    alpha4: Array = parameter(_scaled(-0.1057, 0.7422, 0.6510, -0.6406, -0.4176))
    beta4: Array = parameter(_scaled(0.8796, 0.3674, -0.2557, 1.3072, -1.3698))
    p: float = eqx.field(static=True, default=1.5)

    steep = True

    @property
    def adjustable(self) -> tuple[str, ...]:
        return ("c0", "c1", "alpha4", "beta4") if self.p == 1.5 else ("c0", "alpha4", "beta4")

    def formula(self, q: Array, rs: Array, spin: Spin) -> Array:
        g, h, root = spin.scaling(2), spin.scaling(4), jnp.sqrt(rs)
        ks = math.sqrt(4 / (math.pi * ALPHA)) * reciprocal(root)  # Eq. 19
        z = q * (2 / ALPHA) * reciprocal(rs * g * ks)  # Eq. 33
        alpha2 = 4 * math.sqrt(3) / math.pi**2 + 2 * _ALPHA1 * self.beta1  # Eq. 44
        alpha3 = -2 * A0 * self.beta2**2  # Eq. 46
        alpha4 = polynomial(spin.zeta**2, self.alpha4) * root
        beta2 = self.beta2 * jnp.sqrt(g**3 * reciprocal(a0_scaling(spin)))
        beta3 = self.c0 * g**4.5 * (1 - self.c1 * h) ** -1.5 * rs**self.p  # Eqs. 77 and 79
        beta4 = polynomial(spin.zeta**2, self.beta4) * rs
        # Both polynomials are divided by max(1, z)⁴, since z⁸ overflows in the tail.
        large = z > 1
        t, s = jnp.where(large, 1.0, z), reciprocal(jnp.where(large, z, 1.0))
        numerator = t * (_ALPHA1 * s**3 + t * (alpha2 * s**2 + t * (alpha3 * s + t * alpha4)))
        inverse = reciprocal(s**4 + t * (self.beta1 * s**3 + t * (beta2 * s**2 + t * (beta3 * s + t * beta4))))
        return math.pi * g * g * reciprocal(ks) * (numerator * inverse) * (s**4 * inverse)


PADE_RPA = Pade(p=9 / 8).replace(
    c0=0.2055,
    c1=0.0,
    alpha4=_scaled(-0.00179, 12.332, 6.909, -9.359, -10.252),
    beta4=_scaled(0.1279, 0.473, 0.0585, -0.0929, -1.0417),
)
ENTRIES = [
    from_the_paper("pade_rpa", PADE_RPA, "Eqs. 71 and 82-84", trusted={"rs": [0.5, 100]}),
    from_the_paper("pade", Pade(), "Eqs. 71 and 85-88", trusted={"rs": [0.5, 20]}),
]
