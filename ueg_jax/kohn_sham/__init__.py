"""Kohn-Sham calculations inside JAX. Only `system` needs PySCF.

>>> from pyscf import gto
>>> helium = system(gto.M(atom="He", basis="cc-pvdz"), grid=1)
>>> print(f"{solve('vwn5', helium).energy:.4f}")
-2.8268
"""

from typing import Any

import numpy as np

from ueg_jax._files import PathLike
from ueg_jax.functionals.whole_grid import GridDensity
from ueg_jax.kohn_sham.files import load, save
from ueg_jax.kohn_sham.fixed_density import energy, ingredients
from ueg_jax.kohn_sham.results import Energies, Result, Status
from ueg_jax.kohn_sham.solver import solve
from ueg_jax.kohn_sham.systems import System, stack
from ueg_jax.model import Model

__all__ = [
    "Energies",
    "GridDensity",
    "Result",
    "Status",
    "System",
    "energy",
    "ingredients",
    "load",
    "save",
    "solve",
    "stack",
    "system",
]


def system(
    mol: Any,
    grid: Any = 3,
    *,
    model: Model | PathLike | None = None,
    auxbasis: Any = "def2-universal-jkfit",
    nonlocal_grid: Any = None,
    unrestricted: bool = False,
    dtype: Any = np.float64,
    platform: str | None = None,
    electrons: Any = None,
) -> System:
    """PySCF's integrals, grid and basis values for a molecule. Raises ValueError if they would not fit in memory.

    Args:
        mol: PySCF's molecule, with its basis, core potentials, charge and spin.
        grid: PySCF's level, or a `dft.Grids`.
        model: needed if it is range-separated, has D3(BJ), or reads an extra input such as the Laplacian.
        auxbasis: the fitting basis, as PySCF takes it.
        nonlocal_grid: a coarser grid for VV10, which costs the square of its points. By default `grid`.
        unrestricted: also for a closed shell, whose spins can then differ.
        dtype: of the basis values. float32 halves their memory and time, and leaves 1e-6 hartree or so.
        platform: "cpu" or "gpu", which likes larger blocks of points. By default that of JAX's current device.
        electrons: the numbers of spin-up and spin-down electrons, which may be fractions. By default `mol.nelec`.

    >>> from pyscf import gto
    >>> system(gto.M(atom="He", basis="6-31g"), grid=1).functions
    2
    """
    from ueg_jax.kohn_sham.build import build

    return build(mol, grid, model, auxbasis, nonlocal_grid, unrestricted, dtype, platform, electrons)
