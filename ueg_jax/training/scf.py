"""One self-consistent calculation, from plain data to plain data, so that it can run in any process."""

import itertools
import time
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscf import dft, gto

from ueg_jax.data.molecule import ELEMENTS, Molecule
from ueg_jax.interop.pyscf import attach
from ueg_jax.model import Model
from ueg_jax.training.calculation import Method, Solution
from ueg_jax.training.integrator import Floats, StoredNumInt, densities, exchange_correlation

_FAINT = 1e-11  # electrons: a grid point that holds fewer is not stored
_AXES = 1e-5 * np.array([1.0, 2.0, 3.0])  # hartree/bohr²: a field that orients degenerate orbitals
_LAST_ALL_ELECTRON = ELEMENTS.index("Kr")


def build(molecule: Molecule, basis: str) -> Any:
    """PySCF's molecule, with the core potentials that belong to the basis beyond krypton."""
    heavy = {symbol for symbol in molecule.symbols if ELEMENTS.index(symbol) > _LAST_ALL_ELECTRON}
    return gto.M(
        atom=list(zip(molecule.symbols, molecule.positions, strict=True)),
        charge=molecule.charge,
        spin=molecule.unpaired,
        basis=basis,
        ecp={symbol: basis for symbol in heavy if gto.basis.load_ecp(basis, symbol)},
        verbose=0,
    )


def check(molecules: Iterable[Molecule], functional: Model | str, bases: Iterable[str]) -> None:
    """Raise ValueError for a functional or a basis that a long run would stumble over."""
    if isinstance(functional, str):
        try:
            is_semilocal = dft.libxc.xc_type(functional) in ("LDA", "GGA", "MGGA")
            is_semilocal &= not (dft.libxc.is_hybrid_xc(functional) or dft.libxc.is_nlc(functional))
        except (KeyError, ValueError, NotImplementedError):
            raise ValueError(f"PySCF has no functional {functional!r}") from None
        if not is_semilocal or dft.RKS(gto.M(verbose=0), xc=functional).do_disp():
            raise ValueError(f"{functional!r} has exact exchange or a non-local term; name a semilocal functional")
    symbols = sorted({symbol for molecule in molecules for symbol in molecule.symbols})
    with warnings.catch_warnings(action="ignore"):  # advice to install a package of basis sets
        for basis, symbol in itertools.product(bases, symbols):
            try:
                gto.format_basis({symbol: basis})
            except (RuntimeError, KeyError, OSError):
                raise ValueError(f"PySCF has no basis {basis!r} for {symbol}") from None


def _mean_field(mol: Any, functional: Model | str, method: Method) -> Any:
    mf = (dft.UKS if mol.spin else dft.RKS)(mol, xc=functional if isinstance(functional, str) else "pbe").density_fit()
    if not isinstance(functional, str):
        attach(mf, functional)
    mf.with_df.build()
    mf.grids.level = method.grid
    mf.grids.build()
    mf.chkfile, mf.conv_check, mf.max_cycle = None, False, method.max_cycles
    mf.conv_tol, mf.conv_tol_grad = method.tolerance**2, method.tolerance
    return mf


def _by_spin(mf: Any, array: Any) -> Floats:
    """With a first axis for the spin channels, of which a closed shell has one."""
    return np.asarray(array) if mf.mol.spin else np.asarray(array)[None]


def _occupied(mf: Any, orbitals: Any, occupations: Any) -> list[Floats]:
    pairs = zip(_by_spin(mf, orbitals), _by_spin(mf, occupations), strict=True)
    return [channel[:, filled > 0] for channel, filled in pairs]


def _density_matrix(mf: Any, occupied: list[Floats]) -> Floats:
    matrices = np.array([channel @ channel.T for channel in occupied])
    return matrices if mf.mol.spin else 2 * matrices[0]


def _aligned(mf: Any) -> list[Floats]:
    """The occupied orbitals of PySCF's first guess, with a partly filled shell along the axes.

    A grid is not isotropic, so the energy of such a shell depends a little on where it points.
    """
    mol = mf.mol
    with mol.with_common_origin(mol.atom_coords().mean(axis=0)):
        squares = mol.intor("int1e_rr")[::4]
    fock = mf.get_hcore() + mf.get_veff(mol, mf.get_init_guess()) + np.tensordot(_AXES, squares, 1)
    energies, orbitals = mf.eig(fock, mf.get_ovlp())
    return _occupied(mf, orbitals, mf.get_occ(energies, orbitals))


def _projected(mf: Any, molecule: Molecule, start: Solution) -> list[Floats]:
    """The orbitals of an earlier solution, in this basis and orthonormal."""
    overlap = mf.get_ovlp()
    cross = gto.intor_cross("int1e_ovlp", mf.mol, build(molecule, start.basis))
    projected = []
    for channel in start.orbitals:
        orbitals = np.linalg.solve(overlap, cross @ channel)
        norms, vectors = np.linalg.eigh(orbitals.T @ overlap @ orbitals)
        projected.append(orbitals @ vectors / np.sqrt(norms))
    return projected


def _keep_state(mf: Any, occupied: list[Floats]) -> None:
    """Fill the orbitals that overlap most with `occupied`, whatever their energies.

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


def _converge(mf: Any, occupied: list[Floats], keep_state: bool) -> tuple[Any, int]:
    """DIIS, and where that fails the second-order solver. Returns the one that ran last, and all the cycles."""
    first = mf.copy()
    if keep_state:
        _keep_state(first, occupied)
    first.check_convergence = lambda cycle: cycle["norm_gorb"] < cycle["conv_tol_grad"]
    first.kernel(_density_matrix(mf, occupied))
    if first.converged:
        return first, first.cycles
    steps: list[None] = []
    second = mf.copy()
    second._numint = dft.numint.NumInt()
    second = second.newton()
    second.callback = lambda _: steps.append(None)
    second.kernel(first.mo_coeff, first.mo_occ)
    return second, first.cycles + len(steps)


def _stored(weights: Floats, rho: Floats) -> Floats:
    """The rows of `Solution.grid`, without the points that hold nothing."""
    gradients = rho[:, 1:4]
    pairs = [(0, 0)] if len(rho) == 1 else [(0, 0), (0, 1), (1, 1)]
    sigma = [np.sum(gradients[i] * gradients[j], axis=0) for i, j in pairs]
    rows = np.array([weights, *rho[:, 0], *sigma, *rho[:, 4]])
    return rows[:, np.abs(weights) * rho[:, 0].sum(axis=0) > _FAINT]


def solve(molecule: Molecule, functional: Model | str, method: Method, start: Solution | None = None) -> Solution:
    """Converge a molecule with a model, or with a functional of PySCF's by its name.

    With `start`, an earlier solution in any basis, the electrons stay in that state. So do those of an atom, in which
    an empty orbital often lies below a filled one.
    """
    began = time.process_time()
    mol = build(molecule, method.basis)
    mf = _mean_field(mol, functional, method)
    if StoredNumInt.megabytes(mol, mf.grids) < mol.max_memory:
        mf._numint = StoredNumInt(mol, mf.grids)
    occupied = _aligned(mf) if start is None else _projected(mf, molecule, start)
    solver, cycles = _converge(mf, occupied, keep_state=start is not None or mol.natm == 1)

    dms = _by_spin(mf, solver.make_rdm1())
    total = dms.sum(axis=0)
    rest = mol.energy_nuc() + np.vdot(total, mf.get_hcore() + 0.5 * mf.get_j(mol, total))
    rho = densities(mol, mf.grids, dms)
    xc, _ = exchange_correlation(mf._numint, mf.xc, rho, mf.grids.weights)
    return Solution(
        energy=float(rest + xc),
        xc=xc,
        converged=bool(solver.converged),
        cycles=cycles + (start is None),
        seconds=time.process_time() - began,
        basis=method.basis,
        orbitals=tuple(_occupied(mf, solver.mo_coeff, solver.mo_occ)),
        grid=_stored(mf.grids.weights, rho),
    )
