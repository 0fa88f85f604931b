"""The self-consistent cycle. Nothing here is differentiated.

DIIS converges most molecules. Where it stops making progress, `descent` minimizes the energy directly, and where the
result has a small gap, `search` looks for a lower state. All three propose a matrix whose lowest eigenvectors are the
next occupied orbitals, so that the compiled code builds a Fock matrix in one place only.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.kohn_sham import search
from ueg_jax.kohn_sham.descent import Descent, Point, chosen, rotated
from ueg_jax.kohn_sham.diis import History
from ueg_jax.kohn_sham.fock import Fock, Hamiltonian
from ueg_jax.kohn_sham.orbitals import (
    Levels,
    aufbau,
    canonical,
    entropy,
    favouring,
    lowest,
    orthonormal_span,
    shares_in,
    without,
)

_REFRESH = 12  # cycles, after which the matrix that steers is built again
_SLOW = 12  # cycles, after which a gradient that is still large marks a hard case
_PATIENCE = 6  # cycles in which DIIS has to halve the gradient
_STALL = 30  # cycles with no progress, after which more cycles are not expected to help
_HOLDING = 1e6  # hartree
_NEAR = 1e-2  # the gradient under which a start counts as the state that is sought
_ROUNDING = 1e-11  # a gradient below this falls only by chance, which is no progress
_NOISE = {8: 1e-10, 4: 1e-5}  # hartree: of an energy, by the bytes of a basis function's value


class Start(NamedTuple):
    """In the atomic basis, for each spin."""

    density_matrix: Array
    fock: Array | None = None  # of an earlier solution, which spares the first potential
    searched: Any = False  # whether a search for lower states has ended at that solution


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
    is_falling: Array  # whether there has been progress of late
    searched: Array


class _Iterate(NamedTuple):
    levels: Levels
    energy: Array
    xc: Array
    gradient: Array  # its norm


class _Loop(NamedTuple):
    """What changes in each cycle."""

    now: _Iterate
    lowest: _Iterate  # so far, by its energy
    fock: Fock
    error: Array  # FD − DF
    proposed: Array  # the matrix to diagonalize next
    steering: Array
    history: History
    is_direct: Array  # whether direct minimization has taken over from DIIS
    is_hard: Array  # whether DIIS has been slow or has failed
    searched: Array  # whether the start's search still counts
    least: Array  # gradient so far
    last_progress: Array  # its cycle
    cycles: Array
    age: Array  # of the matrix that steers, in cycles


class _Search(NamedTuple):
    """What changes only when the orbitals are canonical."""

    descent: Descent
    best: _Iterate  # the lowest converged state; its energy is infinite until there is one
    trial: Array  # its number; 0 until the first state has converged
    trials_left: Array
    is_over: Array


def occupied(levels: Levels, width: int) -> tuple[Array, Array]:
    return levels.orbitals[..., :width], levels.occupations[..., :width]


class _Beginning(NamedTuple):
    """The start in the orthonormal basis."""

    density_matrix: Array
    fock: Array
    steering: Array  # the grid's part of the Fock matrix
    natural: Levels  # the state that fills the start's natural orbitals
    is_near: Array  # whether the start is that state, and nearly stationary

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, start: Start) -> "_Beginning":
        system = hamiltonian.system
        inverse = system.overlap @ system.orthonormal
        density_matrix = inverse.T @ start.density_matrix @ inverse * (len(start.density_matrix) / 2)
        occupations, orbitals = jnp.linalg.eigh(density_matrix)
        natural = Levels(jnp.zeros_like(occupations), orbitals[..., ::-1], aufbau(system))
        is_state = jnp.abs(occupations[:, ::-1] - natural.occupations).max() < _NEAR
        explicit = hamiltonian.explicit(orbitals, occupations)
        if start.fock is None:
            steering = hamiltonian.steering_at(orbitals, occupations)
            is_averaged = ~is_state & (jnp.abs(occupations * (1 - occupations)).max() > 0.1)  # so it has no orientation
            fock = explicit + steering + jnp.where(is_averaged, hamiltonian.orthonormal(system.tilt), 0)[None]
        else:
            fock = hamiltonian.orthonormal(start.fock)
            steering = fock - explicit
        is_near = is_state & (jnp.linalg.norm((fock @ density_matrix - density_matrix @ fock).ravel()) < 10 * _NEAR)
        return cls(density_matrix, fock, steering, natural, is_near)


class _Cycle:
    """An outer loop builds the matrix that steers and decides how to go on, and an inner one takes cycles with it."""

    def __init__(self, hamiltonian: Hamiltonian, start: Start, limits: Limits, width: int, smearing: Any) -> None:
        self.hamiltonian, self.limits, self.width, self.smearing = hamiltonian, limits, width, smearing
        self.first = _Beginning.of(hamiltonian, start)
        self.turns = hamiltonian.orthonormal(hamiltonian.system.turns)[:, None]
        filled = hamiltonian.system.filled
        self.scale = jnp.where(filled[0] == filled[-1], 2.0 / len(filled), 0.5) ** 0.5  # gives PySCF's norm
        self.may_descend = jnp.logical_not(limits.hold) & (smearing is None)

    def _with_error(self, fock: Array, levels: Levels, proposed: Array) -> tuple[Array, Array]:
        """The grid pulls a little at the orientation of an open shell. That pull is taken out of the Fock matrix."""
        filled = levels.density_matrix
        if self.smearing is not None:  # the occupations have to fit their levels as well
            return fock, fock - proposed
        fock = without(orthonormal_span(self.turns @ filled[None] - filled[None] @ self.turns), fock)
        return fock, fock @ filled - filled @ fock

    def _refilled(self, loop: _Loop) -> tuple[Levels, Array, Array]:
        """The next state, whether it swaps an occupied orbital for a virtual one, and whether it is the start's own.

        A start that is nearly stationary stays if diagonalizing would throw it out of its state.
        """
        levels = lowest(self.hamiltonian.system, loop.proposed, self.smearing)
        if self.smearing is not None:
            return levels, jnp.array(False), jnp.array(False)
        hold, is_first = self.limits.hold, loop.cycles == 0
        former = jnp.where(is_first, self.first.density_matrix, loop.now.levels.density_matrix)
        has_former = ~is_first | self.first.is_near
        shift = jnp.where(hold, _HOLDING, jnp.where(has_former, search.SLACK, 0))
        levels = favouring(levels, jnp.where(hold, self.first.density_matrix, former), shift)
        swaps = has_former & (shares_in(levels, former) < 0.5 * levels.occupations - 1e-9).any()
        stays = is_first & self.may_descend & self.first.is_near & (swaps | loop.searched)
        return chosen(stays, self.first.natural, levels), swaps, stays

    def _step(self, loop: _Loop) -> _Loop:
        levels, swaps, stays = self._refilled(loop)
        orbitals, occupations = occupied(levels, self.width)
        fock = self.hamiltonian.at(orbitals, occupations)
        matrix, error = self._with_error(fock.matrix(orbitals, loop.steering), levels, loop.proposed)
        now = _Iterate(levels, fock.energy, fock.xc, self.scale * jnp.linalg.norm(error.ravel()))
        history, is_direct = loop.history.added(loop.cycles, matrix, error), loop.is_direct | stays
        progresses = (now.gradient < 0.5 * loop.least) | (is_direct & (now.energy < loop.now.energy - 1e-7))
        progresses &= ~is_direct | (loop.least > _ROUNDING)
        return loop._replace(
            now=now,
            lowest=chosen(now.energy < loop.lowest.energy, now, loop.lowest),
            fock=fock,
            error=error,
            proposed=history.extrapolated(matrix),
            history=history,
            is_direct=is_direct,
            is_hard=loop.is_hard | ((loop.cycles >= _SLOW) & (now.gradient > search.ROUGH)),
            searched=loop.searched & ((loop.cycles > 0) | (now.gradient < _NEAR)),
            least=jnp.where(now.gradient < 0.5 * loop.least, now.gradient, loop.least),
            last_progress=jnp.where(progresses, loop.cycles, loop.last_progress),
            cycles=loop.cycles + 1,
            age=jnp.where(swaps | is_direct, _REFRESH, loop.age + 1),
        )

    def _may_go_on(self, loop: _Loop) -> Array:
        return (loop.cycles.astype(float) < self.limits.max_cycles) & ~jnp.isnan(loop.now.gradient)

    def _diis_has_failed(self, loop: _Loop) -> Array:
        return self.may_descend & ~loop.is_direct & (loop.cycles - loop.last_progress > _PATIENCE)

    def _with_one_steering(self, carry: tuple[_Loop, _Search]) -> tuple[_Loop, _Search]:
        def goes_on(loop: _Loop) -> Array:
            is_open = (loop.now.gradient > self.limits.tolerance) & ~self._diis_has_failed(loop)
            return self._may_go_on(loop) & is_open & (loop.age < _REFRESH)

        loop = lax.while_loop(goes_on, self._step, carry[0])
        loop = loop._replace(steering=self.hamiltonian.steering(loop.fock.potentials), age=jnp.zeros_like(loop.age))
        if self.smearing is not None:
            return loop, carry[1]._replace(is_over=loop.now.gradient <= self.limits.tolerance)
        matrix = loop.fock.matrix(occupied(loop.now.levels, self.width)[0], loop.steering)
        levels = canonical(self.hamiltonian.system, matrix, loop.now.levels)  # only now are the virtual orbitals right
        return self._decided(loop._replace(now=loop.now._replace(levels=levels)), carry[1])

    def _decided(self, loop: _Loop, state: _Search) -> tuple[_Loop, _Search]:
        """Whether to stop, to go on, or to begin a new trial; and the proposal for a direct minimization."""
        now, limits, system = loop.now, self.limits, self.hamiltonian.system
        is_lower = now.energy < state.best.energy - search.GAIN
        is_found = is_lower & (now.gradient <= limits.tolerance)
        is_fruitless = ~is_lower & (now.gradient <= jnp.maximum(search.ROUGH, limits.tolerance))
        has_failed = self._diis_has_failed(loop) & ~is_found
        is_hard = loop.is_hard | (has_failed & (now.gradient > search.ROUGH)) | (state.trial > 0)
        wanted = jnp.where(search.has_small_gap(now.levels, self.turns), search.FEW_TRIALS, 0)
        wanted = jnp.where(is_hard, search.MANY_TRIALS, wanted)
        wanted = jnp.where(self.may_descend & ~loop.searched, wanted, 0)
        trials_left = jnp.where(is_found, wanted, state.trials_left - is_fruitless.astype(int))
        is_over = (is_found | is_fruitless) & (trials_left <= 0)
        begins = (is_found | is_fruitless | has_failed) & ~is_over & self._may_go_on(loop)
        best, trial = chosen(is_found, now, state.best), state.trial + (begins & ~has_failed).astype(int)

        # After DIIS has failed, the minimization begins at its lowest state, shuffled a little to break any symmetry.
        origin = chosen(has_failed, loop.lowest, best)
        shuffle = jnp.where(has_failed, jnp.minimum(origin.gradient, 0.3), 1.0) * search.shuffle(origin.levels, trial)
        noise = _NOISE[system.grid.values.dtype.itemsize]
        descent = state.descent.after(Point(now.levels, now.energy, loop.error), noise)
        proposed = rotated(*chosen(begins, (origin.levels, shuffle), (descent.point.levels, descent.step)))
        position = self.hamiltonian.orthonormal(system.position)
        proposed = search.with_spins_apart(
            proposed, jnp.where(begins, trial, 0), best.levels, self.first.fock, position
        )

        descent = chosen(loop.is_direct & ~begins, descent, Descent.like(now.levels))
        loop = loop._replace(
            now=now._replace(gradient=jnp.where(begins, jnp.inf, now.gradient)),
            proposed=jnp.where(loop.is_direct | begins, proposed, loop.proposed),
            is_direct=loop.is_direct | begins,
            is_hard=is_hard,
            least=jnp.where(begins, jnp.inf, loop.least),
        )
        return loop, _Search(descent, best, trial, trials_left, is_over)

    def run(self, searched: Any) -> State:
        far, none, no = jnp.float64(jnp.inf), jnp.int64(0), jnp.array(False)
        levels, fock = self.first.natural, self.first.fock
        nowhere = _Iterate(levels, far, far, far)
        loop = _Loop(
            now=nowhere,
            lowest=nowhere,
            fock=jax.tree.map(jnp.zeros_like, jax.eval_shape(self.hamiltonian.at, *occupied(levels, self.width))),
            error=jnp.zeros_like(fock),
            proposed=fock,
            steering=self.first.steering,
            history=History.like(fock),
            is_direct=no,
            is_hard=no,
            searched=searched & self.may_descend & self.first.is_near,
            least=far,
            last_progress=none,
            cycles=none,
            age=none,
        )
        loop, state = lax.while_loop(
            lambda carry: self._may_go_on(carry[0]) & ~carry[1].is_over,
            self._with_one_steering,
            (loop, _Search(Descent.like(levels), nowhere, none, none, no)),
        )
        end = chosen(state.best.energy <= loop.now.energy + search.GAIN, state.best, loop.now)
        return State(
            levels=end.levels,
            energy=end.energy - (0 if self.smearing is None else self.smearing * entropy(end.levels)),
            xc=end.xc,
            gradient=end.gradient,
            cycles=loop.cycles,
            is_converged=state.is_over,
            is_falling=(loop.cycles - loop.last_progress < _STALL) | (end.gradient <= self.limits.tolerance),
            searched=state.is_over & (loop.searched | (state.trial > 0)),
        )


def converge(hamiltonian: Hamiltonian, start: Start, limits: Limits, width: int, smearing: Any) -> State:
    """`smearing` is a temperature, or None."""
    return _Cycle(hamiltonian, start, limits, width, smearing).run(start.searched)
