"""`solve`: the cycle, with its derivatives put in from outside."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ueg_jax import storage
from ueg_jax._compat import is_tracer
from ueg_jax._files import PathLike
from ueg_jax._memory import free_mappings
from ueg_jax._warnings import warn
from ueg_jax.functionals.base import with_exchange
from ueg_jax.functionals.warm.base import AtTemperature, Warm
from ueg_jax.kohn_sham import response
from ueg_jax.kohn_sham.cycle import Limits, Start, State, converge
from ueg_jax.kohn_sham.fock import Hamiltonian, check_system
from ueg_jax.kohn_sham.results import Result, Status
from ueg_jax.kohn_sham.systems import System, check_single, for_model, padded
from ueg_jax.model import Model, nameless, within
from ueg_jax.numerics.precision import cast, floats


def _status(hamiltonian: Hamiltonian, state: State, width: int) -> Array:
    electrons, orbitals = hamiltonian.system.electrons.astype(float), hamiltonian.system.orthonormal.any(axis=0).sum()
    cases = {
        Status.ELECTRONS_OUT_OF_RANGE: (
            (electrons < 0) | (electrons > jnp.minimum(orbitals, width).astype(float))
        ).any(),
        Status.OTHER_OMEGA: hamiltonian.has_other_omega(),
        Status.NOT_FINITE: ~jnp.isfinite(state.energy + state.gradient),
        Status.CONVERGED: state.is_converged,
        Status.OUT_OF_CYCLES: state.is_falling,
    }
    return jnp.select(list(cases.values()), list(map(int, cases)), int(Status.STALLED))


def _width(system: System, smearing: Any) -> int:
    return system.width if smearing is None else len(system.core)


def _converged(hamiltonian: Hamiltonian, start: Start, limits: Limits, smearing: Any) -> tuple[Any, ...]:
    """The state, its density matrix and its status."""
    width = _width(hamiltonian.system, smearing)
    state = converge(hamiltonian, start, limits, width, smearing)
    status = _status(hamiltonian, state, width)
    is_other_problem = (status == int(Status.OTHER_OMEGA)) | (status == int(Status.ELECTRONS_OUT_OF_RANGE))
    energy = jnp.where(is_other_problem, jnp.nan, state.energy)
    return state._replace(energy=energy), state.mos.density_matrix, status


_once_differentiable, _not_differentiable = eqx.filter_custom_jvp(_converged), eqx.filter_custom_jvp(_converged)


@_once_differentiable.def_jvp
def _first_derivative(primals: Any, changes: Any) -> Any:
    (hamiltonian, _, _, smearing), (change, _, _, more_smearing) = primals, changes
    state, _, status = ended = _not_differentiable(*primals)
    width = _width(hamiltonian.system, smearing)
    energy, xc, density_matrix, mos = response.tangents(
        hamiltonian, change, state, status == 0, width, smearing, more_smearing
    )
    unchanged = jax.tree.map(lambda _: None, state)._replace(gradient=jnp.zeros_like(energy))
    return ended, (unchanged._replace(mos=mos, energy=energy, xc=xc), density_matrix, None)


@_not_differentiable.def_jvp
def _second_derivative(*_: Any, **__: Any) -> Any:
    raise NotImplementedError("kohn_sham.solve has first derivatives only; take differences of those for a second one")


def _for_spins(matrices: Array, system: System) -> Array:
    """Density matrices for as many spins as the system has."""
    if len(matrices) == len(system.electrons):
        return matrices
    electrons = system.electrons.astype(float)
    return matrices.sum(axis=0, keepdims=True) * (electrons / jnp.maximum(electrons.sum(), 1))[:, None, None]


@jax.jit
def padded_solution(model: Model, system: System, start: Start, limits: Limits, smearing: Any) -> Result:
    """The padded result, with an axis for the spins. Set `functions` and `levels` to 0 to share the compiled code."""
    start = lax.stop_gradient(start._replace(density_matrix=_for_spins(start.density_matrix, system)))
    hamiltonian = Hamiltonian(cast(model, float), system)
    state, density_matrix, status = _once_differentiable(hamiltonian, start, limits, smearing)
    mos = state.mos.ordered(state.mos.energies)
    basis, electrons = system.orthonormal, 2 / len(density_matrix)
    arrays = electrons * basis @ density_matrix @ basis.T, mos.energies, basis @ mos.coefficients
    ending = state.gradient, state.cycles, status, state.searched
    return Result(state.energy, state.xc, *arrays, electrons * mos.occupations, *ending)


def as_in_pyscf(result: Result, functions: int, orbitals: int) -> Result:
    """The result without the padding, and without the axis for the spins if there is only one."""
    spins = 0 if len(result.occupations) == 1 else slice(None)
    return dataclasses.replace(
        result,
        density_matrix=result.density_matrix[spins, :functions, :functions],
        orbital_energies=result.orbital_energies[spins, :orbitals],
        orbitals=result.orbitals[spins, :functions, :orbitals],
        occupations=result.occupations[spins, :orbitals],
    )


_as_in_pyscf = jax.jit(as_in_pyscf, static_argnums=(1, 2))


@jax.jit
def _from_result(earlier: Result, system: System) -> Start:
    matrices = system.by_spin(earlier.density_matrix)
    if len(matrices) != len(system.electrons):
        return Start(matrices)
    fock = earlier.fock_matrix(system.overlap[: system.functions, : system.functions])
    return Start(matrices, padded(fock.reshape(-1, *fock.shape[-2:]), matrices.shape), earlier.searched)


def _start(given: Any, system: System) -> Start:
    if isinstance(given, Result):
        return _from_result(given, system)
    return Start(system.guess if given is None else system.by_spin(given))


def _check(system: Any, tolerance: Any, max_cycles: Any, smearing: Any, hold: bool, start: Any) -> None:
    check_single(system, "jax.vmap(kohn_sham.solve, (None, 0))(model, batch)")
    for name, value in {"tolerance": tolerance, "max_cycles": max_cycles, "smearing": smearing}.items():
        if value is not None and not is_tracer(value) and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")
    if hold and (start is None or smearing is not None):
        raise ValueError("hold=True keeps the integer occupations of `start`, so it needs a start and no smearing")


def _warn_of_zero_temperature(model: Model) -> None:
    kinds = {kind for kind in (Warm, AtTemperature) for part in within(model) if isinstance(part, kind)}
    if kinds == {Warm}:
        warn(
            f"{model.label} is evaluated at zero temperature, although the occupations are smeared. "
            "For the free energy at a temperature T, use solve(model.at(T), system, smearing=T)."
        )


def solve(
    model: Model | PathLike,
    system: System,
    start: Any = None,
    *,
    tolerance: float = 1e-6,
    max_cycles: int = 500,
    smearing: float | None = None,
    hold: bool = False,
) -> Result:
    """Converge the Kohn-Sham equations. It works under `jit`, `vmap` and first derivatives. Look at `converged`.

    Args:
        model: any functional, or its name or path. Slater exchange is added if it has none.
        system: from `kohn_sham.system`.
        start: a density matrix as in PySCF, or better an earlier result. By default PySCF's first guess.
        tolerance: on the norm of the orbital gradient, as PySCF's `conv_tol_grad`. The energy's error is its square.
        max_cycles: those of the search for a lower state count too. Most molecules take about ten.
        smearing: the temperature of Fermi occupations, in hartree. Each spin keeps its number of electrons.
        hold: stay in the state of `start`, by maximum overlap, whether or not it is the lowest.

    The derivatives of a calculation that has not converged are NaN, and so are those whose response does not.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> result = solve("pbe", kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1))
    >>> print(result.converged, f"{result.energy:.3f}")
    True -2.885
    """
    _check(system, tolerance, max_cycles, smearing, hold, start)
    model = with_exchange(storage.functional(model))
    check_system(model, system)
    if smearing is not None:
        _warn_of_zero_temperature(model)
        (smearing,) = cast(floats(smearing), float)
    free_mappings()
    tolerance, max_cycles = floats(tolerance, max_cycles)  # of one type, whatever was given
    limits = Limits(tolerance, max_cycles, np.bool_(hold))
    shared = dataclasses.replace(for_model(system, model), functions=0, levels=0, filled=system.electrons.astype(float))
    result = padded_solution(nameless(model), shared, _start(start, system), limits, smearing)
    return _as_in_pyscf(result, system.functions, system.levels)
