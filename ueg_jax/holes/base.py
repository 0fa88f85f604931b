"""The base class of holes (Wang and Perdew, Phys. Rev. B 44, 13298 (1991)): all else follows from ρ(k)."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ueg_jax import gas
from ueg_jax.catalogue import Entry
from ueg_jax.gas import Spin
from ueg_jax.model import Kind, Model, on_domain
from ueg_jax.numerics.fourier import radial_transform
from ueg_jax.numerics.precision import floats
from ueg_jax.numerics.quadrature import half_line
from ueg_jax.numerics.roots import slope
from ueg_jax.trees.pointwise import adapt_formula

_GRADING = (0.8, 0.95, 0.99, 0.998, 1.0, 1.002, 1.01, 1.05, 1.2)


def _kinks(spin: Spin) -> list[Array]:
    """The diameters of the smaller and the larger Fermi sphere, in Q. Nodes move with them under autodiff, unless a
    sphere is so small that its diverging derivative would amplify rounding errors, or ζ = 0, where they would break the
    symmetry that makes odd derivatives vanish.
    """
    large, small = spin.wave_vectors()
    frozen = (small**5 < jnp.finfo(small.dtype).eps) | (spin.zeta == 0)
    return [jnp.where(frozen, lax.stop_gradient(kink), kink) for kink in (small, large)]


class Hole(Model):
    """A hole averaged over the coupling constant. A subclass declares its parameters and writes `formula`.

    >>> import ueg_jax as ueg
    >>> print(f"{ueg.hole('exchange').energy(1.0):.5f}")
    -0.45817
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt_formula(cls)

    @property
    def kinked(self) -> bool:
        """Whether ρ is not smooth at the diameters of the Fermi spheres, so that integrals have to be split there."""
        return False

    @property
    def cost(self) -> int:
        """How many values `formula` keeps in memory for each point."""
        return 1

    @abc.abstractmethod
    def formula(self, q: Array, rs: Array, spin: Spin) -> Array:
        """ρ at Q = k/2kF, point by point. The arguments broadcast; a user's subclass gets one point at a time."""

    def check_computable(self) -> None:
        jax.eval_shape(Hole.__call__, self, jnp.ones(()), jnp.ones(()))

    def __call__(self, k: ArrayLike, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
        """ρ(k), the Fourier transform of the hole, with k in 1/bohr."""
        return on_domain(_in_k_space, self, *floats(rs, zeta, k))

    def energy(self, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
        """The energy per electron in hartree, ∫ ρ dk/π."""
        return on_domain(integrate, self, *floats(rs, zeta))

    def real_space(self, r: ArrayLike, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
        """The hole's density in 1/bohr³ at r bohr from an electron."""
        return on_domain(_in_real_space, self, *floats(rs, zeta, r))

    def at_full_coupling(self) -> "Hole":
        """The hole at the physical interaction strength. Its `energy` is the potential part of this one's."""
        return FullCoupling(self, name=f"{self.label} at full coupling")

    def _energy(self, rs: Array, spin: Spin) -> Array:
        """The energy, Eq. 10. A form with a closed form for this, `_contact` or `_depth` replaces the integral."""
        return 2 / math.pi * gas.fermi_wave_vector(rs) * _moment(self, 0, rs, spin)

    def _contact(self, rs: Array, spin: Spin) -> Array:
        """`_depth` at x = 0, where nothing oscillates."""
        return 12 * _moment(self, 2, rs, spin)

    def _depth(self, x: Array, rs: Array, spin: Spin) -> Array:
        """The hole's density over the gas's at x = 2 kF r, Eq. 7."""
        last = 48 if x.dtype == np.float64 else 16  # the Q^-4 tail is followed to Q = 2^last
        fixed = np.concatenate([[0], 2.0 ** np.arange(-22, 14), 2.0 ** np.arange(14, last + 1, 2)])
        edges = jnp.asarray(fixed, x.dtype)
        if self.kinked:
            graded = [kink * factor for kink in _kinks(spin) for factor in _GRADING]
            shaped = jnp.broadcast_to(edges.reshape(-1, *[1] * spin.zeta.ndim), (len(fixed), *spin.zeta.shape))
            edges = jnp.sort(jnp.concatenate([shaped, jnp.stack(graded)]), axis=0)
        x = x + 1e-10  # off the cusp, so that the derivative at contact is the one-sided one
        return 12 * radial_transform(lambda q: self.formula(q, rs, spin), edges, x, x + rs + spin.zeta, self.cost)


class FullCoupling(Hole):
    """ρ + rs ∂ρ/∂rs at fixed Q, Eq. 90."""

    average: Hole

    @property
    def cost(self) -> int:
        return self.average.cost

    @property
    def kind(self) -> Kind:
        return self.average.kind

    @property
    def steep(self) -> bool:
        return self.average.steep

    @property
    def kinked(self) -> bool:
        return self.average.kinked

    def formula(self, q: Array, rs: Array, spin: Spin) -> Array:
        return slope(lambda rs: rs * self.average.formula(q, rs, spin))(rs)

    def _energy(self, rs: Array, spin: Spin) -> Array:
        return slope(lambda rs: rs**2 * self.average._energy(rs, spin))(rs) / rs

    def _contact(self, rs: Array, spin: Spin) -> Array:
        return slope(lambda rs: rs * self.average._contact(rs, spin))(rs)

    def _depth(self, x: Array, rs: Array, spin: Spin) -> Array:
        return slope(lambda rs: rs * self.average._depth(x, rs, spin))(rs)


def _moment(hole: Hole, n: int, rs: Array, spin: Spin) -> Array:
    """∫ Q^n ρ dQ."""
    fixed = lax.stop_gradient(rs + jnp.zeros_like(spin.zeta))
    screening = jnp.minimum(0.2 * jnp.sqrt(fixed), 0.5)  # about half of ks/2kF
    breaks = [*(_kinks(spin) if hole.kinked else [jnp.ones_like(fixed)]), 4 * (1 + fixed) ** 0.625]

    def integrand(q: Array) -> Array:
        # The nodes inside an empty Fermi sphere have no weight, and at Q = 0 their derivatives could overflow.
        return q**n * hole.formula(jnp.where(q > 0, q, screening), rs, spin)

    return half_line(integrand, screening, breaks, hole.cost)


def integrate(hole: Hole, rs: Array, spin: Spin) -> Array:
    """The hole's energy per electron in hartree."""
    return hole._energy(rs, spin)


def _in_k_space(hole: Hole, k: Array, rs: Array, spin: Spin) -> Array:
    return hole.formula(k / (2 * gas.fermi_wave_vector(rs)), rs, spin)


def _in_real_space(hole: Hole, r: Array, rs: Array, spin: Spin) -> Array:
    return gas.density(rs) * hole._depth(2 * gas.fermi_wave_vector(rs) * r, rs, spin)


def from_the_paper(name: str, hole: Hole, equations: str, trusted: dict[str, Any] | None = None) -> Entry:
    reference = f"Wang and Perdew, Phys. Rev. B 44, 13298 (1991), {equations}"
    return Entry(hole.named(name, reference=reference), shelf="hole", trusted=trusted)
