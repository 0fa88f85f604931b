"""Short-range exchange from models of PBE's hole, rearranged so that nothing cancels at large ν = ω/kF."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.local.short_range import screening
from ueg_jax.functionals.semilocal import DensityExchange
from ueg_jax.functionals.variables import Reduced, faint
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import at_least
from ueg_jax.numerics.series import total
from ueg_jax.numerics.special import erfcx, exponential_integrals

# erfc x as exp(−b x²) (1 + Σ e_i x^i), from Heyd and Scuseria, J. Chem. Phys. 120, 7274 (2004)
_B_ERFC = 1.455915450052607
_E_ERFC: tuple[float, ...] = (-1.128223946706117, 1.452736265762971, -1.243162299390327, 0.971824836115601)
_E_ERFC += (-0.568861079687373, 0.246880514820192, -0.065032363850763, 0.008401793031216)
_LARGEST_S = 8.572844


def _gaussian_part(nu: Any, lam: Array, b: Array, c: Array, rest: Array) -> Array:
    """The F_x of the hole's terms (b + c y² + e y⁴) exp(−λ y²), with the e that normalizes it, less `rest`."""
    e = -0.4 * c * lam - 4 / 15 * b * lam**2 - rest
    inverse = power(lam + nu * nu, -1, 2)
    chi = nu * inverse
    m = inverse**2 * reciprocal(1 + chi)
    return -(1 / 9) * m * (4 * b + m * (2 * c * (2 + chi) + m * e * polynomial(chi, (8.0, 9.0, 3.0))))


class HJS(DensityExchange):
    """Henderson, Janesko and Scuseria, J. Chem. Phys. 128, 194105 (2008), Eq. 43. With no `omega`, the whole range.

    `a` and `b` are the coefficients of ζ = s⁴ (a0 + ... + a5 s⁵)/(1 + b0 s + ... + b8 s⁹), and `hole` is A to D.
    """

    a: Array = parameter((0.0159941, 0.0852995, -0.160368, 0.152645, -0.0971263, 0.0422061))
    b: Array = parameter((5.33319, -12.478, 11.0988, -5.11013, 1.71468, -0.61038, 0.307555, -0.0770547, 0.033484))
    omega: Array | None = parameter(0.11)
    hole: Array = parameter((0.757211, -0.106364, -0.118649, 0.60965))

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        a, b, c, d = self.hole
        nu = 0.0 if self.omega is None else screening(self.omega, rs)
        p = jnp.clip(reduced.p, faint(rs) / 2, 1e30 if rs.dtype.itemsize >= 8 else 1e6)  # for the ninth power of s
        s = jnp.sqrt(p)
        root_z = p * jnp.sqrt(polynomial(s, self.a) * reciprocal(1 + s * polynomial(s, self.b)))
        z = root_z**2
        eta, lam = a + z, d + z
        c = c - p * reciprocal(27 + 6.75 * p) - 0.5 * z
        rest = lam**3 * (1.2 * a + 0.8 * jnp.sqrt(lam) * (math.sqrt(math.pi) + 3 * (root_z - jnp.sqrt(eta))))

        r_z = root_z if self.omega is None else jnp.sqrt(z + nu * nu)
        r_eta, r_lam = jnp.sqrt(eta + nu * nu), jnp.sqrt(lam + nu * nu)
        over_z, over_eta = reciprocal(r_z + nu), reciprocal(r_eta + nu)
        smooth = a * (z * over_z + eta * over_eta) * reciprocal(r_z + r_eta)
        first = -jnp.log1p(d * reciprocal(r_z + r_lam) * over_z)  # ln[(ν + r_z)/(ν + r_λ)]
        second = -jnp.log1p((d - a) * reciprocal(r_eta + r_lam) * over_eta)
        return _gaussian_part(nu, lam, b, c, rest) + smooth + 2 * (z * first - eta * second)


def _bounded(p: Array) -> Array:
    """s², kept where the hole obeys the Lieb-Oxford bound. As published, it jumps a little at s = 1 and at s = 15."""
    s = jnp.sqrt(jnp.clip(p, 0.5, 250.0))
    return jnp.where(p < 1, p, jnp.where(p > 225, _LARGEST_S, s - jnp.log1p(jnp.exp(s - _LARGEST_S))) ** 2)


class WPBEh(DensityExchange):
    """Heyd, Scuseria and Ernzerhof, J. Chem. Phys. 118, 8207 (2003). With no `omega`, the whole range.

    Over the whole range it is not PBE. The hole is that of Ernzerhof and Perdew, J. Chem. Phys. 109, 3313 (1998):
    `hole` is its A to D, and `h` gives ζ = s⁴ (h0 + h1 s²)/(1 + h2 s⁴ + h3 s⁵ + h4 s⁶).
    """

    omega: Array | None = parameter(0.0)
    hole: Array = parameter((1.0161144, -0.37170836, -0.077215461, 0.57786348))
    h: Array = parameter((0.00979681, 0.0410834, 0.18744, 0.00120824, 0.0347188))

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        a, b, c, d = self.hole
        nu, p = 0.0 if self.omega is None else screening(self.omega, rs), _bounded(reduced.p)
        below = 1 + p * p * (self.h[2] + self.h[4] * p) + self.h[3] * power(p, 5, 2)
        root_z = p * jnp.sqrt((self.h[0] + self.h[1] * p) * reciprocal(below))
        z = root_z**2
        lam, scale = d + z, 2.25 / a
        c = c - p * (1 / 27) + (4 / 9 * a**2 + b - a * d) * z
        odd = jnp.sqrt(math.pi * lam) * (1 - jnp.sqrt(a) * erfcx(jnp.sqrt(scale) * root_z))
        gaussian = _gaussian_part(nu, lam, b, c, lam**3 * (8 / 15 * a + 0.8 * odd))

        # The term 1/[y² (1 + 4A y²/9)]. From ν = 14 on, erfc x is taken as exp(−2x²).
        is_fitted = nu < 14
        width = z + jnp.where(is_fitted, _B_ERFC, 2.0) * nu * nu + faint(rs) ** (4 / 3)
        scaled, first, near = exponential_integrals(scale * width)
        logarithm = jnp.log1p(jnp.where(near, scale * (width + d) - 1, d * reciprocal(at_least(width, 1e-3))))
        braces = 0.5 * (first - logarithm)
        if self.omega is not None:
            inner, outer = (jnp.where(is_fitted, nu, 0.0) * reciprocal(jnp.sqrt(x)) for x in (width, width + d))
            weights = [0.5 * math.gamma(i / 2) * e for i, e in enumerate(_E_ERFC, 1)]
            terms = (
                outer * polynomial(outer, weights),
                -inner * polynomial(inner, [*map(jnp.multiply, weights, scaled)]),
            )
            braces += jnp.where(is_fitted, total(terms), 0.0)
        return gaussian - 8 / 9 * a * braces


HENDERSON = HJS().named("hjs", reference="Henderson, Janesko and Scuseria, J. Chem. Phys. 128, 194105 (2008)")
HEYD = WPBEh().named("wpbeh", reference="Heyd, Scuseria and Ernzerhof, J. Chem. Phys. 118, 8207 (2003)")
_OF_HJS = {f"_{key}{i}": f"{key}[{i}]" for key, size in [("a", 6), ("b", 9)] for i in range(size)}
ENTRIES = [
    Entry(HENDERSON, Libxc("gga_x_hjs_pbe", 525, _OF_HJS | {"_omega": "omega"})),
    Entry(HEYD, Libxc("gga_x_wpbeh", 524, {"_omega": "omega"})),
]
