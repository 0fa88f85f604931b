"""PySCF's self-consistent field, with a second try for the open shells on which its first solver fails."""

from typing import Any

import numpy as np


def converge(mf: Any) -> None:
    """Run `mf`, and continue with the second-order solver if it does not converge. `mf` keeps the result.

    In the ground state of such atoms as Si and Cl, a virtual p orbital lies below an occupied one. DIIS follows the
    aufbau rule, so it swaps the two forever. The second-order solver keeps the occupations and lowers the energy.
    """
    former = (mf.mo_coeff, mf.mo_occ) if mf.converged else None
    mf.kernel()
    if mf.converged or not _suits_second_order(mf):
        return
    # The former state keeps its orientation on the grid, so that the energy is smooth from one model to the next.
    start = former if former and _is_a_state_of(mf, *former) else (mf.mo_coeff, mf.mo_occ)
    solver, _ = second_order(mf, *start)
    if solver.converged:
        for result in ("converged", "e_tot", "mo_coeff", "mo_energy", "mo_occ"):
            setattr(mf, result, getattr(solver, result))


def second_order(mf: Any, orbitals: Any, occupations: Any) -> tuple[Any, int]:
    """Run PySCF's second-order solver at fixed occupations. Returns that solver, and its number of steps."""
    solver, steps = mf.newton(), list[None]()

    def count(state: dict[str, Any]) -> None:
        steps.append(None)
        if callable(mf.callback):
            mf.callback(state)

    solver.callback = count
    solver.kernel(orbitals, occupations)
    return solver, len(steps)


def _suits_second_order(mf: Any) -> bool:
    """Whether `mf` is a molecule with plain occupations. Smeared ones, or an excited state's, would be lost."""
    is_second_order, is_periodic = "_scf" in vars(mf), "cell" in vars(mf)
    chooses_occupations = "get_occ" in vars(mf) or mf.istype("_SmearingSCF")
    return not (is_second_order or is_periodic or chooses_occupations)


def _is_a_state_of(mf: Any, orbitals: Any, occupations: Any) -> bool:
    """Whether orbitals of an earlier run still fit the basis, geometry and electrons of the latest one."""
    if mf.mol.symmetry or np.shape(orbitals) != np.shape(mf.mo_coeff):  # with symmetry, `irrep_nelec` may have changed
        return False
    orbitals = np.asarray(orbitals)
    overlaps = orbitals.conj().mT @ mf.get_ovlp() @ orbitals
    orthonormal = np.allclose(overlaps, np.eye(overlaps.shape[-1]), rtol=0, atol=1e-10)
    return orthonormal and np.array_equal(np.sort(occupations), np.sort(mf.mo_occ))
