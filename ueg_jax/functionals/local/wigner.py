"""Wigner, Trans. Faraday Soc. 34, 678 (1938), with the spin factor that Libxc gives it."""

from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal


class Wigner(Functional):
    """(1 − ζ²) a/(b + rs).

    Wigner, Trans. Faraday Soc. 34, 678 (1938), with the spin factor that Libxc gives it.

    >>> print(f"{Wigner()(1.0):.6f}")
    -0.050000
    """

    a: Array = parameter(-0.44)
    b: Array = parameter(7.8)

    def formula(self, rs: Array, spin: Spin) -> Array:
        return spin.plus * spin.minus * self.a * reciprocal(self.b + rs)


WIGNER = Wigner().named("wigner", reference="Wigner, Trans. Faraday Soc. 34, 678 (1938)")
ENTRIES = [Entry(WIGNER, Libxc("lda_c_wigner", 2))]
