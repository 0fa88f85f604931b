"""How a converged density matrix answers to a change of the functional.

The density matrix of each spin is D = C N Cᵀ, with orbitals C and occupations N. A rotation κ of the orbitals changes
it by C [κ, N] Cᵀ. The energy stays stationary in κ as a parameter θ changes, so for a loss L(D) and the energy's
Hessian H,

    dL/dθ = −∂²E_xc/∂θ∂κ · y,      where      H y = ∂L/∂κ.

That is one linear solve for all parameters. Differentiating through the SCF's iterations would cost more, and with
DIIS gives wrong gradients.
"""

import copy
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from ueg_jax.interop.host import Grid
from ueg_jax.interop.pyscf.quadrature import NO_GRADIENT_WITH_SPINORS, has_spinors

_TOLERANCE = 1e-6  # on the residual of the solve, relative to its right-hand side
_MOST_ITERATIONS = 200
_SMALLEST_GAP = 0.05  # hartree; in the preconditioner only
_LARGEST_REFINEMENT = 1e-3  # a larger angle is a rotation of a degenerate shell, which costs no energy
_STEP = 1e-5
_LARGEST_MISMATCH = 1e-4


def _commutator(a: Grid, b: Grid) -> Grid:
    return a @ b - b @ a


def lack_of_response(mf: Any) -> str | None:
    """Why the density of `mf` does not change through rotations of real orbitals alone, if it does not."""
    if has_spinors(mf):
        return NO_GRADIENT_WITH_SPINORS
    if hasattr(mf, "cell"):
        return "the gradient of scf_density is for molecules; scf_energy has one for solids too"
    if not np.isin(mf.mo_occ, (0, 1, 2)).all() or getattr(mf, "sigma", None):
        return "the gradient of scf_density needs whole occupations, not smeared or fractional ones"
    return None


def _snapshot(mf: Any) -> Any:
    """The converged calculation, safe from what is done to `mf` later."""
    exact = vars(mf).get("_scf", mf).copy()  # the second-order solver may make approximations of its own
    exact.mo_coeff, exact.mo_occ, exact.second_grids = np.array(mf.mo_coeff), np.array(mf.mo_occ), None
    for part in ("mol", "grids", "nlcgrids", "with_df", "with_solvent"):
        if getattr(exact, part, None) is not None:
            setattr(exact, part, copy.copy(getattr(exact, part)))
    if hasattr(exact, "with_solvent"):  # the solvent follows a ground state in full
        exact.with_solvent.equilibrium_solvation = True
    return exact


class OrbitalResponse:
    """The response of a converged RKS, UKS or ROKS calculation. Its arrays have a first axis for the spins."""

    def __init__(self, mf: Any) -> None:
        if reason := lack_of_response(mf):
            raise NotImplementedError(reason)
        self.mf = mf = _snapshot(mf)
        self.density_matrix = np.asarray(mf.make_rdm1())
        occupied = np.atleast_2d(mf.mo_occ)
        # The independent rotations, from a fuller orbital (column) to an emptier one (row). ROKS's spins share them.
        self._rotates = occupied[:, :, None] < occupied[:, None, :]
        spins = 1 if self.density_matrix.ndim == 2 else 2
        self._occupations = occupied if len(occupied) == spins else np.array([occupied[0] > 0, occupied[0] == 2], float)
        self._orbitals = np.broadcast_to(mf.mo_coeff, (spins, *mf.mo_coeff.shape[-2:]))
        self._steps = self._occupations[:, None, :] - self._occupations[:, :, None]  # N_q − N_p
        self._converged_fock = self._fock(self.density_matrix)
        state = (self._orbitals, self._occupations)
        self._kernel = mf.gen_response(*(x if spins == 2 else x[0] for x in state), hermi=1)

    def _in_orbitals(self, matrices: Grid) -> Grid:
        return self._orbitals.mT @ matrices @ self._orbitals

    def _fock(self, density_matrix: Grid) -> Grid:
        fock = self.mf.get_fock(dm=density_matrix)
        return self._in_orbitals(np.array([fock.focka, fock.fockb]) if hasattr(fock, "focka") else np.asarray(fock))

    def _rotation(self, angles: Grid) -> Grid:
        kappa = np.zeros(self._rotates.shape)
        kappa[self._rotates] = angles
        return kappa - kappa.mT

    def _by_angle(self, matrices: Grid) -> Grid:
        """The entries of the independent rotations."""
        shared = len(self._rotates) < len(matrices)
        return (matrices.sum(axis=0, keepdims=True) if shared else matrices)[self._rotates]

    def _change(self, angles: Grid) -> Grid:
        """The change of the density matrix under a rotation, to first order."""
        change = self._orbitals @ (self._rotation(angles) * self._steps) @ self._orbitals.mT
        return change.reshape(self.density_matrix.shape)

    def _gradient(self, potential: Grid) -> Grid:
        """The gradient of tr(potential · D) in the angles, for a symmetric potential in the orbitals' basis."""
        return self._by_angle(2 * potential * self._steps)

    def _check_kernel(self, angles: Grid, scale: float) -> None:
        """An object can add terms to its Fock matrix and leave them out of its response, as DFT+U does."""
        change = self._change(angles)
        step = _STEP / np.abs(angles).max()
        higher, lower = (self._fock(self.density_matrix + sign * step * change) for sign in (1, -1))
        mismatch = self._gradient((higher - lower) / (2 * step) - self._in_orbitals(self._kernel(change)))
        if np.linalg.norm(mismatch) > _LARGEST_MISMATCH * scale:
            raise NotImplementedError(
                f"PySCF's response of this {type(self.mf).__name__} object is not the derivative of its Fock matrix "
                f"(they differ by {np.linalg.norm(mismatch) / scale:.1e}), so scf_density has no gradient for it"
            )

    def _hessian_times(self, angles: Grid) -> Grid:
        kappa, fock = self._rotation(angles.ravel()), self._converged_fock
        occupations = self._occupations[:, None, :] * np.eye(self._occupations.shape[1])
        at_fixed_potential = _commutator(_commutator(kappa, occupations), fock)
        at_fixed_potential += _commutator(occupations, _commutator(fock, kappa))
        induced = self._in_orbitals(self._kernel(self._change(angles.ravel())))
        return self._gradient(induced) - self._by_angle(at_fixed_potential)

    def _solve(self, right_side: Grid, tolerance: float) -> Grid:
        """Solve H y = right_side by MINRES, since the Hessian of a degenerate or excited state is not positive."""
        energies = np.diagonal(self._converged_fock, axis1=1, axis2=2)
        gaps = np.maximum(np.abs(self._gradient(energies[:, :, None] - energies[:, None, :])), _SMALLEST_GAP)
        shape, scale = (len(gaps), len(gaps)), np.linalg.norm(right_side)
        hessian = LinearOperator(shape, self._hessian_times, dtype=float)
        preconditioner = LinearOperator(shape, lambda x: x.ravel() / gaps, dtype=float)
        solution, _ = minres(hessian, right_side / scale, M=preconditioner, rtol=tolerance, maxiter=_MOST_ITERATIONS)
        return scale * solution

    def refined_density_matrix(self) -> Grid:
        """The density matrix after one more step of Newton's method.

        What an SCF leaves unconverged is of second order in the energy, but of first order in the density.
        """
        gradient = self._gradient(self._converged_fock)
        if not gradient.any():
            return self.density_matrix
        angles = self._solve(-gradient, tolerance=1e-5)
        is_refinement = np.abs(angles).max() < _LARGEST_REFINEMENT
        return self.density_matrix + self._change(angles) if is_refinement else self.density_matrix

    def adjoint(self, cotangent: Grid) -> Grid:
        """The change of the density matrix under the rotation y, for cotangent = ∂L/∂D."""
        right_side = self._gradient(self._in_orbitals((cotangent + cotangent.mT) / 2))
        scale = float(np.linalg.norm(right_side))
        if scale <= 1e-13 * np.linalg.norm(cotangent):  # L does not depend on the orbitals, as the charge does not
            return np.zeros_like(self.density_matrix)
        angles = self._solve(right_side, tolerance=1e-11)
        if not np.linalg.norm(self._hessian_times(angles) - right_side) <= _TOLERANCE * scale:
            raise RuntimeError(
                "the response equations of scf_density did not converge. If the state is degenerate, as an open p "
                "shell is, the loss must not depend on its orientation; otherwise tighten mf.conv_tol"
            )
        self._check_kernel(angles, scale)
        return self._change(angles)
