"""What a long run would stumble over, found before it starts."""

import shutil
from collections.abc import Iterable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

from pyscf import dft, gto, lib

from ueg_jax._memory import check_size, machine_memory
from ueg_jax._names import Unknown
from ueg_jax.functionals.base import off_grid
from ueg_jax.interop.terms import is_extended
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.scf.basis import core_electrons, functions, shells
from ueg_jax.scf.calculation import Method

_FITTING_FUNCTIONS = 2.5  # for each basis function; fewer in large bases, and more in small ones
_MATRICES = 40  # of the basis's size that an SCF keeps, with the history of DIIS


def check_memory(molecule: Molecule, basis: str) -> None:
    """Raise ValueError for a molecule whose matrices, or whose fitted integrals, are too large for this machine."""
    size = functions(molecule, basis)
    what = f"{molecule.name}, with {len(molecule.symbols):,} atoms and {size:,} functions in {basis},"
    advice = "choose a smaller basis, or leave it out with max_electrons"
    check_size(what, 8 * size**2 * (_MATRICES + _FITTING_FUNCTIONS**2), machine_memory(), "of memory", advice)
    if (integrals := 4 * _FITTING_FUNCTIONS * size**3) > 1e6 * lib.param.MAX_MEMORY:  # PySCF then writes them out
        check_size(what, integrals, shutil.disk_usage(lib.param.TMPDIR).free, f"free in {lib.param.TMPDIR}", advice)


def check_molecules(molecules: Iterable[Molecule], method: Method, executor: Executor | None = None) -> None:
    """Raise ValueError for a basis or a core potential that is missing, or for a molecule that is too large.

    Workers on other machines check the size for themselves.
    """
    molecules = list(molecules)
    for symbol in sorted({symbol for molecule in molecules for symbol in molecule.symbols}):
        shells(method.basis, symbol)
    core_electrons(sorted({symbol for x in molecules for symbol in x.nuclei}), method.basis, method.ecp)
    if executor is None or isinstance(executor, (ProcessPoolExecutor, ThreadPoolExecutor)):
        for molecule in molecules:
            check_memory(molecule, method.basis)


def lies_on_grid(functional: Model | str) -> bool:
    """Whether n, σ and τ at each point give all of a functional. Raises ValueError for a name that PySCF cannot run."""
    if not isinstance(functional, str):
        return not (off_grid(functional) or is_extended(functional))
    try:
        mf = dft.RKS(gto.M(verbose=0), xc=functional)
        is_on_grid = dft.libxc.xc_type(functional) != "HF" and not dft.libxc.is_hybrid_xc(functional)
        needs_laplacian = dft.libxc.needs_laplacian(functional)
        is_on_grid &= not (mf.do_nlc() or mf.do_disp())
    except (KeyError, ValueError, NotImplementedError, IndexError):
        raise Unknown(f"PySCF has no functional {functional!r}") from None
    if needs_laplacian:
        raise ValueError(f"{functional!r} needs the Laplacian of the density, which PySCF's SCF lacks")
    return bool(is_on_grid)


def check(molecules: Iterable[Molecule], functional: Model | str, bases: Iterable[str], ecp: str | None = None) -> None:
    """Raise ValueError for a baseline, or for bases, between which energies cannot be carried over."""
    if isinstance(functional, str) and not lies_on_grid(functional):
        raise ValueError(f"{functional!r} has exact exchange or a non-local term; name a semilocal functional")
    bases = list(bases)
    for symbol in sorted({symbol for molecule in molecules for symbol in molecule.nuclei}):
        for basis in bases:
            shells(basis, symbol)
        if len({core_electrons([symbol], basis, ecp) for basis in bases}) > 1:
            raise ValueError(f"{' and '.join(bases)} leave different electrons of {symbol} to core potentials")
