"""Special functions from polynomials and elementary functions, so that they vectorize, differentiate and export.

experiments/special_functions.py makes the polynomials, each on −1 ≤ t ≤ 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.numerics.safe import at_least, at_most, reciprocal, removable
from ueg_jax.numerics.series import interleaved

CENTRE = 3.75
"""The x that `erfcx` maps to t = 0, as in Shepherd and Laframboise, Math. Comp. 36, 249 (1981)."""
FAR = 4.0
"""The y from which the exponential integrals are found downwards in their order, and not upwards."""

# fmt: off
_ERFCX = (
    1.0919229095627891, -0.9587415766529069, 0.736318925221752, -0.4904702912079074, 0.2790620490337476,
    -0.13195540117257462, 0.04911877861624072, -0.012535880112698615, 0.000986338067815038, 0.0007948235779689006,
    -0.00034864677629479736, 1.0592041305059113e-05, 3.747141362441219e-05, -8.89886673862872e-06,
    -3.288762429350935e-06, 1.6474463894957575e-06, 2.7888606197611323e-07, -2.543003175072746e-07,
    -2.6092739883306915e-08, 3.385310147849348e-08, 2.846149608786021e-09, -2.8317431223875102e-09,
    -2.428383181037222e-10,
)
_E_7_2 = (
    1.0461386202670608, -0.061848054569764804, 0.01709714657729662, -0.0019761529986825252, 0.0006418978660939338,
    -8.492437218382085e-05, 3.3395334083466344e-05, -4.0756891122278604e-06, 2.1453801933426797e-06,
    -1.7990782742337616e-07, 1.6518117749085814e-07, -2.151471461819887e-09, 1.534903655200387e-08,
    1.2275594969933084e-09, 1.678004489703197e-09, 4.858630589757515e-10, 3.0374130998102714e-10,
    -2.5675170216564075e-11, -8.793651939981532e-12, 4.947948227767889e-11, 2.3921062146760535e-11,
)
_E_4 = (
    1.0145118291935187, -0.028584920269441202, 0.014208180010845058, -0.0006555120745446659, 0.0005033248934662102,
    -1.2870787619721554e-05, 2.6820514827144787e-05, 7.759990621682163e-07, 1.9162443711125797e-06,
    2.1289003928300374e-07, 1.7636056826022437e-07, 3.633267583898595e-08, 2.0359950109740416e-08, 5.62853393594612e-09,
    2.6785659000532147e-09, 1.3299876564705066e-09, 6.08881912344716e-10, -5.5945707150297174e-11,
    -3.2727466736340126e-11, 1.1896792473135628e-10, 5.601749855311708e-11,
)
_EIN = (
    0.6596316780847696, -0.22729931970307599, 0.07880078213053548, -0.024913518161046085, 0.0070539507233651115,
    -0.001788648988993412, 0.0004083482822688735, -8.450503039994301e-05, 1.596009494335143e-05,
    -2.7685766758472666e-06, 4.436728238246228e-07, -6.602635040614015e-08, 9.167560532402526e-09,
    -1.1925271713750852e-09, 1.4571607651951606e-10, -1.6823235505205234e-11, 1.926147874716577e-12,
    -1.9886167220110917e-13,
)
# fmt: on
_ARSINH = [0.0, *((-1 / 4) ** k * math.comb(2 * k, k) / (2 * k + 1) for k in range(14))]


@jax.jit
def erfcx(x: Array) -> Array:
    """exp(x²) erfc x, for x ≥ 0.

    >>> print(f"{erfcx(1.0):.6f}")
    0.427584
    """
    inverse = reciprocal(x + CENTRE)
    return inverse * interleaved(1 - 2 * CENTRE * inverse, _ERFCX)


@jax.jit
def x_arsinh_x(square: Array) -> Array:
    """x arsinh x as a function of x², in which it is smooth at 0."""

    def closed(square: Array) -> Array:
        x = jnp.sqrt(square)
        return x * jnp.log1p(x + square * reciprocal(1 + jnp.sqrt(1 + square)))

    return removable(square, closed, _ARSINH, 0.05)


class ExponentialIntegrals(NamedTuple):
    """The exponential integrals E_q(y) at y > 0, in scaled forms."""

    scaled: list[Array]
    """y e^y E_q(y) for q = ½, 1, ..., 4. Each rises from 0 to 1."""
    first: Array
    """e^y E_1(y), plus ln y where `near`. That takes out its singularity at 0."""
    near: Array


@jax.jit
def exponential_integrals(y: Array) -> ExponentialIntegrals:
    """The E_q(y), from q E_(q+1) = e^−y − y E_q, which is stable upwards for small y and downwards for large y."""
    near = y < FAR
    small, large = at_most(y, FAR), at_least(y, FAR)

    root, logarithm, growth = jnp.sqrt(small), jnp.log(small), jnp.expm1(small)
    entire = small * interleaved(small * (2 / FAR) - 1, _EIN) - np.euler_gamma
    regular = entire + growth * (entire - logarithm)
    upwards = [math.sqrt(math.pi) * root * erfcx(root), small * (regular - logarithm)]
    for twice_q in range(1, 7):
        upwards.append(small * (2 / twice_q) * (1 - upwards[-2]))

    inverse, shifted = reciprocal(large), reciprocal(large + FAR)
    downwards = [large * shifted * interleaved(1 - 4 * FAR * shifted, table) for table in (_E_4, _E_7_2)]
    for twice_q in range(6, 0, -1):
        downwards.append(1 - twice_q / 2 * inverse * downwards[-2])

    scaled = [jnp.where(near, up, down) for up, down in zip(upwards, downwards[::-1], strict=True)]
    return ExponentialIntegrals(scaled, jnp.where(near, regular, inverse * downwards[-2]), near)


def scaled_e1(y: Array) -> Array:
    """e^y E_1(y), for y > 0.

    >>> print(f"{scaled_e1(1.0):.6f}")
    0.596347
    """
    _, first, near = exponential_integrals(y)
    return first - jnp.log(jnp.where(near, y, 1.0))
