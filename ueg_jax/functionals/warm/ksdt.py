"""The form of Karasiev, Sjostrom, Dufty and Trickey, Phys. Rev. Lett. 112, 076403 (2014), and its published refits."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.gas import ALPHA, Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import power, reciprocal
from ueg_jax.numerics.safe import at_least, at_most, real_power

POLARIZED = 2 ** (1 / 3)
"""ω: the Fermi wave vector of the polarized gas over the unpolarized gas's."""

_COLD = 1e-3  # a t under which tanh(1/√t) is 1 and exp(−c3/t) is 0
_HOT = 1e3  # a θ over which the exponential in α is 0


class Temperature(NamedTuple):
    """t as the ratio hot/cold of two numbers of which the larger is 1, so that no power of it can overflow."""

    hot: Array
    cold: Array

    @classmethod
    def of(cls, t: Array) -> "Temperature":
        is_cold = t < 1
        return cls(jnp.where(is_cold, t, 1.0), reciprocal(jnp.where(is_cold, 1.0, t)))

    def quartic(self, x0: Array | float, x2: Array | float, x4: Array | float) -> Array:
        """(x0 + x2 t² + x4 t⁴) · cold⁴."""
        return x0 * self.cold**4 + x2 * (self.cold * self.hot) ** 2 + x4 * self.hot**4

    def ratio(self, x1: Array, x2: Array, x3: Array, x4: Array, x5: Array) -> Array:
        """(x1 + x2 t² + x3 t⁴)/(1 + x4 t² + x5 t⁴)."""
        return self.quartic(x1, x2, x3) * reciprocal(self.quartic(1.0, x4, x5))


def _pade(rs: Array, a: Array | float, b: Array, c: Array, d: Array, e: Array) -> Array:
    root = power(rs, 1, 2)
    return -(a + b * root + c * rs) * reciprocal(rs * (1 + d * root + e * rs))


class Column(NamedTuple):
    """The coefficients of the unpolarized or of the polarized gas. b5 follows from the Debye-Hückel limit."""

    b: Any
    c: Any
    d: Any
    e: Any

    @jax.jit  # traced once, however many derivatives are taken
    def energy(self, rs: Array, t: Array, omega: float) -> Array:
        """The free energy at t, the temperature over this gas's own T_F."""
        inverse_root, heat = power(at_least(t, _COLD), -1, 2), Temperature.of(t)
        inverse = inverse_root**2
        falling, slowly_falling = jnp.tanh(inverse), jnp.tanh(inverse_root)

        # Exchange, by Perrot and Dharma-wardana, Phys. Rev. A 30, 2619 (1984)
        top = heat.quartic(0.75, 3.04363, 1.7035) - 0.09227 * heat.hot**3 * heat.cold
        a = falling * top * reciprocal(math.pi * ALPHA * heat.quartic(1.0, 8.31051, 5.1105))

        b = slowly_falling * heat.ratio(*self.b, math.sqrt(1.5) * omega / ALPHA * self.b[2])  # type: ignore[call-arg]
        d = slowly_falling * heat.ratio(*self.d)
        e = falling * heat.ratio(*self.e)
        c = (self.c[0] + self.c[1] * jnp.exp(-self.c[2] * inverse)) * e
        return _pade(rs, omega * a, b, c, d, e)

    def cold_energy(self, rs: Array, omega: float) -> Array:
        """The energy at t = 0."""
        return _pade(rs, omega * 0.75 / (math.pi * ALPHA), self.b[0], self.c[0] * self.e[0], self.d[0], self.e[0])


def at_both_ends(columns: list[Column], rs: Array, theta: Array) -> tuple[Array, Array]:
    """The free energies of the unpolarized and of the polarized gas at one temperature."""
    return columns[0].energy(rs, theta, 1.0), columns[1].energy(rs, theta * POLARIZED**-2, POLARIZED)


def interpolated(ends: tuple[Array, Array], rs: Array, spin: Spin, h: tuple, fading: Array | float) -> Array:
    """Interpolate from ζ = 0 to 1 by [(1 + ζ)^α + (1 − ζ)^α − 2]/(2^α − 2), with α = 2 − h(rs) · fading."""
    alpha = 2 - (2 / 3 + h[0] * rs) * reciprocal(1 + h[1] * rs) * fading
    spins = real_power(spin.plus, alpha) + real_power(spin.minus, alpha)
    return ends[0] + (ends[1] - ends[0]) * (spins - 2) * reciprocal(jnp.exp(math.log(2) * alpha) - 2)


class KSDT(Warm):
    """A Padé approximant in √rs whose coefficients a to e are ratios of polynomials in the temperature.

    `b`, `c`, `d` and `e` have a row for the unpolarized and one for the polarized gas. Between them the exponent is
    α = 2 − (2/3 + h[0] rs)/(1 + h[1] rs) · exp[−θ (decay[0] + decay[1] θ √rs)].

    >>> print(f"{KSDT()(2.0, 0.5, theta=0.5):.8f}")
    -0.26637596
    """

    b: Any = parameter(((0.283997, 48.932154, 0.370919, 61.095357), (0.329001, 111.598308, 0.537053, 105.086663)))
    c: Any = parameter(((0.870089, 0.193077, 2.414644), (0.84893, 0.167952, 0.08882)))
    d: Any = parameter(
        (
            (0.579824, 94.537454, 97.839603, 59.939999, 24.388037),
            (0.55133, 180.213159, 134.486231, 103.861695, 17.75071),
        )
    )
    e: Any = parameter(
        (
            (0.212036, 16.731249, 28.485792, 34.028876, 17.235515),
            (0.153124, 19.543945, 43.400337, 120.255145, 15.662836),
        )
    )
    h: Any = parameter((-0.0139261, 0.183208))
    decay: Any = parameter((1.064009, 0.572565))

    def free_energy(self, rs: Array, spin: Spin, theta: Array) -> Array:
        columns = [Column(self.b[i], self.c[i], self.d[i], self.e[i]) for i in range(2)]
        warm = at_most(theta, _HOT)
        fading = jnp.exp(-warm * (self.decay[0] + self.decay[1] * warm * power(rs, 1, 2)))
        return interpolated(at_both_ends(columns, rs, theta), rs, spin, tuple(self.h), fading)


_FIRST = KSDT()
_CORRECTED = KSDT(  # fitted at ζ = 0 alone; the rest is KSDT's, as in Libxc
    b=((0.342554, 9.141315, 0.448483, 18.553096), _FIRST.b[1]),
    c=((0.87513, -0.25632, 0.953988), _FIRST.c[1]),
    d=((0.725917, 2.237347, 0.280748, 4.185911, 0.692183), _FIRST.d[1]),
    e=((0.255415, 0.931933, 0.115398, 17.234117, 0.451437), _FIRST.e[1]),
)
GDSMFB = KSDT(
    b=(
        (0.3436902, 7.82159531356, 0.300483986662, 15.8443467125),
        (0.84987704, 3.04033012073, 0.0775730131248, 7.57703592489),
    ),
    c=((0.8759442, -0.230130843551, 1.0), (0.91126873, -0.0307957123308, 1.0)),
    d=(
        (0.72700876, 2.38264734144, 0.30221237251, 4.39347718395, 0.729951339845),
        (1.48658718, 4.92684905511, 0.0849387225179, 8.3269821188, 0.218864952126),
    ),
    e=(
        (0.25388214, 0.815795138599, 0.0646844410481, 15.0984620477, 0.230761357474),
        (0.27454097, 0.400994856555, 2.88773194962, 6.33499237092, 24.823008753),
    ),
    h=(3.18747258, 7.74662802),  # the authors'; Libxc has KSDT's α here
    decay=(1.85909536, 0.0),
)


def _entry(name: str, model: KSDT, number: int, reference: str, **trusted: list[float]) -> Entry:
    return Entry(model.named(name, reference=reference), Libxc(f"lda_xc_{name}", number), trusted=trusted)


ENTRIES = [
    _entry(
        "ksdt", _FIRST, 259, "Karasiev, Sjostrom, Dufty and Trickey, Phys. Rev. Lett. 112, 076403 (2014)", rs=[0, 40]
    ),
    _entry(
        "corrksdt", _CORRECTED, 318, "Karasiev et al., Phys. Rev. Lett. 120, 076401 (2018)", rs=[0, 20], zeta=[0, 0]
    ),
    _entry("gdsmfb", GDSMFB, 577, "Groth et al., Phys. Rev. Lett. 119, 135001 (2017)", rs=[0, 20]),
]
