"""The self-consistent cycle. Nothing here is differentiated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.kohn_sham.diis import History
from ueg_jax.kohn_sham.fock import Fock, Hamiltonian
from ueg_jax.kohn_sham.levels import (
    Levels,
    canonical,
    entropy,
    favouring,
    gap,
    lowest,
    orthonormal_span,
    shares_in,
    without,
)

_REFRESH = 12  # cycles, after which the matrix that steers is built again
_BONUS = 0.02  # hartree: what the filled orbitals gain on the empty ones each time that they have been swapped
_HOLDING = 1e6


class Start(NamedTuple):
    """In the atomic basis, for each spin."""

    density_matrix: Array
    fock: Array | None = None  # of an earlier solution, which spares the first potential


class Limits(NamedTuple):
    tolerance: Any
    max_cycles: Any
    hold: Any


class State(NamedTuple):
    """Where the cycle has ended."""

    levels: Levels
    energy: Array  # with smearing, the free energy
    xc: Array
    gradient: Array  # its norm
    cycles: Array
    is_converged: Array
    is_falling: Array  # whether the gradient has reached a new low of late


class _Loop(NamedTuple):
    levels: Levels
    fock: Fock
    proposed: Array  # the Fock matrix to diagonalize next
    steering: Array
    history: History
    bonus: Array
    is_misfilled: Array
    gradient: Array
    least: Array  # gradient so far
    last_low: Array  # the cycle of that
    cycles: Array
    age: Array  # of the matrix that steers, in cycles


def occupied(levels: Levels, width: int) -> tuple[Array, Array]:
    return levels.orbitals[..., :width], levels.occupations[..., :width]


def _begun(hamiltonian: Hamiltonian, start: Start) -> tuple[Array, Array, Array]:
    """The start's density matrix, its Fock matrix, and the grid's part of that."""
    system = hamiltonian.system
    inverse = system.overlap @ system.orthonormal
    density_matrix = inverse.T @ start.density_matrix @ inverse * (len(start.density_matrix) / 2)
    occupations, orbitals = jnp.linalg.eigh(density_matrix)
    explicit = hamiltonian.explicit(orbitals, occupations)
    if start.fock is not None:
        fock = hamiltonian.orthonormal(start.fock)
        return density_matrix, fock, fock - explicit
    steering = hamiltonian.steering_at(orbitals, occupations)
    is_averaged = jnp.abs(occupations * (1 - occupations)).max() > 0.1  # and so has no orientation of its own
    tilt = jnp.where(is_averaged, hamiltonian.orthonormal(system.tilt), 0)
    return density_matrix, explicit + steering + tilt[None], steering


def converge(hamiltonian: Hamiltonian, start: Start, limits: Limits, width: int, smearing: float | None) -> State:
    """An outer loop builds the matrix that steers, and an inner one takes cycles with it."""
    system = hamiltonian.system
    first, fock, steering = _begun(hamiltonian, start)
    turns = hamiltonian.orthonormal(system.turns)[:, None]
    is_closed = system.filled[0] == system.filled[-1]
    scale = jnp.where(is_closed, 2.0 / len(fock), 0.5) ** 0.5  # gives PySCF's norm of the gradient
    slack = jnp.where(is_closed, 1e-4, _BONUS)  # in an open shell, an empty level often lies just below a filled one

    def with_error(fock: Array, levels: Levels, proposed: Array) -> tuple[Array, Array]:
        """The grid pulls a little at the orientation of an open shell. That pull is taken out of the Fock matrix."""
        filled = levels.density_matrix
        if smearing is not None:  # the occupations have to fit their levels as well
            return fock, fock - proposed
        fock = without(orthonormal_span(turns @ filled[None] - filled[None] @ turns), fock)
        return fock, fock @ filled - filled @ fock

    def refilled(fock: Array, loop: _Loop) -> tuple[Levels, Array]:
        """The next state, and whether it swaps a filled orbital for an empty one."""
        levels = lowest(system, fock, smearing)
        if smearing is not None:
            return levels, jnp.array(False)
        former = loop.levels.density_matrix
        levels = favouring(levels, jnp.where(limits.hold, first, former), loop.bonus)
        return levels, (loop.cycles > 0) & (levels.occupations * (1 - shares_in(levels, former)) > 0.5).any()

    def cycle(loop: _Loop) -> _Loop:
        levels, swaps = refilled(loop.proposed, loop)
        orbitals, occupations = occupied(levels, width)
        fock = hamiltonian.at(orbitals, occupations)
        matrix, error = with_error(fock.matrix(orbitals, loop.steering), levels, loop.proposed)
        gradient, history = scale * jnp.linalg.norm(error.ravel()), loop.history.added(loop.cycles, matrix, error)
        return loop._replace(
            levels=levels,
            fock=fock,
            proposed=history.extrapolated(matrix),
            history=history,
            bonus=loop.bonus + jnp.where(swaps, _BONUS, 0),
            is_misfilled=jnp.array(False),
            gradient=gradient,
            least=jnp.minimum(loop.least, gradient),
            last_low=jnp.where(gradient < 0.5 * loop.least, loop.cycles, loop.last_low),
            cycles=loop.cycles + 1,
            age=jnp.where(swaps, _REFRESH, loop.age + 1),
        )

    def goes_on(loop: _Loop) -> Array:
        is_open = (loop.gradient > limits.tolerance) | loop.is_misfilled
        return is_open & (loop.cycles.astype(float) < limits.max_cycles)

    def with_one_steering(loop: _Loop) -> _Loop:
        loop = lax.while_loop(lambda loop: goes_on(loop) & (loop.age < _REFRESH), cycle, loop)
        loop = loop._replace(steering=hamiltonian.steering(loop.fock.potentials), age=jnp.zeros_like(loop.age))
        if smearing is not None:
            return loop
        # Only now are the empty levels right. If one lies too low, the cycle starts anew from this Fock matrix.
        matrix = loop.fock.matrix(occupied(loop.levels, width)[0], loop.steering)
        levels = canonical(system, matrix, loop.levels)
        is_misfilled = (loop.gradient <= limits.tolerance) & (gap(levels) < -loop.bonus - slack)
        return loop._replace(
            levels=levels,
            is_misfilled=is_misfilled,
            proposed=jnp.where(is_misfilled, matrix, loop.proposed),
            history=loop.history._replace(errors=jnp.where(is_misfilled, 0, loop.history.errors)),
        )

    far, none = jnp.float64(jnp.inf), jnp.int64(0)
    levels = Levels(jnp.zeros_like(fock[:, 0]), jnp.zeros_like(fock), jnp.zeros_like(fock[:, 0]))
    loop = _Loop(
        levels=levels,
        fock=jax.tree.map(jnp.zeros_like, jax.eval_shape(hamiltonian.at, *occupied(levels, width))),
        proposed=fock,
        steering=steering,
        history=History.like(fock),
        bonus=jnp.float64(jnp.where(limits.hold, _HOLDING, 0)),
        is_misfilled=jnp.array(False),
        gradient=far,
        least=far,
        last_low=none,
        cycles=none,
        age=none,
    )
    loop = lax.while_loop(goes_on, with_one_steering, loop)
    return State(
        levels=loop.levels,
        energy=loop.fock.energy - (0 if smearing is None else smearing * entropy(loop.levels)),
        xc=loop.fock.xc,
        gradient=loop.gradient,
        cycles=loop.cycles,
        is_converged=(loop.gradient <= limits.tolerance) & ~loop.is_misfilled,
        is_falling=loop.cycles - loop.last_low < _REFRESH,
    )
