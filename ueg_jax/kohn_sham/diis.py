"""Pulay's extrapolation, Chem. Phys. Lett. 73, 393 (1980), with a history of fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_DEPTH = 8
_RIDGE = 1e-13  # keeps the equations solvable where the errors depend on each other


class History(NamedTuple):
    """A ring of the latest Fock matrices with their errors. A slot that is not in use has an error of 0."""

    focks: Array
    errors: Array

    @classmethod
    def like(cls, fock: Array) -> "History":
        return cls(*[jnp.zeros_like(fock, shape=(_DEPTH, *fock.shape))] * 2)

    def added(self, cycle: Array, fock: Array, error: Array) -> "History":
        pairs = zip(self, (fock, error), strict=True)
        return History(*(lax.dynamic_update_index_in_dim(ring, new, cycle % _DEPTH, 0) for ring, new in pairs))

    def extrapolated(self, latest: Array) -> Array:
        """The mixture with the least error; `latest` if there is no error to go by."""
        errors = self.errors.reshape(_DEPTH, -1)
        products = errors @ errors.T
        used = jnp.diagonal(products) > 0
        scale = jnp.where(used, lax.rsqrt(jnp.diagonal(products)), 0)
        scaled = scale[:, None] * products * scale[None] + jnp.diag(jnp.where(used, _RIDGE, 1.0))
        shares = scale * jnp.linalg.solve(scaled, scale)
        return jnp.where(used.any(), jnp.tensordot(shares / shares.sum(), self.focks, 1), latest)
