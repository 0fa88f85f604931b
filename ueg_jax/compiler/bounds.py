"""Interval arithmetic on steps. Screening bounds the densities, so most guards against 0 and infinity never act.

n = where(x < 1e-15, 1, x)      n lies in [1e-15, ∞]
y = where(n == 0, 0, 1/n)       the comparison is never true, so y = 1/n
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ueg_jax.compiler.steps import COMPARISONS, MARKS, Bounds, Step

_ROUNDING = 1e-5  # exceeds the relative rounding error of any step, in float32 too
_UNKNOWN = (math.nan,)


@functools.cache
def _normal_range(dtype: np.dtype) -> tuple[float, float]:
    return float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)


def _rounded_up(x: float, dtype: np.dtype) -> float:
    """An upper bound on x after rounding, flushing to zero or overflow."""
    tiny, largest = _normal_range(dtype)
    x = max(x, -largest)
    x *= 1 + math.copysign(_ROUNDING, x)
    if x > largest:
        return math.inf
    if x > 0:
        return max(x, tiny)
    return 0.0 if x > -tiny else x


def _hull(values: Sequence[float], dtype: np.dtype) -> Bounds:
    if any(map(math.isnan, values)):
        return Bounds()
    return Bounds(-_rounded_up(-min(values), dtype), _rounded_up(max(values), dtype))


def _power(x: float, exponent: float) -> float:
    try:
        return x**exponent
    except (OverflowError, ZeroDivisionError):
        return math.inf


def _magnitude(x: Bounds) -> tuple[float, float]:
    """The least and the greatest |x|."""
    return max(x.low, -x.high, 0.0), max(-x.low, x.high)


def of_constant(number: float, dtype: np.dtype) -> Bounds:
    if math.isnan(number):
        return Bounds(math.inf, -math.inf)
    if 0 < abs(number) < _normal_range(dtype)[0]:  # XLA may take it for 0
        return Bounds()
    return Bounds(number, number, nan=False)


def _conditional_bounds(steps: Sequence[Step], case: int, condition: Step, is_true: bool) -> Bounds:
    """The bounds of the step `case` where `condition` is true, or false."""
    low, high, nan = steps[case].bounds
    if condition.operation not in ("lt", "le", "gt", "ge") or condition.operands[0] != case:
        return Bounds(low, high, nan)
    limit = steps[condition.operands[1]].bounds
    if is_true or not limit.nan:  # a comparison with NaN fails whatever the other side is
        is_below = is_true == (condition.operation in ("lt", "le"))
        if is_below:
            high = min(high, limit.high)
        else:
            low = max(low, limit.low)
    return Bounds(low, high, nan and not is_true)


def _source(steps: Sequence[Step], i: int) -> int:
    return steps[i].operands[0] if steps[i].operation == "stop_gradient" else i


def vanishes(steps: Sequence[Step], step: Step) -> bool:
    """Whether the step is x − x for a finite x."""
    if step.operation != "sub" or _source(steps, step.operands[0]) != _source(steps, step.operands[1]):
        return False
    x = steps[step.operands[0]].bounds
    return not x.nan and _magnitude(x)[1] < math.inf


def _extremes(step: Step, x: Bounds, y: Bounds) -> Sequence[float]:
    """Values among which are the least and the greatest of an exact operation on x, or on x and y."""
    match step.operation:
        case "add":
            return x.low + y.low, x.high + y.high
        case "sub":
            return x.low - y.high, x.high - y.low
        case "neg":
            return -x.low, -x.high
        case "abs":
            return _magnitude(x)
        case "mul" if step.operands[0] == step.operands[1]:
            return [end * end for end in _magnitude(x)]
        case "mul":
            return x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high
        case "integer_pow" if step.params["y"] > 0 and (x.low >= 0 or step.params["y"] % 2 == 0):
            return [_power(end, step.params["y"]) for end in _magnitude(x)]
        case "reciprocal" if x.low > 0 or x.high < 0:
            return 1 / x.low, 1 / x.high
        case "root" if x.low > 0 or (x.low == 0 and step.params["n"] > 0):  # 1/√−0 is −infinity
            return [_power(end, 1 / step.params["n"]) for end in (x.low, x.high)]
    return _UNKNOWN


def of_step(steps: Sequence[Step], step: Step) -> Bounds:
    """The bounds of a real step, from those of its operands."""
    first, last = steps[step.operands[0]], steps[step.operands[-1]]
    if step.operation in MARKS:
        return first.bounds
    if step.operation == "select_n" and first.dtype == bool:
        no = _conditional_bounds(steps, step.operands[1], first, is_true=False)
        yes = _conditional_bounds(steps, step.operands[-1], first, is_true=True)
        return Bounds(min(no.low, yes.low), max(no.high, yes.high), no.nan or yes.nan)
    if vanishes(steps, step):
        return Bounds(0.0, 0.0, nan=False)
    return _hull(_extremes(step, first.bounds, last.bounds), step.dtype)


def is_never_true(steps: Sequence[Step], step: Step) -> bool:
    """Whether the step is a comparison that is false at every point. NaN keeps any from being always true."""
    if step.operation not in COMPARISONS:
        return False
    x, y = (steps[i].bounds for i in step.operands)
    match step.operation:
        case "lt":
            return x.low >= y.high
        case "le":
            return x.low > y.high
        case "gt":
            return x.high <= y.low
        case "ge":
            return x.high < y.low
        case "eq":
            return x.low > y.high or x.high < y.low
    return False
