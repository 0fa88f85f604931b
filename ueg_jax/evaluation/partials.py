"""The partial derivatives of one form's energy per electron along ln n, ζ and its reduced variables."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NewType

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.evaluation.screening import limits
from ueg_jax.functionals.base import Functional, formula
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin

Arguments = tuple[Any, ...]
"""rs, the spin, the reduced variables of the total density, and then perhaps those of each spin channel."""

Coordinate = NewType("Coordinate", int)
"""A position in the arguments. The first one stands for ln n, although the argument is rs."""

LN_N, ZETA, REDUCED = Coordinate(0), Coordinate(1), Coordinate(2)

Partials = dict[tuple[Coordinate, ...], Any]
"""The value under (), and each derivative under its coordinates in ascending order."""


class Request(NamedTuple):
    order: int
    threshold: float
    in_program: bool  # whether the compiler is tracing, and so can be asked for derivatives


class Signature(NamedTuple):
    """What the arguments of a form stand for."""

    inputs: tuple[str, ...]  # the input behind each reduced variable of one density
    polarized: bool


def _reduced(spin: Spin | None, channels: Any, sigma: Array, tau: Array | None = None, **others: Array) -> Reduced:
    """The reduced variables of one density, each given under the name of its input."""
    return Reduced.of(sigma, tau, spin, channels, **others)


def _energy(form: Any, signature: Signature, rs: Array, spin: Spin, *values: Array) -> Array:
    if not values:
        return formula(form, rs, spin)
    size = len(signature.inputs)
    groups = [dict(zip(signature.inputs, values[i:], strict=False)) for i in range(0, len(values), size)]
    whole, *channels = (_reduced(None, None, **group) for group in groups)
    if signature.polarized:
        return form.formula(rs, spin, _reduced(spin, tuple(channels) or None, **groups[0]))
    if isinstance(form, SemilocalExchange):
        return gas.exchange_energy(rs, spin) * form.enhancement_at(rs, whole)
    return form.formula(rs, spin, _reduced(None, (whole, whole), **groups[0]))


def _along(f: Callable[..., Any], arguments: Arguments, coordinate: Coordinate, order: int) -> list[Any]:
    """[f, f', ..., f^(order)] along one coordinate."""
    if order == 0:
        return [f(*arguments)]

    def lower(x: Any) -> list[Any]:
        return _along(f, (*arguments[:coordinate], x, *arguments[coordinate + 1 :]), coordinate, order - 1)

    x = arguments[coordinate]
    one = jnp.ones_like(x.zeta if coordinate == ZETA else x)
    direction = x * (-1 / 3) if coordinate == LN_N else Spin(one, one, -one) if coordinate == ZETA else one
    values, tangents = jax.jvp(lower, (x,), (direction,))
    return [*values, tangents[-1]]


def _forward_mode(
    f: Callable[..., Any], arguments: Arguments, coordinates: Sequence[Coordinate], order: int
) -> Partials:
    """All partial derivatives up to `order` along these coordinates, each computed once."""
    *others, last = coordinates
    if not others or order == 0:
        return {(last,) * k: value for k, value in enumerate(_along(f, arguments, last, order))}
    table: Partials = {}
    for k in range(order, -1, -1):  # the highest first, which keeps few values alive at a time
        inner = _forward_mode(lambda *arguments, k=k: _along(f, arguments, last, k)[-1], arguments, others, order - k)
        table |= {key + (last,) * k: value for key, value in inner.items()}
    return table


@functools.partial(jax.jit, static_argnums=1)
def _gradient(form: Functional, signature: Signature, rs: Array, spin: Spin, *values: Array) -> tuple[Array, list[Any]]:
    """e, and its derivative along each coordinate, by one reverse pass."""

    def energy(rs: Array, varied: Spin | None, *values: Array) -> Array:
        return jnp.broadcast_to(_energy(form, signature, rs, spin if varied is None else varied, *values), rs.shape)

    e, pull_back = jax.vjp(energy, rs, spin if signature.polarized else None, *values)
    by_rs, by_spin, *by_value = pull_back(jnp.ones_like(e))
    return e, [rs * by_rs * (-1 / 3), by_spin and by_spin.zeta + by_spin.plus - by_spin.minus, *by_value]


@dataclasses.dataclass(frozen=True)
class _EnergyAtPoint:
    signature: Signature

    def __call__(self, form: Functional, point: tuple[Array, ...]) -> list[Array]:
        rs, zeta, plus, minus, *values = point
        return [jnp.broadcast_to(_energy(form, self.signature, rs, Spin(zeta, plus, minus), *values), rs.shape)]


def _by_the_compiler(
    form: Functional, signature: Signature, arguments: Arguments, coordinates: list[Coordinate], order: int
) -> Partials | None:
    """The derivatives in the compiler's own order of the chain rule, or None if it cannot take this form."""
    from ueg_jax.compiler import dispatch, slopes  # only now are they known to import

    rs, spin, *values = arguments
    along = [slopes.Direction(((0, -1 / 3),), relative=True), slopes.Direction(((1, 1), (2, 1), (3, -1)))]
    along += [slopes.Direction(((4 + k, 1),)) for k in range(len(values))]
    directions = tuple(along[i] for i in coordinates)
    table = dispatch.differentiate(_EnergyAtPoint(signature), form, (rs, *spin, *values), directions, order)
    return {tuple(coordinates[k] for k in key): value for key, value in table.items()} if table else None


def partials_of(form: Functional, signature: Signature, arguments: Arguments, request: Request) -> Partials:
    """All partial derivatives up to the requested order, by the cheapest method that keeps their digits.

    With more than two coordinates, reverse mode gives the first order at less cost than forward mode. The compiler
    finds cheaper orders still, but those need the range of float64, and densities above the smallest.
    """
    coordinates = [Coordinate(i) for i in range(len(arguments)) if signature.polarized or i != ZETA]
    rs, order, is_semilocal = arguments[0], request.order, len(arguments) > REDUCED
    has_range = rs.dtype.itemsize >= 8 and (is_semilocal or request.threshold >= limits(rs).least_density)
    compiler_pays = request.in_program and has_range and (order == 1 or (order > 1 and is_semilocal))
    if compiler_pays and (table := _by_the_compiler(form, signature, arguments, coordinates, order)):
        return table
    if not is_semilocal or order == 0:
        return _forward_mode(functools.partial(_energy, form, signature), arguments, coordinates, order)
    table = _forward_mode(functools.partial(_gradient, form, signature), arguments, coordinates, order - 1)
    pairs = [(key, i) for key in table for i in coordinates if i >= max(key, default=0)]
    return {(): table[()][0]} | {(*key, i): table[key][1][i] for key, i in pairs}
