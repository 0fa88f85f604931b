"""A `Program` as one operation of JAX. Its derivatives of any order are programs too, and so run as fast.

The operands are the program's parameters and, for its points, grids of one shape. A result is a grid, or else `summed`
over the grid, as the gradient with respect to a parameter is. Under `vmap` every operand and result gains
`batch_axes` leading axes, along which the computations are independent.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler import calculus, plain, unstable
from ueg_jax.compiler.cpu.kernel import MOST_POINTS, compile_kernel
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Rate

_SHORT_GRID = 16
"""In a batch, grids with fewer points than this would leave most of a vector register empty."""


class _Call(NamedTuple):
    program: Program
    summed: tuple[bool, ...]
    batch_axes: int = 0

    @property
    def rates(self) -> list[Rate]:
        return [self.program.steps[i].rate for i in self.program.inputs]

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The parameters and the grids among the operands."""
        parameters = [x for x, rate in zip(operands, self.rates, strict=True) if rate == Rate.UNIFORM]
        grids = [x for x, rate in zip(operands, self.rates, strict=True) if rate == Rate.POINT]
        return parameters, grids


def run(program: Program, parameters: Sequence[Array], grids: Sequence[Array]) -> list[Array]:
    """The outputs of a program whose parameters come before its points."""
    operands = [*parameters, *grids]
    if unstable.inside_shard_map():  # there a sum makes its terms vary over one set of devices
        zero = sum(lax.full_like(x, 0, grids[0].dtype, shape=()) for x in operands)
        operands = [x + jnp.asarray(zero, x.dtype) for x in operands]
    return _bind(*operands, call=_Call(program, summed=(False,) * len(program.outputs)))


def _plain(*operands: Array, call: _Call) -> list[Array]:
    f: Callable[..., Any] = functools.partial(plain.run, call.program, summed=call.summed)
    for _ in range(call.batch_axes):
        f = jax.vmap(f)
    return f(*call.split(operands))


def _on_one_cpu(*operands: Array, call: _Call) -> list[Array]:
    parameters, grids = call.split(operands)
    kernel = compile_kernel(call.program, call.summed) if 0 < grids[0].size <= MOST_POINTS else None
    if kernel is None:
        return _plain(*operands, call=call)
    pack: Callable[..., Any] = functools.partial(kernel.pack, concrete=False)
    for _ in range(call.batch_axes if parameters else 0):
        pack = jax.vmap(pack)
    return kernel(pack(parameters), grids, call.batch_axes)


def _types(*operands: Any, call: _Call) -> list[Any]:
    grid = call.split(operands)[1][0]
    types = []
    for i, is_sum in zip(call.program.outputs, call.summed, strict=True):
        step = call.program.steps[i]
        shape = grid.shape[: call.batch_axes] + step.shape if is_sum else None
        types.append(unstable.type_like(grid, step.dtype, shape))
    return types


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> tuple[Any, Any]:
    moving = tuple(position for position, tangent in enumerate(tangents) if not unstable.is_zero(tangent))
    linear_call = call._replace(program=calculus.tangent(call.program, moving))
    moving_tangents = [tangents[position] for position in moving]
    return _bind(*primals, call=call), _bind(*primals, *moving_tangents, call=linear_call)


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    linear = tuple(position for position, x in enumerate(operands) if unstable.is_linear(x))
    known = [x for x in operands if not unstable.is_linear(x)]
    seeds: list[Rate | None] = []
    for cotangent, is_sum in zip(cotangents, call.summed, strict=True):
        if unstable.is_zero(cotangent):
            seeds.append(None)
        else:
            seeds.append(Rate.UNIFORM if is_sum else Rate.POINT)
            known.append(cotangent)
    program = calculus.transpose(call.program, linear, tuple(seeds))
    rates = call.rates
    summed = tuple(rates[position] == Rate.UNIFORM for position in linear)
    results = _bind(*known, call=_Call(program, summed, call.batch_axes))
    cotangent_at = dict(zip(linear, results, strict=True))
    return [cotangent_at.get(position) for position in range(len(operands))]


def _with_axis(x: Array, axis: int | None, to: int, size: int) -> Array:
    """An operand with its axis under `vmap` moved to this place, or a new one put there."""
    if axis is not None:
        return jnp.moveaxis(x, axis, to)
    return jnp.broadcast_to(jnp.expand_dims(x, to), (*x.shape[:to], size, *x.shape[to:]))


@functools.lru_cache(maxsize=256)
def _with_rates(program: Program, rates: tuple[Rate, ...]) -> Program:
    return program.with_inputs(program.inputs, rates)


def _batched_grid_shape(operands: Sequence[Array], axes: Sequence[int | None], size: int, call: _Call) -> Any:
    first = call.rates.index(Rate.POINT)
    return (size, *(length for axis, length in enumerate(operands[first].shape) if axis != axes[first]))


def _batch_as_points(operands: Sequence[Array], axes: Sequence[int | None], size: int, call: _Call) -> list[Array]:
    """The batch as a first axis of the grid. A parameter that varies along it becomes one more input at each point."""
    grid_shape = _batched_grid_shape(operands, axes, size, call)
    new_operands, rates = [], []
    for x, axis, rate in zip(operands, axes, call.rates, strict=True):
        if rate == Rate.POINT:
            x = _with_axis(x, axis, 0, size)
        elif axis is not None:
            x, rate = lax.broadcast_in_dim(x, grid_shape, [0]), Rate.POINT
        new_operands.append(x)
        rates.append(rate)
    program = call.program if rates == call.rates else _with_rates(call.program, tuple(rates))
    results = _bind(*new_operands, call=_Call(program, summed=(False,) * len(call.summed)))
    grid_axes = range(1, len(grid_shape))
    return [y.sum(grid_axes) if is_sum else y for y, is_sum in zip(results, call.summed, strict=True)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple[list[Array], list[int]]:
    program = call.program
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    batched_parameters, _ = call.split(list(zip(program.inputs, axes, strict=True)))
    batched_parameters = [i for i, axis in batched_parameters if axis is not None]
    if not batched_parameters and not any(call.summed):  # a batch of grids is a larger grid
        first = call.batch_axes
        operands = [
            _with_axis(x, axis, first, size) if rate == Rate.POINT else x
            for x, axis, rate in zip(operands, axes, call.rates, strict=True)
        ]
        return _bind(*operands, call=call), [first] * len(call.summed)

    points = math.prod(_batched_grid_shape(operands, axes, size, call)[1:])
    if call.batch_axes == 0 and isinstance(points, int) and points < _SHORT_GRID:
        if any(program.steps[i].shape for i in (*batched_parameters, *program.outputs)):  # no grid holds arrays
            results = jax.vmap(functools.partial(_plain, call=call), tuple(axes))(*operands)
        else:
            results = _batch_as_points(operands, axes, size, call)
    else:
        batches = [_with_axis(x, axis, 0, size) for x, axis in zip(operands, axes, strict=True)]
        results = _bind(*batches, call=call._replace(batch_axes=call.batch_axes + 1))
    return results, [0] * len(results)


_bind = unstable.define_primitive(
    "ueg_pointwise", types=_types, plain=_plain, on_one_cpu=_on_one_cpu, jvp=_jvp, transpose=_transpose, batch=_batch
)
