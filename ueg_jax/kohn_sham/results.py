"""What a calculation gives."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """How a calculation has ended.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1)
    >>> Status(int(kohn_sham.solve("pbe", helium, max_cycles=1).status)).name
    'OUT_OF_CYCLES'
    """

    CONVERGED = 0
    OUT_OF_CYCLES = 1
    STALLED = 2
    NOT_FINITE = 3
    OTHER_OMEGA = 4
    ELECTRONS_OUT_OF_RANGE = 5


ADVICE = {
    Status.CONVERGED: "converged",
    Status.OUT_OF_CYCLES: "not converged, or a lower state may exist: raise max_cycles, or continue with start=result",
    Status.STALLED: "the cycle has stalled: try a larger tolerance, a finer grid, or a larger smearing",
    Status.NOT_FINITE: "the energy or the potential is not finite: check the model's parameters and the start",
    Status.OTHER_OMEGA: "the system's integrals are for another omega: use kohn_sham.system(mol, model=model)",
    Status.ELECTRONS_OUT_OF_RANGE: "`filled` is negative, or more than the system has occupied orbitals for: build the "
    "system with the most electrons that you need, as in kohn_sham.system(mol, electrons=(9, 9))",
}


class Energies(NamedTuple):
    """An energy in hartree, with total = nuclear + core + hartree + xc.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1)
    >>> parts = kohn_sham.energy("hf", helium, kohn_sham.solve("hf", helium).density_matrix)
    >>> print(f"{parts.hartree:.3f} {parts.exact_exchange:.3f}")
    2.054 -1.027
    """

    total: Array
    nuclear: Array
    """The repulsion of the nuclei."""
    core: Array
    """Kinetic energy, nuclear attraction and core potentials."""
    hartree: Array
    """The Coulomb energy of the density."""
    xc: Array
    """Exchange, correlation and dispersion, as in `Result.xc_energy`."""
    exact_exchange: Array
    """The global and range-separated exact exchange within `xc`, with its weights. It excludes the input "exx"."""


class Result(eqx.Module):
    """The last state of a calculation, converged or not, in hartree. Arrays are laid out as in PySCF.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> result = kohn_sham.solve("pbe", kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1))
    >>> print(result.advice, result.occupations)
    converged [2. 0.]
    """

    energy: Array
    """The total energy, or with smearing the free energy."""
    xc_energy: Array
    """Exchange, correlation and dispersion."""
    density_matrix: Array
    orbital_energies: Array
    orbitals: Array
    occupations: Array
    gradient: Array
    """The norm that the tolerance is on. It has no derivative."""
    cycles: Array
    status: Array
    searched: Any = np.False_
    """Whether a search for lower states was needed, and has ended at this state. A restart does not repeat it."""

    @property
    def converged(self) -> Array:
        return self.status == 0

    @property
    def advice(self) -> Any:
        """The status in words, with what to try next; a list for a batch. Not under `jit`."""
        return np.array(list(ADVICE.values()))[np.asarray(self.status)].tolist()

    def __repr__(self) -> str:
        try:
            return f"Result(energy={np.asarray(self.energy)}, cycles={np.asarray(self.cycles)}, {self.advice})"
        except TypeError:  # under a transformation
            return super().__repr__()

    def fock_matrix(self, overlap: Array) -> Array:
        """The Fock matrix, rebuilt from the orbitals and their energies, given the overlap of the basis functions."""
        dual = jnp.einsum("mn,...ni->...mi", overlap, self.orbitals)
        return (dual * self.orbital_energies[..., None, :]) @ dual.mT
