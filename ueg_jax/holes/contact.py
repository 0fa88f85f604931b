"""The hole at short range: the first three terms of ḡ_c in u = kF r.

A and P are from Gori-Giorgi and Perdew, Phys. Rev. B 64, 155102 (2001), and Q from Paziani et al., Phys. Rev. B 73,
155111 (2006). All three were read second-hand, from XCFun; taking Q for the r² term is our own reading.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.gas import ALPHA, Spin
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import at_most, removable

_TERMS = 16
_CUTOFF = 200.0  # beyond which all the exponentials are negligible


class Damped(NamedTuple):
    """A polynomial in t times e^(−decay · t)."""

    coefficients: tuple[float, ...]
    decay: float

    def __call__(self, t: Array) -> Array:
        return polynomial(t, self.coefficients) * jnp.exp(-self.decay * t)

    def times_t(self) -> "Damped":
        return Damped((0.0, *self.coefficients), self.decay)

    def average(self, s: Array) -> Array:
        """The mean from 0 to s, which is the average over the coupling constant."""
        primitive = [0.0]
        for n, coefficient in reversed(list(enumerate(self.coefficients))):
            primitive.insert(0, (coefficient + (n + 1) * primitive[0]) / self.decay)
        beyond = Damped(tuple(primitive[:-1]), self.decay)  # the integral from t to ∞
        exponential = [(-self.decay) ** k / math.factorial(k) for k in range(_TERMS)]
        series = np.convolve(self.coefficients, exponential)[:_TERMS] / np.arange(1, _TERMS + 1)

        def closed(s: Array) -> Array:
            return (beyond.coefficients[0] - beyond(at_most(s, _CUTOFF))) * reciprocal(s)

        return removable(s, closed, series.tolist(), 0.5)


UNLIKE_ON_TOP = Damped((1.0, 0.0207, 0.08193, -0.01277, 0.001859), 0.7524)
"""A: g(0) of opposite spins."""

_UNLIKE_CURVATURE = Damped((0.0, -0.388, 0.676), 0.547)  # Q: t² times their r² term
_LIKE_CURVATURE = Damped((1.0, -0.01624, 0.00264), 0.5566)  # P: the r² term of like spins, over the free gas's


def contact_series(rs: Array, spin: Spin) -> tuple[Array, Array, Array]:
    """The coefficients of 1, u and u². The second follows from the first by the cusp, dg/dr = g."""
    mean_kf, unlike_share = spin.scaling(1), 0.5 * spin.plus * spin.minus
    s = rs * reciprocal(mean_kf)
    on_top = unlike_share * (UNLIKE_ON_TOP.average(s) - 1)
    cusp = unlike_share * (ALPHA * mean_kf) * UNLIKE_ON_TOP.times_t().average(s)
    curvature = unlike_share * (ALPHA * mean_kf) ** 2 * _UNLIKE_CURVATURE.average(s)
    for share in (spin.plus, spin.minus):
        curvature += power(share, 8, 3) / 20 * (_LIKE_CURVATURE.average(rs * power(share, -1, 3)) - 1)
    return on_top, cusp, curvature
