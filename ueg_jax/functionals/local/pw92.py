"""Perdew and Wang, Phys. Rev. B 45, 13244 (1992), and its reparametrizations. The numbers are those of Libxc."""

import equinox as eqx
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.local.spin_interpolation import F_CURVATURE, with_stiffness
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import log1p_reciprocal, power


class PW92(Functional):
    """G = −2a (1 + α1 rs) ln[1 + 1/(2a (β1 rs^½ + β2 rs + β3 rs^(3/2) + β4 rs^(p+1)))], Eq. 10.

    Each parameter has three entries: for e_c(rs, 0), for e_c(rs, 1) and for minus the spin stiffness.

    Perdew and Wang, Phys. Rev. B 45, 13244 (1992).

    >>> print(f"{PW92()(1.0):.6f}")
    -0.059774
    """

    a: Array = parameter((0.031091, 0.015545, 0.016887))
    alpha1: Array = parameter((0.21370, 0.20548, 0.11125))
    beta1: Array = parameter((7.5957, 14.1189, 10.357))
    beta2: Array = parameter((3.5876, 6.1977, 3.6231))
    beta3: Array = parameter((1.6382, 3.3662, 0.88026))
    beta4: Array = parameter((0.49294, 0.62517, 0.49671))
    p: tuple[float, float, float] = eqx.field(static=True, default=(1.0, 1.0, 1.0))
    curvature: float = eqx.field(static=True, default=1.709921)

    adjustable = ("alpha1", "beta3", "beta4")  # the others follow from the high-density limit

    def formula(self, rs: Array, spin: Spin) -> Array:
        root = power(rs, 1, 2)

        def g(i: int) -> Array:
            last = root if self.p[i] == 1 else rs ** (self.p[i] - 0.5)
            series = (self.beta1[i] + self.beta2[i] * root) + rs * (self.beta3[i] + self.beta4[i] * last)
            return -2 * self.a[i] * (1 + self.alpha1[i] * rs) * log1p_reciprocal(2 * self.a[i] * root * series)

        return with_stiffness(spin, g(0), g(1), -g(2), curvature=self.curvature)


_PAPER = "Perdew and Wang, Phys. Rev. B 45, 13244 (1992)"
_RUGGERI = "Ruggeri, López Ríos and Alavi, Phys. Rev. B 98, 161105 (2018)"

PUBLISHED = PW92().named("pw92", reference=_PAPER)
PW92_MOD = PW92(curvature=F_CURVATURE).replace(a=(0.0310907, 0.01554535, 0.0168869))
PW92_MOD = PW92_MOD.named("pw92_mod", reference=f"{_PAPER}, with more digits")
PW92_RPA = PW92(p=(0.75, 0.75, 1.0)).replace(
    alpha1=(0.082477, 0.035374, 0.028829),
    beta1=(5.1486, 6.4869, 10.357),
    beta2=(1.6483, 1.3083, 3.6231),
    beta3=(0.23647, 0.15180, 0.47990),
    beta4=(0.20614, 0.082349, 0.12279),
)
UPW92 = PW92_MOD.replace(
    alpha1=(0.227012, 0.264193, 0.11125), beta3=(1.76522, 4.78287, 0.88026), beta4=(0.523918, 0.750424, 0.49671)
)
RPW92 = PW92_MOD.replace(
    alpha1=(0.21370, 0.266529, 0.11125), beta3=(1.6382, 4.86059, 0.88026), beta4=(0.49294, 0.750188, 0.49671)
)

_IN_LIBXC = {f"_pp[{i}]": f"p[{i}]" for i in range(3)}
_IN_LIBXC |= {f"_{key}[{i}]": f"{key}[{i}]" for key in PUBLISHED.parameters() for i in range(3)}
_IN_LIBXC["_fz20"] = "curvature"
ENTRIES = [
    Entry(PUBLISHED, Libxc("lda_c_pw", 12, _IN_LIBXC)),
    Entry(PW92_MOD, Libxc("lda_c_pw_mod", 13)),
    Entry(PW92_RPA.named("pw92_rpa", reference=f"{_PAPER}, fit to the RPA"), Libxc("lda_c_pw_rpa", 25)),
    Entry(UPW92.named("upw92", reference=_RUGGERI), Libxc("lda_c_upw92", 683)),
    Entry(RPW92.named("rpw92", reference=_RUGGERI), Libxc("lda_c_rpw92", 684)),
]
