"""Large grids in blocks, so that the temporaries of plain JAX operations do not grow with the grid."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

OnGrids = Callable[[Sequence[Array]], list[Array]]
OnBlock = Callable[[Sequence[Array], Array | None], tuple[list[Array], list[Array]]]
"""(flat grids, which of their points are new) ↦ (grids, sums over the new points)."""

CPU_BLOCK = 2**14
"""The number of points whose temporaries stay in the CPU's cache."""
DEVICE_BLOCK = 10**6
"""The number of points that keeps a GPU busy."""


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


class Blocks:
    """Equal blocks of at least `least` points that cover a flat grid with no padding, which would cost a copy.

    The last block moves back to end with the grid, and so may repeat a few points of the one before.
    """

    def __init__(self, size: int, least: int, multiple: int = 1) -> None:
        self.size, self.count = size, max(1, size // least)
        self.length = -(-size // self.count)
        if self.count > 1:
            self.length += -self.length % min(multiple, least)
            self.count = -(-size // self.length)

    def take(self, number: Array, grids: Sequence[Array]) -> tuple[Array, list[Array], Array | None]:
        """A block's start, its part of each grid, and which of its points are new; None if all are, in every block."""
        due = number * self.length
        start = jnp.minimum(due, self.size - self.length)
        parts = [lax.dynamic_slice_in_dim(x, start, self.length, allow_negative_indices=False) for x in grids]
        if self.count * self.length == self.size:
            return start, parts, None
        return start, parts, lax.iota(due.dtype, self.length) >= due - start

    def run(self, f: OnBlock, grids: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The grids that f gives, joined in place, and its sums, added up. It is not for differentiating."""
        if self.count == 1:
            return f(grids, None)
        on_block = jax.jit(f)  # traced once, for its types and for the loop

        def one_more(number: Array, so_far: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
            start, parts, is_new = self.take(number, grids)
            results, sums = on_block(parts, is_new)
            update = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
            joined = [update(whole, part, start) for whole, part in zip(so_far[0], results, strict=True)]
            return joined, list(map(jnp.add, so_far[1], sums))

        result_types, sum_types = jax.eval_shape(lambda: on_block(*self.take(jnp.asarray(0), grids)[1:]))
        results = [jnp.zeros_like(grids[0], y.dtype) for y in result_types]
        sums = [jnp.zeros_like(grids[0], y.dtype, y.shape) for y in sum_types]
        return lax.fori_loop(0, self.count, one_more, (results, sums))
