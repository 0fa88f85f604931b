"""The levels of a Fock matrix, and which of them the electrons fill. Arrays have a first axis for the spins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.kohn_sham.systems import System

_HALVINGS = 100  # of the interval that holds the Fermi level
_LEAST_TURN = 1e-6  # of a direction's squared length, under which it is none


class Levels(NamedTuple):
    """In a system's orthonormal basis, with the occupied orbitals first."""

    energies: Array
    orbitals: Array
    occupations: Array  # from 0 to 1

    @property
    def density_matrix(self) -> Array:
        return (self.orbitals * self.occupations[:, None]) @ self.orbitals.mT

    def ordered(self, keys: Array) -> "Levels":
        return jax.vmap(lambda own, order: Levels(*(x[..., order] for x in own)))(self, jnp.argsort(keys, axis=-1))


def _above_all(fock: Array) -> Array:
    return 2 * jnp.abs(fock).sum(axis=-1).max() + 1


def _with_padding_on_top(system: System, fock: Array) -> Array:
    return fock + jnp.diag(jnp.where(system.orthonormal.any(axis=0), 0, 1e3 + _above_all(fock)))[None]


def _fermi(energies: Array, filled: Array, smearing: float) -> Array:
    """Each spin keeps its electrons, and so has a Fermi level of its own."""

    def occupations(level: Array) -> Array:
        return jax.nn.sigmoid((level[:, None] - energies) / smearing)

    def halved(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = occupations(middle).sum(axis=-1) < filled.astype(float)
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    ends = lax.fori_loop(0, _HALVINGS, halved, (energies[:, 0] - 50 * smearing, energies[:, -1] + 50 * smearing))
    return jnp.where(filled[:, None] > 0, occupations(ends[1]), 0)


def lowest(system: System, fock: Array, smearing: float | None) -> Levels:
    """With the lowest levels filled."""
    energies, orbitals = jnp.linalg.eigh(_with_padding_on_top(system, fock), symmetrize_input=False)
    if smearing is not None:
        return Levels(energies, orbitals, _fermi(energies, system.filled, smearing))
    return Levels(energies, orbitals, (jnp.arange(fock.shape[-1])[None] < system.filled[:, None]).astype(float))


def shares_in(levels: Levels, density_matrix: Array) -> Array:
    """How much of each orbital another state fills."""
    return jnp.sum(levels.orbitals * (density_matrix @ levels.orbitals), axis=-2)


def favouring(levels: Levels, density_matrix: Array, bonus: Array) -> Levels:
    """Filled as if the orbitals of another state lay lower by `bonus`.

    A large one gives the maximum overlap of Gilbert, Besley and Gill, J. Phys. Chem. A 112, 13164 (2008).
    """
    ordered = levels.ordered(levels.energies - bonus * shares_in(levels, density_matrix))
    return ordered._replace(occupations=levels.occupations)


def canonical(system: System, fock: Array, levels: Levels) -> Levels:
    """The same state, with the Fock matrix diagonal among its filled orbitals and among its empty ones."""
    filled, lift = levels.density_matrix, _above_all(fock)
    empty = jnp.eye(fock.shape[-1])[None] - filled
    apart = lowest(system, filled @ fock @ filled + empty @ fock @ empty + lift * empty, None)
    return apart._replace(energies=apart.energies - lift * (1 - apart.occupations))


def gap(levels: Levels) -> Array:
    """From the highest filled level to the lowest empty one of the same spin."""
    is_filled = levels.occupations > 0.5
    lowest_empty = levels.energies.min(axis=-1, where=~is_filled, initial=jnp.inf)
    return jnp.min(lowest_empty - levels.energies.max(axis=-1, where=is_filled, initial=-jnp.inf))


def entropy(levels: Levels) -> Array:
    f = levels.occupations
    return 2 / len(f) * jnp.sum(jax.scipy.special.entr(f) + jax.scipy.special.entr(1 - f))


def orthonormal_span(directions: Array) -> Array:
    """Flat orthonormal rows that span some directions, which may be 0 or depend on each other; the other rows are 0.

    This is the Gram-Schmidt process with the longest direction first, which spares a GPU an eigensolver's latency.
    """

    def take_longest(rows: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.sum(rows**2, axis=1)
        longest = jnp.argmax(lengths)
        unit = jnp.where(lengths[longest] > _LEAST_TURN, rows[longest] * lax.rsqrt(lengths[longest]), 0)
        return rows - jnp.outer(rows @ unit, unit), unit

    return lax.scan(take_longest, directions.reshape(len(directions), -1), length=len(directions))[1]


def without(span: Array, matrices: Array) -> Array:
    """Less their parts along the rows of an `orthonormal_span`."""
    return matrices - ((span @ matrices.ravel()) @ span).reshape(matrices.shape)
