"""Writes out the elementary functions in arithmetic and bit tricks, which vectorize where a call to libm cannot.

y = log1p(reciprocal(x))      becomes      the 30 or so steps of `numerics.fast.log1p_reciprocal`
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Rate, Step
from ueg_jax.compiler.tracing import inline
from ueg_jax.numerics import exponential, fast


def _maximum(x: Array, y: Array) -> Array:
    return jnp.where((x < y) | (y != y), y, x)


def _minimum(x: Array, y: Array) -> Array:
    return jnp.where((x > y) | (y != y), y, x)


def _whole_power(exponent: int, x: Array) -> Array:
    if exponent < 2:
        return x if exponent else jnp.ones_like(x)
    half = _whole_power(exponent // 2, x)
    return half * half * x if exponent % 2 else half * half


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "sign": lambda x: jnp.where(x > 0, 1.0, jnp.where(x < 0, -1.0, x)),
    "is_finite": lambda x: jnp.abs(x) < jnp.inf,
    "exp": exponential.exp,
    "expm1": exponential.expm1,
    "tanh": exponential.tanh,
    "logistic": lambda x: 1 / (1 + exponential.exp(-x)),
    "log": fast.log,
    "log1p": fast.log1p,
    "log1p_reciprocal": fast.log1p_reciprocal,
    "atan": fast.arctan,
    "asin": fast.arcsin,
    "cbrt": fast.cbrt,
}
_ROOTS: dict[int, Callable[..., Array]] = {
    2: jnp.sqrt,
    -2: lambda x: 1 / jnp.sqrt(x),
    3: lambda x: jnp.where(x < 0, jnp.nan, fast.cbrt(x)),
    -3: fast.rcbrt,
}


@functools.cache
def _traced(operation: str, exponent: int, count: int, dtype: Any, x64: bool) -> Any:
    if operation == "root":
        f = _ROOTS[exponent]
    else:
        f = functools.partial(_whole_power, exponent) if operation == "integer_pow" else _FUNCTIONS[operation]
    return jax.make_jaxpr(f)(*[jax.ShapeDtypeStruct((), dtype)] * count)


def write_out(program: Program) -> Program:
    steps, builder = program.steps, Builder(final=True)

    def can_be_written_out(step: Step) -> bool:
        known = step.operation in _FUNCTIONS or step.operation in ("root", "integer_pow")
        return known and step.rate == Rate.POINT and steps[step.operands[0]].real

    def rule(i: int, operands: list[int]) -> int | None:
        step = steps[i]
        if not can_be_written_out(step):
            return None
        operation, argument = step.operation, steps[step.operands[0]]
        if operation == "log1p" and argument.operation == "reciprocal":
            _, denominator = builder.steps[operands[0]].operands
            operation, operands = "log1p_reciprocal", [denominator]
        exponent = step.params.get("n", step.params.get("y", 0))
        traced = _traced(operation, exponent, len(operands), argument.dtype, jax.enable_x64.value)
        first_new = len(builder.steps)
        (result,) = inline(builder, traced, operands)
        if result >= first_new:  # its bounds cannot be read off the bit tricks
            builder.steps[result] = builder.steps[result]._replace(bounds=step.bounds)
        return result

    return program.rewrite(builder, rule)
