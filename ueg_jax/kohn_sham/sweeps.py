"""Large arrays in blocks, which a loop takes one at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def sweep(f: Callable[[Any], tuple[Any, Any]], blocks: Any, count: Array | None) -> tuple[Any, Any]:
    """f gives two pytrees for a block. The result is the sum of the first over all blocks, and the stack of the second.

    With `count`, the blocks from there on are padding and take no time, but the loop has no reverse derivative.
    """
    f, size = jax.jit(f), len(jax.tree.leaves(blocks)[0])  # traced once, for its shapes and for the loop
    terms, rows = jax.eval_shape(f, jax.tree.map(lambda x: x[0], blocks))
    zero = jax.tree.map(jnp.zeros_like, terms)

    def add(total: Any, block: Any) -> tuple[Any, Any]:
        term, row = f(block)
        return jax.tree.map(jnp.add, total, term), row

    def add_at(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        block = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False), blocks)
        total, row = add(state[0], block)
        return total, jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0, allow_negative_indices=False), state[1], row
        )

    if count is None:
        return lax.scan(jax.checkpoint(add, prevent_cse=False), zero, blocks)
    return lax.fori_loop(0, count, add_at, (zero, jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), rows)))


def product(left: Array, right: Array) -> Array:
    """left @ right in all the digits of their type: a GPU would round float32 to fewer."""
    return jnp.matmul(left, right, precision="highest")
