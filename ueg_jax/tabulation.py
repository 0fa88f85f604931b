"""A model's values on columns of NumPy numbers, for scores, checks and curves."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ueg_jax.compiler import host
from ueg_jax.model import Model, nameless, within
from ueg_jax.numerics.precision import unshared

BLOCK = 64
_MOST_BLOCKS = 64


def _as_table(columns: Sequence[Any]) -> NDArray[np.float64]:
    return np.array(np.broadcast_arrays(*columns), np.float64)


def without_compiling(
    observable: Callable[..., Any], model: Model, *columns: Any, free: Sequence[Sequence[int]] = ()
) -> NDArray[np.float64] | None:
    """The values from `host.table`, if the model is a closed form and the observable a plain function; else None."""
    is_lasting = "<locals>" not in getattr(observable, "__qualname__", "<locals>")  # or it would be traced each time
    if not (is_lasting and all(part._closed_form for part in within(model))):
        return None
    return host.table(observable, nameless(model), _as_table(columns), free)


def tabulate(
    observable: Callable[..., Any], model: Model, *columns: ArrayLike, block: int = BLOCK
) -> NDArray[np.float64]:
    """observable(model, *columns) in float64 on the host, for an observable that treats each point on its own.

    What has to be compiled goes in blocks of one length, so that the scores, checks and curves of a form share code.
    """
    if not isinstance(model, Model):
        return observable(model, *columns)  # which says what was expected
    if (values := without_compiling(observable, model, *columns)) is not None:
        return values
    model, table = unshared(nameless(model)), _as_table(columns)
    count = table.shape[1]
    blocks = max(1, -(-count // block))
    with jax.enable_x64(True):
        if blocks > _MOST_BLOCKS or not count:
            return np.asarray(observable(model, *table))
        padded = np.pad(table, [(0, 0), (0, blocks * block - count)], "edge")
        parts = [np.asarray(observable(model, *part)) for part in np.split(padded, blocks, axis=1)]
    return np.concatenate(parts, axis=-1)[..., :count]
