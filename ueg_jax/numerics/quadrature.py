"""Fixed quadrature rules, applied to a whole array of integrals at once in bounded memory."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

BUDGET = 2**16
"""How many values of an integrand are in memory at a time, unless a single node already needs more."""


@functools.cache
def gauss_legendre(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def node_sum(f: Callable[..., Array], nodes: Sequence[Any], like: Array, cost: int = 1) -> Array:
    """Σ_i f(*(column[i] for column in nodes)), shaped `like`. One call of f stores `cost` values per point.

    The loop runs over the nodes and never over the points, so a sharded array of points stays sharded. Reverse mode
    recomputes the integrand instead of storing it.
    """
    count = len(nodes[0])
    chunk = max(k for k in range(1, count + 1) if count % k == 0 and (k == 1 or k * like.size * cost <= BUDGET))

    def partial_sum(part: Sequence[Array]) -> Array:
        return jax.vmap(f)(*part).sum(axis=0)

    if chunk == count:
        return partial_sum(nodes)
    chunks = [x.reshape(count // chunk, chunk, *x.shape[1:]) for x in nodes]
    step = jax.checkpoint(partial_sum, prevent_cse=False)
    return lax.scan(lambda total, part: (total + step(part), None), jnp.zeros_like(like), chunks)[0]


def half_line(f: Callable[[Array], Array], scale: Array, breaks: Sequence[Array], cost: int) -> Array:
    """∫ f(x) dx from 0 to ∞, for an f that is smooth between the rising `breaks` and falls as a power past the last.

    Gauss-Legendre in t with x = scale · sinh t, which is even below `scale` and logarithmic above; the tail is
    Gauss-Legendre in 1/x. `scale` has the shape of the result.
    """
    ends = [jnp.arcsinh(x / scale) for x in breaks]
    (t, w), (tail_t, tail_w) = gauss_legendre(48), gauss_legendre(16)
    # Nodes and weights are linear in the ends: a row has the factor of each end, and then a constant.
    basis = np.eye(len(ends) + 1)
    lower = [np.zeros_like(basis[0]), *basis[:-2]]
    place = [a + np.outer(t, b - a) for a, b in zip(lower, basis, strict=False)]
    weight = [np.outer(w, b - a) for a, b in zip(lower, basis, strict=False)]
    place.append(basis[-2] - np.outer(np.log(tail_t), basis[-1]))
    weight.append(np.outer(tail_w / tail_t, basis[-1]))

    def term(place: Array, weight: Array) -> Array:
        t, dt = (sum((row[j] * end for j, end in enumerate(ends)), row[-1]) for row in (place, weight))
        return f(scale * jnp.sinh(t)) * scale * jnp.cosh(t) * dt

    return node_sum(term, [np.concatenate(rows).astype(scale.dtype) for rows in (place, weight)], scale, cost)


LOG_NODES = 96


def logarithmic(f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """∫ f(x) dx from 0 to ∞, for an f that is flat below `low` and falls as x^-4 above `high`.

    The trapezoidal rule in ln x, which converges exponentially, stretched double-exponentially at both ends.
    """
    low, high = lax.stop_gradient((jnp.log(low), jnp.log(high)))
    step = (high - low + 3.3 + 2.2) / (LOG_NODES - 1)

    def term(i: Array) -> Array:
        t = low - 3.3 + i * step
        below, above = jnp.exp(low - t), jnp.exp(t - high)
        x = jnp.exp(t - below + above)
        return f(x) * x * (1 + below + above)

    return step * node_sum(term, [np.arange(LOG_NODES, dtype=step.dtype)], step)
