"""One operation of a pointwise computation.

A step's value at one point is a scalar or, as in a layer of a network, a flat array. Wherever an array is expected, a
scalar may stand for the array that is filled with it. Only steps that do not vary with the point can have other shapes.

`Step.operation` is the name of a JAX primitive, or one of these:

    input, constant
    reciprocal   1/x
    root         x^(1/n), with params["n"]
    custom       its first operand, but with the derivatives of `bind`, a `custom_jvp` function of the others
    collect      an array whose k-th element is the sum of the elements listed in params["rows"][k]
    matvec       matrix · vector; the matrix is the same at all points, and params["matrix"] is its `Matrix`
    outer        the flattened outer product of two vectors, which is the gradient in such a matrix
"""

import enum
import math
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
MARKS = ("stop_gradient", "custom")
"""The operations that give their first operand, and that only autodiff reads."""
ON_ARRAYS = ("collect", "matvec", "outer")
"""The operations that mix the elements of a point's arrays. All others at a point act element by element."""

_TRIGONOMETRIC = ("sin", "cos", "tan", "acos", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh")
IN_LIBM = ("pow", "exp2", "erf", "erfc", *_TRIGONOMETRIC)
"""The functions that every back end leaves to the C library, where they have the same names."""

Element = tuple[int, int]
"""An array, and an index into it."""


class NotPointwise(Exception):
    """The computation is not a fixed list of steps on a few numbers: it has a loop, say, or a long integral."""


class Unsupported(Exception):
    """A back end has no way to write some step."""


class Rate(enum.IntEnum):
    """How often a step has to run."""

    CONSTANT = 0  # known while tracing
    UNIFORM = 1  # depends on the parameters only
    POINT = 2


class Bounds(NamedTuple):
    """A value lies between `low` and `high`, unless it is NaN."""

    low: float = -math.inf
    high: float = math.inf
    nan: bool = True  # whether it can be


class Fact(NamedTuple):
    """The statement that the step `condition` is true at a point, or that it is false."""

    condition: int
    is_true: bool

    @property
    def opposite(self) -> "Fact":
        return Fact(self.condition, not self.is_true)


class Matrix(NamedTuple):
    """How to read a flat array as a matrix: row by row or, if `transposed`, column by column."""

    rows: int
    columns: int
    transposed: bool = False

    @property
    def strides(self) -> tuple[int, int]:
        """The distance in the flat array from one row to the next, and from one column to the next."""
        return (1, self.rows) if self.transposed else (self.columns, 1)

    def transpose(self) -> "Matrix":
        return Matrix(self.columns, self.rows, not self.transposed)


class Step(NamedTuple):
    operation: str
    operands: tuple[int, ...]  # earlier steps
    rate: Rate
    dtype: Any
    shape: tuple[int, ...] = ()
    params: Mapping[str, Any] = types.MappingProxyType({})
    bind: Callable[[Sequence[Any], Mapping[str, Any]], Any] | None = None  # runs a JAX primitive
    value: Any = None  # of a constant
    bounds: Bounds = Bounds()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> bool:
        """Whether the step's dtype is float32 or float64."""
        return self.dtype.kind == "f" and self.dtype.itemsize >= 4

    @property
    def number(self) -> float | None:
        """The value, if it is one real number known while tracing."""
        known = self.value is not None and self.value.ndim == 0 and self.dtype.kind in "fiub"
        return float(self.value) if known else None


def flat(size: int) -> tuple[int, ...]:
    """The shape of a step with so many elements: a scalar or a flat array."""
    return () if size == 1 else (size,)


def is_total(steps: Sequence[Step], step: Step) -> bool:
    """Whether a step is the sum of all elements of one array, in their order."""
    if step.operation != "collect" or not steps[step.operands[0]].shape:
        return False
    return step.params["rows"] == (tuple((0, k) for k in range(steps[step.operands[0]].size)),)


def is_numeric(dtype: Any) -> bool:
    """Whether a step can have this dtype. It cannot have that of JAX's random keys."""
    return isinstance(dtype, np.dtype) and dtype.names is None and dtype.itemsize > 0
