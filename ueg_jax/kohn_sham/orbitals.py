"""The orbitals of a Fock matrix, and their occupations. Arrays have a first axis for the spins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.kohn_sham.systems import System

_HALVINGS = 100  # of the interval that contains the Fermi level
_LEAST_LENGTH = 1e-6  # of a direction's squared length, under which it is none


class MolecularOrbitals(NamedTuple):
    """All orbitals in a system's orthonormal basis, with the occupied ones first."""

    energies: Array
    coefficients: Array
    occupations: Array  # from 0 to 1

    @property
    def density_matrix(self) -> Array:
        return (self.coefficients * self.occupations[:, None]) @ self.coefficients.mT

    @property
    def ranks(self) -> Array:
        """0 for a fully occupied orbital, 1 for a partly occupied one, and 2 for a virtual one."""
        return (self.occupations < 1).astype(float) + (self.occupations == 0).astype(float)

    def ordered(self, keys: Array) -> "MolecularOrbitals":
        return jax.vmap(lambda own, order: MolecularOrbitals(*(x[..., order] for x in own)))(
            self, jnp.argsort(keys, axis=-1)
        )


def differences(values: Array) -> Array:
    """The entry [spin, p, q] is the value of orbital p less that of orbital q."""
    return values[:, :, None] - values[:, None, :]


def _above_all(fock: Array) -> Array:
    return 2 * jnp.abs(fock).sum(axis=-1).max() + 1


def _with_padding_on_top(system: System, fock: Array) -> Array:
    return fock + jnp.diag(jnp.where(system.orthonormal.any(axis=0), 0, 1e3 + _above_all(fock)))[None]


def aufbau(system: System) -> Array:
    """The occupations of the orbitals in their order. A fraction of an electron goes to the highest occupied one."""
    return jnp.clip(system.electrons.astype(float)[:, None] - jnp.arange(len(system.core), dtype=float)[None], 0, 1)


def _reduced_energies(system: System, energies: Array, smearing: Any) -> Array:
    """(ε − μ)/T, which is infinite for the padding. Each spin keeps its electrons, and so has a μ of its own."""
    is_real = system.orthonormal.any(axis=0)[None]

    def reduced(mu: Array) -> Array:
        return jnp.where(is_real, (energies - mu[:, None]) / smearing, jnp.inf)

    def halved(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = jax.nn.sigmoid(-reduced(middle)).sum(axis=-1) < system.electrons.astype(float)
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    ends = lax.fori_loop(0, _HALVINGS, halved, (energies[:, 0] - 50 * smearing, energies[:, -1] + 50 * smearing))
    return reduced(ends[1])


def lowest(system: System, fock: Array, smearing: Any) -> MolecularOrbitals:
    """Diagonalize a Fock matrix, and occupy the lowest orbitals, or all of them with Fermi smearing."""
    energies, orbitals = jnp.linalg.eigh(_with_padding_on_top(system, fock), symmetrize_input=False)
    if smearing is None:
        return MolecularOrbitals(energies, orbitals, aufbau(system))
    occupations = jax.nn.sigmoid(-_reduced_energies(system, energies, smearing))
    return MolecularOrbitals(energies, orbitals, jnp.where(system.electrons[:, None] > 0, occupations, 0))


def occupation_changes(
    system: System, mos: MolecularOrbitals, smearing: Any, more_electrons: Array, more_smearing: Any
) -> tuple[Array, Array]:
    """The changes of the occupations and of −TS with the electrons and the smearing, at fixed orbital energies.

    Without smearing, a change of the number of electrons goes to the highest occupied orbital.
    """
    if smearing is None:
        highest = jnp.maximum(jnp.ceil(system.electrons.astype(float)) - 1, 0)
        is_highest = jnp.arange(len(system.core), dtype=float)[None] == highest[:, None]
        return jnp.where(is_highest, more_electrons[:, None], 0), jnp.zeros(())
    reduced = _reduced_energies(system, mos.energies, smearing)
    log_slopes = -jax.nn.softplus(reduced) - jax.nn.softplus(-reduced)  # of f(1 − f)
    shares, reduced = jax.nn.softmax(log_slopes), jnp.where(jnp.isfinite(reduced), reduced, 0)
    centred = reduced - jnp.sum(shares * reduced, axis=-1, keepdims=True)
    changes = shares * more_electrons[:, None] + jnp.exp(log_slopes) * centred * (more_smearing / smearing)
    return changes, -entropy(mos) * more_smearing - 2 / len(changes) * smearing * jnp.sum(reduced * changes)


def projections(mos: MolecularOrbitals, density_matrix: Array) -> Array:
    """The occupation of each orbital in another state's density matrix."""
    return jnp.sum(mos.coefficients * (density_matrix @ mos.coefficients), axis=-2)


def level_shifted(mos: MolecularOrbitals, density_matrix: Array, level_shift: Array) -> MolecularOrbitals:
    """Reorder and occupy the orbitals as if those of another state lay lower by `level_shift`.

    A large one gives the maximum overlap of Gilbert, Besley and Gill, J. Phys. Chem. A 112, 13164 (2008).
    """
    ordered = mos.ordered(mos.energies - level_shift * projections(mos, density_matrix))
    return ordered._replace(occupations=mos.occupations)


def canonical(system: System, fock: Array, mos: MolecularOrbitals) -> MolecularOrbitals:
    """The canonical orbitals of a state, in which the Fock matrix is diagonal within each occupation."""
    offsets, orbitals = _above_all(fock) * mos.ranks, mos.coefficients
    blocks = jnp.where(differences(mos.ranks) == 0, orbitals.mT @ fock @ orbitals, 0)
    apart = lowest(system, (orbitals @ blocks + orbitals * offsets[:, None]) @ orbitals.mT, None)
    return apart._replace(energies=apart.energies - offsets)


def entropy(mos: MolecularOrbitals) -> Array:
    f = mos.occupations
    return 2 / len(f) * jnp.sum(jax.scipy.special.entr(f) + jax.scipy.special.entr(1 - f))


def orthonormal_span(directions: Array) -> Array:
    """Flat orthonormal rows that span some directions, which may be 0 or depend on each other; the other rows are 0.

    This is the Gram-Schmidt process with the longest direction first, which spares a GPU an eigensolver's latency.
    """

    def take_longest(rows: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.sum(rows**2, axis=1)
        longest = jnp.argmax(lengths)
        unit = jnp.where(lengths[longest] > _LEAST_LENGTH, rows[longest] * lax.rsqrt(lengths[longest]), 0)
        return rows - jnp.outer(rows @ unit, unit), unit

    return lax.scan(take_longest, directions.reshape(len(directions), -1), length=len(directions))[1]


def without(span: Array, matrices: Array) -> Array:
    """Project the rows of an `orthonormal_span` out of the matrices."""
    return matrices - ((span @ matrices.ravel()) @ span).reshape(matrices.shape)
