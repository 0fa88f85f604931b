"""The compiler's entry point for a short table in float64, where XLA would compile for longer than NumPy computes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ueg_jax._compat import is_tracer
from ueg_jax._devices import accelerator_is_chosen
from ueg_jax.compiler import cache, support
from ueg_jax.compiler.identity import identity
from ueg_jax.compiler.tape import Tape
from ueg_jax.numerics.precision import is_floating

MOST_ENTRIES = 8192
"""The limit on points times directions. A longer table repays compiling."""
_BLOCK = 2048  # entries at a time, since a tape keeps all its values


@functools.lru_cache(maxsize=256)
def _tape(f: Callable[..., Any], structure: Any, types: tuple[Any, ...], count: int, active: Any) -> Tape | None:
    key = identity(f, structure.unflatten(types), count, active)
    if key and (content := cache.load(key)):
        return Tape.from_bytes(content)
    try:
        from ueg_jax.compiler.recording import record

        with jax.enable_x64(True):
            tape = record(f, structure, types, count, active)
    except Exception:  # the plain path does what a tape cannot, and raises the errors that are the caller's
        return None
    if key:
        cache.store(key, tape.to_bytes())
    return tape


def table(
    f: Callable[..., Any], parameters: Any, columns: np.ndarray, free: Sequence[Sequence[int]] = ()
) -> np.ndarray | None:
    """The pointwise f(parameters, *columns), or None if that is left to the caller.

    With `free`, which has some flat positions for each leaf, f's one result is the first row of the table, and its
    derivatives in those entries are the others.
    """
    leaves, structure = jax.tree.flatten(parameters)
    directions, count = sum(map(len, free)), columns.shape[1]
    if accelerator_is_chosen():
        return None
    if not (support.is_wanted() and 0 < count * max(1, directions) <= MOST_ENTRIES):
        return None
    if any(is_tracer(x) or not is_floating(x) for x in leaves):
        return None
    arrays = [np.asarray(x, np.float64) for x in leaves]
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    active = tuple(k for k, positions in enumerate(free) if positions)
    tape = _tape(f, structure, types, len(columns), active)
    if tape is None:
        return None

    numbers = [number for x in arrays for number in x.ravel()]
    units = iter(np.eye(directions)[:, :, None])
    tangents = [next(units) if at in free[k] else np.float64(0) for k in active for at in range(arrays[k].size)]
    blocks = []
    for block in np.array_split(columns, -(-count * max(1, directions) // _BLOCK), axis=1):
        value, *derivatives = tape([*numbers, *block, *tangents])
        blocks.append(np.concatenate([value[:1], *derivatives]) if derivatives else value)
    return np.concatenate(blocks, axis=-1)
