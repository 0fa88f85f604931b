"""Converging a molecule with PySCF's solvers: in a given state, or in the lowest one that a search finds.

The aufbau rule is not enough. In an open shell a virtual orbital often lies below an occupied one, and the cycles
then swap the two forever. Keeping the occupations of the first guess is not enough either: for a metal atom that can be
hartrees too high, and the lowest state often mixes s with d. So orbitals that compete for electrons are mixed at random
and the energy is minimized directly, until that finds nothing lower.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from pyscf import dft

from ueg_jax.interop.pyscf.convergence import second_order
from ueg_jax.kohn_sham.build import symmetry_breaking_field
from ueg_jax.kohn_sham.search import GAIN
from ueg_jax.scf.integrator import Floats
from ueg_jax.scf.rotations import descended

_NEAR = 0.06  # hartree: in an atom, a virtual orbital this far above an occupied one still competes with it
_MOST_FAILURES = 3  # trials in a row that find nothing lower, after which the search ends
_ROUNDS = 8  # of descent after one random rotation


class State(NamedTuple):
    """The first axis of each array is for the spin channels, of which a closed shell has one."""

    energy: float
    converged: bool
    energies: Floats
    orbitals: Floats
    is_occupied: Floats  # True or False for each orbital

    @classmethod
    def of(cls, mf: Any, energy: float, converged: bool, energies: Any, orbitals: Any, occupations: Any) -> "State":
        arrays = [np.array(x if mf.mol.spin else [x]) for x in (energies, orbitals, occupations)]
        return cls(float(energy), bool(converged), arrays[0], arrays[1], arrays[2] > 0)

    @property
    def occupied(self) -> list[Floats]:
        return [channel[:, is_occupied] for channel, is_occupied in zip(self.orbitals, self.is_occupied, strict=True)]

    @property
    def gap(self) -> float:
        """The smallest HOMO-LUMO gap within one spin. NaN if no spin has both occupied and virtual orbitals."""
        channels = [
            (x, is_occupied)
            for x, is_occupied in zip(self.energies, self.is_occupied, strict=True)
            if len(set(is_occupied)) == 2
        ]
        return min((float(x[~is_occupied].min() - x[is_occupied].max()) for x, is_occupied in channels), default=np.nan)


def density_matrix(occupied: list[Floats]) -> Floats:
    """The density matrix of these orbitals, in PySCF's layout."""
    matrices = np.array([channel @ channel.T for channel in occupied])
    return matrices if len(matrices) == 2 else 2 * matrices[0]


def _use_maximum_overlap(mf: Any, occupied: list[Floats]) -> None:
    """Occupy the orbitals that overlap most with `occupied`, whatever their energies.

    Gilbert, Besley and Gill, J. Phys. Chem. A 112, 13164 (2008), with the first orbitals as a fixed reference.
    """
    references = [channel.T @ mf.get_ovlp() for channel in occupied]
    restricted = not mf.mol.spin

    def get_occ(_energies: Any, orbitals: Any) -> Floats:
        channels = [orbitals] if restricted else orbitals
        occupations = np.zeros((len(references), channels[0].shape[1]))
        for row, reference, channel in zip(occupations, references, channels, strict=True):
            shares = np.sum((reference @ channel) ** 2, axis=0)
            row[np.argsort(-shares)[: len(reference)]] = 1
        return 2 * occupations[0] if restricted else occupations

    mf.get_occ = get_occ


class PyscfSolver:
    """Runs copies of a mean field, and counts their cycles."""

    def __init__(self, mf: Any) -> None:
        self.mf, self.cycles, self.core = mf, 0, mf.get_hcore()
        self.is_atom = np.count_nonzero(mf.mol.atom_charges()) == 1

    def _first_guess(self) -> list[Floats]:
        """The occupied orbitals of PySCF's first guess, with a partly occupied shell along the axes."""
        mf, mol = self.mf, self.mf.mol
        energies, orbitals = mf.eig(
            self.core + mf.get_veff(mol, mf.get_init_guess()) + symmetry_breaking_field(mol), mf.get_ovlp()
        )
        self.cycles += 1
        return State.of(mf, np.nan, False, energies, orbitals, mf.get_occ(energies, orbitals)).occupied

    def diis(self, occupied: list[Floats], maximum_overlap: bool, **settings: float) -> State:
        """The converged state, or else the lowest one on the way."""
        mf = self.mf.copy().set(**settings)
        if maximum_overlap:
            _use_maximum_overlap(mf, occupied)
        best: list[State] = []

        def note(cycle: dict[str, Any]) -> None:
            if not best or cycle["scf_conv"] or cycle["e_tot"] < best[0].energy:
                results = (cycle[key] for key in ("e_tot", "scf_conv", "mo_energy", "mo_coeff", "mo_occ"))
                best[:] = [State.of(mf, *results)]

        mf.callback = note
        mf.check_convergence = lambda cycle: cycle["norm_gorb"] < cycle["conv_tol_grad"]
        mf.kernel(density_matrix(occupied))
        self.cycles += mf.cycles
        mf.callback = None  # whose cycle would keep the integrals and the temporary files until a garbage collection
        return best[0]

    def _second_order(self, state: State) -> State:
        """Converge a state with the second-order solver, which keeps its occupations."""
        plain = self.mf.copy()
        plain._numint = dft.numint.NumInt()
        start = (
            (state.orbitals, 1.0 * state.is_occupied)
            if plain.mol.spin
            else (state.orbitals[0], 2.0 * state.is_occupied[0])
        )
        mf, steps = second_order(plain, *start)
        self.cycles += steps
        return State.of(mf, mf.e_tot, mf.converged, mf.mo_energy, mf.mo_coeff, mf.mo_occ)

    def same_state(self, occupied: list[Floats]) -> State:
        """The state of these orbitals, converged by DIIS or else by the second-order solver."""
        state = self.diis(occupied, maximum_overlap=True)
        return state if state.converged else self._second_order(state)

    def _energy_and_fock(self, occupied: list[Floats]) -> tuple[float, Floats]:
        dm = density_matrix(occupied)
        potential = self.mf.get_veff(self.mf.mol, dm)
        self.cycles += 1
        fock = np.reshape(self.core + potential, (-1, *self.core.shape))
        return float(self.mf.energy_tot(dm, self.core, potential)), fock

    def _canonical(self, orbitals: Floats, is_occupied: Floats) -> State:
        """The state of these orbitals, with its Fock matrix diagonal in the occupied and in the virtual space."""
        state = State(np.nan, False, np.zeros(is_occupied.shape), orbitals.copy(), is_occupied)
        energy, focks = self._energy_and_fock(state.occupied)
        for fock, energies, channel, own in zip(focks, state.energies, state.orbitals, is_occupied, strict=True):
            for part in (own, ~own):
                energies[part], rotation = np.linalg.eigh(channel[:, part].T @ fock @ channel[:, part])
                channel[:, part] = channel[:, part] @ rotation
        return state._replace(energy=energy)

    def _minimized(self, state: State) -> State:
        """Minimize the energy directly, to within a fraction of `GAIN`."""
        for _ in range(_ROUNDS):
            orbitals = descended(self._energy_and_fock, state.energies, state.orbitals, state.is_occupied)
            state, before = self._canonical(orbitals, state.is_occupied), state
            if state.energy > before.energy - GAIN:
                break
        return state

    def _is_p(self, orbital: Floats) -> bool:
        """Whether an orbital is mostly made of the p functions of a nucleus."""
        mol = self.mf.mol
        shells = [mol.bas_angular(i) == 1 and mol.atom_charge(mol.bas_atom(i)) > 0 for i in range(mol.nbas)]
        shares = orbital * (self.mf.get_ovlp() @ orbital)
        return bool(shares[np.repeat(shells, np.diff(mol.ao_loc))].sum() > 0.5)

    def competing(self, state: State) -> Floats:
        """A mask of the occupied and virtual orbitals between which an electron might move and lower the energy.

        In a molecule the move has to be downwards. In an atom, a move within a p shell would only rotate the atom.
        """
        found = np.zeros_like(state.is_occupied)
        if state.gap > _NEAR:
            return found
        for marks, energies, orbitals, is_occupied in zip(
            found, state.energies, state.orbitals, state.is_occupied, strict=True
        ):
            for pair in map(list, itertools.product(np.flatnonzero(is_occupied), np.flatnonzero(~is_occupied))):
                rise = energies[pair[1]] - energies[pair[0]]
                if not self.is_atom:
                    marks[pair] |= rise < 0
                elif rise < _NEAR:
                    marks[pair] |= rise < -_NEAR or not all(map(self._is_p, orbitals.T[pair]))
        return found

    def _randomly_rotated(self, state: State, random: np.random.Generator) -> State:
        orbitals = state.orbitals.copy()
        for channel, marks in zip(orbitals, self.competing(state), strict=True):
            if marks.any():
                channel[:, marks] = channel[:, marks] @ scipy.stats.ortho_group.rvs(marks.sum(), random_state=random)
        return self._canonical(orbitals, state.is_occupied)

    def lowest(self) -> State:
        """The lowest state that is found from PySCF's first guess."""
        first = self.diis(self._first_guess(), maximum_overlap=self.is_atom)
        if not (first.converged or self.is_atom):
            first = self._second_order(first)
        best, failures, random = first, 0, np.random.default_rng(0)
        while failures < _MOST_FAILURES and self.competing(best).any():
            trial = self._minimized(self._randomly_rotated(best, random))
            best, failures = (trial, 0) if trial.energy < best.energy - GAIN else (best, failures + 1)
        if best is first:
            return self._second_order(first) if self.is_atom and not first.converged else first
        state = self.same_state(best.occupied)
        return state if state.energy < best.energy + GAIN else self._second_order(best)
