"""Runs one step, in JAX or in NumPy."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ueg_jax._compat import eagerly
from ueg_jax.compiler import unstable
from ueg_jax.compiler.steps import COMPARISONS, Element, Matrix, Step
from ueg_jax.numerics import reciprocal


@dataclass(frozen=True)
class Result:
    """One of the results of a JAX primitive, as the `bind` of a step."""

    primitive: Any
    position: int = 0

    def __call__(self, operands: Sequence[Any], params: Mapping[str, Any]) -> Any:
        return unstable.bind(self.primitive, operands, dict(params))[self.position]


BY_NAME: dict[str, Callable[..., Any]] = {
    name: getattr(lax, name) for name in ("add", "sub", "mul", "div", "neg", "pow", "max", "min", *COMPARISONS)
}
"""Operations that their name alone defines. Unlike bare primitives, these reconcile operands inside `shard_map`."""
BY_NAME.update({"or": lax.bitwise_or, "and": lax.bitwise_and, "not": lax.bitwise_not})
BY_NAME.update(select_n=lax.select_n, reciprocal=reciprocal)

ROOTS: dict[str | int, Callable[[Any], Any]] = {
    2: jnp.sqrt,
    -2: lax.rsqrt,
    3: lambda x: jnp.where(x < 0, jnp.nan, jnp.cbrt(x)),
    -3: lambda x: lax.rsqrt(jnp.cbrt(x)) ** 2,
}
"""x^(1/n), by n."""


def collect(rows: Sequence[Sequence[Element]], operands: Sequence[Any], is_array: Sequence[bool]) -> Any:
    """Run a `collect` step. The elements of an array lie along its first axis."""

    def total(row: Sequence[Element]) -> Any:
        source = row[0][0]
        if is_array[source] and list(row) == [(source, index) for index in range(len(operands[source]))]:
            return operands[source].sum(axis=0)
        terms = [operands[k][index] if is_array[k] else operands[k] for k, index in row]
        return functools.reduce(operator.add, terms)

    elements = jnp.broadcast_arrays(*map(total, rows))
    return jnp.stack(elements) if len(rows) > 1 else elements[0]


def matvec(layout: Matrix, matrix: Any, vector: Any) -> Any:
    """Run a `matvec` step. The elements of the vector lie along its first axis."""
    if layout.transposed:
        return jnp.tensordot(matrix.reshape(layout.columns, layout.rows), vector, (0, 0), precision="highest")
    return jnp.tensordot(matrix.reshape(layout.rows, layout.columns), vector, (1, 0), precision="highest")


def outer(left: Any, right: Any) -> Any:
    """Run an `outer` step. The elements of the vectors lie along their first axis."""
    products = left[:, None] * right[None]
    return products.reshape(-1, *products.shape[2:])


def elementwise(step: Step, operands: Sequence[Any]) -> Any:
    """Run a step that acts element by element, on operands of one shape."""
    if step.operation in BY_NAME:
        return BY_NAME[step.operation](*operands)
    if step.operation == "convert_element_type":
        return lax.convert_element_type(operands[0], step.dtype)
    if step.operation == "integer_pow":
        return lax.integer_pow(operands[0], step.params["y"])
    if step.operation == "root":
        return ROOTS[step.params["n"]](operands[0])
    assert step.bind is not None
    return step.bind(operands, step.params)


@dataclass(frozen=True)
class Shaped:
    """The `bind` of a step that needs its operands in certain shapes, and that gives its result in the step's."""

    result: Callable[[Sequence[Any], Mapping[str, Any]], Any]
    operand_shapes: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]

    def __call__(self, operands: Sequence[Any], params: Mapping[str, Any]) -> Any:
        shaped = [_in_shape(jnp, x, shape) for x, shape in zip(operands, self.operand_shapes, strict=True)]
        return jnp.reshape(self.result(shaped, params), self.shape)


def _in_shape(library: Any, x: Any, shape: tuple[int, ...]) -> Any:
    return library.reshape(x, shape) if np.ndim(x) else library.broadcast_to(x, shape)


def in_jax(step: Step, operands: Sequence[Any]) -> Any:
    """Run one step at one point, in JAX."""
    if step.operation == "collect":
        return collect(step.params["rows"], operands, [np.ndim(x) > 0 for x in operands])
    if step.operation == "matvec":
        return matvec(step.params["matrix"], *operands)
    if step.operation == "outer":
        return outer(*operands)
    if isinstance(step.bind, Shaped):
        return step.bind(operands, step.params)
    return elementwise(step, [jnp.broadcast_to(x, step.shape) for x in operands] if step.shape else operands)


def _broadcast_in_dim(x: Any, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: Any, *, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "pow": np.power,
    "reciprocal": np.reciprocal,
    "or": np.bitwise_or,
    "and": np.bitwise_and,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda x: x,
    "stop_gradient": lambda x: x,
}
_NUMPY.update({name: getattr(operator, name) for name in COMPARISONS})

_NUMPY_WITH_PARAMS: dict[str, Callable[..., Any]] = {
    "integer_pow": lambda x, y: x**y,
    "root": lambda x, n: x ** (1 / n),
    "broadcast_in_dim": _broadcast_in_dim,
    "slice": _slice,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}


def in_numpy(step: Step, operands: Sequence[Any]) -> Any:
    """Run one step on concrete numbers. NumPy takes the common steps, because JAX would compile each."""
    if step.operation == "custom":
        return operands[0]
    if isinstance(step.bind, Shaped):
        operands = [_in_shape(np, x, shape) for x, shape in zip(operands, step.bind.operand_shapes, strict=True)]
    with np.errstate(all="ignore"):
        if step.operation in _NUMPY:
            result = _NUMPY[step.operation](*operands)
        elif step.operation == "div" and step.real:
            result = np.divide(*operands)
        elif step.operation == "unstack" and isinstance(step.bind, Shaped) and isinstance(step.bind.result, Result):
            result = np.take(operands[0], step.bind.result.position, step.params["axis"])
        elif step.operation in _NUMPY_WITH_PARAMS:
            result = _NUMPY_WITH_PARAMS[step.operation](*operands, **step.params)
        else:
            with eagerly():
                result = in_jax(step, operands)
        return _in_shape(np, np.asarray(result).astype(step.dtype), step.shape)
