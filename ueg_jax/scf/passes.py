"""A self-consistent pass over many molecules, through any executor."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from ueg_jax._devices import Device, on_device
from ueg_jax._files import PathLike
from ueg_jax.functionals.base import with_exchange
from ueg_jax.functionals.hybrid import long_range_omega
from ueg_jax.ingredients import extra_inputs
from ueg_jax.interop.host import evaluate_on_host
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.scf.basis import without_advice
from ueg_jax.scf.cache import Cache, calculation_key, declared_kind, digest, fingerprint, on_host
from ueg_jax.scf.calculation import Method, Solution, weights_and_densities
from ueg_jax.scf.feasibility import check_molecules
from ueg_jax.scf.in_jax import free_memory, kind_of
from ueg_jax.scf.jobs import Job, finished
from ueg_jax.scf.single_point import reviewed, solve, tangent_at, whole_grid_at

Progress = Callable[[int, int, str], None]
"""A callback that gets the number of steps done, their total, and a few words on the latest."""


@without_advice()
def _solve(
    molecule: Molecule, functional: Model | str, method: Method, start: Solution | None, old: Solution | None
) -> Solution:
    try:
        kept = None if old is None else reviewed(molecule, functional, method, old)
        return kept or solve(molecule, functional, method, start)
    except Exception as error:
        error.add_note(f"while converging {molecule.name}")
        raise


@without_advice()
def _tangent(*arguments: Any) -> Any:
    return {"row": tangent_at(*arguments)}


@without_advice()
def _whole_grid(*arguments: Any) -> Any:
    return whole_grid_at(*arguments)


def _older_solution(store: Cache, key: str, functional: Any) -> Solution | None:
    """A solution from before the kind joined the key, if it has Slater exchange exactly when this model gets it."""
    if (stored := store.read_solution(key)) is None:
        return None
    weights, densities = weights_and_densities(stored.grid)
    zk = evaluate_on_host(with_exchange(on_host(functional)), densities, order=0)["zk"][:, 0]
    xc = float(weights * densities.rho.sum(axis=0) @ zk)
    return stored if math.isclose(xc, stored.xc, rel_tol=0.1) else None  # VV10 is not on the stored grid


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
    device: Device | None = None,
) -> dict[str, Solution]:
    """Every molecule's solution by its name, with a model or with a functional of PySCF's by its name.

    A molecule in `start` begins from those orbitals and stays in that state. Each solution is written to the folder
    `cache` as it comes, and one that is there is not computed again. Look at `converged` in each. Without
    `grids`, those go to the cache alone, so that a large set takes little memory. `device` is as in `train`.

    >>> from ueg_jax.training import Method, Molecule
    >>> solutions = run_pass("pbe", [Molecule.atom("He")], Method("6-31g"))
    >>> print(f"{solutions['he'].energy:.2f}")
    -2.88
    """
    store, mark, start = Cache(cache), fingerprint(functional), start or {}
    molecules, method = list(molecules), method or Method()
    kind = declared_kind(functional)
    keys = {
        m.name: calculation_key(m, f"{mark} {kind}" if kind else mark, method, start.get(m.name)) for m in molecules
    }
    if len(keys) < len(molecules):
        raise ValueError("two of the molecules have the same name")

    def light(key: str, solution: Solution) -> Solution:
        return solution if grids else store.without_grid(key, solution)

    solutions: dict[str, Solution] = {}
    jobs: dict[str, Job] = {}
    waiting: dict[str, Molecule] = {}
    for molecule in sorted(molecules, key=lambda m: -m.electrons):  # no worker is left alone with a large one
        key, earlier = keys[molecule.name], start.get(molecule.name)
        stored = store.read_solution(key)
        if stored is None and kind:
            stored = _older_solution(store, calculation_key(molecule, mark, method, earlier), functional)
            if stored is not None:
                store.write_solution(key, stored)
        if stored is not None:
            solutions[key] = light(key, stored)
        if stored is None or math.isnan(stored.spin_square):
            orbitals = None if earlier is None else earlier.without_grid()
            jobs[key] = functools.partial(_solve, molecule, on_host(functional), method, orbitals, stored)
            waiting[key] = molecule
    check_molecules(waiting.values(), method, executor)

    names = {key: name for name, key in keys.items()}
    with on_device(device):
        for key, solution in finished(jobs, executor, {key: kind_of(x, method) for key, x in waiting.items()}):
            store.write_solution(key, solution)
            is_new = key not in solutions or solutions[key].energy != solution.energy
            solutions[key] = light(key, solution)
            if progress is not None and is_new:
                progress(len(solutions), len(names), names[key] + ("" if solution.converged else " did not converge"))
    free_memory()
    return {name: solutions[key] for name, key in keys.items()}


States = Sequence[tuple[Molecule, Method, Solution]]
Arrays = dict[str, Any]


def _at_solutions(
    job: Callable[..., Arrays], mark: str, states: States, cache: PathLike | None, executor: Executor | None
) -> list[Callable[[], Arrays]]:
    """`job(molecule, method, solution)` for each state, as a function that reads the result from the cache, if any."""
    store = Cache(cache)
    keys = [calculation_key(molecule, mark, method, solution) for molecule, method, solution in states]
    jobs = {
        key: functools.partial(job, molecule, method, solution.without_grid())
        for key, (molecule, method, solution) in zip(keys, states, strict=True)
        if store.read(key) is None
    }
    if cache is None:
        results = dict(finished(jobs, executor))
        return [functools.partial(results.__getitem__, key) for key in keys]
    for key, arrays in finished(jobs, executor):
        store.write(key, arrays)
    return [functools.partial(store.read_needed, key) for key in keys]


def tangents(
    forms: Sequence[Any], fixed: Sequence[str], states: States, cache: PathLike | None, executor: Executor | None
) -> list[Any]:
    """`tangent_at` each of these solutions, through the cache."""
    job, mark = functools.partial(_tangent, on_host(forms), fixed), digest(list(map(str, forms)), list(fixed))
    return [read()["row"] for read in _at_solutions(job, mark, states, cache, executor)]


def whole_grids(
    model: Model, states: States, cache: PathLike | None, executor: Executor | None
) -> list[Callable[[], Arrays]]:
    """For each of these solutions, a function that gives `whole_grid_at` it."""
    omega = long_range_omega(model)
    mark = digest("whole grid", extra_inputs(model.needs), None if omega is None else float(omega))
    return _at_solutions(functools.partial(_whole_grid, on_host(model)), mark, states, cache, executor)
