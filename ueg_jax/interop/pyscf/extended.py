"""Teaches PySCF to use our `Integrator` for a model that reads an extra input or the whole grid.

That covers the SCF, its response to real and symmetric perturbations, and the forces. On every other path PySCF asks
the model's `XCCode` for values point by point, which it refuses.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pyscf import scf
from pyscf.dft import numint
from pyscf.grad import rks, roks, uks
from pyscf.scf import _response_functions  # noqa: F401 (it gives the classes their `gen_response`)

from ueg_jax._once import once
from ueg_jax.interop.host import Grid
from ueg_jax.interop.pyscf.exchange_fit import DEFAULT_BASIS
from ueg_jax.interop.pyscf.integrator import Integrator, State
from ueg_jax.model import Model

_STEP = 1e-4  # bohr
_SAME_GRID = 1e-6  # hartree


def refuse(model: Model) -> NoReturn:
    raise NotImplementedError(
        f"{model.label} reads more than n, ∇n and τ at a point, which this path through PySCF does not supply. Such a "
        "model runs in RKS, UKS and ROKS on molecules and on the CPU, with forces, newton() and static response"
    )


def fitting_basis(mf: Any) -> Any:
    """The basis for the exact-exchange energy density: that of `mf`, unless its name shows it is not for exchange."""
    auxbasis = getattr(getattr(mf, "with_df", None), "auxbasis", DEFAULT_BASIS)
    names = auxbasis.values() if isinstance(auxbasis, dict) else [auxbasis]
    return DEFAULT_BASIS if any(isinstance(x, str) and "jk" not in x.lower() for x in names) else auxbasis


def _is_extended(xc: Any) -> bool:
    return getattr(xc, "is_extended", False)


def by_spin(model: Model, dms: Any, spins: int) -> Grid:
    """PySCF's density matrices, which are one or more of each spin, with the axes (matrices, spins, μ, ν)."""
    dms = np.asarray(dms)
    if np.iscomplexobj(dms) or np.abs(dms - dms.mT).max() > 1e-8 * np.abs(dms).max():
        refuse(model)
    dms = np.array([dms, dms]) / 2 if spins == 2 and dms.ndim == 2 else dms
    return dms.reshape(spins, -1, *dms.shape[-2:]).swapaxes(0, 1)


def _integrate(spins: int, ni: Any, mol: Any, grids: Any, code: Any, dms: Any, *_: Any, **__: Any) -> tuple[Any, ...]:
    """The numbers of electrons, the energy and the potential's matrices, as from `nr_rks` and `nr_uks`."""
    integrator = code.integrator(ni, mol, grids)
    if len(sets := by_spin(code.whole, dms, spins)) > 1:
        refuse(code.whole)
    state = integrator.state(sets[0])
    energy, potential = integrator.potential(state)
    electrons, matrices = state.rho[:, 0] @ integrator.points.weights, integrator.matrices(potential, state.images)
    return (electrons, energy, matrices) if spins == 2 else (electrons[0], energy, matrices[0])


class _Kernel(NamedTuple):
    """What PySCF keeps as the ground state's density between the products of a response."""

    integrator: Integrator
    state: State
    potential: Grid


def _cache_kernel(
    ni: Any, mol: Any, grids: Any, code: Any, orbitals: Any, occupations: Any, spin: int = 0, *_: Any, **__: Any
) -> tuple[Any, ...]:
    orbitals, occupations = np.asarray(orbitals), np.asarray(occupations, float)
    if spin and occupations.ndim == 1:  # of ROKS
        occupations = np.array([np.minimum(occupations, 1), np.maximum(occupations - 1, 0)])
    dms = (orbitals * occupations[..., None, :]) @ orbitals.mT
    integrator = code.integrator(ni, mol, grids)
    state = integrator.state(by_spin(code.whole, dms, 1 + spin)[0])
    return _Kernel(integrator, state, integrator.potential(state)[1]), None, None


def _respond(spins: int, ni: Any, mol: Any, grids: Any, code: Any, dm0: Any, dms: Any, *rest: Any, **__: Any) -> Grid:
    """`nr_rks_fxc` and `nr_uks_fxc`, as `gen_response` calls them."""
    if (kernel := next((x for x in rest if isinstance(x, _Kernel)), None)) is None:
        refuse(code.whole)
    changes = [kernel.integrator.response(kernel.state, kernel.potential, x) for x in by_spin(code.whole, dms, spins)]
    return np.stack(changes, axis=1).reshape(np.shape(dms))


def _route(name: str, ours: Callable[..., Any]) -> None:
    original = getattr(numint.NumInt, name)

    @functools.wraps(original)
    def routed(ni: Any, mol: Any, grids: Any, xc_code: Any, *arguments: Any, **options: Any) -> Any:
        return (ours if _is_extended(xc_code) else original)(ni, mol, grids, xc_code, *arguments, **options)

    setattr(numint.NumInt, name, routed)


def _guard_response(cls: Any) -> None:
    """For an antisymmetric change PySCF asks nothing of the functional, and would so leave its exact exchange out."""
    original = cls.gen_response

    @functools.wraps(original)
    def gen_response(mf: Any, *arguments: Any, **options: Any) -> Any:
        if _is_extended(vars(mf).get("xc")) and (options.get("hermi") != 1 or options.get("singlet") is not None):
            refuse(mf.xc.whole)
        return original(mf, *arguments, **options)

    cls.gen_response = gen_response


def _nuclear_gradient(mf: Any, grids: Any, dms: Grid, atoms: list[int]) -> Grid:
    """The derivatives of the integrator's energy at a fixed density matrix, by central differences.

    The basis functions, the fitting functions and the grid all move with the nuclei.
    """

    def energy(mol: Any, grids: Any) -> float:
        integrator = mf.xc.integrator(mf._numint, mol, grids)
        return integrator.energy(integrator.state(dms))

    def moved(atom: int, axis: int, step: float) -> float:
        coordinates = mf.mol.atom_coords()
        coordinates[atom, axis] += step
        mol = mf.mol.copy().set(verbose=0, unit="Bohr", symmetry=False).set_geom_(coordinates)
        return energy(mol, copy.copy(grids).reset(mol))

    if abs(moved(0, 0, 0.0) - energy(mf.mol, grids)) > _SAME_GRID:
        raise NotImplementedError(
            f"the forces of {mf.xc.whole.label} need a grid that moves with the nuclei, and this one's points were set "
            "by hand; choose the grid by `level` or `atom_grid`"
        )
    return np.array([[moved(i, x, _STEP) - moved(i, x, -_STEP) for x in range(3)] for i in atoms]) / (2 * _STEP)


def _add_forces(cls: Any) -> None:
    original = cls.grad_elec

    @functools.wraps(original)
    def grad_elec(
        self: Any, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None
    ) -> Any:
        if not _is_extended((mf := self.base).xc):
            return original(self, mo_energy, mo_coeff, mo_occ, atmlst)
        rest = self.copy()
        rest.base, rest.make_rdm1e = mf.copy(), self.make_rdm1e  # for which ROKS builds the whole Fock matrix
        rest.base.xc = mf.xc.host_terms_alone()
        dms = np.asarray(mf.make_rdm1(mo_coeff, mo_occ)).reshape(-1, mf.mol.nao, mf.mol.nao)
        atoms = list(range(mf.mol.natm) if atmlst is None else atmlst)
        ours = _nuclear_gradient(mf, self.grids or mf.grids, dms, atoms)
        return original(rest, mo_energy, mo_coeff, mo_occ, atmlst) + ours

    cls.grad_elec = grad_elec


@once
def extend_pyscf() -> None:
    for spins, name in enumerate(("nr_rks", "nr_uks"), 1):
        _route(name, functools.partial(_integrate, spins))
        _route(f"{name}_fxc", functools.partial(_respond, spins))
    _route("cache_xc_kernel", _cache_kernel)
    for cls in (scf.hf.RHF, scf.uhf.UHF, scf.rohf.ROHF):
        _guard_response(cls)
    for module in (rks, uks, roks):
        _add_forces(module.Gradients)
