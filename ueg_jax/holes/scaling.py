"""The hole at long range: Wang and Perdew's scaling function, as a rational function in real space.

f1(v) = (a0 + b2 v + a1 v² + a2 v⁴ + a3 v⁶)/(v² + b²)⁴ has the transform f(z) = (1/π) ∫ f1 sin(zv)/(zv) dv. For any b,
the five coefficients make f = −3z/π² + 4√3 z²/π² with no z⁰ or z³ term, which is the plasmon, and f → C0/z.
"""

import math

from jax import Array

from ueg_jax.numerics import reciprocal

RPA_RANGE = 7.8
"""The b that fits the RPA's f, to 3.6 % for 0.1 ≤ z ≤ 10."""

_C0 = -2 * (1 - math.log(2)) / math.pi**2


def _moment(n: int) -> float:
    """∫ wⁿ/(1 + w²)⁴ dw."""
    return math.gamma((n + 1) / 2) * math.gamma((7 - n) / 2) / 12


def scaling_function(w: Array, b: Array) -> Array:
    """f1 at v = b w, in powers of 1/(1 + w²), which cannot overflow."""
    n0 = 2 * _C0 * b * b
    n2 = 6 * _C0 * b * b + 6 / math.pi**2 * (78 - 256 * math.sqrt(3) * reciprocal(b))
    n4, n6 = 48 / math.pi**2, 12 / math.pi**2
    n1 = -(n0 * _moment(0) + n2 * _moment(2) + n4 * _moment(4) + n6 * _moment(6)) / _moment(1)  # ∫ f1 dv = 0
    near = reciprocal(1 + w * w)
    far = 1 - near
    return near * (near**3 * (n0 + n1 * w) + far * (n2 * near**2 + far * (n4 * near + n6 * far))) * reciprocal(b) ** 2
