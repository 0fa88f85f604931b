"""Every named functional on the default device, against plain JAX on the CPU in float64."""

import collections
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads

import ueg_jax as ueg
from experiments.gpu.runner import CORES, MOST_AT_ONCE, Measurement, Row, Task
from ueg_jax._devices import on_cpu
from ueg_jax.evaluation import evaluate_on
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.ingredients import INGREDIENTS, Densities
from ueg_jax.model import nameless, within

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
    densities = Densities.from_pyscf(rho)._replace(**workloads.extra_inputs(rho))
    return densities.map(lambda rows: np.array(rows, np.float32).astype(float))


def _grids(model: ueg.Functional) -> list[Densities]:
    """The points for each order. A semilocal form's polarized second derivatives would take minutes to compile."""
    polarized = _densities().only(model.needs)
    return [polarized, polarized, polarized if model.rung == "lda" else polarized.map(lambda rows: rows[:1])]


def _evaluations(model: ueg.Functional, grids: list[Densities], tuned: bool = True) -> list[Any]:
    return [evaluate_on(model, densities, order=order, tuned=tuned) for order, densities in enumerate(grids)]


def _gradient(model: ueg.Functional, densities: Densities, tuned: bool = True) -> list[jax.Array]:
    """Of a sum to which each point adds about 1, with each parameter in units of its own size."""

    def loss(model: ueg.Functional) -> jax.Array:
        zk = evaluate_on(model, densities, order=0, tuned=tuned).zk
        return jnp.sum(zk / jnp.cbrt(densities.rho.sum(axis=0) + 1e-30))

    return jax.tree.leaves(jax.tree.map(jnp.multiply, jax.grad(loss)(model), model))


def _references(model: ueg.Functional, grids: list[Densities]) -> tuple[list[Any], list[jax.Array]]:
    return _evaluations(model, grids, tuned=False), _gradient(model, grids[0], tuned=False)


def _difference(evaluation: Any, reference: Any, densities: Densities) -> float:
    """The largest at any point. Each derivative is multiplied by the sizes of its inputs, which makes it an energy
    density, and the difference is divided by that plus n^(4/3).
    """
    rho, sigma = densities.rho, densities.sigma
    sizes = list(rho)
    if len(sigma):
        own = sigma[::2] + rho ** (8 / 3)
        sizes += [np.sqrt(a * b) for a, b in itertools.combinations_with_replacement(own, 2)]
    for name in densities.layout.inputs[2:]:
        sizes += list(np.abs(getattr(densities, name)) + rho ** INGREDIENTS[name].power)
    n, largest = rho.sum(axis=0), [0.0]
    for name, keys in outputs(2, **densities.layout.sizes).items():
        if getattr(evaluation, name) is None:
            break
        components = (np.array(jax.tree.leaves(getattr(x, name)), float) for x in (evaluation, reference))
        for key, ours, theirs in zip(keys, *components, strict=True):
            size = np.prod([sizes[k] for k in key], axis=0) if key else n
            difference = np.abs(ours - theirs) * size / (np.abs(theirs) * size + n ** (4 / 3) + 1e-300)
            if name == "v2sigma2" and evaluation.zk.dtype == np.float32:
                # With a term in |∇n|³ this is infinite at σ = 0, and each precision gives a finite number of its own.
                difference *= sigma.any(axis=0)
            largest.append(np.max(difference))
    return float(np.max(largest))  # NaN if any is


def _row(name: str) -> Row:
    model = nameless(ueg.functional(name))  # so that the parameter sets of one form share their compiled code
    grids, row = _grids(model), {}
    with on_cpu(), jax.disable_jit(all(x._closed_form for x in within(model))):  # quicker, but not for an integral
        references, expected = jax.device_get(jax.jit(_references)(model, grids))
    for dtype in ("float64", "float32"):
        given = jax.tree.map(lambda x, dtype=dtype: x.astype(dtype), grids)
        evaluations = jax.device_get(jax.jit(_evaluations)(model, given))
        row[dtype] = float(np.max(list(map(_difference, evaluations, references, grids))))
    ours, theirs = (np.hstack([0, *map(np.ravel, x)]) for x in (jax.jit(_gradient)(model, grids[0]), expected))
    row["gradient"] = float(np.abs(ours - theirs).max() / (1 + np.abs(theirs).max()))
    return {"model": name, "check": "ok" if all(row[key] <= TOLERANCES[key] for key in row) else "FAILED"} | row


def compare(*names: str) -> Measurement:
    rows = list(map(_row, names))
    return lambda: rows


def correctness(tiny: bool) -> list[Task]:
    """Each named functional at orders 0 to 2, and a gradient in its parameters, against plain JAX on the CPU in
    float64. The figures are the largest relative differences on 256 points, with vacuum and an empty spin channel among
    them. The points are polarized, except for a semilocal form at order 2. A check passes up to 1e-9, and in float32 up
    to 0.01. In float32, v2sigma2 at σ = 0 only has to be finite.
    """
    forms = collections.defaultdict(list)
    names = ueg.functional_names("all") + ueg.functional_names("extended")
    for name in ["wigner", "pbe_x", "lh07t_x"] if tiny else names[::-1]:  # the largest first
        forms[jax.tree.structure(nameless(ueg.functional(name)))].append(name)
    count, groups = 1 if tiny else min(CORES, MOST_AT_ONCE), list(forms.values())
    return [Task(compare, tuple(itertools.chain(*groups[first::count]))) for first in range(count)]
