"""The back end for short tables: a program as a list of NumPy calls, which needs no compiling.

Every number of a point, in an array or not, has a register of its own. A register has whatever shape NumPy broadcasts
it to: a scalar, a column of points, or a table of directions and points.
"""

import functools
import json
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ueg_jax.compiler.steps import COMPARISONS

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)},
    **{name: getattr(np, name) for name in ("log", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "sign")},
    **{name: getattr(np, name) for name in ("tanh", "sin", "cos", "reciprocal")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "atan", "asinh")},
    "div": np.divide,
    "pow": np.power,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "max": np.maximum,
    "min": np.minimum,
    "or": operator.or_,
    "and": operator.and_,
    "not": operator.invert,
    "select_n": lambda which, no, yes: np.where(which, yes, no),
    "convert_element_type": lambda x: np.asarray(x, np.float64),
}
"""The operations that a tape can run, on float64 and on Booleans."""


class Tape:
    """A list of NumPy calls on registers: the inputs, the constants, and the result of each call.

    Each output is a register or a list of registers.
    """

    def __init__(self, constants: list[float | bool], calls: list[tuple[str, list[int]]], outputs: list[Any]) -> None:
        self._parts = constants, calls, outputs
        self._constants = [np.asarray(x)[()] for x in constants]
        self._calls: list[Any] = [(OPERATIONS[name], *(*operands, None, None)[:3]) for name, operands in calls]
        self._outputs = outputs

    def to_bytes(self) -> bytes:
        return json.dumps(self._parts).encode()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Tape":
        return cls(*json.loads(content))

    @np.errstate(all="ignore")
    def __call__(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """Each output in the shape that all inputs broadcast to, after an axis of its own if it is an array."""
        values = [*inputs, *self._constants]
        append = values.append
        for f, a, b, c in self._calls:
            if b is None:
                append(f(values[a]))
            elif c is None:
                append(f(values[a], values[b]))
            else:
                append(f(values[a], values[b], values[c]))
        broadcast = functools.partial(np.broadcast_to, shape=np.broadcast_shapes(*set(map(np.shape, inputs))))
        return [
            np.array([broadcast(values[k]) for k in output]) if isinstance(output, list) else broadcast(values[output])
            for output in self._outputs
        ]
