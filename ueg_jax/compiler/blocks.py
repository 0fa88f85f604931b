"""Large grids in blocks, so that the temporaries of plain JAX operations do not grow with the grid."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

OnGrids = Callable[[Sequence[Array]], list[Array]]


def in_blocks(f: OnGrids, grids: Sequence[Array], block: int) -> list[Array]:
    """The pointwise f, on about `block` points at a time. Reverse mode recomputes a block instead of storing it."""
    shape, size = grids[0].shape, grids[0].size
    if not isinstance(size, int) or size < 2 * block:  # a symbolic size comes from jax.export
        return f(grids)
    fewest = -(-size // block)
    count = next((k for k in range(fewest, 2 * fewest) if size % k == 0), fewest)  # padding costs a copy
    length = -(-size // count)
    padded = [jnp.pad(x.ravel(), (0, count * length - size)).reshape(count, length) for x in grids]
    results = lax.map(jax.checkpoint(f, prevent_cse=False), padded)
    return [y.ravel()[:size].reshape(shape) for y in results]
