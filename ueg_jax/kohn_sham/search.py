"""The search for a lower state, after a hard convergence or where the gap is small.

Such a state may be a saddle point, or one minimum among several. Each trial begins elsewhere and minimizes the energy,
and the search ends when several trials in a row have found nothing lower.
"""

import jax.numpy as jnp
from jax import Array

from ueg_jax.kohn_sham.orbitals import MolecularOrbitals, differences

FEW_TRIALS, MANY_TRIALS = 2, 6  # in a row: after a small gap alone, and after a hard convergence
GAIN = 1e-4  # hartree: the least that makes a state another one
ROUGH = 1e-3  # the gradient at which a trial's energy is known well enough to give the trial up
LEVEL_SHIFT = 0.02  # hartree: in an open shell, a virtual orbital often lies so far below its occupied partner

_SMALL_GAP = 0.02  # hartree
_WINDOW = 0.1  # hartree: orbitals that are closer are mixed fully
_SPIN_FIELD = 0.1  # hartree, at either end of the molecule


def has_small_gap(mos: MolecularOrbitals, generators: Array) -> Array:
    """Whether the gap is small, apart from one between orbitals that a rotation of the whole system interchanges."""
    orbitals = mos.coefficients[None]
    are_partners = jnp.sum((orbitals.mT @ generators @ orbitals) ** 2, axis=0) > 0.25
    is_small = differences(mos.energies) < jnp.where(are_partners, -LEVEL_SHIFT, _SMALL_GAP)
    return (is_small & (differences(mos.occupations) < 0)).any()


def _noise(size: int, seeds: Array) -> Array:
    """A matrix of pseudo-random numbers for each seed. Its entries do not depend on the padding."""
    index = 1.0 + jnp.arange(size, dtype=float)
    return jnp.sin((seeds[:, None, None] + 2**0.5) * (index[:, None] ** 2 * (index[None] + 3**0.5))[None])


def _have_equal_spins(mos: MolecularOrbitals) -> Array:
    return jnp.abs(mos.density_matrix[0] - mos.density_matrix[-1]).max() < 1e-6


def random_rotation(mos: MolecularOrbitals, trial: Array) -> Array:
    """A random rotation among the orbitals near the Fermi level. Equal spins stay equal."""
    spins, size = mos.energies.shape
    offsets = jnp.where(_have_equal_spins(mos), 0, jnp.arange(spins, dtype=float))
    noise, drop = _noise(size, 2.0 * trial.astype(float) + offsets), -differences(mos.occupations)
    gaps = jnp.maximum(jnp.sign(drop) * differences(mos.energies), 0)
    own = mos.coefficients.mT @ (noise - noise.mT) @ mos.coefficients
    return mos.coefficients @ jnp.where(drop == 0, 0, own / (1 + (gaps / _WINDOW) ** 2)) @ mos.coefficients.mT


def _along_longest_axis(position: Array, density_matrix: Array) -> Array:
    """The operator of that coordinate, in units of the spread of the occupied orbitals' centres."""
    products, count = position @ density_matrix[None], jnp.trace(density_matrix) + 1e-30
    centre = jnp.trace(products, axis1=1, axis2=2) / count
    covariance = jnp.einsum("xpq,yqp->xy", products, products) / count - jnp.outer(centre, centre)
    axis = jnp.linalg.matrix_power(covariance + jnp.eye(3), 16) @ jnp.array([1.0, 2**0.5, 3**0.5])
    axis /= jnp.linalg.norm(axis)
    return jnp.tensordot(axis, position, 1) / jnp.sqrt(1 + axis @ covariance @ axis)


def with_spins_apart(proposed: Array, trial: Array, mos: MolecularOrbitals, fock: Array, position: Array) -> Array:
    """In the first two trials, unequal spins begin at opposite ends of the molecule, one way round and then the other.

    A broken bond's lowest state has two fragments of high and opposite spin, which random trials seldom find.
    """
    if len(fock) == 1:
        return proposed
    field = _SPIN_FIELD * _along_longest_axis(position, mos.density_matrix.mean(axis=0))
    noise = 1e-3 * _noise(fock.shape[-1], jnp.arange(2.0))  # which breaks the symmetry
    apart = fock.mean(axis=0)[None] + jnp.where(trial == 1, 1.0, -1.0) * jnp.array([field, -field]) + noise + noise.mT
    return jnp.where(((trial == 1) | (trial == 2)) & ~_have_equal_spins(mos), apart, proposed)
