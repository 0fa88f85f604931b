"""A sum over a grid, such as a loss, in memory that does not grow with the grid."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler.blocks import DEVICE_BLOCK, Blocks


def grid_sum(f: Callable[..., Array], *grids: Any, block: int = DEVICE_BLOCK) -> Array:
    """f(*grids).sum(), for an f that gives one number for each point, taken in blocks of at least `block` points.

    The grids are arrays of one shape, or pytrees of them. The gradient in whatever f closes over recomputes each block,
    so that not even the results of `evaluate` are stored for the whole grid. On arrays that are sharded over several
    devices, call it inside `shard_map`.

    >>> import ueg_jax as ueg
    >>> n = jnp.full(1000, 0.1)
    >>> def energy(model):
    ...     return grid_sum(lambda n: n * ueg.evaluate(model, n, order=0).zk, n, block=300)
    >>> print(f"{energy(ueg.functional('slater')):.4f}")
    -34.2809
    """
    leaves, structure = jax.tree.flatten(grids)
    shapes = list(dict.fromkeys(map(jnp.shape, leaves)))
    if len(shapes) != 1:
        raise ValueError(f"grid_sum needs arrays of one shape, but got {', '.join(map(str, shapes)) or 'none'}")
    if not isinstance(block, int) or block < 1:
        raise ValueError(f"block must be a whole number of points, at least 1, not {block!r}")
    flat = [jnp.ravel(x) for x in leaves]

    def at_points(parts: list[Array]) -> Array:
        values = f(*jax.tree.unflatten(structure, parts))
        if jnp.shape(values) != parts[0].shape:
            raise ValueError(f"f must give one number for each of {parts[0].size} points, not {jnp.shape(values)}")
        return values

    blocks = Blocks(flat[0].size, block)
    if blocks.count == 1:
        return jnp.sum(at_points(flat))

    def block_sum(number: Array) -> Array:
        _, parts, is_new = blocks.take(number, flat)
        return jnp.sum(at_points(parts), where=is_new)

    return lax.map(jax.checkpoint(block_sum, prevent_cse=False), jnp.arange(blocks.count)).sum()
