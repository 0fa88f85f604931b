"""The local field factors of Kaplan and Kukkonen, Phys. Rev. B 107, L201120 (2023)."""

import math

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, shipped
from ueg_jax.functionals.local import pw92
from ueg_jax.functionals.local.dpi_qmc import DPI_QMC
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import at_most, removable
from ueg_jax.response.base import Channel, LocalField

_RISE_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(10)]
_SWITCHED = 1e3  # an x at which h is 0, and whose powers do not overflow
_PAST_THE_PEAK = 20.0  # likewise for a bump


class KaplanKukkonen(LocalField):
    """G = x² [A + (p0 + p1 e^(−p2 rs)) x⁴] h + (C x² + B)(1 − h), with x = k/kF.

    The switch is h = (E − 1) t/(1 + (E − 2) t), with E = e^(βγ) and t = e^(−β x⁴/16). `g_plus` and `g_minus` list p0,
    p1, p2, β and γ for density and for spin. The numbers are those of the authors' package akck-lff 1.0.1.

    Kaplan and Kukkonen, Phys. Rev. B 107, L201120 (2023).

    >>> import ueg_jax as ueg
    >>> model, kf = ueg.local_field("kaplan_kukkonen"), ueg.gas.fermi_wave_vector(2.0)
    >>> print(f"{model(2 * kf, 2.0, 'density'):.5f} {model(2 * kf, 2.0, 'spin'):.5f}")
    1.10183 0.66487
    """

    g_plus: Array = parameter((-0.00451760, 0.0155766, 0.422624, 3.516054, 1.015830))
    g_minus: Array = parameter((-0.00105483, 0.0157086, 0.345319, 2.850094, 0.935840))

    def formula(self, x: Array, rs: Array, channel: Channel) -> Array:
        p0, p1, p2, beta, gamma = self.g_plus if channel == "density" else self.g_minus
        a, b, c = self.limits(rs, channel)
        near = at_most(x, _SWITCHED)
        exponent, e = beta * near**4 / 16, jnp.exp(beta * gamma)
        t = jnp.exp(-exponent)
        inverse = reciprocal(1 + (e - 2) * t)
        h = (e - 1) * t * inverse
        rise = removable(exponent, lambda u: -jnp.expm1(-u) * reciprocal(u), _RISE_SERIES, 0.1)
        rest = beta * near**2 / 16 * rise * inverse  # (1 − h)/x², without its 0/0
        rest = jnp.where(x > _SWITCHED, reciprocal(jnp.where(x > _SWITCHED, x, 1.0)) ** 2, rest)
        return (a + (p0 + p1 * jnp.exp(-p2 * rs)) * near**4) * h + c * (1 - h) + b * rest


def _bump(x: Array, rs: Array, shape: Array, n: int) -> Array:
    """s(rs) yⁿ e^(n (1 − y²)/2) over x², with y = x/place. It peaks at y = 1."""
    height, halfway, place = shape
    y = at_most(x * reciprocal(place), _PAST_THE_PEAK)
    return height * rs * reciprocal((rs + halfway) * place**2) * y ** (n - 2) * jnp.exp(n / 2 * (1 - y * y))


class KaplanKukkonenQMC(KaplanKukkonen):
    """Kaplan and Kukkonen's form, whose G+ gains a narrow hump and a wide dip as the gas gets dilute.

    Each is height · rs/(rs + halfway) · yⁿ e^(n (1 − y²)/2), with y = x/place, and n = 22 for the hump and 4 for
    the dip. `g_plus_hump` and `g_plus_dip` list the height, halfway and the place. The limits in x do not change.

    >>> import ueg_jax as ueg
    >>> kf = ueg.gas.fermi_wave_vector(100.0)
    >>> print(ueg.density_response(ueg.local_field("kaplan_kukkonen_qmc"), 2 * kf, 100.0) < 0)
    True
    """

    g_plus_hump: Array = parameter((0.0, 20.0, 2.5))
    g_plus_dip: Array = parameter((0.0, 70.0, 3.0))

    def formula(self, x: Array, rs: Array, channel: Channel) -> Array:
        published = super().formula(x, rs, channel)
        if channel == "spin":
            return published
        return published + _bump(x, rs, self.g_plus_hump, 22) - _bump(x, rs, self.g_plus_dip, 4)


_REFERENCE = "Kaplan and Kukkonen, Phys. Rev. B 107, L201120 (2023)"
KAPLAN_KUKKONEN = KaplanKukkonen(pw92.PUBLISHED).named("kaplan_kukkonen", reference=_REFERENCE)
PUBLISHED_RANGE = {"rs": [0, 10]}
_PARAMETERS, _ORIGIN = shipped("kaplan_kukkonen_qmc")
_REFIT = KaplanKukkonenQMC(DPI_QMC, **_PARAMETERS).named("kaplan_kukkonen_qmc", **_ORIGIN)
ENTRIES = [
    Entry(KAPLAN_KUKKONEN, shelf="local field", trusted=PUBLISHED_RANGE),
    Entry(_REFIT, shelf="local field"),
]
