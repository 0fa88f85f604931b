"""From a Python function to a `Program`, by way of its jaxpr at one point.

Working on the trace lets a form use plain `jax.numpy`, and gives a user's form the same speed as ours.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax._compat import is_tracer
from ueg_jax.compiler import arrays, unstable
from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.interpret import Result, Shaped
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import COMPARISONS, NotPointwise, Rate, flat, is_numeric

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "floor", "ceil"),
    *("square", "one_minus_square", "integer_pow", "pow", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("and", "or", "xor", "not", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("select_n", "is_finite", "convert_element_type", "stop_gradient", *COMPARISONS),
}
_SAME_ELEMENTS = ("squeeze", "copy")
_SYNONYMS = {"add_any": "add"}


def trace(f: Callable[..., list[Any]], parameters: Any, points: Any) -> Program:
    """The program of f(parameters, points) ↦ list of scalars. Raises `NotPointwise` if there is none."""
    builder = Builder()
    inputs = [builder.input(Rate.UNIFORM, x.dtype, flat(x.size)) for x in jax.tree.leaves(parameters)]
    inputs += [builder.input(Rate.POINT, x.dtype) for x in jax.tree.leaves(points)]
    outputs = inline(builder, jax.make_jaxpr(f)(parameters, points), inputs)
    return Program(builder.steps, outputs)


def _types(*operands: Any, program: Program) -> list[Any]:
    return [unstable.type_like(operands[-1], program.steps[i].dtype) for i in program.outputs]


splice = unstable.define_placeholder("ueg_program", _types)
"""(*inputs, program) ↦ its outputs, in a function that is being traced into a larger program."""


def on_host(leaf: Any, dtype: Any) -> Any:
    """A parameter as a NumPy array, of this type if it is a floating one."""
    array = np.asarray(leaf)
    is_float = jnp.issubdtype(array.dtype, np.floating)
    return array.astype(dtype if is_float else jax.dtypes.canonicalize_dtype(array.dtype))


def trace_with_constants(f: Callable[..., list[Any]], parameters: Any, count: int) -> Program:
    """The program of f on `count` float64 points, with these values of the parameters folded in."""
    parameters = jax.tree.map(lambda leaf: on_host(leaf, np.float64), parameters)
    builder = Builder()
    inputs = [builder.constant(x, x.dtype) for x in jax.tree.leaves(parameters)]
    inputs += [builder.input(Rate.POINT, np.float64) for _ in range(count)]
    closed = jax.make_jaxpr(f)(parameters, (jax.ShapeDtypeStruct((), np.float64),) * count)
    return Program(builder.steps, inline(builder, closed, inputs))


def inline(builder: Builder, closed: Any, arguments: Sequence[int]) -> list[int]:
    """Add the steps of a closed jaxpr, and return those of its results."""
    key = (closed, *arguments)
    if key not in builder.inlined:
        builder.inlined[key] = _translate_jaxpr(builder, closed.jaxpr, closed.consts, arguments)
    return builder.inlined[key]


def _translate_jaxpr(builder: Builder, jaxpr: Any, constants: Sequence[Any], arguments: Sequence[int]) -> list[int]:
    def constant(value: Any, atom: Any) -> int:
        if is_tracer(value) or not is_numeric(atom.aval.dtype):
            raise NotPointwise("it closes over a traced value or a random key")
        return builder.constant(value, atom.aval.dtype)

    def read(atom: Any) -> int:
        return constant(atom.val, atom) if unstable.is_literal(atom) else step_of[atom]

    step_of = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        step_of[variable] = constant(value, variable)
    for equation in jaxpr.eqns:
        results = _translate(builder, equation, [read(atom) for atom in equation.invars])
        step_of.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _translate(builder: Builder, equation: Any, operands: list[int]) -> list[int]:
    """The steps of one equation's results."""
    name = _SYNONYMS.get(equation.primitive.name, equation.primitive.name)
    if name == "jit":
        return inline(builder, equation.params["jaxpr"], operands)
    if name == "platform_index":  # a program takes the CPU's branch, and its back ends then choose for themselves
        platforms = equation.params["platforms"]
        chosen = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
        return [builder.constant(chosen, equation.outvars[0].aval.dtype)]
    if name == "cond" and (index := builder.steps[operands[0]].number) is not None:
        return inline(builder, equation.params["branches"][int(index)], operands[1:])
    if name == "ueg_program":
        return equation.params["program"].inline(builder, operands)
    if name == "custom_jvp_call":
        return _with_custom_derivatives(builder, equation, operands)
    if equation.effects or not all(is_numeric(variable.aval.dtype) for variable in equation.outvars):
        raise NotPointwise(f"{name} has a side effect or draws random numbers")
    if name in _ELEMENTWISE or _takes_scalars_to_a_scalar(equation):
        (result,) = equation.outvars
        if result.aval.shape:
            operands = arrays.broadcast_operands(builder, equation, operands)
        return [builder.add(name, operands, result.aval.dtype, Result(equation.primitive), **equation.params)]
    if _only_reshapes(builder, equation, operands):
        return operands[:1]
    if any(builder.steps[i].rate == Rate.POINT for i in operands):
        return arrays.translate(builder, equation, operands)
    return [arrays.bind_uniform(builder, equation, operands, position) for position in range(len(equation.outvars))]


def _only_reshapes(builder: Builder, equation: Any, operands: list[int]) -> bool:
    """Whether the flat array of the result is that of the operand, or the scalar that stands for it."""
    match equation.primitive.name:
        case "reshape":
            return equation.params["dimensions"] is None
        case "broadcast_in_dim":
            return builder.steps[operands[0]].size in (1, equation.outvars[0].aval.size)
    return equation.primitive.name in _SAME_ELEMENTS


def _takes_scalars_to_a_scalar(equation: Any) -> bool:
    """Whether an equation maps scalars to a scalar, in a way that would equally map arrays to an array."""
    primitive = equation.primitive
    if primitive.multiple_results or primitive.name in _SAME_ELEMENTS or primitive.name in arrays.OPERATIONS:
        return False
    return bool(equation.invars) and not any(atom.aval.shape for atom in (*equation.invars, *equation.outvars))


def _with_custom_derivatives(builder: Builder, equation: Any, operands: list[int]) -> list[int]:
    """The values of a `custom_jvp` function, each marked with the function for `calculus` to find."""
    values = inline(builder, equation.params["call_jaxpr"], operands)
    if builder.final:
        return values
    marked = []
    operand_shapes = tuple(atom.aval.shape for atom in equation.invars)
    for position, (value, result) in enumerate(zip(values, equation.outvars, strict=True)):

        def call(operands: Sequence[Any], _: Mapping[str, Any], position: int = position) -> Any:
            return Result(equation.primitive, position)(operands[1:], equation.params)

        shape = flat(result.aval.size)
        bind = Shaped(call, (shape, *operand_shapes), shape)
        value = builder.broadcast(value, result.aval.size)
        marked.append(builder.add_shaped("custom", [value, *operands], result.aval.dtype, shape, bind))
    return marked
