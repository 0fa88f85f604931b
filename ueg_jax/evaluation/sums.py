"""A sum over a grid, such as a loss, in memory that does not grow with the grid."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ueg_jax._compat import jaxpr_evaluator
from ueg_jax.compiler.chunking import DEVICE_BLOCK, Blocks

OnBlock = Callable[..., Array]
"""(parts of the grids, *parameters) ↦ a number for each point."""


def _replayed(evaluate: Callable[..., list[Array]], jaxpr: Any, parts: list[Array], *parameters: Array) -> Array:
    return evaluate(jaxpr, parameters, *parts)[0]


def _block_sum(f: OnBlock, blocks: Blocks, grids: list[Array], parameters: list[Array], number: Array) -> Array:
    _, parts, is_new = blocks.take(number, grids)
    return jnp.sum(f(parts, *parameters), where=is_new)


def _sum(f: OnBlock, blocks: Blocks, grids: list[Array], parameters: list[Array]) -> Array:
    """Reverse mode goes through the blocks a second time, and recomputes each."""
    one = functools.partial(_block_sum, f, blocks, grids, parameters)
    return lax.map(jax.checkpoint(one, prevent_cse=False), jnp.arange(blocks.count)).sum()


def _sum_with_gradient(total: Callable[[Array, Array], Array], blocks: Blocks, x: Array) -> tuple[Array, Array]:
    """The sum of total(x, block) over the blocks, and its gradient in x, in one pass."""

    def one_more(so_far: Array, number: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(total)(x, number)
        return so_far + gradient, value

    gradient, values = lax.scan(
        jax.checkpoint(one_more, prevent_cse=False), jnp.zeros_like(x), jnp.arange(blocks.count)
    )
    return values.sum(), gradient


_sum_in_one_pass = jax.custom_jvp(_sum, nondiff_argnums=(0, 1))


@functools.partial(_sum_in_one_pass.defjvp, symbolic_zeros=True)
def _with_tangent(f: OnBlock, blocks: Blocks, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """If only parameters move, each block gives its value and its gradient together, and none is visited again."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {k: x for k, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, SymbolicZero)}

    def arguments(moved: dict[int, Array]) -> Any:
        return jax.tree.unflatten(structure, [moved.get(k, x) for k, x in enumerate(leaves)])

    at = {k: jnp.asarray(leaves[k]) for k in moving}
    dtypes = list({x.dtype for x in at.values()})
    if len(dtypes) == 1 and jnp.issubdtype(dtypes[0], jnp.floating) and min(moving) >= len(primals[0]):
        x, unravel = ravel_pytree(at)  # a GPU adds up one array in one launch

        def block_sum(x: Array, number: Array) -> Array:
            grids, parameters = arguments(unravel(x))
            return _block_sum(f, blocks, grids, parameters, number)

        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # f may have a forward mode only
            value, gradient = _sum_with_gradient(block_sum, blocks, x)
            return value, jnp.sum(gradient * ravel_pytree(moving)[0]).astype(value.dtype)
    return jax.jvp(lambda moved: _sum(f, blocks, *arguments(moved)), (at,), (moving,))


def grid_sum(f: Callable[..., Array], *grids: Any, block: int = DEVICE_BLOCK) -> Array:
    """f(*grids).sum(), for an f that gives one number for each point, taken in blocks of at least `block` points.

    The grids are arrays of one shape, or pytrees of them. The gradient in whatever f closes over is taken block by
    block, so that not even the results of `evaluate` are stored for the whole grid. On arrays that are sharded over
    several devices, call it inside `shard_map`.

    >>> import jax.numpy as jnp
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
    in_shard_map = jax.sharding.get_abstract_mesh().manual_axes  # where a block's gradient would be that of all devices
    if in_shard_map or (evaluate := jaxpr_evaluator()) is None:
        return _sum(at_points, blocks, flat, [])
    traced = jax.make_jaxpr(at_points)([jax.ShapeDtypeStruct((blocks.length,), x.dtype) for x in flat])
    on_block = functools.partial(_replayed, evaluate, traced.jaxpr)
    return _sum_in_one_pass(on_block, blocks, flat, list(traced.consts))  # which are what f closes over
