"""Whole fits and calculations on the default device, beside the host's cores."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from workloads import Call, seconds

import ueg_jax as ueg
from experiments.gpu.runner import Measurement, Row, Task
from ueg_jax import kohn_sham
from ueg_jax._devices import Device, on_device
from ueg_jax.fitting import Recipe
from ueg_jax.functionals import ConvolutionNetwork
from ueg_jax.molecules import w4

_CONVOLUTIONS = "pbe + ConvolutionNetwork"
_ANGLES = np.arange(6) * np.pi / 3
BENZENE = [(symbol, (r * np.cos(x), r * np.sin(x), 0)) for symbol, r in [("C", 1.39), ("H", 2.48)] for x in _ANGLES]


def _best_in_a_second(call: Call) -> float:
    times = [seconds(call)]
    while sum(times) < 1:
        times.append(seconds(call))
    return min(times)


def _beside_the_host(label: str, make: Callable[[], Call], tolerance: float) -> Measurement:
    """`make()` builds the data on the current device, and gives a call that returns some numbers to compare."""
    device: Device = "cpu" if jax.default_backend() == "cpu" else "gpu"

    def on(kind: Device, call: Call) -> Any:
        with on_device(kind):
            return jax.device_get(call())

    def warmed_up(kind: Device) -> tuple[Call, Any, float]:
        with on_device(kind):
            call = functools.partial(on, kind, make())
        began = time.perf_counter()
        return call, call(), time.perf_counter() - began

    kinds = list(dict.fromkeys([device, "cpu"]))
    with ThreadPoolExecutor() as threads:
        calls, results, first_times = zip(*threads.map(warmed_up, kinds), strict=True)
    difference = float(np.max(np.abs(results[0] - results[-1])) / np.max(np.abs(results[-1])))

    def measure() -> list[Row]:
        times = {kind: _best_in_a_second(call) for kind, call in zip(kinds, calls, strict=True)}
        row = {"work": label, "check": "ok" if difference <= tolerance else "FAILED", "difference": difference}
        row |= {"time (s)": times[device], "host (s)": times["cpu"], "times the host": times["cpu"] / times[device]}
        return [row | {"first call (s)": first_times[0]}]

    return measure


def refit(keys: dict[str, Any]) -> Measurement:
    recipe = Recipe.of(keys)
    return _beside_the_host("the refit", lambda: lambda: np.array(list(recipe.fit().parameters.values())), 1e-5)


def bootstrap(keys: dict[str, Any], samples: int) -> Measurement:
    recipe = Recipe.of(keys)

    def errors() -> Any:
        return np.array(list(recipe.bootstrap(samples).errors.values()))

    return _beside_the_host(f"a bootstrap of {samples:,} refits", lambda: errors, 1e-4)


def main_job(tiny: bool) -> list[Task]:
    """The refit of `ueg-jax fit`, and its bootstrap. On the host the refit runs in NumPy. The difference is that from
    the host's parameters or errors, and a first call includes compiling on a busy machine.
    """
    keys = {"model": "wigner"} if tiny else {}
    return [Task(refit, (keys,)), Task(bootstrap, (keys, 10 if tiny else 1000))]


def _molecule(name: str, basis: str) -> Any:
    from pyscf import gto

    from ueg_jax.scf.basis import build

    return gto.M(atom=BENZENE, basis=basis, verbose=0) if name == "benzene" else build(w4.molecules()[name], basis)


def _with_convolutions() -> ueg.Functional:
    term = ConvolutionNetwork(key=jax.random.key(0))
    return ueg.functional("pbe") + term.replace(**{"layers.weights.2": np.full((8, 1), 0.1)})


def solve(name: str, basis: str, grid: int, model: str) -> Measurement:
    functional = _with_convolutions() if model == _CONVOLUTIONS else ueg.functional(model)

    def make() -> Call:
        system = kohn_sham.system(_molecule(name, basis), grid, model=functional)
        return lambda: _converged_energy(functional, system)

    return _beside_the_host(f"{model} on {name} in {basis}, grid level {grid}", make, 1e-10)


def _converged_energy(model: ueg.Functional, system: kohn_sham.System) -> jax.Array:
    """NaN if the calculation has not converged, which fails the check."""
    result = kohn_sham.solve(model, system)
    return jax.numpy.where(result.converged, result.energy, np.nan)


def batch(count: int, basis: str, grid: int, model: str) -> Measurement:
    closed_shells = sorted((x.electrons, name) for name, x in w4.molecules().items() if not x.unpaired)
    names = [name for _, name in closed_shells if name not in ("c2", "bn")][:count]  # those two need smearing

    def make() -> Call:
        systems = kohn_sham.stack(kohn_sham.system(_molecule(name, basis), grid) for name in names)
        return functools.partial(jax.jit(jax.vmap(_converged_energy, (None, 0))), ueg.functional(model), systems)

    return _beside_the_host(f"{model} on a batch of {count} small molecules in {basis}", make, 1e-10)


def self_consistent_step() -> Measurement:
    import train_self_consistent as example

    def make() -> Call:
        systems = kohn_sham.stack(kohn_sham.system(x.mol, grid=1) for x in example.references)
        given = jax.device_get((example.network, example.optimizer.init(example.network)))
        return lambda: example.step(*given, (systems, *example.data[1:]))[2]

    return _beside_the_host("a step of train_self_consistent.py", make, 1e-6)


def tutorial_step() -> Measurement:
    import tutorial

    def make() -> Call:
        step, arguments = tutorial.step_and_arguments()
        return lambda: step(*arguments)[2].energy

    return _beside_the_host("a step of the tutorial on an architecture of one's own", make, 1e-5)


def train(keys: dict[str, Any]) -> Measurement:
    from ueg_jax import training

    recipe = training.Recipe.of(keys)
    label = f"train on {len(recipe.reactions)} reactions, in one process"
    return _beside_the_host(label, lambda: lambda: np.array(recipe.train().losses[-1][-1]), 1e-2)


def calculations(tiny: bool) -> list[Task]:
    """Kohn-Sham calculations in JAX, which need PySCF for their integrals. The times leave out compiling, and but for
    `train` also the integrals. The difference is that from the host's energies or loss.
    """
    if tiny:
        return [Task(batch, (2, "sto-3g", 0, "slater"))]
    small = {"max_electrons": 10, "basis": "def2-svp", "steps": 20, "refreshes": 0, "baseline": "pbe"}
    return [
        Task(solve, ("h2co", "def2-tzvp", 2, "r2scan")),
        Task(solve, ("h2co", "def2-tzvp", 2, "r2scanl")),
        Task(solve, ("h2co", "def2-tzvp", 2, "lh07t_svwn")),
        Task(solve, ("h2o", "def2-svp", 1, _CONVOLUTIONS)),
        Task(solve, ("benzene", "def2-svp", 3, "pbe")),
        Task(batch, (32, "def2-svp", 1, "pbe")),
        Task(self_consistent_step),
        Task(tutorial_step),
        Task(train, (small,)),
    ]
