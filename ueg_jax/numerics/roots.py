"""Pointwise derivatives and differentiable roots."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

Curve = Callable[[Array], Array]


class Root(NamedTuple):
    x: Array
    found: Array


def slope(f: Curve) -> Curve:
    """f', for a function that treats each entry of its argument on its own."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def interval(between: tuple[float, float]) -> tuple[float, float]:
    """A user's search interval, checked."""
    low, high = between
    if not 0 < low < high < math.inf:
        raise ValueError(f"between must be (low, high) with 0 < low < high, not {between}")
    return float(low), float(high)


class _Scan(NamedTuple):
    low: Array
    high: Array
    depth: Array  # the times that the interval has been narrowed; 0 for the whole range
    first_cell: Array  # of the whole range; no root lies below it
    found: Array
    exhausted: Array


def first_root(f: Curve, low: Array, high: Array, samples: int = 128) -> Root:
    """The first sign change of a scalar f, from a geometric grid that is narrowed to rounding error.

    Two roots in one cell of the grid show no change of sign, so each local minimum of |f| on the way is narrowed too.
    Derivatives of any order with respect to what f closes over come from the implicit function theorem.
    """
    steps, cells = jnp.linspace(0, 1, samples, dtype=low.dtype), jnp.arange(samples - 1)
    rounds = math.ceil(math.log(20 / jnp.finfo(low.dtype).eps) / math.log(samples - 1))

    def narrow(f: Curve, _: Array) -> tuple[Array, Array]:
        def zoom(scan: _Scan) -> _Scan:
            grid = scan.low * (scan.high / scan.low) ** steps
            values, is_whole = jax.vmap(f)(grid), scan.depth == 0
            crosses = jnp.sign(values[:-1]) * jnp.sign(values[1:]) <= 0
            size = jnp.pad(jnp.abs(values), 1, constant_values=jnp.inf)
            is_least = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
            dips = is_least[1:] | (is_least[0] & (cells == 0))  # within this cell and the next
            closer = jnp.where(crosses.any() | scan.found, crosses, dips)
            candidates = jnp.where(is_whole, (crosses | dips) & (cells >= scan.first_cell), closer)
            at, any_ = jnp.argmax(candidates), candidates.any()
            end = jnp.where(crosses[at], at + 1, jnp.minimum(at + 2, samples - 1))
            found = scan.found | (any_ & crosses[at])
            depth = jnp.where(found & ~scan.found, 1, scan.depth + 1)
            restarts = ~found & (~any_ | (depth > rounds))
            return _Scan(
                low=jnp.where(restarts, low, jnp.where(any_, grid[at], scan.low)),
                high=jnp.where(restarts, high, jnp.where(any_, grid[end], scan.high)),
                depth=jnp.where(restarts, 0, depth),
                first_cell=jnp.where(is_whole, at + 1, scan.first_cell),
                found=found,
                exhausted=is_whole & ~any_,
            )

        def continues(scan: _Scan) -> Array:
            return ~scan.exhausted & ~(scan.found & (scan.depth >= rounds))

        zero, no = jnp.zeros((), cells.dtype), jnp.array(False)
        scan = lax.while_loop(continues, zoom, _Scan(low, high, zero, zero, no, no))
        return (scan.low + scan.high) / 2, scan.found.astype(low.dtype)

    x, found = lax.custom_root(f, low, narrow, lambda linear, y: y / linear(jnp.ones_like(y)), has_aux=True)
    return Root(x, found > 0)


@jax.custom_batching.custom_vmap
def _unless_batched(flag: Array) -> Array:
    """The flag, but False for the members of a `vmap`."""
    return flag


@_unless_batched.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return (jnp.zeros_like(flag[0]) if batched[0] else flag), False


def require(root: Root, message: str) -> Array:
    """The root's value. If it was not found: ValueError, under `jit` an error at run time, and under `vmap` NaN."""
    try:
        found = bool(root.found.all())
    except jax.errors.ConcretizationTypeError:
        return eqx.error_if(jnp.where(root.found, root.x, jnp.nan), _unless_batched(~root.found), message)
    if not found:
        raise ValueError(message)
    return root.x
