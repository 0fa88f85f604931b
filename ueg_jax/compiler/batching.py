"""A `Call` under `vmap`, always as parallel work. In the order tried, the batch becomes:

a larger grid       if only grids are batched and nothing is summed
more points         if the grid is short, as for gradients point by point; batched parameters become grids
a longer program    if the batch is small and shares much of its work, as the tangents of a Jacobian do
a batch axis        otherwise: the kernel takes each row of the batch with its own parameters
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Call, Program
from ueg_jax.compiler.steps import Rate

Run = Callable[..., list[Array]]
"""(*operands, call) ↦ results."""

_SHORT_GRID = 16  # fewer points would leave most of a tile empty
_MOST_COPIED_STEPS = 4000  # about a second of compiling
_MOST_COPIED_RESULTS = 100


class _Batch:
    def __init__(self, operands: Sequence[Array], axes: Sequence[int | None], call: Call) -> None:
        self.operands, self.axes, self.call = operands, axes, call
        self.positions = tuple(position for position, axis in enumerate(axes) if axis is not None)
        self.size = operands[self.positions[0]].shape[axes[self.positions[0]] or 0]
        self.inputs = [call.program.inputs[position] for position in self.positions]
        self.parameters = [i for i in self.inputs if i in call.program.parameters]
        first = call.rates.index(Rate.POINT)
        self.grid_shape = [length for axis, length in enumerate(operands[first].shape) if axis != axes[first]]

    def with_axis(self, position: int, to: int = 0) -> Array:
        """An operand with the batch's axis moved to `to`. An operand without that axis is broadcast along it."""
        x, axis = self.operands[position], self.axes[position]
        if axis is not None:
            return jnp.moveaxis(x, axis, to)
        return jnp.broadcast_to(jnp.expand_dims(x, to), (*x.shape[:to], self.size, *x.shape[to:]))


def _as_a_larger_grid(batch: _Batch, run: Run) -> list[Array]:
    operands = list(batch.operands)
    for position, rate in enumerate(batch.call.rates):
        if rate == Rate.POINT:
            operands[position] = batch.with_axis(position, to=batch.call.batch_axes)
    return [jnp.moveaxis(y, batch.call.batch_axes, 0) for y in run(*operands, call=batch.call)]


@functools.lru_cache(maxsize=256)
def _with_rates(program: Program, rates: tuple[Rate, ...]) -> Program:
    return program.with_inputs(program.inputs, rates)


def _as_more_points(batch: _Batch, run: Run) -> list[Array]:
    shape, summed = (batch.size, *batch.grid_shape), batch.call.summed
    operands, rates = list(batch.operands), batch.call.rates
    for position, rate in enumerate(batch.call.rates):
        if rate == Rate.POINT:
            operands[position] = batch.with_axis(position)
        elif position in batch.positions:
            operands[position], rates[position] = lax.broadcast_in_dim(operands[position], shape, [0]), Rate.POINT
    call = Call(_with_rates(batch.call.program, tuple(rates)), summed=(False,) * len(summed))
    results = run(*operands, call=call)
    return [y.sum(range(1, len(shape))) if is_sum else y for y, is_sum in zip(results, summed, strict=True)]


def _dependents(program: Program, inputs: Sequence[int]) -> list[int]:
    """These inputs and the steps that depend on them."""
    found = dict.fromkeys(inputs)
    for i in program.needed:
        if any(j in found for j in program.steps[i].operands):
            found[i] = None
    return list(found)


@functools.lru_cache(maxsize=256)
def _repeated(program: Program, inputs: tuple[int, ...], count: int) -> Program:
    """The program with these inputs, and the outputs, `count` times over. The other inputs come first."""
    builder, steps = Builder(), program.steps
    dependents = _dependents(program, inputs)
    new: dict[int, int] = {}
    outputs = []
    for i in sorted(set(program.needed) - set(dependents)):
        new[i] = builder.copy(steps[i], [new[j] for j in steps[i].operands])
    for _ in range(count):
        for i in dependents:
            new[i] = builder.copy(steps[i], [new[j] for j in steps[i].operands])
        outputs += [builder.broadcast(new[i], steps[i].size) for i in program.outputs]
    return Program(builder.steps, outputs)


def _is_worth_repeating(batch: _Batch) -> bool:
    program = batch.call.program
    if not isinstance(batch.size, int) or not 0 < batch.size * len(program.outputs) <= _MOST_COPIED_RESULTS:
        return False
    copied = len(_dependents(program, batch.inputs))
    is_shared = copied < 0.75 * len(program.needed)
    return is_shared and batch.size * copied <= _MOST_COPIED_STEPS


def _as_a_longer_program(batch: _Batch, run: Run) -> list[Array]:
    call, count = batch.call, len(batch.call.summed)
    operands = [x for x, axis in zip(batch.operands, batch.axes, strict=True) if axis is None]
    batched = [batch.with_axis(position) for position in batch.positions]
    for member in range(batch.size):
        operands += [x[member] for x in batched]
    program = _repeated(call.program, tuple(batch.inputs), batch.size)
    results = run(*operands, call=Call(program, call.summed * batch.size, call.batch_axes))
    return [jnp.stack(results[k::count]) for k in range(count)]


def batch(
    operands: Sequence[Array], axes: Sequence[int | None], call: Call, run: Run, run_plain: Run
) -> tuple[list[Array], list[int]]:
    """The results of a call on operands that are batched along these axes, and the results' axes."""
    members, program = _Batch(operands, axes, call), call.program
    points = math.prod(members.grid_shape)
    if not members.parameters and not any(call.summed):
        results = _as_a_larger_grid(members, run)
    elif call.batch_axes == 0 and isinstance(points, int) and points < _SHORT_GRID:
        if any(program.steps[i].shape for i in (*members.parameters, *program.outputs)):  # a grid has only scalars
            results = jax.vmap(functools.partial(run_plain, call=call), tuple(axes))(*operands)
        else:
            results = _as_more_points(members, run)
    elif _is_worth_repeating(members):
        results = _as_a_longer_program(members, run)
    else:
        rows = [members.with_axis(position) for position in range(len(operands))]
        results = run(*rows, call=call._replace(batch_axes=call.batch_axes + 1))
    return results, [0] * len(results)
