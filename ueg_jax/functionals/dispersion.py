"""Terms for van der Waals forces, which the host computes. Both vanish in the uniform gas."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.whole_grid import GridDensity, Nonlocal
from ueg_jax.gas import Spin
from ueg_jax.model import parameter

_LEAST_DENSITY = 1e-8  # for VV10, as in PySCF


class Dispersion(Functional):
    """A dispersion term. Data on the gas cannot fit its parameters; `train` varies those that `free` names."""

    on_grid = False
    adjustable = ()

    def formula(self, rs: Array, spin: Spin) -> Array:
        return jnp.zeros_like(rs + spin.zeta)


class VV10Points(NamedTuple):
    """What VV10's kernel reads at each point. The equations are those of its paper."""

    density: Array
    omega: Array  # Eq. 5
    kappa: Array  # Eq. 9


class VV10(Dispersion, Nonlocal):
    """The non-local correlation of Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010).

    >>> import ueg_jax as ueg
    >>> corrected = ueg.functional("r2scan") + VV10(b=11.95)
    >>> print(f"{corrected(2.0):.5f}")  # the gas is left alone
    -0.27384
    """

    b: Array = parameter(5.9)
    c: Array = parameter(0.0093)

    kind = "correlation"

    @property
    def beta(self) -> Array:
        """The energy per electron that makes the term vanish in the uniform gas."""
        return (3 / self.b**2) ** 0.75 / 32

    def points(self, n: Array, sigma: Array) -> VV10Points:
        counts = n >= _LEAST_DENSITY
        n = jnp.where(counts, n, 1.0)
        omega = jnp.sqrt(self.c * (sigma / n**2) ** 2 + 4 * math.pi / 3 * n)
        return VV10Points(jnp.where(counts, n, 0), omega, 1.5 * math.pi * self.b * (n / (9 * math.pi)) ** (1 / 6))

    def energy(self, grid: GridDensity) -> Array:
        """Eq. 13. The solvers have faster code of their own, with the potential written out."""

        def kernel(r2: Array, here: VV10Points, there: VV10Points) -> Array:
            g, g_other = (x.omega * r2 + x.kappa for x in (here, there))
            return -1.5 * there.density / (g * g_other * (g + g_other))  # Eq. 2

        points = self.points(grid.density.sum(axis=0), jnp.sum(grid.gradient.sum(axis=0) ** 2, axis=0))
        return grid.weights @ (points.density * (self.beta + 0.5 * grid.pair_sum(kernel, points)))

    def __str__(self) -> str:
        return f"VV10 with b = {float(self.b)!r} and C = {float(self.c)!r}"


class Pairs(NamedTuple):
    """Pairs of atoms: their distance in bohr, their C6, and √(C8/C6)."""

    distance: Any
    c6: Any
    radius: Any


class D3BJ(Dispersion):
    """−Σ [s6 C6/(r⁶ + R⁶) + s8 C8/(r⁸ + R⁸)] over pairs of atoms, with R = a1 √(C8/C6) + a2, and no three-body term.

    Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456 (2011). The coefficients come from the package dftd3.

    >>> import ueg_jax as ueg
    >>> corrected = ueg.functional("pbe") + D3BJ(s8=0.7875, a1=0.4289, a2=4.4407)
    >>> print(f"{corrected(2.0):.5f}")  # the gas is left alone
    -0.27384
    """

    s8: Any = parameter()
    a1: Any = parameter()
    a2: Any = parameter()
    s6: Array = parameter(1.0)

    def of_pairs(self, pairs: Pairs) -> Array:
        """The energy of each pair, in hartree."""
        r, reach = pairs.distance, self.a1 * pairs.radius + self.a2
        return -pairs.c6 * (self.s6 / (r**6 + reach**6) + self.s8 * pairs.radius**2 / (r**8 + reach**8))

    def __str__(self) -> str:
        return f"D3(BJ) with {', '.join(f'{key} = {float(x)!r}' for key, x in self.parameters().items())}"


DAMPING = {
    "hf": (0.9171, 0.3385, 2.8830),
    "pbe": (0.7875, 0.4289, 4.4407),
    "pbe0": (1.2177, 0.4145, 4.8593),
    "pbesol": (2.9491, 0.4466, 6.1742),
    "revpbe": (2.3550, 0.5238, 3.5016),
    "rpbe": (0.8318, 0.1820, 4.0094),
    "pw91": (1.9598, 0.6319, 4.5718),
    "blyp": (2.6996, 0.4298, 4.2359),
    "bp86": (3.2822, 0.3946, 4.8516),
    "olyp": (2.6205, 0.5299, 2.8065),
    "b3lyp": (1.9889, 0.3981, 4.4211),
    "b3lyp5": (1.9889, 0.3981, 4.4211),
    "b3pw91": (2.8524, 0.4312, 4.4693),
    "cam_b3lyp": (2.0674, 0.3708, 5.4743),
    "lc_wpbe": (1.8541, 0.3919, 5.0897),
    "hse06": (2.310, 0.383, 5.685),
    "tpss": (1.9435, 0.4535, 4.4752),
    "tpssh": (2.2382, 0.4529, 4.6550),
    "scan": (0.0, 0.5380, 5.4200),
    "rscan": (1.08859014, 0.47023427, 5.73408312),
    "r2scan": (0.78981345, 0.49484001, 5.73083694),
    "r2scanh": (1.1236, 0.4709, 5.9157),
    "r2scan0": (1.1846, 0.4534, 5.8972),
    "r2scan50": (1.3294, 0.4311, 5.9240),
    "b97_d": (2.2609, 0.5545, 3.2297),
    "b97m": (0.1384, -0.0780, 5.5946),
    "wb97x": (0.2641, 0.0, 5.4959),
    "wb97m": (0.3908, 0.5660, 3.1280),
}
"""s8, a1 and a2 as published for each functional, from the tables of dftd3, which name the papers."""

NONLOCAL = VV10().named("vv10_nl", reference="Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010)")
ENTRIES = [Entry(NONLOCAL, shelf="term")]
