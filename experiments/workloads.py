"""The models, grids and training steps that the benchmarks time and the GPU report compiles.

As a script it times the work that each line of its input names. It uses only what the last release has, so that the
benchmark can run it on both.
"""

import functools
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ueg_jax as ueg

PRIME = 1_000_003
IN_LIBXC = {"lda": ",LDA_C_PW", "gga": "PBE,PBE", "mgga": "R2SCAN,R2SCAN"}

Call = Callable[[], Any]
Inputs = dict[str, Any]
"""The arguments of `evaluate`, by name."""


def models() -> dict[str, ueg.Functional]:
    named = {name: ueg.functional(name) for name in ("pw92", "dpi", "dpi_qmc", "pbe", "r2scan")}
    named["neural(pw92)"] = ueg.neural(named["pw92"], key=jax.random.key(0))
    named["neural(r2scan, width=32)"] = ueg.neural(named["r2scan"], key=jax.random.key(0), width=32)
    return named


def densities(count: int) -> np.ndarray:
    """Spin densities from 1e-6 to 1e3, at all polarizations."""
    rng = np.random.default_rng(0)
    n, zeta = 10 ** rng.uniform(-6, 3, count), rng.uniform(-1, 1, count)
    return np.array([n * (1 + zeta) / 2, n * (1 - zeta) / 2])


def orbital_densities(count: int) -> np.ndarray:
    """n, ∇n and τ of each spin, in PySCF's layout (2, 5, count), with s up to about 3 and α up to 3."""
    rng, n = np.random.default_rng(1), densities(count)
    fermi = np.cbrt(6 * np.pi**2 * n)
    gradient = 2 * (fermi * n)[:, None] * rng.uniform(-1.7, 1.7, (2, 3, count))
    tau = (gradient**2).sum(axis=1) / (8 * n) + rng.uniform(0, 3, n.shape) * 0.3 * fermi**2 * n
    return np.concatenate([n[:, None], gradient, tau[:, None]], axis=1)


@functools.cache
def molecular_densities(count: int) -> np.ndarray:
    """The same for triplet O₂ on PySCF's grid of level 3, in PySCF's order of the points, repeated up to `count`."""
    from pyscf import dft, gto

    mol = gto.M(atom="O 0 0 0; O 0 0 1.208", spin=2, basis="def2-svp", verbose=0)
    mf = dft.UKS(mol, xc="lda").run()
    orbitals = dft.numint.eval_ao(mol, dft.Grids(mol).build().coords, deriv=1)
    rho = np.array([dft.numint.eval_rho(mol, orbitals, x, xctype="MGGA", with_lapl=False) for x in mf.make_rdm1()])
    return rho[..., np.arange(count) % rho.shape[-1]]


def extra_inputs(rho: np.ndarray) -> dict[str, np.ndarray]:
    """Values to go with the rows of `orbital_densities`: q from −1 to 3, and 0.5 to 2 times the gas's exchange."""
    rng, n = np.random.default_rng(2), rho[:, 0]
    fermi = np.cbrt(6 * np.pi**2 * n)
    exx = -0.75 / np.pi * fermi * n * rng.uniform(0.5, 2, n.shape)
    return {"lapl": 4 * fermi**2 * n * rng.uniform(-1, 3, n.shape), "exx": exx}


def inputs(model: ueg.Functional, count: int, grid: Callable[[int], np.ndarray] = orbital_densities) -> Inputs:
    """Those of a grid that the model reads."""
    up, down = grid(count)
    given: Inputs = {"n_up": up[0], "n_down": down[0]}
    if model.rung != "lda":
        given["sigma"] = tuple((a[1:4] * b[1:4]).sum(axis=0) for a, b in [(up, up), (up, down), (down, down)])
    if model.rung == "mgga":
        given["tau"] = (up[4], down[4])
    extras = extra_inputs(np.array([up, down])) if model.rung == "mgga" else {}
    return given | {name: tuple(rows) for name, rows in extras.items() if name in model.needs}


def evaluate(model: ueg.Functional, given: Inputs, tuned: bool = True) -> Any:
    return ueg.evaluate(model, **given, tuned=tuned)


def in_libxc(model: ueg.Functional, rho: np.ndarray, code: str | None = None, order: int = 1) -> Call:
    """Libxc's call on the rows of `orbital_densities`: by default of PW92, PBE or r2SCAN, by the model's rung."""
    from pyscf.dft import libxc

    rows = np.ascontiguousarray({"lda": rho[:, 0], "gga": rho[:, :4], "mgga": rho}[model.rung])
    return functools.partial(libxc.eval_xc, code or IN_LIBXC[model.rung], rows, spin=1, deriv=order)


def _loss_at_points(model: ueg.Functional, given: Inputs, tuned: bool) -> jax.Array:
    out = ueg.evaluate(model, **given, tuned=tuned)
    return (given["n_up"] + given["n_down"]) * out.zk + out.vrho[0] ** 2 + out.vrho[1] ** 2


def training_step(model: ueg.Functional, given: Inputs, tuned: bool = True) -> Any:
    """The value and the parameter gradient of a loss on energy and potential."""
    return jax.value_and_grad(lambda model: jnp.sum(_loss_at_points(model, given, tuned)))(model)


def training_step_in_blocks(model: ueg.Functional, given: Inputs) -> Any:
    """The same by `grid_sum`."""

    def loss(model: ueg.Functional) -> jax.Array:
        return ueg.grid_sum(lambda part: _loss_at_points(model, part, tuned=True), given)

    return jax.value_and_grad(loss)(model)


@functools.cache
def prepared(work: str, name: str) -> Callable[[], Any]:
    """A call of "evaluate", of the same on a "molecule", or of a "step"."""
    model = models().get(name) or ueg.functional(name)
    given = jax.device_put(inputs(model, PRIME, molecular_densities if work == "molecule" else orbital_densities))
    call = functools.partial(jax.jit(training_step) if work == "step" else evaluate, model, given)
    jax.block_until_ready(call())
    return call


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_of(timers: Mapping[Any, Callable[[], float]], rounds: int = 5, turn: float = 0.15) -> dict[Any, float]:
    """The least that each timer gives. In each round it repeats for `turn` seconds."""
    times: dict[Any, list[float]] = {name: [] for name in timers}
    for timer in timers.values():
        timer()
    for _ in range(rounds):
        for name, timer in timers.items():
            end = time.perf_counter() + turn
            while time.perf_counter() < end:
                times[name].append(timer())
    return {name: min(values) for name, values in times.items()}


def best(calls: Mapping[Any, Call], rounds: int = 5, turn: float = 0.15) -> dict[Any, float]:
    """Each call's best time."""
    return best_of({name: functools.partial(seconds, call) for name, call in calls.items()}, rounds, turn)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for line in sys.stdin:
        print(seconds(prepared(*line.strip().split(maxsplit=1))), flush=True)
