"""The self-consistent cycle. Nothing here is differentiated.

DIIS converges most molecules. Where it stops making progress, `descent` minimizes the energy directly, and where the
result has a small gap, `search` looks for a lower state. All three propose a matrix whose lowest eigenvectors are the
next occupied orbitals, so that the compiled code builds a Fock matrix in one place only. The last two are a stage of
their own, which a plain call compiles only for a molecule that needs them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler.stages import Stage, repeat, when
from ueg_jax.ingredients import reads_exact_exchange
from ueg_jax.kohn_sham import search
from ueg_jax.kohn_sham.descent import Descent, Point, rotated, select
from ueg_jax.kohn_sham.diis import History
from ueg_jax.kohn_sham.fock import Fock, Hamiltonian
from ueg_jax.kohn_sham.orbitals import (
    MolecularOrbitals,
    aufbau,
    canonical,
    entropy,
    level_shifted,
    lowest,
    orthonormal_span,
    projections,
    without,
)
from ueg_jax.kohn_sham.results import Status
from ueg_jax.kohn_sham.systems import System

_REBUILD_VXC = 12  # cycles, after which the whole matrix of V_xc is built again
_SLOW = 12  # cycles, after which a gradient that is still large marks a hard case
_PATIENCE = 6  # cycles in which DIIS has to halve the gradient
_STALL = 30  # cycles with no progress, after which more cycles are not expected to help
_MAXIMUM_OVERLAP_SHIFT = 1e6  # hartree
_NEAR = 1e-2  # the gradient under which a start counts as the state that is sought
_ROUNDING = 1e-11  # a gradient below this falls only by chance, which is no progress
_NOISE = {8: 1e-10, 4: 1e-5}  # hartree: of an energy, by the bytes of a basis function's value


class Start(NamedTuple):
    """The starting point of a calculation: matrices in the atomic basis, with an axis for the spins."""

    density_matrix: Array
    fock: Array | None = None  # of an earlier solution, which spares the first potential
    searched: Any = False  # whether a search for lower states has ended at that solution


class Limits(NamedTuple):
    tolerance: Any
    max_cycles: Any
    maximum_overlap: Any


class State(NamedTuple):
    """Where the cycle has ended."""

    mos: MolecularOrbitals
    density_matrix: Array
    energy: Array  # with smearing, the free energy
    xc: Array
    gradient: Array  # its norm
    cycles: Array
    status: Array
    searched: Array


class _Iterate(NamedTuple):
    mos: MolecularOrbitals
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
    stale_vxc: Array
    history: History
    is_direct: Array  # whether direct minimization has taken over from DIIS
    is_hard: Array  # whether DIIS has been slow or has failed
    searched: Array  # whether the start's search still counts
    least: Array  # gradient so far
    last_progress: Array  # its cycle
    cycles: Array
    age: Array  # of `stale_vxc`, in cycles


class _Search(NamedTuple):
    """What changes once in each step of the outer loop."""

    descent: Descent
    best: _Iterate  # the lowest converged state; its energy is infinite until there is one
    trial: Array  # its number; 0 until the first state has converged
    trials_left: Array
    is_over: Array
    restarts: Array  # whether direct minimization begins anew, for a trial or in the place of DIIS
    has_failed: Array  # whether DIIS has just failed


class _Carry(NamedTuple):
    """The state of the outer loop."""

    loop: _Loop
    search: _Search
    continues: Array
    needs_descent: Array  # whether direct minimization proposes the next step


def occupied(mos: MolecularOrbitals, width: int) -> tuple[Array, Array]:
    return mos.coefficients[..., :width], mos.occupations[..., :width]


def width_of(system: System, smearing: Any) -> int:
    """The number of orbitals that may be occupied."""
    return system.width if smearing is None else len(system.core)


def _for_spins(matrices: Array, system: System) -> Array:
    """Density matrices for as many spins as the system has."""
    if len(matrices) == len(system.electrons):
        return matrices
    electrons = system.electrons.astype(float)
    return matrices.sum(axis=0, keepdims=True) * (electrons / jnp.maximum(electrons.sum(), 1))[:, None, None]


class _InitialState(NamedTuple):
    """The start in the orthonormal basis."""

    density_matrix: Array
    fock: Array
    stale_vxc: Array  # the grid's part of the Fock matrix
    natural: MolecularOrbitals  # the state that occupies the start's natural orbitals
    is_near: Array  # whether the start is that state, and nearly stationary
    generators: Array  # of the rotations that leave the nuclei in place, with an axis for the spins

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, start: Start, width: int) -> "_InitialState":
        system = hamiltonian.system
        inverse, spins = system.overlap @ system.orthonormal, len(system.electrons)
        density_matrix = inverse.T @ _for_spins(start.density_matrix, system) @ inverse * (spins / 2)
        occupations, orbitals = jnp.linalg.eigh(density_matrix)
        natural = MolecularOrbitals(jnp.zeros_like(occupations), orbitals[..., ::-1], aufbau(system))
        is_state = jnp.abs(occupations[:, ::-1] - natural.occupations).max() < _NEAR
        explicit = hamiltonian.explicit(orbitals, occupations)
        if start.fock is None:
            most_occupied = slice(-2 * width, None)  # a guess from atoms has no more orbitals than electrons
            stale_vxc = hamiltonian.vxc_of_guess(orbitals[..., most_occupied], occupations[:, most_occupied])
            is_averaged = ~is_state & (jnp.abs(occupations * (1 - occupations)).max() > 0.1)  # so it has no orientation
            fock = (
                explicit
                + stale_vxc
                + jnp.where(is_averaged, hamiltonian.orthonormal(system.symmetry_breaking_field), 0)[None]
            )
            if reads_exact_exchange(hamiltonian.model.needs):  # which `vxc_of_guess` has approximated
                state = occupied(natural, system.width)
                fock = lax.cond(is_state, lambda: hamiltonian.at(*state).matrix(state[0], stale_vxc), lambda: fock)
                stale_vxc = jnp.where(is_state, fock - explicit, stale_vxc)
        else:
            fock = hamiltonian.orthonormal(start.fock)
            stale_vxc = fock - explicit
        is_near = is_state & (jnp.linalg.norm((fock @ density_matrix - density_matrix @ fock).ravel()) < 10 * _NEAR)
        generators = hamiltonian.orthonormal(system.rotation_generators)[:, None]
        return cls(density_matrix, fock, stale_vxc, natural, is_near, generators)


class _Cycle(NamedTuple):
    """An outer loop rebuilds `stale_vxc` and decides how to continue, and an inner loop takes cycles with it."""

    hamiltonian: Hamiltonian
    limits: Limits
    smearing: Any
    first: _InitialState

    @property
    def width(self) -> int:
        return width_of(self.hamiltonian.system, self.smearing)

    @property
    def may_descend(self) -> Array:
        return jnp.logical_not(self.limits.maximum_overlap) & (self.smearing is None)

    def _norm(self, error: Array) -> Array:
        """The norm of the orbital gradient, as PySCF defines it."""
        electrons = self.hamiltonian.system.electrons
        scale = jnp.where(electrons[0] == electrons[-1], 2.0 / len(electrons), 0.5) ** 0.5
        return scale * jnp.linalg.norm(error.ravel())

    def _with_error(self, fock: Array, mos: MolecularOrbitals, proposed: Array) -> tuple[Array, Array]:
        """The grid pulls a little at the orientation of an open shell. That pull is taken out of the Fock matrix."""
        density = mos.density_matrix
        if self.smearing is not None:  # the occupations have to fit the orbital energies as well
            return fock, fock - proposed
        generators = self.first.generators
        fock = without(orthonormal_span(generators @ density[None] - density[None] @ generators), fock)
        return fock, fock @ density - density @ fock

    def _next_occupied(self, loop: _Loop) -> tuple[MolecularOrbitals, Array, Array]:
        """The next state, whether it swaps an occupied orbital for a virtual one, and whether it is the start's own.

        A start that is nearly stationary stays if diagonalizing would throw it out of its state.
        """
        mos = lowest(self.hamiltonian.system, loop.proposed, self.smearing)
        if self.smearing is not None:
            return mos, jnp.array(False), jnp.array(False)
        maximum_overlap, is_first = self.limits.maximum_overlap, loop.cycles == 0
        former = jnp.where(is_first, self.first.density_matrix, loop.now.mos.density_matrix)
        has_former = ~is_first | self.first.is_near
        level_shift = jnp.where(maximum_overlap, _MAXIMUM_OVERLAP_SHIFT, jnp.where(has_former, search.LEVEL_SHIFT, 0))
        mos = level_shifted(mos, jnp.where(maximum_overlap, self.first.density_matrix, former), level_shift)
        swaps = has_former & (projections(mos, former) < 0.5 * mos.occupations - 1e-9).any()
        stays = is_first & self.may_descend & self.first.is_near & (swaps | loop.searched)
        return select(stays, self.first.natural, mos), swaps, stays

    def _step(self, loop: _Loop) -> _Loop:
        mos, swaps, stays = self._next_occupied(loop)
        orbitals, occupations = occupied(mos, self.width)
        fock = self.hamiltonian.at(orbitals, occupations)
        matrix, error = self._with_error(fock.matrix(orbitals, loop.stale_vxc), mos, loop.proposed)
        now = _Iterate(mos, fock.energy, fock.xc, self._norm(error))
        history, is_direct = loop.history.added(loop.cycles, matrix, error), loop.is_direct | stays
        progresses = (now.gradient < 0.5 * loop.least) | (is_direct & (now.energy < loop.now.energy - 1e-7))
        progresses &= ~is_direct | (loop.least > _ROUNDING)
        return loop._replace(
            now=now,
            lowest=select(now.energy < loop.lowest.energy, now, loop.lowest),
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
            age=jnp.where(swaps | is_direct, _REBUILD_VXC, loop.age + 1),
        )

    def _may_continue(self, loop: _Loop) -> Array:
        return (loop.cycles.astype(float) < self.limits.max_cycles) & ~jnp.isnan(loop.now.gradient)

    def _diis_has_failed(self, loop: _Loop) -> Array:
        return self.may_descend & ~loop.is_direct & (loop.cycles - loop.last_progress > _PATIENCE)

    def _carry(self, loop: _Loop, state: _Search) -> _Carry:
        continues = self._may_continue(loop) & ~state.is_over
        return _Carry(loop, state, continues, continues & (loop.is_direct | state.restarts))

    def run_inner_loop(self, carry: _Carry) -> _Carry:
        """Take the cycles of one inner loop, rebuild `stale_vxc`, and decide how to continue."""

        def continues(loop: _Loop) -> Array:
            is_open = (loop.now.gradient > self.limits.tolerance) & ~self._diis_has_failed(loop)
            return self._may_continue(loop) & is_open & (loop.age < _REBUILD_VXC)

        loop = lax.while_loop(continues, self._step, carry.loop)
        stale_vxc = self.hamiltonian.vxc_matrix(loop.fock.potentials, *occupied(loop.now.mos, self.width))
        loop = loop._replace(stale_vxc=stale_vxc, age=jnp.zeros_like(loop.age))
        if self.smearing is not None:
            return self._carry(loop, carry.search._replace(is_over=loop.now.gradient <= self.limits.tolerance))
        matrix = loop.fock.matrix(occupied(loop.now.mos, self.width)[0], loop.stale_vxc)
        mos = canonical(self.hamiltonian.system, matrix, loop.now.mos)  # only now are the virtual orbitals right
        return self._decided(loop._replace(now=loop.now._replace(mos=mos)), carry.search)

    def _decided(self, loop: _Loop, state: _Search) -> _Carry:
        """Decide whether to stop, to continue or to begin a new trial."""
        now, limits = loop.now, self.limits
        is_lower = now.energy < state.best.energy - search.GAIN
        is_found = is_lower & (now.gradient <= limits.tolerance)
        is_no_lower = ~is_lower & (now.gradient <= jnp.maximum(search.ROUGH, limits.tolerance))
        has_failed = self._diis_has_failed(loop) & ~is_found
        is_hard = loop.is_hard | (has_failed & (now.gradient > search.ROUGH)) | (state.trial > 0)
        wanted = jnp.where(search.has_small_gap(now.mos, self.first.generators), search.FEW_TRIALS, 0)
        wanted = jnp.where(is_hard, search.MANY_TRIALS, wanted)
        wanted = jnp.where(self.may_descend & ~loop.searched, wanted, 0)
        trials_left = jnp.where(is_found, wanted, state.trials_left - is_no_lower.astype(int))
        is_over = (is_found | is_no_lower) & (trials_left <= 0)
        restarts = (is_found | is_no_lower | has_failed) & ~is_over & self._may_continue(loop)
        best, trial = select(is_found, now, state.best), state.trial + (restarts & ~has_failed).astype(int)
        state = _Search(state.descent, best, trial, trials_left, is_over, restarts, has_failed)
        return self._carry(loop._replace(is_hard=is_hard), state)

    def propose_descent(self, carry: _Carry) -> _Carry:
        """Propose the next step of direct minimization, or its first."""
        loop, state, system = carry.loop, carry.search, self.hamiltonian.system
        now, restarts = loop.now, state.restarts

        # After DIIS has failed, the minimization begins at its lowest state, rotated a little to break any symmetry.
        origin = select(state.has_failed, loop.lowest, state.best)
        size = jnp.where(state.has_failed, jnp.minimum(origin.gradient, 0.3), 1.0)
        rotation = size * search.random_rotation(origin.mos, state.trial)
        noise = _NOISE[system.grid.values.dtype.itemsize]
        descent = state.descent.after(Point(now.mos, now.energy, loop.error), noise)
        proposed = rotated(*select(restarts, (origin.mos, rotation), (descent.point.mos, descent.step)))
        position, trial = self.hamiltonian.orthonormal(system.position), jnp.where(restarts, state.trial, 0)
        loop = loop._replace(
            now=now._replace(gradient=jnp.where(restarts, jnp.inf, now.gradient)),
            proposed=search.with_spins_apart(proposed, trial, state.best.mos, self.first.fock, position),
            is_direct=jnp.array(True),
            least=jnp.where(restarts, jnp.inf, loop.least),
        )
        return carry._replace(
            loop=loop, search=state._replace(descent=select(restarts, Descent.like(now.mos), descent))
        )

    def initial_carry(self, searched: Any) -> _Carry:
        far, none, no = jnp.float64(jnp.inf), jnp.int64(0), jnp.array(False)
        mos, fock = self.first.natural, self.first.fock
        nowhere = _Iterate(mos, far, far, far)
        loop = _Loop(
            now=nowhere,
            lowest=nowhere,
            fock=jax.tree.map(jnp.zeros_like, jax.eval_shape(self.hamiltonian.at, *occupied(mos, self.width))),
            error=jnp.zeros_like(fock),
            proposed=fock,
            stale_vxc=self.first.stale_vxc,
            history=History.like(fock),
            is_direct=no,
            is_hard=no,
            searched=searched & self.may_descend & self.first.is_near,
            least=far,
            last_progress=none,
            cycles=none,
            age=none,
        )
        return self._carry(loop, _Search(Descent.like(mos), nowhere, none, none, no, no, no))

    def final_state(self, carry: _Carry) -> State:
        loop, state = carry.loop, carry.search
        end = select(state.best.energy <= loop.now.energy + search.GAIN, state.best, loop.now)
        is_falling = (loop.cycles - loop.last_progress < _STALL) | (end.gradient <= self.limits.tolerance)
        energy = end.energy - (0 if self.smearing is None else self.smearing * entropy(end.mos))
        status = self._status(energy + end.gradient, state.is_over, is_falling)
        is_other_problem = (status == int(Status.OTHER_OMEGA)) | (status == int(Status.ELECTRONS_OUT_OF_RANGE))
        return State(
            mos=end.mos,
            density_matrix=end.mos.density_matrix,
            energy=jnp.where(is_other_problem, jnp.nan, energy),
            xc=end.xc,
            gradient=end.gradient,
            cycles=loop.cycles,
            status=status,
            searched=state.is_over & (loop.searched | (state.trial > 0)),
        )

    def _status(self, numbers: Array, is_converged: Array, is_falling: Array) -> Array:
        """`is_falling` says whether there has been progress of late."""
        system = self.hamiltonian.system
        electrons, orbitals = system.electrons.astype(float), system.orthonormal.any(axis=0).sum()
        most = jnp.minimum(orbitals, self.width).astype(float)
        cases = {
            Status.ELECTRONS_OUT_OF_RANGE: ((electrons < 0) | (electrons > most)).any(),
            Status.OTHER_OMEGA: self.hamiltonian.has_other_omega(),
            Status.NOT_FINITE: ~jnp.isfinite(numbers),
            Status.CONVERGED: is_converged,
            Status.OUT_OF_CYCLES: is_falling,
        }
        return jnp.select(list(cases.values()), list(map(int, cases)), int(Status.STALLED))


@Stage
def _begin_cycle(hamiltonian: Hamiltonian, start: Start, limits: Limits, smearing: Any) -> tuple[_InitialState, _Carry]:
    first = _InitialState.of(hamiltonian, start, width_of(hamiltonian.system, smearing))
    return first, _Cycle(hamiltonian, limits, smearing, first).initial_carry(start.searched)


_run_inner_loop, _propose_descent, _final_state = (
    Stage(_Cycle.run_inner_loop),
    Stage(_Cycle.propose_descent),
    Stage(_Cycle.final_state),
)


def converge(hamiltonian: Hamiltonian, start: Start, limits: Limits, smearing: Any) -> State:
    """`smearing` is a temperature, or None."""
    if (types := _begin_cycle.prepare(hamiltonian, start, limits, smearing)) is not None:
        for stage in (_run_inner_loop, _final_state):
            stage.prepare(_Cycle(hamiltonian, limits, smearing, types[0]), types[1])
    first, carry = _begin_cycle(hamiltonian, start, limits, smearing)
    cycle = _Cycle(hamiltonian, limits, smearing, first)

    def outer_step(carry: _Carry) -> _Carry:
        carry = _run_inner_loop(cycle, carry)
        return when(smearing is None and carry.needs_descent, functools.partial(_propose_descent, cycle), carry)

    return _final_state(cycle, repeat(lambda carry: carry.continues, outer_step, carry))
