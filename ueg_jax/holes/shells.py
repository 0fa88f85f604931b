"""The shells of a strongly coupled liquid, as a term of a hole: a damped wave whose transform has a closed form."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.holes.transform import as_complex
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import at_most

_FAR = 1e6  # a u, or a k/kF, at which nothing is left that counts, and whose powers do not overflow


class Shells(NamedTuple):
    """Re[A u³ e^(−Z u)] at u = kF r, with A = amplitude · e^(i phase) and Z = decay − i frequency."""

    amplitude: Array
    phase: Array
    decay: Array
    frequency: Array

    def __call__(self, u: Array) -> Array:
        u = at_most(u, _FAR)
        return self.amplitude * u**3 * jnp.exp(-self.decay * u) * jnp.cos(self.frequency * u + self.phase)

    def _inverse_z(self) -> Array:
        return reciprocal(lax.complex(*jnp.broadcast_arrays(self.decay, -self.frequency)))

    def _real(self, factor: Array) -> Array:
        """Re[A · factor]."""
        return self.amplitude * (jnp.cos(self.phase) * factor.real - jnp.sin(self.phase) * factor.imag)

    def moment(self, m: int) -> Array:
        """∫ u^m times this term."""
        return math.factorial(m + 3) * self._real(self._inverse_z() ** (m + 4))

    def transform(self, x: Array, less_moment: Array) -> Array:
        """∫ u² sin(xu)/(xu) times this term. Where `less_moment` is true, its value at x = 0 is subtracted."""
        inverse = self._inverse_z()
        y = (as_complex(at_most(x, _FAR)) * inverse) ** 2
        q = reciprocal(1 + y)
        r = y * q
        whole = q**3 * (5 * q**2 - 10 * q * r + r**2)
        change = -r * (35 * q**4 + 49 * q**3 * r + 50 * (q * r) ** 2 + 25 * q * r**3 + 5 * r**4)
        return jnp.where(x > _FAR, 0.0, 24 * self._real(inverse**6 * jnp.where(less_moment, change, whole)))
