"""A self-consistent pass over many molecules, through any executor."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed

import numpy as np

from ueg_jax._files import PathLike
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.training.cache import Cache, calculation_key, fingerprint
from ueg_jax.training.calculation import Method, Solution
from ueg_jax.training.feasible import check_molecules
from ueg_jax.training.scf import reviewed, solve, with_exact_exchange

Progress = Callable[[int, int, str], None]
"""Is told how many steps are done, of how many, and a few words on the latest."""

_Job = Callable[[], Solution]


def _without_grid(solution: Solution) -> Solution:
    return dataclasses.replace(solution, grid=np.empty((0, 0)))


def _solve(
    molecule: Molecule,
    functional: Model | str,
    method: Method,
    start: Solution | None,
    old: Solution | None,
    exact_exchange: bool,
) -> Solution:
    """Whatever `old`, from the cache, does not hold yet."""
    try:
        if old is not None and math.isnan(old.spin_square):
            old = reviewed(molecule, functional, method, old)
        solution = old or solve(molecule, functional, method, start)
        return with_exact_exchange(molecule, method, solution) if exact_exchange else solution
    except Exception as error:
        error.add_note(f"while converging {molecule.name}")
        raise


def _finished(jobs: Mapping[str, _Job], executor: Executor | None) -> Iterator[tuple[str, Solution]]:
    """Each job's result as it comes. If one fails, those under way still deliver before the error is raised."""
    if executor is None:
        for key, job in jobs.items():
            yield key, job()
        return
    keys = {executor.submit(job): key for key, job in jobs.items()}
    try:
        failure = None
        for future in as_completed(keys):
            if (error := future.exception()) is None:
                yield keys.pop(future), future.result()
            else:
                failure = failure or error
        if failure is not None:
            raise failure
    finally:
        for future in keys:
            future.cancel()


def run_pass(
    functional: Model | str,
    molecules: Iterable[Molecule],
    method: Method | None = None,
    *,
    start: Mapping[str, Solution] | None = None,
    cache: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    grids: bool = True,
    exact_exchange: bool = False,
) -> dict[str, Solution]:
    """Every molecule's solution by its name, with a model or with a functional of PySCF's by its name.

    A molecule in `start` begins from those orbitals and stays in that state. Each solution is written to the folder
    `cache` as it comes, and one that is there is not computed again. Look at `converged` in each. Without
    `grids`, those go to the cache alone, so that a large set takes little memory. With `exact_exchange`, each
    solution has that energy of its orbitals, whatever the functional.
    """
    store, mark, start = Cache(cache), fingerprint(functional), start or {}
    molecules, method = list(molecules), method or Method()
    keys = {m.name: calculation_key(m, mark, method, start.get(m.name)) for m in molecules}
    if len(keys) < len(molecules):
        raise ValueError("two of the molecules have the same name")

    def light(solution: Solution) -> Solution:
        return solution if grids else _without_grid(solution)

    solutions: dict[str, Solution] = {}
    jobs: dict[str, _Job] = {}
    for molecule in sorted(molecules, key=lambda m: -m.electrons):  # no worker is left alone with a large one
        key, earlier = keys[molecule.name], start.get(molecule.name)
        stored = store.read_solution(key)
        if stored is not None:
            solutions[key] = light(stored)
        if stored is None or math.isnan(stored.spin_square) or (exact_exchange and math.isnan(stored.exact_exchange)):
            orbitals = None if earlier is None else _without_grid(earlier)
            jobs[key] = functools.partial(_solve, molecule, functional, method, orbitals, stored, exact_exchange)
    check_molecules([molecule for molecule in molecules if keys[molecule.name] in jobs], method, executor)

    names = {key: name for name, key in keys.items()}
    for key, solution in _finished(jobs, executor):
        store.write_solution(key, solution)
        is_new = key not in solutions or solutions[key].energy != solution.energy
        solutions[key] = light(solution)
        if progress is not None and is_new:
            progress(len(solutions), len(names), names[key] + ("" if solution.converged else " did not converge"))
    return {name: solutions[key] for name, key in keys.items()}
