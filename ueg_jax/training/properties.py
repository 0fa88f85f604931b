"""Dipoles and densities as targets. They are not stationary, so each step converges their molecules in JAX."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax import kohn_sham
from ueg_jax.compiler.stages import Stage
from ueg_jax.fitting.problem import Source, Variables
from ueg_jax.kohn_sham.systems import System, for_accelerator, padded
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.scf.basis import build
from ueg_jax.scf.calculation import Method, Solution
from ueg_jax.scf.in_pyscf import density_matrix
from ueg_jax.scf.single_point import system_of
from ueg_jax.training.results import PropertyOutcome

DEBYE = 2.541746473  # in one e·bohr

_TINY = 1e-24  # under a root, which then has a derivative at 0
_STRAY_ELECTRONS = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class DipoleTarget:
    """A dipole moment in debye: its size, or x, y and z in the molecule's coordinates, pointing to the positive end.

    >>> from ueg_jax.training import Molecule
    >>> fluoride = Molecule("hf", ("H", "F"), ((0, 0, 0), (0, 0, 0.917)))
    >>> target = DipoleTarget(fluoride, 1.826, error=0.01)
    """

    molecule: Molecule
    dipole: float | Sequence[float]
    error: float = 0.02

    kind = "dipole"

    def __post_init__(self) -> None:
        value = np.asarray(self.dipole, float)
        if value.shape not in ((), (3,)) or not np.isfinite(value).all() or (not value.ndim and value < 0):
            raise ValueError(f"the dipole of {self.molecule.name} is a size ≥ 0 or three components, not {self.dipole}")


@dataclasses.dataclass(frozen=True, eq=False)
class DensityTarget:
    """A density matrix as PySCF has it, in the basis of the run. The error is the root of ∫ (Δn)², in atomic units.

    >>> from pyscf import gto, scf
    >>> from ueg_jax.training import Molecule
    >>> matrix = scf.RHF(gto.M(atom="He", basis="6-31g", verbose=0)).run().make_rdm1()
    >>> target = DensityTarget(Molecule.atom("He"), matrix)
    """

    molecule: Molecule
    density_matrix: Any
    error: float = 0.003

    kind = "density"


Property = DipoleTarget | DensityTarget


def _reference_matrix(target: DensityTarget, method: Method) -> Any:
    """The checked density matrix of a target, summed over the spins."""
    mol, matrix = build(target.molecule, method.basis, method.ecp), np.asarray(target.density_matrix)
    what, size = f"the density matrix of {target.molecule.name}", mol.nao
    if matrix.shape not in ((size, size), (2, size, size)) or matrix.dtype.kind not in "fiu":
        raise ValueError(
            f"{what} is {matrix.dtype} with the shape {matrix.shape}; "
            f"in {method.basis} it is real, with the shape {(size, size)} or {(2, size, size)}"
        )
    matrix = matrix.reshape(-1, size, size).sum(axis=0, dtype=float)
    electrons = np.vdot(matrix, mol.intor("int1e_ovlp"))
    if not abs(electrons - mol.nelectron) < _STRAY_ELECTRONS:
        raise ValueError(
            f"{what} has {electrons:.3f} electrons and not {mol.nelectron}; "
            f"it has to be in PySCF's atomic orbitals of {method.basis}, at this geometry"
        )
    return (matrix + matrix.T) / 2


def check_properties(targets: Sequence[Property], method: Method) -> None:
    """Raise ValueError for a target that cannot be used."""
    for target in targets:
        if not 0 < target.error < math.inf:
            raise ValueError(f"{target.kind}_error must be positive and finite, not {target.error}")
        if isinstance(target, DensityTarget):
            _reference_matrix(target, method)


def _has_orientation(system: System, matrices: Any) -> bool:
    """Whether a rotation that leaves the nuclei in place changes the density matrices."""
    inverse = np.asarray(system.overlap) @ np.asarray(system.orthonormal)
    density = inverse.T @ system.by_spin(matrices) @ inverse
    generators = (
        np.asarray(system.orthonormal).T @ np.asarray(system.rotation_generators) @ np.asarray(system.orthonormal)
    )[:, None]
    return bool(np.linalg.norm(generators @ density - density @ generators) > 0.1)


class _Row(NamedTuple):
    system: Any  # its place in the batch
    start: Any  # the baseline's density matrix, whose state is kept
    is_density: Any
    is_size: Any
    matrix: Any
    dipole: Any

    def error(self, system: System, matrices: Array) -> Array:
        def norm(squares: Array) -> Array:
            return jnp.sqrt(jnp.abs(squares.sum()) + _TINY)

        dipole = DEBYE * system.dipole(matrices)
        of_dipole = jnp.where(self.is_size, norm(dipole**2) - self.dipole[0], norm((dipole - self.dipole) ** 2))
        difference = system.density(matrices.reshape(-1, *self.matrix.shape).sum(axis=0) - self.matrix)
        return jnp.where(self.is_density, norm(system.weights * difference**2), of_dipole)


class PropertySource(Source):
    """A row for each target. Its error is NaN where the SCF does not converge."""

    batch: System
    rows: _Row
    weight: Any

    runs_scf = True

    @classmethod
    def of(
        cls, targets: Sequence[Property], model: Model, method: Method, solutions: Mapping[str, Solution]
    ) -> "PropertySource":
        molecules = dict.fromkeys(target.molecule for target in targets)
        systems = {molecule.name: system_of(molecule, model, method) for molecule in molecules}
        batch, rows = kohn_sham.stack(systems.values()), []
        square = (batch.functions,) * 2
        for target in targets:
            name = target.molecule.name
            if not solutions[name].converged:
                raise ValueError(f"the SCF of {name} did not converge, so its {target.kind} cannot be a target")
            start = density_matrix(list(solutions[name].orbitals))
            if isinstance(target, DipoleTarget):
                reference = False, not np.ndim(target.dipole), np.zeros(square), np.zeros(3) + target.dipole
            elif _has_orientation(systems[name], start):
                raise ValueError(f"the open shell of {name} can point anywhere, so its density cannot be a target")
            else:
                reference = True, False, padded(_reference_matrix(target, method), square), np.zeros(3)
            if start.ndim == 2 and batch.electrons.shape[1] == 2:
                start = np.array([start, start]) / 2
            rows.append(_Row(list(systems).index(name), padded(start, start.shape[:-2] + square), *reference))
        columns = map(np.array, zip(*rows, strict=True))
        return cls(batch=batch, rows=_Row(*columns), weight=1 / np.array([x.error for x in targets]))

    def for_accelerator(self) -> Self:
        return dataclasses.replace(self, batch=for_accelerator(self.batch))

    def _system(self, row: _Row) -> System:
        return jax.tree.map(lambda x: x[row.system], self.batch)

    def _error(self, model: Model, row: _Row) -> Array:
        system = self._system(row)
        out = kohn_sham.solve(model, system, row.start, hold=True)
        return jnp.where(out.converged, row.error(system, out.density_matrix), jnp.nan)

    def errors(self, model: Model) -> Array:
        return jax.lax.map(lambda row: self._error(model, row), self.rows)

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        """The errors and their Jacobian, by one response solve for each row."""
        with_slopes = jax.value_and_grad(lambda x, row: self._error(variables.model_at(x), row))
        return jax.lax.map(lambda row: with_slopes(x, row), self.rows)

    def outcomes(self, targets: Sequence[Property], model: Model) -> list[PropertyOutcome]:
        before, after = _errors_before_and_after(self, model)
        return [
            PropertyOutcome(target.molecule.name, target.kind, old, None if math.isnan(new) else new)
            for target, old, new in zip(targets, before.tolist(), after.tolist(), strict=True)
        ]


@Stage
def _errors_before_and_after(source: PropertySource, model: Model) -> tuple[Array, Array]:
    """The errors of the baseline's density matrices, and those of a model."""
    return jax.lax.map(lambda row: row.error(source._system(row), row.start), source.rows), source.errors(model)
