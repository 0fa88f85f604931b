"""Time exported C side by side with Libxc. `benchmark.py` prints the table."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib
from workloads import Call, best_of, in_libxc, orbital_densities

import ueg_jax as ueg

POINTS = 1000
PEERS = {"pw92": (12,), "pbe": (101, 130), "r2scan": (497, 498), "r2scan_chem": (497, 498)}
"""Libxc's ids for PW92, PBE and r2SCAN."""
WIDTHS = {"lda": (1, 2), "gga": (1, 2, 3), "mgga": (1, 2, 3, 2)}
"""The components of zk and of the potentials."""


def _built(model: ueg.Functional, *options: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        ueg.export(model, Path(folder, "xc.c"))
        command = ["gcc", "-O2", *options, "-shared", "-fPIC", "xc.c", "-lm", "-o", "xc.so"]
        subprocess.run(command, cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/xc.so").ueg_xc


def _arrays(rung: str, rho: np.ndarray) -> list[np.ndarray]:
    """The inputs in Libxc's layout, made from PySCF's, and then fresh outputs."""
    inputs = [rho[:, 0]]
    if rung != "lda":
        up, down = rho[:, 1:4]
        inputs.append(np.array([(a * b).sum(axis=0) for a, b in [(up, up), (up, down), (down, down)]]))
    if rung == "mgga":
        inputs.append(rho[:, 4])
    return [np.ascontiguousarray(x.T) for x in inputs] + [np.empty((POINTS, width)) for width in WIDTHS[rung]]


def _arguments(arrays: list[np.ndarray]) -> list[Any]:
    """The count of points, and pointers that keep their arrays alive."""
    return [ctypes.c_size_t(POINTS), *(x.ctypes.data_as(ctypes.c_void_p) for x in arrays)]


def _libxc_directly(rung: str, ids: tuple[int, ...], arrays: list[np.ndarray]) -> Call:
    """The calls of Libxc's C function for exchange and for correlation. Their results are not even added."""
    xc = ctypes.CDLL(lib.load_library("libxc_itrf")._name)
    xc.xc_func_alloc.restype = ctypes.c_void_p
    functionals = [ctypes.c_void_p(xc.xc_func_alloc()) for _ in ids]
    for functional, number in zip(functionals, ids, strict=True):
        xc.xc_func_init(functional, number, 2)
    if rung == "mgga":
        rho, sigma, tau, *outputs, vtau = arrays
        arrays = [rho, sigma, np.zeros_like(tau), tau, *outputs, np.empty_like(vtau), vtau]
    function, arguments = getattr(xc, f"xc_{rung}_exc_vxc"), _arguments(arrays)
    return lambda: [function(functional, *arguments) for functional in functionals]


def _cpu_seconds(call: Call, repeats: int = 10) -> float:
    start = time.thread_time()
    for _ in range(repeats):
        call()
    return (time.thread_time() - start) / repeats


def _row(name: str) -> dict[str, Any]:
    model, rho = ueg.functional(name), orbital_densities(POINTS)
    rung = model.rung  # it walks through the model, which must not be timed
    routine, arrays = _built(model), _arrays(rung, rho)
    calls = {
        "Libxc": _libxc_directly(rung, PEERS[name], arrays),
        "exported": functools.partial(routine, *_arguments(arrays)),
        "scalar": functools.partial(_built(model, "-DUEG_XC_SCALAR"), *_arguments(arrays)),
        "PySCF": in_libxc(model, rho),
        "from PySCF's layout": lambda: routine(*_arguments(_arrays(rung, rho))),
    }
    times = best_of({key: functools.partial(_cpu_seconds, call) for key, call in calls.items()})
    return {
        "model": name,
        "Libxc (µs)": 1e6 * times["Libxc"],
        "exported (µs)": 1e6 * times["exported"],
        "times Libxc": times["Libxc"] / times["exported"],
        "without AVX2": times["Libxc"] / times["scalar"],
        "times Libxc through PySCF, both from PySCF's layout": times["PySCF"] / times["from PySCF's layout"],
    }


def exported() -> list[dict[str, Any]]:
    """Exported C built by gcc -O2, on 1,000 polarized points with potentials and one core, beside Libxc's C function"""
    if not shutil.which("gcc"):
        return [{"model": "gcc is not installed"}]
    with lib.with_omp_threads(1):
        return [_row(name) for name in PEERS]
