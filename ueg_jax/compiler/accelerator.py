"""A program on one GPU or its like: `plain`'s operations, arranged for few launches and bounded memory.

- The shared values sit in one array behind a barrier, or XLA would work each out again in every kernel that reads it.
- All scalar sums are one reduction, and the gradient in a matrix is one matrix product.
- A program with sums or arrays has temporaries the size of its grid, and so takes a large grid in blocks.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler import plain
from ueg_jax.compiler.blocks import DEVICE_BLOCK, Blocks
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Rate

_MOST_SUMS_AT_ONCE = 64  # each is an argument of the kernel, and takes registers


def _behind_a_barrier(values: Mapping[int, Array]) -> dict[int, Array]:
    """The same values. The scalars of each dtype come out of one array."""
    result = {i: x for i, x in values.items() if x.shape}
    by_dtype: dict[Any, list[int]] = {}
    for i, x in values.items():
        if not x.shape:
            by_dtype.setdefault(x.dtype, []).append(i)
    for members in by_dtype.values():
        packed = lax.optimization_barrier(jnp.stack([values[i] for i in members]))
        result.update(zip(members, packed, strict=True))
    return result


def _sum_together(grids: Sequence[Array]) -> list[Array]:
    def add_each(lefts: Sequence[Array], rights: Sequence[Array]) -> list[Array]:
        return list(map(operator.add, lefts, rights))

    sums: list[Array] = []
    for start in range(0, len(grids), _MOST_SUMS_AT_ONCE):
        group = list(grids[start : start + _MOST_SUMS_AT_ONCE])
        sums += lax.reduce(group, [jnp.zeros((), x.dtype) for x in group], add_each, (0,))
    return sums


def _sums(program: Program, values: plain.Values, outputs: Sequence[int], is_new: Array | None) -> dict[int, Array]:
    """The sums of these outputs over the points of a flat grid that are new."""
    steps = program.steps

    def counted(i: int) -> Array:
        return values[i] if is_new is None else jnp.where(jnp.broadcast_to(is_new, values[i].shape), values[i], 0)

    def sum_of_term(i: int) -> Array:
        if steps[i].operation == "outer" and steps[i].rate == Rate.POINT:
            left, right = steps[i].operands
            return jnp.matmul(counted(left), values[right].T, precision="highest").ravel()
        return counted(i).sum(axis=-1)

    scalars = [i for i in dict.fromkeys(outputs) if not steps[i].shape]
    sums = dict(zip(scalars, _sum_together([counted(i) for i in scalars]), strict=True))
    for i in outputs:
        if steps[i].shape:
            sums[i] = functools.reduce(operator.add, map(sum_of_term, program.addends(i)))
    return _behind_a_barrier(sums)


def run(
    program: Program,
    parameters: Sequence[Array],
    grids: Sequence[Array],
    summed: Sequence[bool],
    block: int = DEVICE_BLOCK,
) -> list[Array]:
    """The outputs on the grid, or their sums over it where marked."""
    shape, flat = grids[0].shape, [x.ravel() for x in grids]
    shared = _behind_a_barrier({i: jnp.asarray(x) for i, x in plain.run_prelude(program, parameters).items()})
    on_grid = [i for i, is_sum in zip(program.outputs, summed, strict=True) if not is_sum]
    to_sum = [i for i, is_sum in zip(program.outputs, summed, strict=True) if is_sum]

    def on_block(grids: Sequence[Array], is_new: Array | None) -> tuple[list[Array], list[Array]]:
        values = plain.Values(program, shared, grids)
        sums = _sums(program, values, to_sum, is_new)
        return [values[i] for i in on_grid], [sums[i] for i in to_sum]

    has_temporaries = to_sum or any(program.steps[i].shape for i in program.body)
    results, sums = Blocks(flat[0].size, block).run(on_block, flat) if has_temporaries else on_block(flat, None)
    return [sums.pop(0) if is_sum else results.pop(0).reshape(shape) for is_sum in summed]
