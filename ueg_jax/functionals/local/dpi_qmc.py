"""The recommended functional: DPI's exact limits, with the densities between them fitted to Monte Carlo data."""

import itertools
import math

from jax import Array

from ueg_jax.catalogue import Entry, shipped
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.local.interpolation import Limits, interpolate
from ueg_jax.functionals.local.spin_interpolation import with_stiffness
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import polynomial, power, reciprocal

# The exact coefficients of `ueg_jax.limits`: at ζ = 0, at ζ = 1, and the second derivative at ζ = 0.
_A0 = ((1 - math.log(2)) / math.pi**2, (1 - math.log(2)) / (2 * math.pi**2), -1 / (6 * math.pi**2))
_B0 = (-0.0469203159, -0.0257375286, 0.0354744)
_A1 = (0.009229212330343, 0.004792246588908, -0.003796760624517)

_CROSSOVER = 2.5

# The Cholesky factor of the covariance of b1[1:] and all of `correction`, from the data of configs/dpi_qmc.toml.
# That fit fixes correction[2,0], which the data hardly determine. It is free here, so the band widens at low density.
# fmt: off
_CHOLESKY = (
    (0.0010363,),
    (-0.00015467, 0.0069225),
    (0.02315, 0.066209, 0.51002),
    (-0.087383, -0.20615, -2.5638, 0.52168),
    (0.082592, 0.086607, 2.9246, -0.96638, 0.19989),
    (0.46779, 0.0093344, 0.0072904, 0.010334, 0.0071158, 0.58419),
    (-3.7014, -0.044129, -0.02567, -0.038633, -0.031841, -2.7914, 0.60444),
    (4.431, 0.03762, 0.022487, 0.035545, 0.028495, 2.9923, -1.0719, 0.27481),
    (-0.73541, -3.9712, -2.4911, -0.13958, -0.23994, -0.29518, -0.11105, -0.035974, 3.3347),
    (3.0539, 2.5935, 12.31, -2.096, 1.0876, 1.2901, 0.22353, 0.14606, -17.164, 3.5785),
    (-3.0188, 4.3037, -13.974, 4.302, -1.7476, -1.3327, -0.041847, -0.19882, 19.83, -6.5194, 1.195),
)
# fmt: on
FIT = {
    "parameters": ["b1[1]", "b1[2]", *(f"correction[{i},{j}]" for i in range(3) for j in range(3))],
    "fingerprint": "9dbd7c8ebad222b0ad8512b80c250c30c870071510582833cf850badd92e0618",
    "spread": {"root": list(itertools.zip_longest(*_CHOLESKY, fillvalue=0.0))},
}
"""The record of the fit that `error_band` reads, in the form of `ueg_jax.fitting.record`."""


class DPIQMC(Functional):
    """e_DPI · [1 + x³ y³ P(y, ζ)], with x = √rs/(√rs + 2.5), y = 1 − x and P quadratic in y.

    a0, b0, a1, b1 and P are each interpolated in ζ as in PW92, from their values at ζ = 0 and 1 and their curvature at
    0, so the potential is finite at |ζ| = 1. These three are the entries of `b1` and the rows of `correction`. The
    factor leaves both limits alone. f0, f1 and f2 are the bcc Wigner crystal's. configs/dpi_qmc.toml regenerates the
    rest, and configs/dpi_spin.toml regenerates those of dpi_spin.

    >>> print(f"{DPIQMC()(2.0):.4f}")
    -0.0448
    """

    b1: Array = parameter((-0.010, -0.01080372, 0.00250345))
    correction: Array = parameter(
        ((-7.217950, 27.024923, -28.865907), (-10.436181, 45.426028, -52.760043), (-11.0, 31.953512, -34.412179))
    )
    f0: Array = parameter(-0.895929255682)
    f1: Array = parameter(1.3286)
    f2: Array = parameter(-0.351)

    adjustable = ("b1[1:]", "correction[:2]", "correction[2,1:]")

    def formula(self, rs: Array, spin: Spin) -> Array:
        a0, b0, a1, b1 = (with_stiffness(spin, *ends) for ends in (_A0, _B0, _A1, self.b1))
        dpi = interpolate(rs, spin, Limits(a0, b0, a1, b1, self.f0, self.f1, self.f2))
        root = power(rs, 1, 2)
        scale = reciprocal(root + _CROSSOVER)
        x, y = root * scale, _CROSSOVER * scale
        p = polynomial(y, [with_stiffness(spin, *column) for column in self.correction.T])
        return dpi * (1 + (x * y) ** 3 * p)


_REFERENCE = "DPI's exact limits, fitted to the bundled Monte Carlo data (recommended)"
DPI_QMC = DPIQMC().named("dpi_qmc", reference=_REFERENCE, fit=FIT)
_SPIN_PARAMETERS, _SPIN_ORIGIN = shipped("dpi_spin")
DPI_SPIN = DPIQMC(**_SPIN_PARAMETERS).named("dpi_spin", **_SPIN_ORIGIN)
ENTRIES = [Entry(DPI_QMC, trusted={"rs": [0, 200]}), Entry(DPI_SPIN)]
