"""What goes into a self-consistent calculation, and what comes out."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from ueg_jax._names import unknown
from ueg_jax.ingredients import META_GGA_INPUTS, Densities, Layout, Needs, inputs_for

SolverName = Literal["auto", "pyscf"]


@dataclass(frozen=True)
class Method:
    """The settings of PySCF. The Coulomb energy always comes from density fitting.

    >>> Method("6-31g", grid=1).max_cycles
    40
    """

    basis: str = "def2-tzvp"
    grid: int = 2
    """PySCF's level."""
    tolerance: float = 3e-4
    """The bound on the norm of the orbital gradient. The energy's error is about its square."""
    max_cycles: int = 40
    """The most cycles for each of the two solvers."""
    ecp: str | None = None
    """The core potentials by PySCF's name, or "none". By default those that belong to the basis."""
    memory: float | None = None
    """The GB for each process, by default PySCF's limit. A molecule that fits is solved in JAX, others by PySCF."""
    solver: SolverName = "auto"
    """With "pyscf", PySCF converges every molecule. That is faster for a few small ones, since nothing is compiled."""

    def __post_init__(self) -> None:
        if self.grid not in range(10):
            raise ValueError(f"grid must be one of PySCF's levels, from 0 to 9, not {self.grid}")
        if not (0 < self.tolerance < 1 and self.max_cycles >= 1):
            raise ValueError("tolerance must lie between 0 and 1, and max_cycles must be at least 1")
        if self.memory is not None and not self.memory >= 0:
            raise ValueError(f"memory must be at least 0 GB, not {self.memory}")
        if self.solver not in get_args(SolverName):
            raise ValueError(unknown("solver", str(self.solver), get_args(SolverName)))


@dataclass(frozen=True, eq=False)
class Solution:
    """The last state of a calculation, converged or not. Energies are in hartree."""

    energy: float
    xc: float
    converged: bool
    cycles: int
    seconds: float
    """The processor time."""
    basis: str
    orbitals: tuple[NDArray[np.float64], ...]
    """The occupied ones of each spin; a closed shell has one set."""
    grid: NDArray[np.float64]
    """The rows (weights, n, σ, τ) of a closed shell, or (weights, n↑, n↓, σ↑↑, σ↑↓, σ↓↓, τ↑, τ↓)."""
    spin_square: float = math.nan
    """⟨S²⟩ of the Kohn-Sham determinant."""
    gap: float = math.nan
    """The HOMO-LUMO gap within one spin. In an open shell it can be just below 0."""
    file: Path | None = None
    """The cache's file, if the grid was left there."""

    def without_grid(self, file: Path | None = None) -> "Solution":
        """A copy that takes little memory. `file` is where the grid can still be found."""
        return replace(self, grid=np.empty((0, 0)), file=file)


def weights_and_densities(grid: Any, needs: Needs = ()) -> tuple[Any, Densities]:
    """Split the rows of a `Solution.grid`, or of a grid that has the extra inputs of these needs too."""
    inputs = inputs_for({*META_GGA_INPUTS, *needs})
    return grid[0], Layout(1 if len(grid) == 1 + len(inputs) else 2, inputs).split(grid[1:])
