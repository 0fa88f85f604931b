"""How a converged state answers to a change of its Hamiltonian, to first order.

In the basis of its own orbitals, a change δF of the Fock matrix moves the density matrix by δD = −χ δF, entry by entry,
with χ_pq = (f_q − f_p)/(ε_p − ε_q). δF is the direct change b plus what δD induces, so

    δD/χ + K δD = −b.

That is symmetric, and one solve serves forward and reverse mode. Orbitals with the same whole occupation have χ = 0, so
their degeneracy never enters. Neither the cycle nor an eigenvector is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.kohn_sham.cycle import State, occupied, width_of
from ueg_jax.kohn_sham.fock import Hamiltonian
from ueg_jax.kohn_sham.orbitals import MolecularOrbitals, differences, occupation_changes, orthonormal_span, without
from ueg_jax.kohn_sham.systems import padded, uncounted

_TOLERANCE = {8: 1e-8, 4: 1e-5}  # on the residual over the right side, by the bytes of a basis function's value
_MOST_ITERATIONS = 200
_SOFTEST = 0.05  # hartree: the least gap that the preconditioner assumes
_DEGENERATE = 1e-6  # hartree


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    iterations: Array


def _conjugate_gradients(times: Callable[[Array], Array], right: Array, tolerance: float) -> Array:
    """Solve times(x) = right. The result is NaN if the iteration does not converge."""
    enough = tolerance**2 * jnp.vdot(right, right)

    def is_open(search: _Search) -> Array:
        return jnp.vdot(search.residual, search.residual) > enough

    def step(search: _Search) -> _Search:
        x, residual, direction, iterations = search
        image, square = times(direction), jnp.vdot(residual, residual)
        length = square / jnp.vdot(direction, image)
        x, residual = x + length * direction, residual - length * image
        return _Search(x, residual, residual + jnp.vdot(residual, residual) / square * direction, iterations + 1)

    start = _Search(jnp.zeros_like(right), right, right, jnp.zeros_like(enough))
    end = lax.while_loop(lambda search: is_open(search) & (search.iterations < _MOST_ITERATIONS), step, start)
    return jnp.where(jnp.vdot(end.residual, end.residual) <= enough, end.x, jnp.nan)


def _if_valid(is_valid: Array, tangent: Array) -> Array:
    """Make an invalid tangent NaN. A tangent of 0 stays 0, in reverse mode too, so that a loss can mask it."""
    return lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: jnp.where(is_valid | (x == 0), x, jnp.nan), symmetric=True
    )


def _diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def _inverse_chi(mos: MolecularOrbitals, smearing: Any) -> Array:
    """1/χ for each pair of orbitals. It is infinite where χ is 0."""
    rise, drop = differences(mos.energies), -differences(mos.occupations)
    if smearing is None:
        return jnp.where(drop == 0, jnp.inf, rise / drop)
    fuller = jnp.maximum(mos.occupations[:, :, None], mos.occupations[:, None, :])
    emptier = jnp.minimum(mos.occupations[:, :, None], mos.occupations[:, None, :])
    x = jnp.maximum(jnp.abs(rise) / smearing, 1e-30)
    return smearing * x / (fuller * (1 - emptier) * -jnp.expm1(-x))  # with no cancellation between near energies


class Response:
    """Matrices here are in the basis of the state's orbitals."""

    def __init__(self, hamiltonian: Hamiltonian, mos: MolecularOrbitals, width: int, smearing: Any) -> None:
        self.hamiltonian, self.mos, self.width = hamiltonian, mos, width
        inverse = _inverse_chi(mos, smearing)
        self.scale = lax.rsqrt(jnp.maximum(jnp.abs(inverse), _SOFTEST))  # the unknown is δD over this
        self.diagonal = jnp.where(self.scale > 0, jnp.clip(inverse / _SOFTEST, -1, 1), 0)

        # Rotating an atom or a linear molecule costs nothing, and each spin keeps its electrons.
        vectors = mos.coefficients[None]
        generators = vectors.mT @ hamiltonian.orthonormal(hamiltonian.system.rotation_generators)[:, None] @ vectors
        generators *= jnp.where(self.scale > 1e-3, differences(mos.occupations) / self.scale, 0)[None]
        spins, size = mos.energies.shape
        counts = jnp.eye(spins)[:, :, None, None] * (self.scale * jnp.eye(size)[None])[None]
        lengths = jnp.sqrt(jnp.sum(counts**2, axis=(1, 2, 3), keepdims=True))
        self.fixed = orthonormal_span(jnp.concatenate([generators, counts / jnp.where(lengths > 0, lengths, 1)]))

    def symmetric(self, columns: Array) -> Array:
        """A symmetric matrix from its product with the occupied orbitals; 0 between the other orbitals."""
        known = padded(self.mos.coefficients.mT @ columns, self.scale.shape)
        is_known = jnp.arange(known.shape[-1]) < self.width
        return (known + known.mT) * jnp.where(is_known[:, None] & is_known[None], 0.5, 1)[None]

    def moved_orbitals(self, change: Array) -> Array:
        """A change of the occupied orbitals that, at fixed occupations, gives this change of the density matrix."""
        both = self.mos.occupations[:, :, None] + self.mos.occupations[:, None, :]
        return self.mos.coefficients @ (change * jnp.where(both > 1e-200, 1 / both, 0))[..., : self.width]

    def _induced(self, change: Array) -> Array:
        orbitals, occupations = occupied(self.mos, self.width)

        def columns(moved: Array) -> Array:
            return self.hamiltonian.at(moved, occupations, probe=orbitals).times(orbitals)

        return self.symmetric(jax.jvp(columns, (orbitals,), (self.moved_orbitals(change),))[1])

    def _free(self, x: Array) -> Array:
        return without(self.fixed, (x + x.mT) / 2)

    def density_change(self, direct: Array) -> Array:
        """δD for the direct change b of the Fock matrix."""
        tolerance = _TOLERANCE[self.hamiltonian.system.grid.values.dtype.itemsize]

        @jax.jit
        def times(x: Array) -> Array:
            return self._free(self.diagonal * x + self.scale * self._induced(self.scale * x))

        def solve(times: Any, right: Array) -> Array:
            return _conjugate_gradients(times, self._free(right), tolerance)

        return self.scale * lax.custom_linear_solve(times, -self.scale * direct, solve, symmetric=True)


@jax.jit
def tangents(hamiltonian: Hamiltonian, change: Any, state: State, smearing: Any, more_smearing: Any) -> State:
    """The changes of the orbitals, of the density matrix, of the energy, and of its exchange and correlation.

    `change` is the tangent of the Hamiltonian and `more_smearing` that of the smearing. None marks a fixed number.
    """
    mos, width = state.mos, width_of(hamiltonian.system, smearing)
    response = Response(hamiltonian, mos, width, smearing)
    orbitals, occupations = occupied(mos, width)
    reoccupied, heat = None, jnp.zeros(())
    if change.system.electrons is not None or more_smearing is not None:
        more_electrons = jnp.zeros(len(occupations)) if change.system.electrons is None else change.system.electrons
        reoccupied, heat = occupation_changes(
            hamiltonian.system, mos, smearing, more_electrons, 0.0 if more_smearing is None else more_smearing
        )

    def at(hamiltonian: Hamiltonian, moved: Array, occupations: Array) -> tuple[Array, Array, Array, Array]:
        hamiltonian = hamiltonian._replace(system=uncounted(hamiltonian.system))
        fock = hamiltonian.at(moved, occupations, probe=orbitals)
        return (
            fock.energy,
            fock.xc,
            fock.times(orbitals),
            fock.matrix(orbitals, hamiltonian.vxc_matrix(fock.potentials, moved, occupations)),
        )

    def changes_with(moved: Array | None) -> tuple[Array, Array, Array, Array]:
        directions = change, moved, None if reoccupied is None else reoccupied[:, :width]
        return eqx.filter_jvp(at, (hamiltonian, orbitals, occupations), directions)[1]

    energy, _, direct, _ = changes_with(None)
    density = response.density_change(jnp.zeros_like(response.scale) if direct is None else response.symmetric(direct))
    _, xc, _, fock = changes_with(response.moved_orbitals(density))
    if reoccupied is not None:
        energy, density = energy + heat, density + reoccupied[:, None] * jnp.eye(density.shape[-1])[None]

    fock, rise = mos.coefficients.mT @ fock @ mos.coefficients, differences(mos.energies)
    turned = mos.coefficients @ (fock * jnp.where(jnp.abs(rise) > _DEGENERATE, -1 / rise, 0))
    changes = (
        MolecularOrbitals(_diagonal(fock), turned, _diagonal(density)),
        mos.coefficients @ density @ mos.coefficients.mT,
        energy,
        xc,
    )
    changes = jax.tree.map(lambda x: _if_valid(state.status == 0, x), changes)
    return State._make([*changes, jnp.zeros_like(energy), None, None, None])
