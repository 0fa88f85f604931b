"""A program on one GPU or its like: `plain`'s operations, arranged for few launches and bounded memory.

- The shared values sit in one array behind a barrier, or XLA would work each out again in every kernel that reads it.
- All scalar sums are one reduction, and the gradient in a matrix is one matrix product.
- A program with sums or arrays has temporaries the size of its grid, and so takes a large grid in blocks.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler import plain
from ueg_jax.compiler.blocks import DEVICE_BLOCK, Blocks
from ueg_jax.compiler.packing import Packing
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Rate

_MOST_SUMS_AT_ONCE = 64  # each is an argument of the kernel, and takes registers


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
    return sums


def run(
    program: Program,
    parameters: Sequence[Array],
    grids: Sequence[Array],
    summed: Sequence[bool],
    block: int = DEVICE_BLOCK,
) -> list[Array]:
    """The outputs on the grid, or their sums over it where marked."""
    steps, shape, flat = program.steps, grids[0].shape, [x.ravel() for x in grids]
    on_grid = [i for i, is_sum in zip(program.outputs, summed, strict=True) if not is_sum]
    to_sum = [i for i, is_sum in zip(program.outputs, summed, strict=True) if is_sum]
    shared = plain.run_prelude(program, parameters)
    scalars = [i for i in shared if not steps[i].shape]
    scalar_packing, sum_packing = Packing([steps[i] for i in scalars]), Packing([steps[i] for i in to_sum])
    packed_scalars = lax.optimization_barrier(scalar_packing.pack(jnp, [shared[i] for i in scalars]))

    def on_block(grids: Sequence[Array], is_new: Array | None) -> tuple[list[Array], list[Array]]:
        unpacked = dict(zip(scalars, scalar_packing.unpack(packed_scalars), strict=True))
        values = plain.Values(program, shared | unpacked, grids)
        sums = _sums(program, values, to_sum, is_new)
        return [values[i] for i in on_grid], sum_packing.pack(jnp, [sums[i] for i in to_sum])

    has_temporaries = to_sum or any(steps[i].shape for i in program.body)
    results, packed_sums = Blocks(flat[0].size, block).run(on_block, flat) if has_temporaries else on_block(flat, None)
    sums = sum_packing.unpack(lax.optimization_barrier(packed_sums))
    return [sums.pop(0) if is_sum else results.pop(0).reshape(shape) for is_sum in summed]
