"""The steps of one round of training, with minibatches, early stopping, and checkpoints in the cache."""

import dataclasses
import math
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ueg_jax._warnings import warn
from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.selection import Vector
from ueg_jax.fitting.stepping import OptimizerState, initial_state, update
from ueg_jax.scf.cache import Cache, digest, fingerprint, plain
from ueg_jax.trees.settings import is_random_key

_SAVE_EVERY = 2.0  # seconds


def _identity(function: Callable[[Array], Any], x: Vector) -> list[Any]:
    """The program of a function with its constants, by which a checkpoint knows it."""
    program = jax.make_jaxpr(function)(x)
    return [re.sub("0x[0-9a-f]+", "", str(program)), *(plain(constant) for constant in program.consts)]


def _text_of(optimizer: Any, x: Vector) -> list[Any]:
    """The program of one update: an optax transformation has no other identity."""

    def one_update(x: Array) -> Any:
        more = {"value": x @ x, "value_fn": lambda x: x @ x, "jacobian": x[None], "ridge": x[0]}
        more = more if optimizer is LEVENBERG_MARQUARDT else {key: more[key] for key in ("value", "value_fn")}
        return update(optimizer, x, initial_state(optimizer, x), x, **more)

    return _identity(one_update, x)


class Batches(NamedTuple):
    """Minibatches of a problem's first source. Each epoch has an order of its own, which follows from the seed."""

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


class EarlyStopping:
    """Keeps the variables with the lowest loss of some problem, which is taken before each epoch and at the end."""

    def __init__(self, problem: Problem, patience: float = math.inf) -> None:
        self.problem, self.patience = problem, patience
        self.losses: Any = np.zeros(0)
        self.best_x: Any = problem.variables.origin

    def update(self, epoch: int, x: Vector) -> None:
        if len(self.losses) <= epoch:  # or else it was seen before an interruption
            loss = float(self.problem.jitted(Problem.loss)(self.problem, x))
            best_x = x if loss < self.losses.min(initial=np.inf) else self.best_x
            self.losses, self.best_x = np.append(self.losses, loss if math.isfinite(loss) else np.inf), best_x

    @property
    def should_stop(self) -> bool:
        return len(self.losses) > 0 and len(self.losses) - 1 - self.losses.argmin() >= self.patience


def _of_penalty(problem: Problem, x: Vector) -> list[Any]:
    """Its program, and a value and gradient, which also show the arrays that a `jit` inside it has captured."""
    sample = jax.jit(jax.value_and_grad(lambda x: problem.penalty_at(x)))(x + 0.01)
    return [*_identity(problem.penalty_at, x), *(np.asarray(part, np.float32) for part in sample)]


def _key(problem: Problem, optimizer: Any, x: Vector, steps: int, *more: Any) -> str:
    free = problem.variables
    numbers = map(plain, jax.tree.leaves((free.model, problem.sources, free.start, free.scale, problem.ridge, more)))
    moved = fingerprint(free.model_at(x + 0.01))  # a network starts at 0
    penalty = [] if problem.penalty is None else _of_penalty(problem, x)
    return digest(moved, free.selection.positions, x, steps, *_text_of(optimizer, x), *numbers, *penalty)


def _restored(fresh: OptimizerState, arrays: dict[str, Any]) -> OptimizerState:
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
    stopping: EarlyStopping | None = None,
    on_step: Callable[[int, dict[str, float], Vector], None] = lambda *_: None,
) -> tuple[Vector, Vector]:
    """The best x seen, and the loss at each step. With minibatches, the loss of all rows decides which x is best.

    `on_step` gets each step's number, its losses by split, and the x at which it began.
    """
    stops_on_own_loss = batches is not None and stopping is None
    stopping = EarlyStopping(problem) if stops_on_own_loss else stopping
    key = _key(problem, optimizer, x, steps, batches, stopping and (stopping.problem.sources, stopping.patience))
    problem = problem.for_device()  # only now, so that the key is the same on every device
    if stopping:
        stopping.problem = problem if stops_on_own_loss else stopping.problem.for_device()
    state, per_epoch = OptimizerState.begin(optimizer, x), batches.per_epoch(problem) if batches else 1
    kind = str(problem.variables.model.kind)  # older checkpoints lack it, so it cannot join the key
    if (arrays := cache.read(key)) is not None and arrays.get("kind", kind) == kind:
        state = _restored(state, arrays)
        if stopping:
            stopping.losses, stopping.best_x = arrays["judged"], arrays["chosen"]

    def save() -> None:
        of_stopping = {"judged": stopping.losses, "chosen": stopping.best_x} if stopping else {}
        leaves = {str(i): plain(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
        cache.write(key, leaves | of_stopping | {"kind": kind})

    saved = time.monotonic()
    try:
        while state.is_running(steps + 1):
            step = len(state.losses)
            if stopping and (step % per_epoch == 0 or step == steps):
                stopping.update(math.ceil(step / per_epoch), state.x)
            if stopping and stopping.should_stop:
                break
            x, state = state.x, state.step(optimizer, batches.at(step, problem) if batches else problem)
            if time.monotonic() - saved > _SAVE_EVERY:
                save()
                saved = time.monotonic()
            losses = {"train": float(state.losses[-1])}
            if stopping and stopping.problem is not problem:
                losses["validation"] = float(stopping.losses[-1])
            progress(step, steps, ", ".join(f"{key.replace('train', 'loss')} {y:.5g}" for key, y in losses.items()))
            on_step(step, losses, x)
    finally:
        save()

    if not np.isfinite(state.losses[0]):
        raise ValueError("the model or its gradient is not finite on these molecules at the starting parameters")
    first = state.losses[:per_epoch].mean()
    if not state.losses[-per_epoch:].mean() <= first + abs(first):  # a penalty can make the loss negative
        warn("the optimizer diverged, and the best parameters before that are kept; lower its learning rate")
    return np.asarray(stopping.best_x if stopping else state.best_x), state.losses
