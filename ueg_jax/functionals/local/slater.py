"""Exchange of the uniform gas."""

from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional, with_exchange  # noqa: F401 (programs import it from here)
from ueg_jax.gas import Spin, exchange_energy


class Slater(Functional):
    """e_x = cx(ζ)/rs. Dirac, Proc. Cambridge Philos. Soc. 26, 376 (1930).

    >>> print(f"{Slater()(1.0):.5f}")
    -0.45817
    """

    kind = "exchange"

    def enhancement_at(self, rs: Array, reduced: object = None) -> float:
        return 1.0

    def formula(self, rs: Array, spin: Spin) -> Array:
        return exchange_energy(rs, spin)


SLATER = Slater().named("slater", reference="Dirac, Proc. Cambridge Philos. Soc. 26, 376 (1930)")
ENTRIES = [Entry(SLATER, Libxc("lda_x", 1))]
