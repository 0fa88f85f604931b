"""Time whole calculations, each in a new process, beside PySCF and the last release. `benchmark.py` prints the tables.

As a script it runs one of its functions and prints the result. Those functions use only what the last release has.
"""

import functools
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import releases
from pyscf import dft, gto
from workloads import best, seconds

import ueg_jax as ueg
from ueg_jax import kohn_sham
from ueg_jax.molecules import w4

Row = dict[str, Any]

TOLERANCE = 3e-5
CARBONS = (2, 5, 10, 15, 20)


def _molecule(name: str) -> Any:
    from ueg_jax.scf.basis import build

    return build(w4.molecules()[name], "def2-tzvp")


def _in_pyscf(mol: Any, name: str) -> float:
    """Both sides start from PySCF's guess, and stop at the same norm of the orbital gradient."""
    mf = dft.RKS(mol, xc=name).density_fit("def2-universal-jkfit").set(conv_check=False, chkfile=None)
    mf.grids.level, mf.check_convergence = 2, lambda cycle: cycle["norm_gorb"] < TOLERANCE
    return mf.kernel()


def _in_new_process(work: Any, *arguments: Any, tree: Path = releases.ROOT, cache: str = "0") -> Any:
    command = [sys.executable, __file__, work.__name__, json.dumps(arguments)]
    return json.loads(
        subprocess.run(command, env=releases.environment(tree, cache), check=True, capture_output=True).stdout
    )


def _once_compiled(molecule: str, name: str) -> Row:
    mol, model = _molecule(molecule), ueg.functional(name)
    system = kohn_sham.system(mol, grid=2)
    solve = functools.partial(kohn_sham.solve, system=system, tolerance=TOLERANCE)
    first, changed = solve(model), jax.tree.map(lambda x: 1.001 * x, model)

    def in_pyscf() -> None:
        assert abs(_in_pyscf(mol, name) - first.energy) < 1e-7

    calls = {"PySCF": in_pyscf, "solve": lambda: solve(model), "restart": lambda: solve(changed, start=first)}
    times = best(calls, rounds=2)
    return {
        "PySCF (s)": times["PySCF"],
        "solve (s)": times["solve"],
        "times PySCF": times["PySCF"] / times["solve"],
        "a restart, times solve": times["solve"] / times["restart"],
        "system (MB)": system.nbytes / 1e6,
    }


def in_jax() -> list[Row]:
    """kohn_sham.solve in def2-TZVP on grid level 2, once compiled, against PySCF with the same fitting basis"""
    cases = [("h2co", "pbe"), ("h2co", "r2scan"), ("h2co", "b3lyp"), ("benzene", "r2scan")]
    return [{"molecule": case[0], "model": case[1]} | _in_new_process(_once_compiled, *case) for case in cases]


def _first_calculation(is_ours: bool) -> float:
    mol, start = _molecule("h2co"), time.perf_counter()
    if is_ours:
        ueg.enable_compilation_cache()
        assert kohn_sham.solve("r2scan", kohn_sham.system(mol, grid=2), tolerance=TOLERANCE).converged
    else:
        _in_pyscf(mol, "r2scan")
    return time.perf_counter() - start


def first_solve() -> list[Row]:
    """r2SCAN on formaldehyde in def2-TZVP in a new process, with building and compiling but without the imports"""
    times = {"PySCF": _in_new_process(_first_calculation, False)}
    with releases.trees(), tempfile.TemporaryDirectory() as cache:
        times |= {run: _in_new_process(_first_calculation, True, cache=cache) for run in ("from cold", "a second run")}
    return [{"run": run, "time (s)": t, "of PySCF's": t / times["PySCF"]} for run, t in times.items()]


_TO_THE_FIRST_STEP = """
import json, sys, time
start = time.perf_counter()
sys.path.insert(0, sys.argv[1])
import train_self_consistent as example
ready = time.perf_counter()
float(example.step(example.network, example.optimizer.init(example.network), example.data)[2])
print(json.dumps([time.perf_counter() - start, time.perf_counter() - ready]))
"""


def first_step() -> list[Row]:
    """experiments/train_self_consistent.py up to the end of its first step, beside the last release's"""
    times = {}
    with releases.trees() as trees, tempfile.TemporaryDirectory() as folder:
        for run, name in [("the release", "release"), ("from cold", "today"), ("a second run", "today")]:
            command = [sys.executable, "-c", _TO_THE_FIRST_STEP, str(trees[name] / "experiments")]
            environment = releases.environment(trees[name], f"{folder}/{name}")
            times[run] = json.loads(subprocess.check_output(command, cwd=folder, env=environment))
    old_whole, old_step = times["the release"]
    return [
        {"run": run, "whole (s)": whole, "of the release's": whole / old_whole}
        | {"the step alone (s)": step, "of the release's step": step / old_step}
        for run, (whole, step) in times.items()
    ]


def scoring() -> list[Row]:
    """`ueg-jax score pbe pbe_w4` as a whole process. A second run has the compiled code, but none of the SCFs"""
    rows = []
    for solver in ("pyscf", "auto"):
        with releases.trees(), tempfile.TemporaryDirectory() as folder:
            words, row = ["-m", "ueg_jax", "score", "pbe", "pbe_w4", "--solver", solver], {"solver": solver}
            for number, run in enumerate(["from cold (s)", "a second run (s)"]):
                row[run] = releases.python_seconds(releases.ROOT, Path(folder), *words, "--out", f"results{number}")
            rows.append(row)
    return rows


def extra_inputs() -> list[Row]:
    """kohn_sham.solve on formaldehyde in def2-TZVP, grid level 2, beside B3LYP"""
    mol, names = _molecule("h2co"), ("b3lyp", "lh07t_svwn", "r2scanl")
    systems = {name: kohn_sham.system(mol, grid=2, model=name) for name in names}
    calls = {name: functools.partial(kohn_sham.solve, name, systems[name], tolerance=TOLERANCE) for name in names}
    cycles, times = {name: int(call().cycles) for name, call in calls.items()}, best(calls)
    return [
        {"model": name, "solve (s)": times[name], "times B3LYP's time": times[name] / times["b3lyp"]}
        | {"cycles": cycles[name], "system (MB)": systems[name].nbytes / 1e6}
        for name in names
    ]


def alkane(carbons: int) -> Any:
    """The straight zigzag chain in def2-SVP, with bonds of about 1.53 and 1.09 Å."""
    atoms = []
    for k in range(carbons):
        x, side = 1.27 * k, (-1) ** k
        atoms += [("C", (x, 0.43 * side, 0)), *(("H", (x, 1.06 * side, z)) for z in (-0.89, 0.89))]
    atoms += [("H", (-0.9, -0.18, 0)), ("H", (x + 0.9, -0.18 * side, 0))]
    return gto.M(atom=atoms, basis="def2-svp", verbose=0)


def _solved_alkane(carbons: int) -> Row:
    system = kohn_sham.system(alkane(carbons), grid=2)
    solve = functools.partial(kohn_sham.solve, "pbe", system, tolerance=TOLERANCE)
    energy = float(solve().energy)
    return {
        "functions": system.functions,
        "on a block": min(system.functions, system.grid.values.shape[1]),
        "grid (GB)": int(system.grid.count) * np.prod(system.grid.values.shape[1:]) * 8 / 1e9,
        "peak (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "solve (s)": seconds(solve),
        "energy": energy,
    }


def alkanes() -> list[Row]:
    """PBE on straight alkanes in def2-SVP on grid level 2, once compiled, beside the last release"""
    rows = []
    with releases.trees() as trees:
        for carbons in CARBONS:
            old, new = (_in_new_process(_solved_alkane, carbons, tree=trees[name]) for name in ("release", "today"))
            change = {"energy less the release's": f"{new.pop('energy') - old['energy']:.0e}"}
            shares = {f"{key}, of the release's": new[key] / old[key] for key in ("grid (GB)", "solve (s)")}
            rows.append({"carbons": carbons} | new | shares | change)
    return rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
