"""Time `evaluate` side by side with Libxc, and print the tables of docs/speed.md.

It runs on the CPU; `make gpu` is for a GPU. The contenders of a table take turns, so that a change in the
machine's load falls on all of them, and each keeps its best time. With --runs a table is made several times, and gives
ranges.
"""

import argparse
import functools
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import releases
import workloads
from calculation_speed import alkanes, extra_inputs, first_solve, first_step, in_jax, scoring
from exported_speed import exported
from network_speed import networks
from pyscf import dft, gto
from pyscf.dft import libxc
from workloads import PRIME, Call, best, best_of, densities, in_libxc, seconds

import ueg_jax as ueg
from ueg_jax import catalogue
from ueg_jax.interop.pyscf import attach
from ueg_jax.reports import figures
from ueg_jax.tables.text import as_markdown

FORMS = ("pw92", "vwn5", "dpi", "dpi_qmc", "dpi_exact")
COMPARED = ("pw92", "dpi", "dpi_exact", "dpi_qmc", "neural(pw92)", "pbe", "r2scan", "pbe_w4", "r2scan_w4")
POINTS = 10**6
WHOLE = ("blyp", "bp86", "olyp", "pw91", "revpbe", "rpbe", "tpss", "scan", "rscan", "m06_l", "m06", "m06_2x")

floor = jax.jit(lambda up, down: (up + down, up - down, up * down))


def peer(rho: np.ndarray, order: int) -> Call:
    return lambda: libxc.eval_xc(",LDA_C_PW", rho, spin=rho.ndim - 1, deriv=order)


def ours(name: str, rho: Any, order: int, evaluate: Any = ueg.evaluate, **options: Any) -> Call:
    model = ueg.functional(name)
    return lambda: evaluate(model, *rho, order=order, **options)


def ratios(times: Mapping[str, float]) -> dict[str, float]:
    peer_time = times["Libxc"]
    return {"Libxc (ms)": 1e3 * peer_time} | {name: peer_time / t for name, t in times.items() if name != "Libxc"}


def headline() -> list[dict[str, Any]]:
    """pw92 with potentials on a round and a prime number of polarized float64 points, times Libxc"""

    def row(count: int) -> dict[str, Any]:
        rho = densities(count)
        grids = tuple(map(jnp.asarray, rho))
        calls = {"Libxc": peer(rho, 1), "evaluate": ours("pw92", grids, 1), "from NumPy": ours("pw92", tuple(rho), 1)}
        calls["inside jit"] = ours("pw92", grids, 1, jax.jit(ueg.evaluate, static_argnames="order"))
        calls |= {"plain JAX": ours("pw92", grids, 1, tuned=False), "memory floor": lambda: floor(*grids)}
        return {"points": count} | ratios(best(calls, rounds=8))

    return [row(POINTS), row(999_983)]


def rungs() -> list[dict[str, Any]]:
    """1,000,003 polarized float64 points, times Libxc's PW92, PBE or r2SCAN at the same order"""
    models, rho, rows = workloads.models(), workloads.orbital_densities(PRIME), []
    for name, order in [(name, 1) for name in COMPARED] + [(name, 2) for name in ("pw92", "pbe", "r2scan")]:
        model = models.get(name) or ueg.functional(name)
        given = jax.device_put(workloads.inputs(model, PRIME))
        calls = {
            "Libxc": in_libxc(model, rho, order=order),
            "evaluate": functools.partial(ueg.evaluate, model, **given, order=order),
        }
        rows.append({"model": name, "order": order} | ratios(best(calls, rounds=2, turn=0.2)))
    return rows


def against_release(works: list[str]) -> list[dict[str, Any]]:
    with releases.trees() as trees, releases.timer(trees["release"]) as old, releases.timer(trees["today"]) as new:
        timers = {(work, timer): functools.partial(timer, work) for work in works for timer in (old, new)}
        times = best_of(timers, rounds=8, turn=0.08)
    return [
        {
            "work": work,
            "time (ms)": 1e3 * times[work, new],
            "times the release": times[work, old] / times[work, new],
            "time over pw92's in the release": times[work, new] / times[works[0], old],
        }
        for work in works
    ]


def kernels() -> list[dict[str, Any]]:
    """1,000,003 random polarized float64 points with potentials, beside the last release"""
    return against_release([*(f"evaluate {name}" for name in COMPARED), "step neural(pw92)"])


def molecule() -> list[dict[str, Any]]:
    """The same on the grid of triplet O2, repeated to 1,000,003 points"""
    return against_release([f"molecule {name}" for name in COMPARED])


def main_job() -> list[dict[str, Any]]:
    """`ueg-jax fit` as a whole process, beside the last release"""
    job, floor = ("-m", "ueg_jax", "fit"), ("-c", "import jax, matplotlib.figure")
    runs = {"the release": ("release", job), "from cold": ("today", job), "a second run": ("today", job)}
    runs["importing JAX and matplotlib alone"] = ("today", floor)
    with releases.trees() as trees, tempfile.TemporaryDirectory() as folder:
        times = {key: releases.python_seconds(trees[tree], Path(folder), *words) for key, (tree, words) in runs.items()}
    return [{"run": key, "time (s)": t, "of the release's": t / times["the release"]} for key, t in times.items()]


def functionals() -> list[dict[str, Any]]:
    """1,000,003 polarized float64 points with potentials, times Libxc, and the first call in a new process"""
    rho, rows = workloads.orbital_densities(PRIME), []
    for entry in catalogue.entries():
        name, model = entry.model.name, entry.model
        if (entry.libxc or name in WHOLE) and (model.rung != "lda" or entry.shelf == "term"):
            code = entry.libxc.name if entry.libxc else name
            given = jax.device_put(workloads.inputs(model, PRIME))
            calls = {
                "Libxc": in_libxc(model, rho, code),
                "evaluate": functools.partial(ueg.evaluate, model, **given),
            }
            first = in_new_process(name, "first")["first call (s)"]
            rows.append({"model": name} | ratios(best(calls, rounds=2, turn=0.2)) | {"first call (s)": first})
    mean = float(np.exp(np.mean(np.log([row["evaluate"] for row in rows]))))
    return [*rows, dict.fromkeys(rows[0], "") | {"model": "geometric mean", "evaluate": mean}]


def warm() -> list[dict[str, Any]]:
    """1,000,003 polarized float64 points with potentials at T = 0.1 hartree, times Libxc's KSDT"""
    libxc.register_custom_functional_("heated_ksdt", "lda_xc_ksdt", ext_params={259: [0.1]})
    rho = densities(PRIME)
    calls = {"Libxc": functools.partial(libxc.eval_xc, "heated_ksdt", rho, spin=1)}
    for name in ("ksdt", "warm_qmc"):
        calls[name] = functools.partial(ueg.evaluate, ueg.functional(name).at(0.1), *map(jnp.asarray, rho))
    return [ratios(best(calls, rounds=3, turn=0.3))]


def orders() -> list[dict[str, Any]]:
    """10^6 points, times Libxc's float64 PW92 at the same order"""
    rows = []
    for polarized, dtype, highest in [
        (True, "float64", 3),
        (False, "float64", 3),
        (True, "float32", 2),
        (False, "float32", 2),
    ]:
        rho = densities(POINTS) if polarized else densities(POINTS).sum(axis=0)
        grids = tuple(jnp.asarray(n, dtype) for n in np.atleast_2d(rho))
        for order in range(highest + 1):
            calls = {"Libxc": peer(rho, order)} | {name: ours(name, grids, order) for name in FORMS}
            rows.append({"spins": len(grids), "type": dtype, "order": order} | ratios(best(calls)))
    return rows


def sizes() -> list[dict[str, Any]]:
    """pw92 with potentials, polarized float64, microseconds"""
    rows = []
    for exponent in range(2, 8):
        rho = densities(10**exponent)
        grids = tuple(map(jnp.asarray, rho))
        calls = {"Libxc": peer(rho, 1), "from NumPy": ours("pw92", tuple(rho), 1), "evaluate": ours("pw92", grids, 1)}
        calls |= {"plain JAX": ours("pw92", grids, 1, tuned=False), "memory floor": lambda grids=grids: floor(*grids)}
        rows.append({"points": 10**exponent} | {name: round(1e6 * t) for name, t in best(calls).items()})
    return rows


def against_plain(f: Callable[..., Any], *arguments: Any, rounds: int) -> dict[str, float]:
    """The time of f(*arguments, tuned), and how many times faster it is than with tuned=False."""
    calls = {tuned: functools.partial(f, *jax.device_put(arguments), tuned) for tuned in (True, False)}
    tuned, plain = best(calls, rounds=rounds, turn=0.5).values()  # a turn's first call pays for the other's memory
    return {"time (ms)": 1e3 * tuned, "times plain JAX": plain / tuned}


training_step = jax.jit(workloads.training_step, static_argnums=2)


def training() -> list[dict[str, Any]]:
    """Value and parameter gradient of a loss on energy and potential, 1,000,003 points"""
    models, rows = workloads.models(), []
    for name in ("pw92", "dpi_qmc", "neural(pw92)", "neural(r2scan, width=32)"):
        given = workloads.inputs(models[name], PRIME)
        rows.append({"model": name} | against_plain(training_step, models[name], given, rounds=2))
    return rows


def batches() -> list[dict[str, Any]]:
    """pw92's energy under JAX's transformations, in its parameters"""
    model, rho = ueg.functional("pw92"), densities(20_000)
    family = jax.tree.map(lambda x: np.multiply.outer(np.linspace(1, 1.1, 8), x), model)

    def energy(model: ueg.Functional, rho: jax.Array, tuned: bool) -> jax.Array:
        return ueg.evaluate(model, *rho, order=0, tuned=tuned).zk

    cases = {
        "vmap of 8 models, 20,000 points": (jax.vmap(energy, (0, None, None)), family, rho),
        "vmap(grad), 20,000 points": (jax.vmap(jax.grad(energy), (None, 1, None)), model, rho),
        "jacfwd, 20,000 points": (jax.jacfwd(energy), model, rho),
        "jacrev, 500 points": (jax.jacrev(energy), model, rho[:, :500]),
    }
    return [
        {"work": label} | against_plain(jax.jit(f, static_argnums=2), *arguments, rounds=5)
        for label, (f, *arguments) in cases.items()
    ]


def scf() -> list[dict[str, Any]]:
    """A whole PW92 calculation in PySCF with cc-pVDZ, seconds"""

    def times(atoms: str, spin: int) -> dict[str, float]:
        mol = gto.M(atom=atoms, spin=spin, basis="cc-pvdz", verbose=0)
        calls = {
            "Libxc": lambda: dft.KS(mol, xc="lda_x,lda_c_pw").kernel(),
            "attach": lambda: attach(dft.KS(mol), ueg.functional("pw92")).kernel(),
        }
        return best(calls, rounds=10)

    return [
        {"molecule": "H2O"} | times("O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", 0),
        {"molecule": "triplet O2"} | times("O 0 0 0; O 0 0 1.208", 2),
    ]


def first_call(name: str, work: str) -> dict[str, float]:
    """In a new process: the first call's time on 10^6 points, and a call's peak memory on 10^7."""
    model = workloads.models().get(name) or ueg.functional(name)
    given = jax.block_until_ready(jax.device_put(workloads.inputs(model, PRIME)))

    def call() -> Any:
        order = 2 if work == "2" else 1
        return training_step(model, given, True) if work == "step" else ueg.evaluate(model, **given, order=order)

    first = seconds(call)
    if work in ("step", "first"):
        return {"first call (s)": first, "memory": float("nan")}
    given = jax.block_until_ready(jax.tree.map(lambda x: jnp.tile(x, 10), given))
    inputs, outputs = (sum(x.nbytes for x in jax.tree.leaves(tree)) for tree in (given, call()))
    return {"first call (s)": first, "memory": peak_bytes(call, inputs) / (inputs + outputs)}


def peak_bytes(call: Call, inputs: int) -> float:
    """Of a call, with its inputs."""
    seconds(call)
    if not (status := Path("/proc/self/status")).exists():
        return float("nan")

    def resident(field: str) -> int:
        return 1024 * int(status.read_text().partition(f"{field}:")[2].split()[0])

    time.sleep(0.5)  # the last outputs are freed on another thread
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    seconds(call)
    return resident("VmHWM") - before + inputs


def in_new_process(name: str, work: str, cache: str = "0") -> dict[str, float]:
    command, env = [sys.executable, __file__, "--first-call", name, work], os.environ | {"UEG_JAX_CACHE": cache}
    run = subprocess.run(command, env=env, check=True, capture_output=True)
    return json.loads(run.stdout)


def start_up() -> list[dict[str, Any]]:
    """A first call in a new process, and peak memory on 10^7 points over that of the inputs and outputs"""
    cases = [(name, order) for name in ("pw92", "dpi", "pbe", "r2scan") for order in "12"]
    cases += [("neural(pw92)", "step"), ("neural(r2scan, width=32)", "step")]
    rows = []
    for name, work in cases:
        with tempfile.TemporaryDirectory() as cache:
            cold, cached = (in_new_process(name, work, cache) for _ in range(2))
        rows.append({"model": name, "order": work} | cold | {"from the cache (s)": cached["first call (s)"]})
    return rows


def ranges(runs: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """One table from several runs of it, with the median of each figure, and its least and greatest."""

    def cell(values: list[Any]) -> Any:
        if isinstance(values[0], str) or len(set(values)) == 1:
            return values[0]
        shown = (f"{x:.3g}" if x < 1000 else f"{x:.0f}" for x in np.percentile(values, [50, 0, 100]))
        return "{} ({} to {})".format(*shown)

    return [{key: cell([row[key] for row in rows]) for key in rows[0]} for rows in zip(*runs, strict=True)]


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    figure, (ax,) = figures.panels(1)
    points = np.array([row["points"] for row in rows])
    for name in list(rows[0])[1:]:
        ax.loglog(points, [1e3 * row[name] / row["points"] for row in rows], "o-", markersize=4, label=name)
    title = f"PW92 with potentials, JAX {jax.__version__}, CPU"
    ax.set(xlabel="points", ylabel="nanoseconds per point", title=title)
    ax.legend(fontsize="small")
    figures.write(figure, path)


def main() -> None:
    tables = {
        table.__name__: table
        for table in (
            headline,
            rungs,
            kernels,
            molecule,
            main_job,
            functionals,
            warm,
            orders,
            sizes,
            training,
            batches,
            networks,
            scf,
            in_jax,
            extra_inputs,
            alkanes,
            first_solve,
            first_step,
            scoring,
            exported,
            start_up,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to make")
    parser.add_argument("--runs", type=int, default=1, help="how many times to make each")
    parser.add_argument("--plot", type=Path, default=Path("results/speed.png"), help="where the plot of sizes goes")
    parser.add_argument("--first-call", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that it starts
    if arguments.first_call:
        print(json.dumps(first_call(*arguments.first_call)))
        return
    print(f"JAX {jax.__version__} on {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, Libxc {libxc.__version__}")
    for name in arguments.only:
        runs = [tables[name]() for _ in range(arguments.runs)]
        print(f"\n{tables[name].__doc__}:\n\n{as_markdown(ranges(runs), 3)}", flush=True)
        if name == "sizes":
            plot(runs[-1], arguments.plot)


if __name__ == "__main__":
    main()
