"""Polynomials: evaluating them, and shortening a Taylor series to the precision at hand."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import Array


def polynomial(x: Array, coefficients: Sequence[Any] | Array) -> Array:
    """c0 + c1 x + c2 x² + ..., by Horner's rule.

    >>> polynomial(2.0, [1.0, 0.0, 3.0])
    13.0
    """
    *rest, total = (coefficients[k] for k in range(len(coefficients)))
    for coefficient in reversed(rest):
        total = total * x + coefficient
    return total


def interleaved(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial c0 + c1 x + ... as two Horner chains in x², which a processor runs side by side."""
    square = x * x
    return polynomial(square, coefficients[::2]) + x * polynomial(square, coefficients[1::2])


def economize(taylor: Callable[[int], float], end: float, terms: int) -> tuple[float, ...]:
    """The near-minimax polynomial with `terms` terms for Σ taylor(k) x^k on [0, end], by Chebyshev economization."""
    series = np.array([taylor(k) for k in range(40)])
    lower, chebyshev = np.array([1.0]), np.array([-1.0, 2 / end])
    shifted = [lower, chebyshev]
    for _ in series[2:]:
        shifted.append(2 * np.convolve(shifted[-1], chebyshev) - np.pad(shifted[-2], (0, 2)))
    for k in range(len(series) - 1, terms - 1, -1):
        series = (series - series[k] / shifted[k][k] * shifted[k])[:k]
    return tuple(series.tolist())


def total(terms: Iterable[Any]) -> Any:
    """`sum` with no 0 to start from, which would be one more step to trace."""
    return functools.reduce(operator.add, terms)
