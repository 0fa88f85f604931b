"""A round of optax steps, which writes its state to the cache and goes on from there."""

import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.selection import Vector
from ueg_jax.fitting.walk import Walk, update
from ueg_jax.numerics.precision import warn
from ueg_jax.training.cache import Cache, digest, fingerprint, plain
from ueg_jax.trees.settings import is_random_key

_SAVE_EVERY = 2.0  # seconds


def _text_of(optimizer: Any, x: Vector) -> list[Any]:
    """The program of one update, with its constants: an optax transformation has no other identity."""

    def one_update(x: Array) -> Any:
        more = {"value": x @ x, "value_fn": lambda x: x @ x, "jacobian": x[None], "ridge": x[0]}
        more = more if optimizer is LEVENBERG_MARQUARDT else {key: more[key] for key in ("value", "value_fn")}
        return update(optimizer, x, optimizer.init(x), x, **more)

    program = jax.make_jaxpr(one_update)(x)
    return [re.sub("0x[0-9a-f]+", "", str(program)), *(plain(constant) for constant in program.consts)]


def _key(problem: Problem, optimizer: Any, x: Vector, steps: int) -> str:
    free = problem.variables
    numbers = map(plain, jax.tree.leaves((free.model, problem.sources, free.start, free.scale, problem.ridge)))
    moved = fingerprint(free.model_at(x + 0.01))  # a network starts at 0
    return digest(moved, free.selection.positions, x, steps, *_text_of(optimizer, x), *numbers)


def _restored(fresh: Walk, arrays: dict[str, Any]) -> Walk:
    leaves, structure = jax.tree.flatten(fresh)
    pairs = [(arrays[str(i)], leaf) for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, [jax.random.wrap_key_data(x) if is_random_key(y) else x for x, y in pairs])


def descend(
    problem: Problem, optimizer: Any, x: Vector, steps: int, cache: Cache, progress: Callable[[int, int, str], None]
) -> tuple[Vector, Vector]:
    """The best x seen, and the loss on the way."""
    key, walk = _key(problem, optimizer, x, steps), Walk.begin(optimizer, x)
    if (arrays := cache.read(key)) is not None:
        walk = _restored(walk, arrays)

    def save() -> None:
        cache.write(key, {str(i): plain(leaf) for i, leaf in enumerate(jax.tree.leaves(walk))})

    saved = time.monotonic()
    try:
        while walk.goes_on(steps + 1):
            walk = walk.advanced(optimizer, problem)
            if time.monotonic() - saved > _SAVE_EVERY:
                save()
                saved = time.monotonic()
            progress(len(walk.losses) - 1, steps, f"loss {walk.losses[-1]:.5g}")
    finally:
        save()

    if not np.isfinite(walk.losses[0]):
        raise ValueError("the model or its gradient is not finite on these molecules at the starting parameters")
    if not walk.losses[-1] <= 2 * walk.losses[0]:
        warn("the optimizer diverged, and the best parameters before that are kept; lower its learning rate")
    return np.asarray(walk.best_x), walk.losses
