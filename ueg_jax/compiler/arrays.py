"""JAX's operations on the small arrays of one point, as `collect` and `matvec` steps on flat arrays.

To see where an operation moves each element, it is run on the elements' numbers:

    stack([a, b]).T, with a and b of length 2     [[0, 1], [2, 3]].T = [[0, 2], [1, 3]]     collect a0, b0, a1, b1
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.interpret import Result, Shaped, in_numpy
from ueg_jax.compiler.steps import Matrix, NotPointwise, Rate, Step, flat

Indices = NDArray[np.int32]

LONGEST = 320
"""The most elements of an array at one point. With more, XLA's own matrix products do better."""

# Operations that only move elements, with the number of operands that supply them; the others are indices.
_MOVES: dict[str, int | None] = dict.fromkeys(("concatenate", "stack", "pad"))
_MOVES.update(dict.fromkeys(("broadcast_in_dim", "transpose", "reshape", "rev", "tile", "split", "unstack"), 1))
_MOVES.update(dict.fromkeys(("slice", "dynamic_slice"), 1), dynamic_update_slice=2)

REARRANGEMENTS = {"take", *(name for name in _MOVES if not name.startswith("dynamic"))}
"""The operations that only move elements and take no indices as operands."""
OPERATIONS = {*_MOVES, "reduce_sum", "dot_general"}


def _numbered(shape: Sequence[int], start: int = 0) -> Indices:
    return np.arange(start, start + math.prod(shape), dtype=np.int32).reshape(shape)


def _check_length(size: int) -> None:
    if not 0 < size <= LONGEST:
        raise NotPointwise(f"it has an array of {size} numbers at each point, as an integral does")


def _take(builder: Builder, array: int, indices: Indices) -> int:
    """The elements of an array at these indices, flattened."""
    step = builder.steps[array]
    if not step.shape or np.array_equal(indices.ravel(), np.arange(step.size)):
        return array
    if step.operation == "constant":
        return builder.constant(step.value[indices], step.dtype)
    if step.rate == Rate.UNIFORM:  # may be a whole matrix, too long to list
        chosen, shape = indices.ravel(), flat(indices.size)
        bind = Shaped(lambda operands, _: operands[0][chosen], (step.shape,), shape)
        return builder.add_shaped("take", [array], step.dtype, shape, bind)
    _check_length(indices.size)
    return builder.collect([[(array, index)] for index in indices.ravel().tolist()], step.dtype)


def _row_sums(builder: Builder, array: int, indices: Indices) -> int:
    """The sums of an array's elements along the rows of this table."""
    rows = [[(array, index) for index in row] for row in indices.tolist()]
    return builder.collect(rows, builder.steps[array].dtype)


def broadcast_operands(builder: Builder, equation: Any, operands: Sequence[int]) -> list[int]:
    """The operands of an elementwise equation, with their axes of length 1 broadcast to the result's shape."""
    shape = equation.outvars[0].aval.shape
    if any(builder.steps[i].rate == Rate.POINT for i in operands):
        _check_length(math.prod(shape))
    broadcast_steps = []
    for operand, atom in zip(operands, equation.invars, strict=True):
        if atom.aval.shape != shape:
            operand = _take(builder, operand, np.broadcast_to(_numbered(atom.aval.shape), shape))
        broadcast_steps.append(operand)
    return broadcast_steps


def _bind(equation: Any, position: int) -> Shaped:
    operand_shapes = tuple(atom.aval.shape for atom in equation.invars)
    return Shaped(Result(equation.primitive, position), operand_shapes, flat(equation.outvars[position].aval.size))


def bind_uniform(builder: Builder, equation: Any, operands: Sequence[int], position: int) -> int:
    """The step for one result of an equation that does not vary with the point. JAX runs it, so any will do."""
    bind, dtype = _bind(equation, position), equation.outvars[position].aval.dtype
    return builder.add_shaped(equation.primitive.name, operands, dtype, bind.shape, bind, **equation.params)


def _move(builder: Builder, equation: Any, operands: Sequence[int], position: int) -> int:
    name, result = equation.primitive.name, equation.outvars[position].aval
    _check_length(result.size)
    sources = operands[: _MOVES[name]]
    elements: list[tuple[int, int]] = []
    arguments = []
    for operand, atom in zip(sources, equation.invars, strict=False):
        arguments.append(_numbered(atom.aval.shape, start=len(elements)))
        elements += [(operand, index) for index in range(atom.aval.size)]
    for operand in operands[len(sources) :]:
        if builder.steps[operand].rate != Rate.CONSTANT:
            raise NotPointwise("it indexes an array by a value that varies")
        arguments.append(builder.steps[operand].value)
    bind = _bind(equation, position)
    moved = in_numpy(Step(name, (), Rate.CONSTANT, np.dtype(np.int32), bind.shape, equation.params, bind), arguments)
    return builder.collect([[elements[number]] for number in moved.ravel().tolist()], result.dtype)


def grouped(shape: Sequence[int], *groups: Sequence[int]) -> Indices:
    """An array's indices with one axis for each group of its axes, after one for all the axes in no group."""
    listed = [axis for group in groups for axis in group]
    others = [axis for axis in range(len(shape)) if axis not in listed]
    lengths = [math.prod(shape[axis] for axis in group) for group in (others, *groups)]
    return _numbered(shape).transpose(others + listed).reshape(lengths)


def _matrix_times_vectors(builder: Builder, matrix: int, rows: Indices, vectors: int, columns: Indices) -> list[int]:
    """One product for each row of `columns`. A matrix that is stored either way round is used in place."""
    layout = Matrix(rows.shape[0], rows.shape[1], transposed=np.array_equal(rows.T.ravel(), np.arange(rows.size)))
    matrix = _take(builder, matrix, rows.T if layout.transposed else rows)
    return [builder.matvec(layout, matrix, _take(builder, vectors, indices)) for indices in columns]


def _dot(builder: Builder, equation: Any, operands: Sequence[int]) -> int:
    result = equation.outvars[0].aval
    _check_length(result.size)
    summed_axes, batch_axes = equation.params["dimension_numbers"]
    left, right = (builder.add("convert_element_type", [i], result.dtype) for i in operands)
    lefts, rights = (grouped(equation.invars[k].aval.shape, batch_axes[k], summed_axes[k]) for k in (0, 1))
    (m, batches, length), n = lefts.shape, len(rights)

    if batches == 1 and length > 1:
        if builder.steps[left].rate != Rate.POINT and m > 1:
            columns = _matrix_times_vectors(builder, left, lefts[:, 0], right, rights[:, 0])
            return builder.collect([[(columns[j], i)] for i, j in np.ndindex(m, n)], result.dtype)
        if builder.steps[right].rate != Rate.POINT and n > 1:
            rows = _matrix_times_vectors(builder, right, rights[:, 0], left, lefts[:, 0])
            return builder.collect([[(rows[i], j)] for i, j in np.ndindex(m, n)], result.dtype)

    # Otherwise form every product, along the axes (batch, m, n, length), and sum over the last.
    _check_length(result.size * length)
    lefts, rights = np.broadcast_arrays(lefts.swapaxes(0, 1)[:, :, None], rights.swapaxes(0, 1)[:, None])
    products = builder.add("mul", [_take(builder, left, lefts), _take(builder, right, rights)], result.dtype)
    return _row_sums(builder, products, _numbered((result.size, length)))


def translate(builder: Builder, equation: Any, operands: Sequence[int]) -> list[int]:
    """The steps of an equation that varies with the point and does not act element by element."""
    name = equation.primitive.name
    if name in _MOVES:
        return [_move(builder, equation, operands, position) for position in range(len(equation.outvars))]
    if name == "reduce_sum":
        return [_row_sums(builder, operands[0], grouped(equation.invars[0].aval.shape, equation.params["axes"]))]
    if name == "dot_general":
        return [_dot(builder, equation, operands)]
    raise NotPointwise(f"it uses JAX's operation {name!r}, which is not a fixed list of steps")
