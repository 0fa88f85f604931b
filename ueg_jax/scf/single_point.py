"""One self-consistent calculation, from plain data to plain data, so that it can run in any process."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import dft, gto, lib

from ueg_jax import kohn_sham
from ueg_jax._memory import free_mappings
from ueg_jax.evaluation.potentials import densities_of
from ueg_jax.functionals.base import joined, terms_of, with_exchange
from ueg_jax.functionals.dispersion import D3BJ
from ueg_jax.functionals.hybrid import is_hybrid
from ueg_jax.ingredients import Needs, reads_exact_exchange
from ueg_jax.interop.pyscf import attach
from ueg_jax.interop.pyscf.d3 import Nuclei, d3_terms
from ueg_jax.interop.pyscf.host_terms import energy_of, tangent
from ueg_jax.interop.pyscf.integrator import nuclei_of
from ueg_jax.kohn_sham.search import GAIN
from ueg_jax.kohn_sham.systems import for_model
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.numerics.series import total
from ueg_jax.scf import in_jax
from ueg_jax.scf.basis import build, covers
from ueg_jax.scf.calculation import Method, Solution
from ueg_jax.scf.feasibility import check_memory, lies_on_grid
from ueg_jax.scf.in_pyscf import PyscfSolver, density_matrix
from ueg_jax.scf.integrator import Floats, StoredNumInt, densities, exchange_correlation

_NEGLIGIBLE = 1e-11  # electrons: a grid point with fewer is not stored


def _mean_field(mol: Any, functional: Model | str, method: Method) -> Any:
    alike = functional
    if not isinstance(functional, str):
        alike = "pbe0" if is_hybrid(functional) or reads_exact_exchange(functional.needs) else "pbe"
    mf = (dft.UKS if mol.spin else dft.RKS)(mol, xc=alike)  # which picks the fitting basis
    mf.max_memory += lib.current_memory()[0]  # PySCF would count JAX's memory against its limit
    mf = mf.density_fit()
    if (name := mf.with_df.auxbasis) is not None and not covers(name, mol.elements):
        mf.with_df.auxbasis = None  # PySCF then chooses element by element
    if not isinstance(functional, str):
        attach(mf, functional)
    mf.grids.level, mf.nlcgrids.level = method.grid, min(method.grid, 1)
    mf.chkfile, mf.conv_check, mf.max_cycle = None, False, method.max_cycles
    mf.conv_tol, mf.conv_tol_grad = method.tolerance**2, method.tolerance
    return mf


def _built(mf: Any, functional: Model | str) -> Any:
    """Build the integrals and basis values that PySCF's own cycles need, and return `mf`."""
    mf.with_df.build()
    mf.grids.build()
    if lies_on_grid(functional) and StoredNumInt.megabytes(mf.mol, mf.grids) < mf.mol.max_memory:
        mf._numint = StoredNumInt(mf.mol, mf.grids)
    return mf


def _projected(mf: Any, molecule: Molecule, method: Method, start: Solution) -> list[Floats]:
    """The orbitals of an earlier solution, in this basis and orthonormal."""
    overlap = mf.get_ovlp()
    cross = gto.intor_cross("int1e_ovlp", mf.mol, build(molecule, start.basis, method.ecp))
    projected = []
    for channel in start.orbitals:
        orbitals = np.linalg.solve(overlap, cross @ channel)
        norms, vectors = np.linalg.eigh(orbitals.T @ overlap @ orbitals)
        projected.append(orbitals @ vectors / np.sqrt(norms))
    return projected


def _spin_square(mol: Any, occupied: list[Floats]) -> float:
    if len(occupied) == 1:
        return 0.0
    up, down = occupied
    paired = np.sum((up.T @ mol.intor("int1e_ovlp") @ down) ** 2)
    return float(mol.spin / 2 * (mol.spin / 2 + 1) + down.shape[1] - paired)


def stored_grid(weights: Floats, rho: Floats, needs: Needs = ()) -> Floats:
    """The rows of `Solution.grid` and of any extra inputs, without the points that have a negligible density."""
    rows = np.vstack([weights, *densities_of(rho, needs).flat])
    return rows[:, np.abs(weights) * rho[:, 0].sum(axis=0) > _NEGLIGIBLE]


def _without_electrons(mol: Any, basis: str) -> Solution:
    vacuum = np.array([[1.0], [0.0], [0.0], [0.0]])
    return Solution(float(mol.energy_nuc()), 0.0, True, 0, 0.0, basis, (np.zeros((mol.nao, 0)),), vacuum, 0.0)


def _without_xc(mf: Any, dms: Floats) -> float:
    """The energy of the nuclei, the core Hamiltonian and the Coulomb term."""
    both = dms.sum(axis=0)
    return mf.mol.energy_nuc() + np.vdot(both, mf.get_hcore() + 0.5 * mf.get_j(mf.mol, both))


def _converged(mf: Any, functional: Model | str, method: Method, occupied: list[Floats] | None) -> in_jax.Found:
    """Converge in JAX if the molecule fits. PySCF takes the failures, and the search among competing orbitals."""
    found, solver = in_jax.converged(mf, functional, method, occupied), PyscfSolver(mf)
    if found and found.state.converged and not (occupied is None and solver.competing(found.state).any()):
        return found
    _built(mf, functional)
    state = solver.lowest() if occupied is None else solver.same_state(occupied)
    cycles = solver.cycles + (found.cycles if found else 0)
    if found and found.state.converged and found.state.energy < state.energy - GAIN:
        return found._replace(cycles=cycles)
    dms = density_matrix(state.occupied).reshape(-1, mf.mol.nao, mf.mol.nao)
    return in_jax.Found(state, cycles, float(state.energy - _without_xc(mf, dms)), mf.grids)


def _apart_from_d3(functional: Model | str, mol: Any) -> tuple[Model | str, float]:
    """The other terms, and the energy of D3(BJ). That needs no density, so it need not slow the cycles."""
    if isinstance(functional, str) or not (d3 := d3_terms(functional)):
        return functional, 0.0
    others = joined(term for term in terms_of(with_exchange(functional)) if not isinstance(term.form, D3BJ))
    return others, float(Nuclei(mol).derivative(d3, 0))


def solve(molecule: Molecule, functional: Model | str, method: Method, start: Solution | None = None) -> Solution:
    """Converge a molecule with a model, or with a functional of PySCF's by its name.

    With `start`, an earlier solution in any basis, the electrons stay in that state. Otherwise they get the lowest one
    that is found for their spin.
    """
    began = time.process_time()
    check_memory(molecule, method.basis)
    free_mappings()
    mol = build(molecule, method.basis, method.ecp)
    if not mol.nelectron:
        return _without_electrons(mol, method.basis)
    functional, dispersion = _apart_from_d3(functional, mol)
    mf = _mean_field(mol, functional, method)
    occupied = None if start is None else _projected(mf, molecule, method, start)
    state, cycles, xc, grids = _converged(mf, functional, method, occupied)

    rho = densities(mol, grids, density_matrix(state.occupied).reshape(-1, mol.nao, mol.nao))
    hartree = state.energy - xc
    if lies_on_grid(functional):  # the cycles have left the rounding errors of float32
        xc, _ = exchange_correlation(mf._numint, mf.xc, rho, grids.weights)
    return Solution(
        energy=hartree + xc + dispersion,
        xc=xc + dispersion,
        converged=state.converged,
        cycles=cycles,
        seconds=time.process_time() - began,
        basis=method.basis,
        orbitals=tuple(state.occupied),
        grid=stored_grid(grids.weights, rho),
        spin_square=_spin_square(mol, state.occupied),
        gap=state.gap,
    )


def system_of(molecule: Molecule, model: Model, method: Method) -> kohn_sham.System:
    """A molecule's system for `kohn_sham.solve`, on the grids and in the fitting basis of a pass."""
    mf = _mean_field(build(molecule, method.basis, method.ecp), model, method)
    system = kohn_sham.system(mf.mol, mf.grids, model=model, auxbasis=mf.with_df.auxbasis, nonlocal_grid=mf.nlcgrids)
    return for_model(system, model)


def whole_grid_at(model: Model, molecule: Molecule, method: Method, at: Solution) -> dict[str, Floats]:
    """The rows `rho` of a solution's density with a model's extra inputs, and the fields of their `Points`."""
    mol = build(molecule, method.basis, method.ecp)
    mf = _mean_field(mol, model, method)
    integrator = mf.xc.integrator(mf._numint, mol, mf.grids)
    rho = integrator.state(density_matrix(list(at.orbitals)).reshape(-1, mol.nao, mol.nao)).rho
    return {"rho": rho} | integrator.points._replace(nuclei=nuclei_of(mol))._asdict()


def tangent_at(forms: Sequence[Any], fixed: Sequence[str], molecule: Molecule, method: Method, at: Solution) -> Floats:
    """The tangent of these terms of exact exchange and VV10 at a solution's density."""
    mol = build(molecule, method.basis, method.ecp)
    if not mol.nelectron:
        return tangent(forms, lambda _: 0.0)
    mf, dm = _built(_mean_field(mol, total(forms), method), total(forms)), density_matrix(list(at.orbitals))
    return tangent(forms, lambda form: energy_of(form, mf, dm), fixed)


def reviewed(molecule: Molecule, functional: Model | str, method: Method, old: Solution) -> Solution | None:
    """A solution from a cache that kept no ⟨S²⟩ and gap, with both. None if it has to be computed again.

    The release that wrote it left some core potentials out, and did not search for the lowest state.
    """
    mol, occupied = build(molecule, method.basis, method.ecp), list(old.orbitals)
    if [channel.shape[1] for channel in occupied] != list(mol.nelec[: len(occupied)]):
        return None
    solver = PyscfSolver(_built(_mean_field(mol, functional, method), functional))
    state = solver.diis(occupied, maximum_overlap=True, max_cycle=1)
    if solver.competing(state).any() or abs(state.energy - old.energy) > 1e-4:
        return None
    return dataclasses.replace(old, spin_square=_spin_square(mol, occupied), gap=state.gap)
