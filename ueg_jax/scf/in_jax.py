"""The cycles of a molecule that fits the memory budget, by `kohn_sham`."""

import functools
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from pyscf import df, dft

from ueg_jax import storage
from ueg_jax._devices import on_cpu
from ueg_jax._memory import accelerator_memory
from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.base import with_exchange
from ueg_jax.ingredients import Densities, needs_of_rung, pyscf_rows
from ueg_jax.kohn_sham.build import Builder, PaddedShape
from ueg_jax.kohn_sham.cycle import Limits, Start
from ueg_jax.kohn_sham.solver import as_in_pyscf, padded_solution
from ueg_jax.kohn_sham.systems import zeros
from ueg_jax.model import Model, nameless
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.numerics.precision import unshared
from ueg_jax.scf.basis import core_electrons, functions
from ueg_jax.scf.calculation import Method
from ueg_jax.scf.feasibility import lies_on_grid
from ueg_jax.scf.in_pyscf import State, density_matrix
from ueg_jax.scf.integrator import Floats

# Compiling takes as long as ten small molecules do, so a pass pads them to a few sizes.
_SMALL, _MEDIUM = PaddedShape(80, 16, 2**17, 512), PaddedShape(144, 24, 2**18, 1024)
_LARGE = [
    PaddedShape(192, 32, 2**18, 1024),
    PaddedShape(248, 40, 2**18, 1024),
    PaddedShape(296, 48, 2**19, 1024),
    PaddedShape(352, 56, 2**19, 1280),
]
_SHAPES = {1: [_SMALL, PaddedShape(112, 16, 2**17, 512), _MEDIUM, *_LARGE], 2: [_SMALL, _MEDIUM, *_LARGE]}  # by spins
_LEAST_SINGLE = 1e-5  # the least tolerance that basis values in float32 reach for sure


def _padded_shape(spins: int, size: int, orbitals: int) -> PaddedShape:
    return next((x for x in _SHAPES[spins] if size <= x.functions and orbitals <= x.orbitals), PaddedShape())


def kind_of(molecule: Molecule, method: Method) -> tuple[int, PaddedShape]:
    """Molecules of one kind share their compiled code, as a rule."""
    spins, electrons = 2 if molecule.unpaired else 1, molecule.electrons + molecule.unpaired
    electrons -= core_electrons(molecule.nuclei, method.basis, method.ecp)
    return spins, _padded_shape(spins, functions(molecule, method.basis), electrons // 2)


class _Spaces(threading.local):
    """Fresh memory costs a fifth of a calculation, so each molecule of a thread takes over that of the last."""

    def __init__(self) -> None:
        self.spaces: dict[int, Any] = {}

    def reused(self) -> Callable[[tuple[int, ...], Any], Any]:
        numbers = itertools.count()

        def allocate(shape: tuple[int, ...], dtype: Any) -> Any:
            number, size = next(numbers), math.prod(shape) * np.dtype(dtype).itemsize
            if len(self.spaces.get(number, ())) < size:
                self.spaces[number] = zeros((size,), np.uint8)
            return self.spaces[number][:size].view(dtype).reshape(shape)

        return allocate


_SPACES = _Spaces()


def free_memory() -> None:
    """Release the buffers that this thread keeps for the next molecule."""
    _SPACES.spaces.clear()


class Found(NamedTuple):
    state: State
    cycles: int
    xc: float  # all of the energy beyond Hartree's
    grids: Any


@functools.cache
def _ours(name: str) -> Model | None:
    """Our functional of this name, if it lies on the grid and has the values of PySCF's."""
    try:
        model = with_exchange(storage.functional(name))
    except (ValueError, KeyError, OSError):
        return None
    if not (lies_on_grid(name) and lies_on_grid(model)):
        return None
    random = np.random.default_rng(0)
    n = 10 ** random.uniform(-3, 2, (2, 1, 64))
    gradient = n ** (4 / 3) * random.normal(size=(2, 3, 64))
    tau = np.sum(gradient**2, axis=1, keepdims=True) / (8 * n) + n ** (5 / 3) * random.uniform(0.1, 10, n.shape)
    rho = np.concatenate([n, gradient, tau], axis=1)
    theirs = dft.libxc.eval_xc(name, rho[:, pyscf_rows(needs_of_rung(dft.libxc.xc_type(name)))], 1, deriv=0)[0]
    with on_cpu():
        ours = evaluate_on(model, Densities.from_pyscf(rho), order=0, tuned=False).zk
    return model if np.allclose(ours, theirs, rtol=1e-10, atol=0) else None


def converged(mf: Any, functional: Model | str, method: Method, occupied: list[Floats] | None) -> Found | None:
    """The state from PySCF's first guess, or that of these orbitals. None if the molecule is left to PySCF.

    A functional that lies on the grid is computed in float32 there, so the energy has its rounding errors.
    """
    mol, budget = mf.mol, 1e6 * mf.mol.max_memory if method.memory is None else 1e9 * method.memory
    if method.solver == "pyscf" or not budget:
        return None
    with jax.enable_x64(True):
        if (model := _ours(functional) if isinstance(functional, str) else functional) is None:
            return None
        model = nameless(with_exchange(unshared(model)))
        spins, space = 2 if mol.spin else 1, _SPACES.reused()
        grids, nonlocal_grids = (x.copy() for x in (mf.grids, mf.nlcgrids))
        fitting = df.addons.make_auxmol(mol, mf.with_df.auxbasis)
        builder = Builder(mol, grids, fitting, model, nonlocal_grids, allocate=space)
        dtype = np.float32 if lies_on_grid(model) and method.tolerance >= _LEAST_SINGLE else np.float64
        padding = _padded_shape(spins, mol.nao, mol.nelec[0])
        if builder.nbytes(dtype, padding) > min(budget, accelerator_memory()):
            return None
        system = builder.system(spins, dtype, padding)
        start = Start(system.guess if occupied is None else system.by_spin(density_matrix(occupied)))
        limits = Limits(np.float64(method.tolerance), np.float64(method.max_cycles), np.bool_(occupied is not None))
        result = jax.device_get(padded_solution(model, system, start, limits, None))
    out = as_in_pyscf(result, system.functions, system.levels)
    state = State.of(mf, float(out.energy), bool(out.converged), out.orbital_energies, out.orbitals, out.occupations)
    return Found(state, int(out.cycles) + 1, float(out.xc_energy), grids)
