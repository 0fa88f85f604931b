"""`solve`: the cycle, with its derivatives put in from outside."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from ueg_jax import storage
from ueg_jax._compat import is_traced, is_tracer
from ueg_jax._devices import current_device
from ueg_jax._files import PathLike
from ueg_jax._memory import free_mappings
from ueg_jax._warnings import warn
from ueg_jax.compiler.stages import Stage, is_plain_call
from ueg_jax.functionals.base import with_exchange
from ueg_jax.functionals.warm.base import AtTemperature, Warm
from ueg_jax.kohn_sham import response
from ueg_jax.kohn_sham.cycle import Limits, Start, State, converge
from ueg_jax.kohn_sham.fock import Hamiltonian, check_system
from ueg_jax.kohn_sham.results import Result
from ueg_jax.kohn_sham.systems import CPU_BLOCK, System, check_single, for_model, in_common_shape, padded
from ueg_jax.kohn_sham.threads import serial_blas
from ueg_jax.model import Model, nameless, within
from ueg_jax.numerics.precision import floats, is_floating

_vectorized = jax.jit(converge)


@jax.jit
def _sequential(*arguments: Any) -> State:
    """`converge`, with a loop over the members of a batch. The loop reuses the cycle's trace."""
    traced, constants = jax.closure_convert(converge, *arguments)
    return jax.custom_batching.sequential_vmap(traced)(*arguments, *constants)


def _run_cycle(hamiltonian: Hamiltonian, *others: Any) -> State:
    """`converge` in stages for a plain call, and otherwise as one program.

    One CPU solves the members of a batch in turn, since vectorized members would all take as long as the slowest.
    """
    is_debugging = jax.debug_infs.value or jax.debug_nans.value  # the stages pass on infinities as placeholders
    if is_plain_call(hamiltonian, others) and not is_debugging:
        with serial_blas(len(hamiltonian.system.core)):
            return converge(hamiltonian._replace(system=in_common_shape(hamiltonian.system)), *others)
    has_cpu_blocks = hamiltonian.system.grid.weights.shape[-1] == CPU_BLOCK.points
    is_one_cpu = has_cpu_blocks and jax.default_backend() == "cpu" and jax.device_count() == 1
    return (_sequential if is_one_cpu else _vectorized)(hamiltonian, *others)


_once_differentiable, _not_differentiable = eqx.filter_custom_jvp(_run_cycle), eqx.filter_custom_jvp(_run_cycle)


@_once_differentiable.def_jvp
def _first_derivative(primals: Any, changes: Any) -> Any:
    (hamiltonian, _, _, smearing), (change, _, _, more_smearing) = primals, changes
    state = _not_differentiable(*primals)
    return state, response.tangents(hamiltonian, change, state, smearing, more_smearing)


@_not_differentiable.def_jvp
def _second_derivative(*_: Any, **__: Any) -> Any:
    raise NotImplementedError("kohn_sham.solve has first derivatives only; take differences of those for a second one")


@Stage
def _result(state: State, basis: Array) -> Result:
    mos, electrons = state.mos.ordered(state.mos.energies), 2 / len(state.density_matrix)
    arrays = electrons * basis @ state.density_matrix @ basis.T, mos.energies, basis @ mos.coefficients
    ending = state.gradient, state.cycles, state.status, state.searched
    return Result(state.energy, state.xc, *arrays, electrons * mos.occupations, *ending)


def _in_float64(array: Any) -> Any:
    """An array from the host stays there, so that its conversion compiles nothing."""
    (array,) = floats(array)
    return array if array.dtype == np.float64 else array.astype(float)


def padded_solution(model: Model, system: System, start: Start, limits: Limits, smearing: Any) -> Result:
    """The padded result, with an axis for the spins. Molecules of one padded shape share the compiled code."""
    model = jax.tree.map(lambda x: _in_float64(x) if is_floating(x) else x, model)
    electrons = _in_float64(system.electrons if is_tracer(system.electrons) else np.asarray(system.electrons))
    system = dataclasses.replace(for_model(system, model), functions=0, levels=0, filled=electrons)
    hamiltonian = Hamiltonian(model, system)
    solution = _once_differentiable if is_traced((hamiltonian, start, limits, smearing)) else _run_cycle
    return _result(solution(hamiltonian, lax.stop_gradient(start), limits, smearing), system.orthonormal)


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
        smearing = _in_float64(smearing)
    free_mappings()
    tolerance, max_cycles = floats(tolerance, max_cycles)  # of one type, whatever was given
    limits = Limits(tolerance, max_cycles, np.bool_(hold))
    result = padded_solution(nameless(model), system, _start(start, system), limits, smearing)
    if not is_tracer(result.energy) and result.energy.devices() == {current_device()} and not result.energy.committed:
        return jax.device_put(as_in_pyscf(jax.device_get(result), system.functions, system.levels))  # with no compiling
    return _as_in_pyscf(result, system.functions, system.levels)
