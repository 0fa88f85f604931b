"""Chachiyo, J. Chem. Phys. 145, 021101 (2016)."""

from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.local.spin_interpolation import like_exchange
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import log1p_reciprocal, reciprocal


class Chachiyo(Functional):
    """a ln(1 + b/rs + b/rs²), with an entry of each parameter for ζ = 0 and one for ζ = 1.

    Chachiyo, J. Chem. Phys. 145, 021101 (2016).

    >>> print(f"{Chachiyo()(1.0):.6f}")
    -0.058071
    """

    a: Array = parameter((-0.01554535, -0.007772675))
    b: Array = parameter((20.4562557, 27.4203609))

    def formula(self, rs: Array, spin: Spin) -> Array:
        x = rs * rs * reciprocal(1 + rs)
        return like_exchange(spin, *(self.a[i] * log1p_reciprocal(x / self.b[i]) for i in range(2)))


_IN_LIBXC = Libxc("lda_c_chachiyo", 287, dict(_ap="a[0]", _bp="b[0]", _cp="b[0]", _af="a[1]", _bf="b[1]", _cf="b[1]"))
ENTRIES = [Entry(Chachiyo().named("chachiyo", reference="Chachiyo, J. Chem. Phys. 145, 021101 (2016)"), _IN_LIBXC)]
