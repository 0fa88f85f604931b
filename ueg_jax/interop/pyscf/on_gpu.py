"""A model on gpu4pyscf's arrays, as its `eval_xc_eff` evaluates one of Libxc's functionals.

The inputs are the rows n, ∇n and τ of each spin, and the derivatives are in those rows, not in σ = |∇n|². The arrays
pass between CuPy and JAX by DLPack, and never leave the card.
"""

import collections
import functools
import importlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._compat import eagerly
from ueg_jax.evaluation import evaluate_on
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.ingredients import Densities, needs_of_rung, pyscf_rows
from ueg_jax.model import Model, nameless
from ueg_jax.numerics.series import total
from ueg_jax.storage import functional

_SHORT, _LONG = 4096, 2**17  # points; grids of any size are padded to pieces of these two, which are compiled once
_DLPACK_CPU = 1
_AGREEMENT = 1e-7


def _input_derivatives(rho: Array) -> tuple[dict[int, dict[int, Any]], dict[tuple[int, int], dict[int, float]]]:
    """The first and second derivatives of Libxc's inputs in the rows, where they are not 0.

    Rows are numbered through both spins, and inputs in Libxc's order. So `first[a][u]` is ∂(input u)/∂(row a).
    """
    spins, rows, _ = rho.shape
    pairs = list(itertools.combinations_with_replacement(range(spins), 2))
    first: dict[int, dict[int, Any]] = collections.defaultdict(lambda: collections.defaultdict(float))
    second: dict[tuple[int, int], dict[int, float]] = collections.defaultdict(lambda: collections.defaultdict(float))
    for spin in range(spins):
        first[spin * rows][spin] = 1.0
        if rows == 5:
            first[spin * rows + 4][spins + len(pairs) + spin] = 1.0
    if rows == 1:
        return first, second
    for sigma, pair in enumerate(pairs, spins):
        for (own, other), x in itertools.product([pair, pair[::-1]], (1, 2, 3)):
            first[own * rows + x][sigma] += rho[other, x]
            second[own * rows + x, other * rows + x][sigma] += 1.0
    return first, second


@functools.partial(jax.jit, static_argnums=2)
def _derivatives_in_rows(model: Model, rho: Array, order: int) -> list[Array]:
    """The energy per electron, and for each order k the derivatives with the shape (spins × rows,) * k + (points,)."""
    densities = Densities.from_pyscf(rho)
    evaluation = evaluate_on(model, densities, order=order)
    in_inputs: dict[tuple[int, ...], Array] = {}
    for name, keys in outputs(order, **densities.layout.sizes).items():
        in_inputs.update(zip(keys, jax.tree.leaves(getattr(evaluation, name)), strict=True))
    first, second = _input_derivatives(rho)

    @functools.cache
    def derivative(rows: tuple[int, ...], inputs: tuple[int, ...] = ()) -> Array:
        """A mixed derivative in these rows and these inputs, by Faà di Bruno's formula for a quadratic map."""
        if not rows:
            return in_inputs[tuple(sorted(inputs))]
        row, rest = rows[0], rows[1:]
        terms = [slope * derivative(rest, (*inputs, u)) for u, slope in first[row].items()]
        for k, partner in enumerate(rest):
            others = rest[:k] + rest[k + 1 :]
            terms += [number * derivative(others, (*inputs, u)) for u, number in second[row, partner].items()]
        return total(terms)

    count, results = rho.shape[0] * rho.shape[1], [evaluation.zk]
    for k in range(1, order + 1):
        distinct = list(itertools.combinations_with_replacement(range(count), k))
        places = [distinct.index(tuple(sorted(rows))) for rows in np.ndindex((count,) * k)]
        results.append(jnp.stack([derivative(rows) for rows in distinct])[np.reshape(places, (count,) * k)])
    return results


def eval_xc_eff(model: Model, rho: Any, order: int, xc_type: str, spin: int) -> list[Any]:
    """exc, vxc, fxc and kxc as CuPy arrays, with None above `order`."""
    cupy = importlib.import_module("cupy")
    if rho.__dlpack_device__()[0] != _DLPACK_CPU and jax.default_backend() == "cpu":
        raise ValueError("in gpu4pyscf a model needs JAX for the GPU, which is the extra ueg-jax[cuda]")
    spins, rows, points = 2 if spin else 1, pyscf_rows(needs_of_rung(xc_type)), rho.shape[-1]
    rho = rho.reshape(spins, -1, points)
    if rho.shape[1] < len(rows):
        raise ValueError(f"a functional of type {xc_type} needs {len(rows)} rows for each spin, not {rho.shape[1]}")
    axes = (2, len(rows)) if spin else (len(rows),)
    results = [cupy.empty((*axes * k, points)) for k in range(order + 1)]
    length = _SHORT if points <= 2 * _SHORT else _LONG
    with jax.enable_x64(True), eagerly():
        for start in range(0, points, length):
            piece, count = cupy.zeros((spins, len(rows), length)), min(length, points - start)
            for place, row in enumerate(rows):
                piece[:, place, :count] = rho[:, row, start : start + count]
            parts = _derivatives_in_rows(nameless(model), jnp.from_dlpack(piece), order)
            for result, part in zip(results, parts, strict=True):
                result[..., start : start + count] = cupy.from_dlpack(part).reshape(*result.shape[:-1], -1)[..., :count]
            results[0][start].item()  # waits for CuPy's copies, since JAX is about to reuse the memory of the parts
    return results + [None] * (3 - order)


@functools.cache
def check_against_host(host_eval_xc_eff: Callable[..., Any], integrator: type, order: int, spin: int) -> None:
    """Raise RuntimeError unless PBE comes out here as it does from gpu4pyscf's own function, on a few points."""
    random = np.random.default_rng(0)
    n = 10 ** random.uniform(-2, 1, (2, 1, 64))
    rho = np.concatenate([n, n ** (4 / 3) * random.uniform(1, 3, (2, 3, 64))], axis=1)
    rho = importlib.import_module("cupy").asarray(rho if spin else rho[0])
    ours = eval_xc_eff(functional("pbe"), rho, order, "GGA", spin)
    theirs = host_eval_xc_eff(integrator(), "PBE", rho, deriv=order, xctype="GGA", spin=spin)
    for name, own, other in zip(("exc", "vxc", "fxc")[: order + 1], ours, theirs, strict=False):
        if own.shape != other.shape or not float(abs(own - other).max()) <= _AGREEMENT * float(abs(other).max()):
            raise RuntimeError(
                f"PBE's {name} from ueg_jax differs from that of this gpu4pyscf, whose arrays may have another layout "
                "than in its release 1.9; use mf.to_cpu(), and please report this"
            )
