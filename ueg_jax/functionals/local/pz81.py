"""Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)."""

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.local.spin_interpolation import like_exchange
from ueg_jax.gas import Spin
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal


class PZ81(Functional):
    """γ/(1 + β1 √rs + β2 rs) for rs ≥ 1, and a ln rs + b + c rs ln rs + d rs below (Appendix C).

    Each parameter has an entry for ζ = 0 and one for ζ = 1. The published numbers jump by 3.2e-5 hartree at rs = 1.

    Perdew and Zunger, Phys. Rev. B 23, 5048 (1981).

    >>> print(f"{PZ81()(2.0):.6f}")
    -0.045091
    """

    gamma: Array = parameter((-0.1423, -0.0843))
    beta1: Array = parameter((1.0529, 1.3981))
    beta2: Array = parameter((0.3334, 0.2611))
    a: Array = parameter((0.0311, 0.01555))
    b: Array = parameter((-0.048, -0.0269))
    c: Array = parameter((0.0020, 0.0007))
    d: Array = parameter((-0.0116, -0.0048))

    adjustable = ("gamma", "beta1", "beta2")

    def formula(self, rs: Array, spin: Spin) -> Array:
        def curve(i: int) -> Array:
            dilute = self.gamma[i] * reciprocal(1 + self.beta1[i] * jnp.sqrt(rs) + self.beta2[i] * rs)
            dense = (self.a[i] + self.c[i] * rs) * jnp.log(rs) + self.b[i] + self.d[i] * rs
            return jnp.where(rs < 1, dense, dilute)

        return like_exchange(spin, curve(0), curve(1))


# Libxc's c and d, which close the jump.
PZ81_MOD = PZ81().replace(c=(0.0020191519406228, 0.00069255121311694), d=(-0.011632066378913, -0.00480126353790614))

_PAPER = "Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)"
PERDEW_ZUNGER = PZ81().named("pz81", reference=_PAPER)
_IN_LIBXC = {f"_{key}{i}": f"{key}[{i}]" for key in PZ81().parameters() for i in range(2)}
ENTRIES = [
    Entry(PERDEW_ZUNGER, Libxc("lda_c_pz", 9, _IN_LIBXC)),
    Entry(PZ81_MOD.named("pz81_mod", reference=f"{_PAPER}, made continuous"), Libxc("lda_c_pz_mod", 10)),
]
