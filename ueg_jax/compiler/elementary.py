"""Writes out the elementary functions in arithmetic and bit tricks, which vectorize where a call to libm cannot.

y = log1p(reciprocal(x))      becomes      the 30 or so steps of `numerics.fast.log1p_reciprocal`
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.compiler.builder import Builder
from ueg_jax.compiler.interpret import ROOTS
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.steps import Rate
from ueg_jax.compiler.tracing import inline
from ueg_jax.numerics import exponential, fast
from ueg_jax.numerics import fast_special as special


def _maximum(x: Array, y: Array) -> Array:
    return jnp.where((x < y) | (y != y), y, x)


def _minimum(x: Array, y: Array) -> Array:
    return jnp.where((x > y) | (y != y), y, x)


@functools.cache
def _whole_power(exponent: int) -> Callable[[Array], Array]:
    def power(x: Array) -> Array:
        if exponent < 2:
            return x if exponent else jnp.ones_like(x)
        half = _whole_power(exponent // 2)(x)
        return half * half * x if exponent % 2 else half * half

    return power


Functions = Mapping[str | int, Callable[..., Array]]
"""Implementations, keyed by the name of the operation or, for x^(1/n), by n."""

_FOR_LIBM: Functions = {
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "sign": lambda x: jnp.where(x > 0, 1.0, jnp.where(x < 0, -1.0, x)),
    "is_finite": lambda x: jnp.abs(x) < jnp.inf,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    **ROOTS,
    -2: lambda x: 1 / jnp.sqrt(x),
    -3: lambda x: jnp.where(x < 0, jnp.nan, 1 / jnp.cbrt(jnp.abs(x))),
}
_VECTORIZED: Functions = {
    **_FOR_LIBM,
    "exp": exponential.exp,
    "expm1": exponential.expm1,
    "tanh": exponential.tanh,
    "logistic": lambda x: 1 / (1 + exponential.exp(-x)),
    "log": fast.log,
    "log1p": fast.log1p,
    "log1p_reciprocal": fast.log1p_reciprocal,
    "erf": special.erf,
    "erfc": special.erfc,
    "asinh": special.arsinh,
    "atan": fast.arctan,
    "asin": fast.arcsin,
    "cbrt": fast.cbrt,
    3: lambda x: jnp.where(x < 0, jnp.nan, fast.cbrt(x)),
    -3: fast.rcbrt,
}


@functools.cache
def _traced(f: Callable[..., Array], count: int, dtype: Any, x64: bool) -> Any:
    return jax.make_jaxpr(f)(*[jax.ShapeDtypeStruct((), dtype)] * count)


def _write_out(program: Program, functions: Functions) -> Program:
    steps, builder = program.steps, Builder(final=True)

    def rule(i: int, operands: list[int]) -> int | None:
        step = steps[i]
        if step.rate != Rate.POINT or not operands or not (argument := steps[step.operands[0]]).real:
            return None
        key = step.params["n"] if step.operation == "root" else step.operation
        if key == "log1p" and argument.operation == "reciprocal" and "log1p_reciprocal" in functions:
            _, denominator = builder.steps[operands[0]].operands
            key, operands = "log1p_reciprocal", [denominator]
        f = _whole_power(step.params["y"]) if key == "integer_pow" else functions.get(key)
        if f is None:
            return None
        first_new = len(builder.steps)
        (result,) = inline(builder, _traced(f, len(operands), argument.dtype, jax.enable_x64.value), operands)
        if result >= first_new:  # its bounds cannot be read off the bit tricks
            builder.steps[result] = builder.steps[result]._replace(bounds=step.bounds)
        return result

    return program.rewrite(builder, rule)


def write_out(program: Program) -> Program:
    """The program in steps that vectorize."""
    return _write_out(program, _VECTORIZED)


def write_out_for_libm(program: Program) -> Program:
    """The program in arithmetic, choices and the functions of the C library."""
    return _write_out(program, _FOR_LIBM)
