"""Every named functional on the default device, against plain JAX on the CPU in float64."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads

import ueg_jax as ueg
from experiments.gpu.runner import CORES, MOST_AT_ONCE, Measurement, Row, Task
from ueg_jax._devices import on_cpu
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.interop.host import Densities

TOLERANCES = {"float64": 1e-9, "float32": 1e-2, "gradient": 1e-9}
POINTS = 256


def _densities() -> Densities:
    """Random points, and at the end vacuum, an empty spin channel, equal spins and the uniform gas.

    The numbers have float32's digits, so that both precisions share their reference.
    """
    rho = workloads.orbital_densities(POINTS)
    rho[..., -4:] = 0
    rho[1, :, -8:-4] = 0
    rho[1, :, -12:-8] = rho[0, :, -12:-8]
    rho[:, 1:4, -16:-12] = 0
    rho[:, 4, -16:-12] = 0.3 * np.cbrt(6 * np.pi**2 * rho[:, 0, -16:-12]) ** 2 * rho[:, 0, -16:-12]
    return Densities(*(np.array(rows, np.float32).astype(float) for rows in Densities.of(rho)))


def _orders(model: ueg.Functional, densities: Densities, orders: tuple[int, ...], tuned: bool) -> list[Any]:
    return [densities.evaluate(model, order=order, tuned=tuned) for order in orders]


def _gradient(model: ueg.Functional, densities: Densities, tuned: bool) -> jax.Array:
    """Of a sum to which each point adds about 1, with each parameter in units of its own size."""

    def loss(model: ueg.Functional) -> jax.Array:
        out, n = densities.evaluate(model, tuned=tuned), densities.rho.sum(axis=0) + 1e-30
        return jnp.sum((out.zk + (jnp.array(out.vrho) * densities.rho).sum(axis=0) / n) / jnp.cbrt(n))

    return jnp.concatenate(
        [jnp.zeros(1), *map(jnp.ravel, jax.tree.leaves(jax.tree.map(jnp.multiply, jax.grad(loss)(model), model)))]
    )


def _difference(evaluation: Any, reference: Any, densities: Densities) -> float:
    """The largest at any point. Each derivative is multiplied by the sizes of its inputs, which makes it an energy
    density, and the difference is divided by that plus n^(4/3).
    """
    rho, sigma, tau = densities
    sizes = list(rho)
    if len(sigma):
        up, down = sigma[::2] + rho ** (8 / 3)
        sizes += [up, np.sqrt(up * down), down]
    sizes += list(tau + rho ** (5 / 3)) if len(tau) else []
    n, largest = rho.sum(axis=0), [0.0]
    for name, keys in outputs(2, rho=2, sigma=len(sigma), tau=len(tau)).items():
        if getattr(evaluation, name) is None:
            break
        components = (np.array(jax.tree.leaves(getattr(x, name)), float) for x in (evaluation, reference))
        for key, ours, theirs in zip(keys, *components, strict=True):
            size = np.prod([sizes[k] for k in key], axis=0) if key else n
            largest.append(np.max(np.abs(ours - theirs) * size / (np.abs(theirs) * size + n ** (4 / 3) + 1e-300)))
    return float(np.max(largest))  # NaN if any is


def _row(name: str, device: Any) -> Row:
    model = ueg.functional(name)
    densities = _densities().read_by(model)
    with on_cpu():
        quickly = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
        (reference,) = jax.device_get(quickly(_orders, static_argnums=(2, 3))(model, densities, (2,), False))
        expected = np.asarray(quickly(_gradient, static_argnums=2)(model, densities, False))
    row: Row = {}
    for dtype in ("float64", "float32"):
        given = jax.device_put(jax.tree.map(lambda x, dtype=dtype: x.astype(dtype), densities), device)
        evaluations = jax.jit(_orders, static_argnums=(2, 3))(model, given, (0, 1, 2), True)
        row[dtype] = float(np.max([_difference(x, reference, densities) for x in jax.device_get(evaluations)]))
    gradient = np.asarray(jax.jit(_gradient, static_argnums=2)(model, jax.device_put(densities, device), True))
    row["gradient"] = float(np.abs(gradient - expected).max() / (1 + np.abs(expected).max()))
    return {"model": name, "check": "ok" if all(row[key] <= TOLERANCES[key] for key in row) else "FAILED"} | row


def compare(*names: str) -> Measurement:
    rows = []
    for name in names:
        rows.append(_row(name, jax.devices()[0]))
        jax.clear_caches()  # or the CPU's code would use up the process's memory mappings
    return lambda: rows


def correctness(tiny: bool) -> list[Task]:
    """Each named functional at orders 0 to 2, and a gradient in its parameters, against plain JAX on the CPU in
    float64. The figures are the largest relative differences on 256 polarized points, with vacuum and an empty spin
    channel among them. A check passes up to 1e-9, and in float32 up to 0.01.
    """
    names = ["wigner", "pbe_x"] if tiny else ueg.functional_names("all")[::-1]  # the largest first
    count = 1 if tiny else min(CORES, MOST_AT_ONCE)
    return [Task(compare, tuple(names[first::count])) for first in range(count)]
