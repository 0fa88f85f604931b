"""The models, grids and training steps that the benchmark times and the GPU report compiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ueg_jax as ueg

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


def inputs(model: ueg.Functional, count: int) -> Inputs:
    """Those of `orbital_densities` that the model reads."""
    up, down = orbital_densities(count)
    given: Inputs = {"n_up": up[0], "n_down": down[0]}
    if model.rung != "lda":
        given["sigma"] = tuple((a[1:4] * b[1:4]).sum(axis=0) for a, b in [(up, up), (up, down), (down, down)])
    if model.rung == "mgga":
        given["tau"] = (up[4], down[4])
    return given


def evaluate(model: ueg.Functional, given: Inputs) -> Any:
    return ueg.evaluate(model, **given)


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
