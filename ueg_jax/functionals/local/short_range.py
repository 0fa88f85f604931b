"""Exchange of the uniform gas for the interaction erfc(ωr)/r: Gill, Adamson and Pople, Mol. Phys. 88, 1005 (1996)."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.spins import exchange_of_channels
from ueg_jax.gas import ALPHA, Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import erfcx, reciprocal
from ueg_jax.numerics.safe import at_least, at_most
from ueg_jax.numerics.series import interleaved

_SERIES = [2 * (-1) ** (m + 1) / ((2 * m + 1) * math.factorial(m + 2)) for m in range(1, 17)]
_UNSCREENED = 1 / 30  # a ν under which erf(1/ν) is 1, and exp(−1/ν²) is 0


def screening(omega: Array, rs: Array) -> Array:
    """ν = ω/kF."""
    return ALPHA * omega * rs


@jax.custom_jvp
def _erf(x: Array, gaussian: Array) -> Array:
    """erf x for x ≥ 1, given exp(−x²), which its derivatives then reuse."""
    return 1 - erfcx(x) * gaussian


_erf.defjvp(lambda primals, tangents: (_erf(*primals), 2 / math.sqrt(math.pi) * primals[1] * tangents[0]))


@jax.jit
def attenuation(nu: Array) -> Array:
    """The share of the gas's exchange that lies at short range. The closed form cancels for ν > 1."""
    inverse, small = reciprocal(at_least(nu, _UNSCREENED)), at_most(nu, 1.0)
    square = inverse * inverse
    gaussian = jnp.exp(-square)
    braces = math.sqrt(math.pi) * _erf(inverse, gaussian) - 0.5 * small + (small - 0.5 * small**3) * (gaussian - 1)
    return jnp.where(nu < 1, 1 - 4 / 3 * small * braces, square * interleaved(at_most(square, 1.0), _SERIES))


class ShortRangeSlater(Functional):
    """Slater's exchange of each spin, times the `attenuation` at its own Fermi wave vector.

    >>> print(f"{ShortRangeSlater(0.3)(1.0):.6f}")
    -0.311117
    """

    omega: Array = parameter(0.3)

    kind = "exchange"

    def enhancement_at(self, rs: Array, reduced: object = None) -> Array:
        return attenuation(screening(self.omega, rs))

    def formula(self, rs: Array, spin: Spin) -> Array:
        return exchange_of_channels(self.enhancement_at, rs, spin, None, None)


_REFERENCE = "Gill, Adamson and Pople, Mol. Phys. 88, 1005 (1996)"
ENTRIES = [Entry(ShortRangeSlater().named("sr_slater", reference=_REFERENCE), Libxc("lda_x_erf", 546), "term")]
