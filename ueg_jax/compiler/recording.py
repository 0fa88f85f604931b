"""From a function to a `Tape`, by way of its program, whose arrays are taken apart into single numbers."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ueg_jax.compiler import arrays, calculus
from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.interpret import Shaped, in_numpy
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import MARKS, Rate, Step, Unsupported
from ueg_jax.compiler.tape import OPERATIONS, Tape
from ueg_jax.compiler.tracing import trace

_MOST_CALLS = 20_000  # a longer tape soon costs more than XLA takes to compile
_FLOAT = np.dtype(np.float64)


def _elements(builder: Builder, step: Step, operands: list[list[int]]) -> list[int]:
    """The scalar step for each element of `step`, given those for the elements of its operands."""

    def total(terms: Sequence[int]) -> int:
        return functools.reduce(lambda a, b: builder.add("add", [a, b], step.dtype), terms)

    def product(a: int, b: int) -> int:
        return builder.add("mul", [a, b], step.dtype)

    broadcast = [x * (step.size // len(x)) for x in operands]  # a scalar may stand for an array
    if step.operation == "input":
        return [builder.input(Rate.POINT, step.dtype) for _ in range(step.size)]
    if step.operation == "constant":
        return [builder.constant(x, step.dtype) for x in step.value.ravel()]
    if step.operation in MARKS:
        return broadcast[0]
    if step.operation == "collect":
        return [total([operands[k][index] for k, index in row]) for row in step.params["rows"]]
    if step.operation == "matvec":
        (matrix, vector), layout = operands, step.params["matrix"]
        down, across = layout.strides
        rows = [[product(matrix[i * down + j * across], x) for j, x in enumerate(vector)] for i in range(layout.rows)]
        return list(map(total, rows))
    if isinstance(step.bind, Shaped):
        operands = [
            x * (math.prod(shape) // len(x)) for x, shape in zip(operands, step.bind.operand_shapes, strict=True)
        ]
    if step.operation == "dot_general" and isinstance(step.bind, Shaped):  # of parameters alone
        (left, right), (summed, batch) = operands, step.params["dimension_numbers"]
        lefts, rights = (
            arrays.grouped(step.bind.operand_shapes[k], batch[k], summed[k]).swapaxes(0, 1) for k in (0, 1)
        )
        pairs = [pair for sides in zip(lefts, rights, strict=True) for pair in itertools.product(*sides)]
        return [total([product(left[i], right[j]) for i, j in zip(*pair, strict=True)]) for pair in pairs]
    if isinstance(step.bind, Shaped):
        if step.operation not in arrays.REARRANGEMENTS:
            raise Unsupported(step.operation)
        numbers = list(map(np.array, operands))
        return in_numpy(step._replace(dtype=np.dtype(int)), numbers).ravel().tolist()
    return [builder.add(step.operation, x, step.dtype, step.bind, **step.params) for x in zip(*broadcast, strict=True)]


def _in_numpys_terms(builder: Builder, step: Step, operands: list[list[int]]) -> tuple[Step, list[list[int]]]:
    """Roots and whole powers as the calls that NumPy has for them."""
    if step.operation == "integer_pow":
        exponent = step.params["y"]
    elif step.operation == "root":
        exponent = 1 / step.params["n"]
    else:
        return step, operands
    return step._replace(operation="pow", bind=None, params={}), [*operands, [builder.constant(exponent, step.dtype)]]


def _tape(program: Program) -> Tape:
    builder = Builder(final=True)
    elements: dict[int, list[int]] = {}
    for i in program.needed:
        step = program.steps[i]
        elements[i] = _elements(builder, *_in_numpys_terms(builder, step, [elements[j] for j in step.operands]))
        if len(builder.steps) > _MOST_CALLS:
            raise Unsupported("so many steps")
    flat = Program(builder.steps, [j for i in program.outputs for j in elements[i]])
    steps = flat.steps
    constants = [i for i in flat.needed if steps[i].operation == "constant"]
    register = {i: k for k, i in enumerate(flat.inputs + constants + flat.body)}
    for i in flat.body:
        is_boolean = steps[i].dtype == bool and steps[i].operation != "convert_element_type"
        if steps[i].operation not in OPERATIONS or not (steps[i].dtype == _FLOAT or is_boolean):
            raise Unsupported(steps[i].operation)
    if any(steps[i].dtype not in (_FLOAT, bool) for i in flat.inputs + constants):
        raise Unsupported("a dtype")
    calls = [(steps[i].operation, [register[j] for j in steps[i].operands]) for i in flat.body]
    outputs = [[register[j] for j in elements[i]] for i in program.outputs]
    return Tape([steps[i].value.item() for i in constants], calls, [x if len(x) > 1 else x[0] for x in outputs])


@functools.lru_cache(maxsize=64)
def _traced(f: Callable[..., Any], structure: Any, types: tuple[Any, ...], count: int) -> Program:
    point = [jax.ShapeDtypeStruct((), _FLOAT)] * count
    return trace(lambda parameters, point: [f(parameters, *point)], structure.unflatten(types), point)


def record(f: Callable[..., Any], structure: Any, types: tuple[Any, ...], count: int, active: tuple[int, ...]) -> Tape:
    """The tape of f(parameters, *point), and of its tangent if some parameters are `active`.

    Its inputs are the numbers of the parameters, the `count` of the point, and the numbers of those tangents.
    """
    program = _traced(f, structure, types, count)
    if active:
        builder, linear = Builder(), calculus.tangent(program, active)
        inputs = [builder.copy(linear.steps[i], []) for i in linear.inputs]
        values = program.inline(builder, inputs[: len(program.inputs)])
        program = Program(builder.steps, values + linear.inline(builder, inputs))
    return _tape(program)
