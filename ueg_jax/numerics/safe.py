"""Functions whose obvious forms lose digits, overflow or give NaN gradients."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.numerics.series import economize, interleaved, polynomial


def negligible(x: Array, root: int = 3) -> float:
    """The number of x's type whose `root`-th root is the rounding error of 1."""
    return float(jnp.finfo(jnp.result_type(x)).eps) ** root


_INVERSE_ROOTS = {2: lax.rsqrt, 3: lambda x: 1 / jnp.cbrt(x), 4: lambda x: lax.rsqrt(jnp.sqrt(x))}


def inverse_root(x: Array, root: int) -> Array:
    """x^(-1/root) for x > 0. A general power costs a GPU five times the instructions of a root.

    The CPU keeps the power, whose rounding the fingerprints of saved files contain.
    """
    if root not in _INVERSE_ROOTS:
        return x ** (-1 / root)
    return lax.platform_dependent(x, cpu=lambda x: x ** (-1 / root), default=_INVERSE_ROOTS[root])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def power(x: Array, numerator: int, root: int) -> Array:
    """x^(numerator/root) for x ≥ 0, with every derivative finite at x = 0.

    `x ** (4/3)` has an infinite second derivative at 0, which turns into NaN wherever it meets a zero. Here x counts
    as 0 once its root is below the rounding error of 1, and there all powers are 0, negative ones too: finite limits
    are kept and divergent terms are dropped.

    >>> import jax
    >>> slope = jax.grad(lambda x: power(x, 4, 3))
    >>> print(f"{slope(8.0):.4f} {slope(0.0)} {jax.grad(slope)(0.0)}")
    2.6667 0.0 0.0
    """
    return _power(x, numerator, root)


@functools.partial(jax.jit, static_argnums=(1, 2))  # a form takes the same few powers many times; trace each once
def _power(x: Array, numerator: int, root: int) -> Array:
    if numerator == 0:
        return jnp.ones_like(x)
    zero = x < negligible(x, root)
    if (numerator, root) == (1, 2):
        return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))
    inverse = jnp.where(zero, 0.0, inverse_root(jnp.where(zero, 1.0, x), root))
    if numerator < 0:
        return inverse**-numerator
    whole = math.ceil(numerator / root)
    return math.prod([x] * whole, start=inverse ** (whole * root - numerator))  # by way of its derivatives


@power.defjvp
def _power_jvp(numerator: int, root: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return power(x, numerator, root), numerator / root * power(x, numerator - root, root) * dx


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def real_power(x: Array, exponent: Array, lowered: int = 0) -> Array:
    """x^(exponent − lowered) for x ≥ 0 and an exponent over 1 that may vary. Near x = 0 it does as `power` does."""
    zero = x < negligible(x)
    lower = jnp.where(zero, 0.0, jnp.exp((exponent - max(lowered, 1)) * jnp.log(jnp.where(zero, 1.0, x))))
    return lower if lowered else x * lower  # by way of its derivative


@real_power.defjvp
def _real_power_jvp(lowered: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, exponent), (dx, d_exponent) = primals, tangents
    value, logarithm = real_power(x, exponent, lowered), jnp.log(jnp.where(x < negligible(x), 1.0, x))
    return value, (exponent - lowered) * real_power(x, exponent, lowered + 1) * dx + value * logarithm * d_exponent


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x. JAX's own derivatives of a quotient form x^-2, x^-3, ..., which overflow long before the result does.

    >>> float(reciprocal(4.0))
    0.25
    """
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    y = reciprocal(*primals)
    return y, -y * (y * tangents[0])


@jax.custom_jvp
def log1p_reciprocal(x: Array) -> Array:
    """ln(1 + 1/x) for x > 0. `log(1 + 1/x)` loses its digits at large x, and the chain rule overflows at small x.

    >>> print(f"{log1p_reciprocal(1e20):.3e}")
    1.000e-20
    """
    return jnp.log1p(1 / x)


@log1p_reciprocal.defjvp
def _log1p_reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log1p_reciprocal(x), -reciprocal(x + x * x) * dx


@functools.cache
def _arcsin_tail(terms: int) -> tuple[float, ...]:
    return economize(lambda k: math.comb(2 * k + 2, k + 1) / (4 ** (k + 1) * (2 * k + 3)), 0.25, terms)


@jax.jit
def folded_arcsin(x: Array, half_gap: Array, root: Array) -> Array:
    """arcsin x from a polynomial on [0, ½]; above, as π/2 − 2 arcsin(root), with root² = half_gap = (1 − x)/2."""
    far = x > 0.5
    y, square = jnp.where(far, root, x), jnp.where(far, half_gap, x * x)
    angle = y + y * square * interleaved(square, _arcsin_tail(13 if y.dtype.itemsize == 8 else 6))
    return jnp.where(far, math.pi / 2 - 2 * angle, angle)


@jax.custom_jvp
def arcsin(x: Array, gap: Array) -> Array:
    """arcsin x for 0 ≤ x ≤ 1, given gap = 1 − x as well.

    Near 1 the value and the derivative depend on the digits of 1 − x, which x alone has lost. The infinite derivative
    at x = 1 is dropped, as in `power`.

    >>> import jax
    >>> print(f"{jax.grad(lambda gap: arcsin(1 - gap, gap))(0.5e-20):.3e}")
    -1.000e+10
    """
    return folded_arcsin(x, 0.5 * gap, power(0.5 * gap, 1, 2))


@arcsin.defjvp
def _arcsin_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, gap = primals
    return arcsin(x, gap), power(gap * (1 + x), -1, 2) * tangents[0]


def at_least(x: Array, bound: Array | float) -> Array:
    """max(x, bound). `jnp.maximum` halves the derivative at a tie, and lets a NaN in the unused one through."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: Array | float) -> Array:
    """min(x, bound), as in `at_least`."""
    return jnp.where(x > bound, bound, x)


def log_or_zero(x: Array) -> Array:
    """ln x, but 0 at x = 0: for use in a product such as x ln x, which would be 0 · ∞ there."""
    return jnp.log(jnp.where(x == 0, 1.0, x))


def removable(x: Array, closed: Callable[[Array], Array], series: Sequence[float], radius: float) -> Array:
    """A function whose `closed` form cancels or is 0/0 near x = 0: inside `radius`, its Taylor `series`.

    Each branch sees only arguments that it can take, or its NaN would leak into reverse-mode gradients.
    """
    near = jnp.abs(x) < radius
    return jnp.where(near, polynomial(jnp.where(near, x, 0.0), series), closed(jnp.where(near, radius, x)))


def sinc(x: Array) -> Array:
    """sin(x)/x."""
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
    return removable(x * x, lambda s: jnp.sin(jnp.sqrt(s)) / jnp.sqrt(s), series, 0.25)
