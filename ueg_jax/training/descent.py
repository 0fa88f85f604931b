"""A round of optax steps, which writes its state to the cache and goes on from there."""

import dataclasses
import math
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.selection import Vector
from ueg_jax.fitting.walk import Walk, initial_state, update
from ueg_jax.numerics.precision import warn
from ueg_jax.training.cache import Cache, digest, fingerprint, plain
from ueg_jax.trees.settings import is_random_key

_SAVE_EVERY = 2.0  # seconds


def _text_of(optimizer: Any, x: Vector) -> list[Any]:
    """The program of one update, with its constants: an optax transformation has no other identity."""

    def one_update(x: Array) -> Any:
        more = {"value": x @ x, "value_fn": lambda x: x @ x, "jacobian": x[None], "ridge": x[0]}
        more = more if optimizer is LEVENBERG_MARQUARDT else {key: more[key] for key in ("value", "value_fn")}
        return update(optimizer, x, initial_state(optimizer, x), x, **more)

    program = jax.make_jaxpr(one_update)(x)
    return [re.sub("0x[0-9a-f]+", "", str(program)), *(plain(constant) for constant in program.consts)]


class Batches(NamedTuple):
    """Of a problem's first source. Each epoch has an order of its own, which follows from the seed."""

    size: int
    seed: int

    def per_epoch(self, problem: Problem) -> int:
        return math.ceil(len(problem.sources[0].weight) / self.size)

    def at(self, step: int, problem: Problem) -> Problem:
        source: Any = problem.sources[0]
        count = self.per_epoch(problem)
        epoch, number = divmod(step, count)
        order = np.random.default_rng([self.seed, epoch]).permutation(len(source.weight))
        batch = source.batch(np.array_split(order, count)[number], count)
        return dataclasses.replace(problem, sources=(batch, *problem.sources[1:]))


_loss = jax.jit(Problem.loss)


class Judge:
    """Picks a round's result by the loss of some problem, which it takes before each epoch and at the end."""

    def __init__(self, problem: Problem, patience: float = math.inf) -> None:
        self.problem, self.patience = problem, patience
        self.losses: Any = np.zeros(0)
        self.best_x: Any = problem.variables.origin

    def look(self, epoch: int, x: Vector) -> None:
        if len(self.losses) <= epoch:  # or else it was seen before an interruption
            loss = float(_loss(self.problem, x))
            best_x = x if loss < self.losses.min(initial=np.inf) else self.best_x
            self.losses, self.best_x = np.append(self.losses, loss if math.isfinite(loss) else np.inf), best_x

    @property
    def is_tired(self) -> bool:
        return len(self.losses) > 0 and len(self.losses) - 1 - self.losses.argmin() >= self.patience


def _key(problem: Problem, optimizer: Any, x: Vector, steps: int, *more: Any) -> str:
    free = problem.variables
    numbers = map(plain, jax.tree.leaves((free.model, problem.sources, free.start, free.scale, problem.ridge, more)))
    moved = fingerprint(free.model_at(x + 0.01))  # a network starts at 0
    return digest(moved, free.selection.positions, x, steps, *_text_of(optimizer, x), *numbers)


def _restored(fresh: Walk, arrays: dict[str, Any]) -> Walk:
    leaves, structure = jax.tree.flatten(fresh)
    pairs = [(arrays[str(i)], leaf) for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, [jax.random.wrap_key_data(x) if is_random_key(y) else x for x, y in pairs])


def descend(
    problem: Problem,
    optimizer: Any,
    x: Vector,
    steps: int,
    cache: Cache,
    progress: Callable[[int, int, str], None],
    batches: Batches | None = None,
    judge: Judge | None = None,
) -> tuple[Vector, Vector]:
    """The best x seen, and the loss on the way. One batch says little of which is best, so the whole problem judges."""
    is_own_judge = batches is not None and judge is None
    judge = Judge(problem) if is_own_judge else judge
    key = _key(problem, optimizer, x, steps, batches, judge and (judge.problem.sources, judge.patience))
    problem = problem.for_device()  # only now, so that the key is the same on every device
    if judge:
        judge.problem = problem if is_own_judge else judge.problem.for_device()
    walk, per_epoch = Walk.begin(optimizer, x), batches.per_epoch(problem) if batches else 1
    kind = str(problem.variables.model.kind)  # older checkpoints lack it, so it cannot join the key
    if (arrays := cache.read(key)) is not None and arrays.get("kind", kind) == kind:
        walk = _restored(walk, arrays)
        if judge:
            judge.losses, judge.best_x = arrays["judged"], arrays["chosen"]

    def save() -> None:
        verdict = {"judged": judge.losses, "chosen": judge.best_x} if judge else {}
        leaves = {str(i): plain(leaf) for i, leaf in enumerate(jax.tree.leaves(walk))}
        cache.write(key, leaves | verdict | {"kind": kind})

    saved = time.monotonic()
    try:
        while walk.goes_on(steps + 1):
            step = len(walk.losses)
            if judge and (step % per_epoch == 0 or step == steps):
                judge.look(math.ceil(step / per_epoch), walk.x)
            if judge and judge.is_tired:
                break
            walk = walk.advanced(optimizer, batches.at(step, problem) if batches else problem)
            if time.monotonic() - saved > _SAVE_EVERY:
                save()
                saved = time.monotonic()
            judged = f", validation {judge.losses[-1]:.5g}" if judge and judge.problem is not problem else ""
            progress(step, steps, f"loss {walk.losses[-1]:.5g}{judged}")
    finally:
        save()

    if not np.isfinite(walk.losses[0]):
        raise ValueError("the model or its gradient is not finite on these molecules at the starting parameters")
    if not walk.losses[-per_epoch:].mean() <= 2 * walk.losses[:per_epoch].mean():
        warn("the optimizer diverged, and the best parameters before that are kept; lower its learning rate")
    return np.asarray(judge.best_x if judge else walk.best_x), walk.losses
