"""A round of optax steps, which writes its state to the cache and goes on from there."""

import functools
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ueg_jax.fitting.selection import Vector
from ueg_jax.numerics.precision import warn
from ueg_jax.training.cache import Cache, digest, fingerprint, is_key, plain
from ueg_jax.training.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.training.objective import Objective

_SAVE_EVERY = 2.0  # seconds


class _Walk(NamedTuple):
    x: Array
    state: Any
    best_x: Array
    losses: Vector  # before each step so far
    at_rest: Array  # only the default optimizer means a step of 0 as the end


def _update(optimizer: Any, gradient: Array, state: Any, x: Array, **more: Any) -> tuple[Array, Any]:
    if optimizer is not LEVENBERG_MARQUARDT:  # optax's line searches refuse arguments that they do not know
        more = {key: more[key] for key in ("value", "value_fn")}
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types
        return optax.with_extra_args_support(optimizer).update(gradient, state, x, grad=gradient, **more)


@functools.partial(jax.jit, static_argnums=0)
def _step(optimizer: Any, objective: Objective, x: Array, state: Any) -> tuple[Array, Array, Any, Array]:
    """The loss at x, the next x and state, and whether x has stayed."""
    residuals, jacobian = objective.linearized(x)
    loss = residuals @ residuals + objective.ridge * (x @ x)
    gradient = 2 * (residuals @ jacobian + objective.ridge * x)
    more = {"value": loss, "value_fn": objective.loss, "jacobian": jacobian, "ridge": objective.ridge}
    change, state = _update(optimizer, gradient, state, x, **more)
    return jnp.where(jnp.isfinite(gradient).all(), loss, jnp.nan), x + change, state, ~change.any()


def _text_of(optimizer: Any, x: Vector) -> list[Any]:
    """The program of one update, with its constants: an optax transformation has no other identity."""

    def update(x: Array) -> Any:
        more = {"value": x @ x, "value_fn": lambda x: x @ x, "jacobian": x[None], "ridge": x[0]}
        return _update(optimizer, x, optimizer.init(x), x, **more)

    program = jax.make_jaxpr(update)(x)
    return [re.sub("0x[0-9a-f]+", "", str(program)), *(plain(constant) for constant in program.consts)]


def _key(objective: Objective, optimizer: Any, x: Vector, steps: int) -> str:
    numbers = [plain(leaf) for leaf in jax.tree.leaves(objective)]
    moved = objective.selection.put(objective.model, objective.values(x + 0.01))  # a network starts at 0
    return digest(fingerprint(moved), objective.selection.positions, x, steps, *_text_of(optimizer, x), *numbers)


def _restored(fresh: _Walk, arrays: dict[str, Any]) -> _Walk:
    leaves, structure = jax.tree.flatten(fresh)
    saved = [arrays[str(i)] for i in range(len(leaves))]
    pairs = zip(saved, leaves, strict=True)
    return jax.tree.unflatten(structure, [jax.random.wrap_key_data(x) if is_key(like) else x for x, like in pairs])


def descend(
    objective: Objective,
    optimizer: Any,
    x: Vector,
    steps: int,
    cache: Cache,
    progress: Callable[[int, int, str], None],
) -> tuple[Vector, Vector]:
    """The best x seen, and the loss on the way."""
    key = _key(objective, optimizer, x, steps)
    state = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), optimizer.init(jnp.asarray(x)))
    walk = _Walk(jnp.asarray(x), state, jnp.asarray(x), np.zeros(0), jnp.array(False))
    if (arrays := cache.read(key)) is not None:
        walk = _restored(walk, arrays)

    def save() -> None:
        cache.write(key, {str(i): plain(leaf) for i, leaf in enumerate(jax.tree.leaves(walk))})

    saved = time.monotonic()
    try:
        while len(walk.losses) <= steps and not walk.at_rest and np.isfinite(walk.losses).all():
            loss, moved, state, at_rest = _step(optimizer, objective, walk.x, walk.state)
            best_x = walk.x if loss < walk.losses.min(initial=np.inf) else walk.best_x
            walk = _Walk(
                moved, state, best_x, np.append(walk.losses, loss), at_rest & (optimizer is LEVENBERG_MARQUARDT)
            )
            if time.monotonic() - saved > _SAVE_EVERY:
                save()
                saved = time.monotonic()
            progress(len(walk.losses) - 1, steps, f"loss {loss:.5g}")
    finally:
        save()

    if not np.isfinite(walk.losses[0]):
        raise ValueError("the model or its gradient is not finite on these molecules at the starting parameters")
    if not walk.losses[-1] <= 2 * walk.losses[0]:
        warn("the optimizer diverged, and the best parameters before that are kept; lower its learning rate")
    return np.asarray(walk.best_x), walk.losses
