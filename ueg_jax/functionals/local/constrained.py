"""The constrained hole, joined to the gas that it is built on."""

import itertools

import equinox as eqx
from jax import Array

from ueg_jax.catalogue import Entry, shipped
from ueg_jax.functionals.base import Functional, as_gas, check_gas, with_gas
from ueg_jax.functionals.local.dpi_qmc import DPI_QMC
from ueg_jax.gas import Spin
from ueg_jax.holes.constrained import AbstractConstrained
from ueg_jax.holes.shells import Shells
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal

_DILUTE = 15.0  # the rs about which the terms of the liquid set in

# The Cholesky factor of the covariance from configs/constrained.toml
_CHOLESKY = (
    (0.0091196,),
    (-0.00010439, 0.0053934),
    (-0.010968, -0.0031408, 0.0032778),
    (0.0016442, 0.0011973, -0.0012496, 0.012725),
    (0.00060906, 0.010052, -0.01049, 0.014618, 0.019671),
    (-0.0082286, -0.034913, -0.0089636, -0.014618, -0.019671, 0.024393),
)
FIT = {
    "parameters": ["width[0]", "width[1]", "width[2]", "screening", "sextic[0]", "sextic[1]"],
    "fingerprint": "dcb0914d7366e3d8322557842b82060374dba2ac1cdffbf886e0e79de9b333c7",
    "spread": {"root": list(itertools.zip_longest(*_CHOLESKY, fillvalue=0.0))},
}
"""The record of the fit that `error_band` reads, in the form of `ueg_jax.fitting.record`."""


class Constrained(AbstractConstrained):
    """The correlation part of g, averaged over the coupling constant, is L [1 − K(t²)]/t² + e^(−t²) (C0 + ... + C6 t⁶).

    Here t = √d kF r/φ and d = d0 (2φ − 1). L is Wang and Perdew's scaling function with the range b, and K cuts it off
    at short range. C0 to C2 give the on-top value, the cusp and the curvature. C3 to C5 give the energy of the gas, the
    sum rule and the plasmon. The freedom is, with s(a) = rs/(rs + a):

    d0 = width[0] + width[1] ζ² + width[2] s(5); b = 7.8 exp[screening (1 − ζ²) s(5)]; and
    C6 = (sextic[0] + sextic[1] ζ²) s(10)² + sextic[2] rs²/(rs² + 30²).

    >>> import ueg_jax as ueg
    >>> hole = ueg.hole("constrained").with_gas(ueg.functional("pw92"))
    >>> print(f"{hole.energy(2.0):.6f} {ueg.on_top(hole, 2.0):.5f}")
    -0.044760 0.14397
    """

    gas: Functional = eqx.field(converter=as_gas)

    def _energy(self, rs: Array, spin: Spin) -> Array:
        return self.gas.formula(rs, spin)

    def check_computable(self) -> None:
        check_gas(self.gas)
        super().check_computable()

    with_gas = with_gas


class ConstrainedQMC(Constrained):
    """The constrained hole, with the shells and the empty core of the liquid at low density.

    With o = rs²/(rs² + 15²), s = rs/(rs + onset) and w = o s²: d0 gains o (narrowing[0] + narrowing[1] ζ²); C6, C7 and
    C8 each gain w times a row of `core`, in 1 and ζ²; and g gains shells[0] w u³ e^(−shells[2] u) cos(f u + shells[1]),
    where u = kF r and f = shells[3] + shells[4] s. C3 to C5 still give the energy, the sum rule and the plasmon.

    >>> import ueg_jax as ueg
    >>> print(f"{ueg.structure_factor(ueg.hole('constrained_qmc'), 2.2 * ueg.gas.fermi_wave_vector(80.0), 80.0):.1f}")
    1.3
    """

    shells: Array = parameter((0.0, 0.0, 1.0, 2.0, 0.0))
    onset: Array = parameter(100.0)
    narrowing: Array = parameter((0.0, 0.0))
    core: Array = parameter(((0.0, 0.0),) * 3)

    adjustable = ("width", "screening", "sextic", "shells", "onset", "narrowing", "core")  # type: ignore[assignment]

    def _switches(self, rs: Array) -> tuple[Array, Array]:
        """The switching functions o and s of the class's docstring."""
        return rs**2 * reciprocal(rs**2 + _DILUTE**2), rs * reciprocal(rs + self.onset)

    def _freedom(self, rs: Array, spin: Spin) -> tuple[Array, Array, list[Array]]:
        (d0, b, (sextic,)), (o, s) = super()._freedom(rs, spin), self._switches(rs)
        c6, c7, c8 = (o * s**2 * (row[0] + row[1] * spin.zeta**2) for row in self.core)
        return d0 + o * (self.narrowing[0] + self.narrowing[1] * spin.zeta**2), b, [sextic + c6, c7, c8]

    def _shells(self, rs: Array, spin: Spin) -> Shells:
        (amplitude, phase, decay, frequency, rise), (o, s) = self.shells, self._switches(rs)
        return Shells(amplitude * o * s**2, phase, decay, frequency + rise * s)


_REFERENCE = "Exact constraints on dpi_qmc, fitted to the bundled g(r) and S(k) (recommended)"
_PARAMETERS, _ORIGIN = shipped("constrained_qmc")
ENTRIES = [
    Entry(
        Constrained(DPI_QMC).named("constrained", reference=_REFERENCE, fit=FIT),
        shelf="hole",
        trusted={"rs": [0, 20]},
    ),
    Entry(ConstrainedQMC(DPI_QMC, **_PARAMETERS).named("constrained_qmc", **_ORIGIN), shelf="hole"),
]
