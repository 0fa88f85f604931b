"""The device's ceilings, and kernels and networks beside their peers."""

import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from workloads import best

import ueg_jax as ueg
from experiments.gpu.runner import CORES, Measurement, Row, Task
from ueg_jax._memory import accelerator_memory, machine_memory
from ueg_jax.reports import doctor

DISTINCT = 10**6  # points; a larger grid repeats them
_MULTIPLY_ADDS = 512  # at each point

_copy = jax.jit(jnp.negative)


def _times(calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """In milliseconds."""
    return {name: 1e3 * seconds for name, seconds in best(calls, rounds=3, turn=0.05).items()}


def _grid_like(points: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((points,), float)


def _compiled(work: Callable[..., Any], model: ueg.Functional, points: int, tuned: bool) -> Any:
    """None if it would need over half the device's memory."""
    shapes = jax.tree.map(lambda _: _grid_like(points), workloads.inputs(model, 1))
    compiled = jax.jit(functools.partial(work, tuned=tuned)).lower(model, shapes).compile()
    sizes = compiled.memory_analysis()
    needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return compiled if needed < min(accelerator_memory(), machine_memory()) / 2 else None


def _grid(model: ueg.Functional, points: int) -> workloads.Inputs:
    distinct = workloads.inputs(model, min(points, DISTINCT))
    return jax.tree.map(lambda x: jnp.tile(x, points // len(x)), distinct)


def ceilings(points: int) -> Measurement:
    @jax.jit
    def arithmetic(x: jax.Array) -> jax.Array:
        return functools.reduce(lambda y, _: y * x + 0.25, range(_MULTIPLY_ADDS), x)

    def measure() -> list[Row]:
        x = jnp.linspace(0.1, 0.7, points)
        times = _times({"copy": lambda: _copy(x), "arithmetic": lambda: arithmetic(x)})
        return [
            {"what": "copy bandwidth, read and written (GB/s)", "value": round(2 * x.nbytes / times["copy"] / 1e6)},
            {"what": "float64 rate (GFLOP/s)", "value": round(2 * _MULTIPLY_ADDS * points / times["arithmetic"] / 1e6)},
        ]

    return measure


def checks(model: str, points: int) -> Measurement:
    rows = [
        {
            "what": f"doctor: {row['work']} of {model} on {row['device']}",
            "value": row["difference"],
            "check": row["check"],
        }
        for row in doctor.table(list(doctor.checks(points, [model])))
    ]
    return lambda: rows


def facts(tiny: bool) -> list[Task]:
    """The default device's ceilings, and the differences that `ueg-jax doctor` finds from plain JAX."""
    models, points = (["wigner"], 1000) if tiny else (doctor.MODELS, DISTINCT)
    return [Task(ceilings, (100 * points,)), *(Task(checks, (model, points)) for model in models)]


def kernel(name: str, sizes: tuple[int, ...]) -> Measurement:
    model = ueg.functional(name)
    compiled = {(n, tuned): _compiled(workloads.evaluate, model, n, tuned) for n in sizes for tuned in (True, False)}
    jax.block_until_ready(workloads.evaluate(model, _grid(model, sizes[0])))

    def row(points: int) -> Row:
        parameters, given = jax.device_put(model), _grid(model, points)
        ours, plain = compiled[points, True], compiled[points, False]
        moved = jnp.ones(points * len(jax.tree.leaves((given, ours(parameters, given)))) // 2)
        calls = {"ours": lambda: ours(parameters, given), "copy": lambda: _copy(moved)}
        calls |= {"plain": lambda: plain(parameters, given)} if plain else {}
        calls |= {"call": lambda: workloads.evaluate(model, given)} if points == sizes[0] else {}
        times = _times(calls)
        if points == sizes[0] and importlib.util.find_spec("pyscf"):
            from pyscf import lib

            code = name if name == "b3lyp" else None
            with lib.with_omp_threads(CORES):
                times |= _times({"Libxc": workloads.in_libxc(model, workloads.orbital_densities(points), code)})
        ratios = {peer: times[peer] / times["ours"] for peer in times}
        return {
            "model": name,
            "points": f"{points:,}",
            "time (ms)": times["ours"],
            "plain call (ms)": times.get("call"),
        } | {
            "share of the copy bandwidth": ratios["copy"],
            "times tuned=False": ratios.get("plain"),
            "times Libxc on the host": ratios.get("Libxc"),
        }

    return lambda: [row(points) for points in sizes if compiled[points, True]]


def kernels(tiny: bool) -> list[Task]:
    """Energies with potentials on polarized float64 points, inside `jit` and as a plain call of `evaluate`. The
    memory floor is a copy that moves as many bytes. Libxc runs on all the host's cores, with PW92 as the peer of DPI
    and r2SCAN as that of the last three. A case that would need over half the memory is left blank.
    """
    if tiny:
        return [Task(kernel, ("pw92", (1000,)))]
    tasks = [Task(kernel, (name, (10**6, 10**7, 10**8))) for name in ["pw92", "dpi", "pbe", "b3lyp", "r2scan"]]
    # XLA may try out a network's products on arrays of the full size, and keep that memory from the other processes.
    return tasks + [Task(kernel, (name, (10**6,))) for name in ("r2scan_chem", "r2scanl", "lh07t_svwn")]


def _energy_gradient(model: ueg.Functional, given: workloads.Inputs, tuned: bool) -> Any:
    """The total energy and its gradient in the parameters."""

    def energy(model: ueg.Functional) -> jax.Array:
        return jnp.sum((given["n_up"] + given["n_down"]) * ueg.evaluate(model, **given, order=0, tuned=tuned).zk)

    return jax.value_and_grad(energy)(model)


NETWORK_WORKS: dict[str, Callable[..., Any]] = {
    "potentials": workloads.evaluate,
    "energy gradient": _energy_gradient,
    "training step": workloads.training_step,
}


def network(depth: int, width: int, points: int, works: Sequence[str] = ("potentials", "training step")) -> Measurement:
    """The rows of one network, in JAX's default floating type."""
    model = ueg.neural(ueg.functional("pw92"), key=jax.random.key(0), depth=depth, width=width)
    model = model.replace(**{f"weights.{depth}": np.random.default_rng(0).normal(size=(width, 1)) / width**0.5})
    compiled = {
        (key, tuned): _compiled(NETWORK_WORKS[key], model, points, tuned) for key in works for tuned in (True, False)
    }
    if has_torch := importlib.util.find_spec("torch") is not None:
        from experiments.gpu import in_torch

    def row(work: str) -> Row:
        parameters, given = jax.device_put(model), _grid(model, points)
        ours, plain = compiled[work, True], compiled[work, False]
        calls = {"ours": lambda: ours(parameters, given)} | (
            {"plain": lambda: plain(parameters, given)} if plain else {}
        )
        if has_torch:
            calls["torch"] = in_torch.checked_call(work, model, given, ours(parameters, given))
        times = _times(calls)
        ratios = {peer: times[peer] / times["ours"] for peer in times}
        return {"network": f"{depth} × {width}", "points": f"{points:,}", "work": work, "time (ms)": times["ours"]} | {
            "times tuned=False": ratios.get("plain"),
            "times PyTorch": ratios.get("torch"),
        }

    return lambda: [row(work) for work in works]


def networks(tiny: bool) -> list[Task]:
    """A network on PW92 in float64, by its hidden layers and their width. A training step is the value and parameter
    gradient of a loss on energy and potential. PyTorch, if it is installed, runs the same functional in eager mode.
    """
    cases = [(1, 4, 1000)] if tiny else [(2, 8, 10**6), (3, 64, 10**6), (4, 256, 2 * 10**5)]
    return [Task(network, case) for case in cases]
