"""Derivatives of n·e in Libxc's inputs, to any order, for every rung.

A model is taken term by term, so that each is differentiated in no more variables than it has: exchange in one spin at
a time, correlation in the total gradient, and a local form in no reduced variable at all.

Autodiff gives the partial derivatives of e along ln n, ζ and the reduced variables x. Most terms of a form depend on
only some of these, so many tangents vanish. The chain rule back to the inputs is the same for every form. Each x is σ
or τ times n^(−k), so it passes its derivatives on with that factor. With w↑ = 1 − ζ, w↓ = −(1 + ζ), E_j the elementary
symmetric polynomials and θ = n ∂/∂n = −(rs/3) ∂/∂rs − Σ k x ∂/∂x,

    n^(m−1) ∂^m(n e)/∂n_1 ... ∂n_m = Σ_j E_j(w_1, ..., w_m) (θ + 1 − j)(θ − j) ... (θ + 2 − m) ∂^j e/∂ζ^j.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.evaluation.screening import Inputs, Point, Variable, largest, limits, physical, reduce, screen
from ueg_jax.functionals.base import Functional, formula, is_local, terms_of
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.numerics.series import total

Key = tuple[int, ...]
Table = dict[Key, Any]
"""A value under (), and each derivative under the ascending numbers of its variables. What is missing is zero."""

State = tuple[Any, ...]
"""rs, the spin and the reduced variables: first those of the total density, and then perhaps those of each spin."""

_LN_N, _ZETA, _REDUCED = range(3)  # their places in a state

# Linear combinations of Libxc's polarized inputs, which are numbered n↑, n↓, σ↑↑, σ↑↓, σ↓↓, τ↑, τ↓.
Weights = dict[int, float]
_TOTALS: list[Weights] = [{0: 1.0}, {1: 1.0}, {2: 1.0, 3: 2.0, 4: 1.0}, {5: 1.0, 6: 1.0}]
_CHANNELS: list[list[Weights]] = [[{0: 2.0}, {2: 4.0}, {5: 2.0}], [{1: 2.0}, {4: 4.0}, {6: 2.0}]]


class Request(NamedTuple):
    order: int
    threshold: float
    in_program: bool  # whether the compiler is tracing, and so can be asked for derivatives


class _Layout(NamedTuple):
    size: int  # the reduced variables of one density: none, p, or p and τ
    polarized: bool


def _energy(form: Any, layout: _Layout, rs: Array, spin: Spin, *values: Array) -> Array:
    if not values:
        return formula(form, rs, spin)
    groups = [(values[i], values[i + 1] if layout.size == 2 else None) for i in range(0, len(values), layout.size)]
    whole, *channels = (Reduced.of(*group, None) for group in groups)
    if layout.polarized:
        return form.formula(rs, spin, Reduced.of(*groups[0], spin, (channels[0], channels[1]) if channels else None))
    if isinstance(form, SemilocalExchange):
        return gas.exchange_energy(rs, spin) * form.enhancement_at(rs, whole)
    return form.formula(rs, spin, Reduced.of(*groups[0], None, (whole, whole)))


def _ladder(f: Callable[..., Any], state: State, along: int, order: int) -> list[Any]:
    """[f, f', ..., f^(order)] along one entry of the state."""
    if order == 0:
        return [f(*state)]

    def lower(x: Any) -> list[Any]:
        return _ladder(f, (*state[:along], x, *state[along + 1 :]), along, order - 1)

    x = state[along]
    one = jnp.ones_like(x.zeta if along == _ZETA else x)
    direction = x * (-1 / 3) if along == _LN_N else Spin(one, one, -one) if along == _ZETA else one
    values, slopes = jax.jvp(lower, (x,), (direction,))
    return [*values, slopes[-1]]


def _forward(f: Callable[..., Any], state: State, entries: Sequence[int], order: int) -> Table:
    """All partial derivatives up to `order` along these entries of the state, each computed once."""
    *others, last = entries
    if not others or order == 0:
        return {(last,) * k: value for k, value in enumerate(_ladder(f, state, last, order))}
    table: Table = {}
    for k in range(order, -1, -1):  # the highest first, which keeps few values alive at a time
        inner = _forward(lambda *state, k=k: _ladder(f, state, last, k)[-1], state, others, order - k)
        table |= {key + (last,) * k: value for key, value in inner.items()}
    return table


@functools.partial(jax.jit, static_argnums=1)
def _gradient(form: Functional, layout: _Layout, rs: Array, spin: Spin, *values: Array) -> tuple[Array, list[Any]]:
    """e, and its slope along each entry of the state, by one reverse pass."""

    def energy(rs: Array, varied: Spin | None, *values: Array) -> Array:
        return jnp.broadcast_to(_energy(form, layout, rs, spin if varied is None else varied, *values), rs.shape)

    e, pull_back = jax.vjp(energy, rs, spin if layout.polarized else None, *values)
    by_rs, by_spin, *by_value = pull_back(jnp.ones_like(e))
    return e, [rs * by_rs * (-1 / 3), by_spin and by_spin.zeta + by_spin.plus - by_spin.minus, *by_value]


@dataclasses.dataclass(frozen=True)
class _EnergyAtPoint:
    layout: _Layout

    def __call__(self, form: Functional, point: tuple[Array, ...]) -> list[Array]:
        rs, zeta, plus, minus, *values = point
        return [jnp.broadcast_to(_energy(form, self.layout, rs, Spin(zeta, plus, minus), *values), rs.shape)]


def _by_the_compiler(form: Functional, layout: _Layout, state: State, entries: list[int], order: int) -> Table | None:
    from ueg_jax.compiler import dispatch, slopes  # only now are they known to import

    rs, spin, *values = state
    along = [slopes.Direction(((0, -1 / 3),), relative=True), slopes.Direction(((1, 1), (2, 1), (3, -1)))]
    along += [slopes.Direction(((4 + k, 1),)) for k in range(len(values))]
    directions = tuple(along[i] for i in entries)
    table = dispatch.differentiate(_EnergyAtPoint(layout), form, (rs, *spin, *values), directions, order)
    return table and {tuple(entries[k] for k in key): value for key, value in table.items()}


def _partials(form: Functional, layout: _Layout, state: State, request: Request) -> Table:
    """With more than two entries in the state, reverse mode gives the first order at less cost.

    The compiler finds cheaper orders still, but those need the range of float64, and densities above the faintest.
    """
    entries, order = [i for i in range(len(state)) if layout.polarized or i != _ZETA], request.order
    is_semilocal = len(state) > _REDUCED
    has_range = state[0].dtype.itemsize >= 8 and (is_semilocal or request.threshold >= limits(state[0]).least_density)
    pays = order == 1 or (order > 1 and is_semilocal)
    if request.in_program and has_range and pays and (table := _by_the_compiler(form, layout, state, entries, order)):
        return table
    if not is_semilocal or order == 0:
        return _forward(functools.partial(_energy, form, layout), state, entries, order)
    table = _forward(functools.partial(_gradient, form, layout), state, entries, order - 1)
    pairs = [(key, i) for key in table for i in entries if i >= max(key, default=0)]
    return {(): table[()][0]} | {(*key, i): table[key][1][i] for key, i in pairs}


def _scaled(operator: dict[Key, float], rates: dict[int, float], shift: float) -> dict[Key, float]:
    """(n ∂/∂n + shift) times an operator, which is a sum of products of ∂/∂ln n and x^a ∂^a/∂x^a with these weights.

    `rates` has d ln x/d ln n for each x that depends on this n, and 1 for ln n itself if it does.
    """
    product: dict[Key, float] = collections.defaultdict(float)
    for key, weight in operator.items():
        product[key] += weight * (shift + sum(rates.get(i, 0) for i in key if i != _LN_N))
        for i, rate in rates.items():
            product[tuple(sorted((*key, i)))] += weight * rate
    return {key: weight for key, weight in product.items() if abs(weight) > 1e-12}


def _product(value: Array, factors: Iterable[Array]) -> Array:
    """In float32 the true value can be out of range. Then it stops at a large number, and its gradient is 0."""
    for factor in factors:
        value = value * factor
        if value.dtype.itemsize < 8:
            value = jnp.clip(value, -largest(value), largest(value))
    return value


class _Chain:
    """From the state of one term to its own inputs: the densities, σ and τ, and then perhaps n, σ and τ of each spin.

    A spin's reduced variables are taken to depend on a copy of its density, on which nothing else does.
    """

    def __init__(self, inputs: Inputs, threshold: float, resolved: bool) -> None:
        self.density, self.spins, self.point = inputs.total().rho[0], len(inputs.rho), screen(inputs, threshold)
        self.variables: dict[int, Variable] = {}  # by their place in the state
        self.places: dict[int, int] = {}  # the same places, by the number of the input
        self.copies: dict[int, tuple[Point, dict[int, float]]] = {}  # by the number of the input
        self.count = self.spins
        self.rates = {_LN_N: 1.0} | self._add(reduce(inputs.total(), self.point))
        self.layout = _Layout(len(self.variables), self.spins == 2)
        for spin, share in enumerate((self.point.spin.plus, self.point.spin.minus) if resolved else ()):
            number, own = self.count, screen(inputs.channel(spin), threshold).of_a_channel(share)
            self.count += 1
            self.copies[number] = own, self._add(reduce(inputs.channel(spin), own))
        self.state: State = (self.point.rs, self.point.spin, *(x.value for x in self.variables.values()))

    def _add(self, variables: list[Variable]) -> dict[int, float]:
        """Their rates."""
        new = dict(enumerate(variables, _REDUCED + len(self.variables)))
        self.places |= dict(enumerate(new, self.count))
        self.variables, self.count = self.variables | new, self.count + len(new)
        return {place: -variable.exponent for place, variable in new.items()}

    def _applied(self, partials: Table, key: Key, zetas: int) -> Array:
        """The factor of E_j in the formula above, for j = `zetas`."""
        places = tuple(self.places[i] for i in key if i in self.places)
        steps = [(self.rates, shift) for shift in range(1 - zetas, 1 - sum(i < self.spins for i in key), -1)]
        steps += [(rates, -done) for i, (_, rates) in self.copies.items() for done in range(key.count(i))]
        operator: dict[Key, float] = {(): 1.0}
        for rates, shift in steps:
            operator = _scaled(operator, rates, shift + sum(rates.get(place, 0) for place in places))
        values = []
        for more, weight in operator.items():
            value = partials[tuple(sorted(more + (_ZETA,) * zetas + places))]
            value = math.prod((self.state[i] for i in more if i >= _REDUCED), start=value)
            values.append(value if weight == 1 else weight * value)
        return total(values)

    def derivative(self, partials: Table, key: Key) -> Array:
        """Of n·e in the inputs with these numbers; e itself for none."""
        weights = [(self.point.spin.minus, -self.point.spin.plus)[i] for i in key if i < self.spins]
        value = self._applied(partials, key, 0)
        for j in range(1, len(weights) + 1 if self.layout.polarized else 1):
            symmetric = total(math.prod(rest, start=w) for w, *rest in itertools.combinations(weights, j))
            value += symmetric * self._applied(partials, key, j)
        factors = [x for i in key if i in self.places for x in self.variables[self.places[i]].factors]
        factors += [self.copies[i][0].inverse_or_zero for i in key if i in self.copies]
        if factors and not weights:
            factors[0] = self.density * factors[0]
        value = _product(value, factors + [self.point.inverse_density] * (len(weights) - 1))
        return jnp.where(self.point.vacuum, 0.0, value)


def _own_table(form: Functional, inputs: Inputs, request: Request, resolved: bool = False) -> Table:
    chain = _Chain(inputs, request.threshold, resolved)
    partials = _partials(form, chain.layout, chain.state, request)
    keys = (
        key for m in range(request.order + 1) for key in itertools.combinations_with_replacement(range(chain.count), m)
    )
    return {key: chain.derivative(partials, key) for key in keys}


def _added(entries: Iterable[tuple[Key, Array]]) -> Table:
    table: Table = {}
    for key, value in entries:
        table[key] = table[key] + value if key in table else value
    return table


def _in_libxc_inputs(table: Table, weights: Sequence[Weights], factor: float = 1.0) -> Table:
    """From derivatives in linear combinations of Libxc's inputs to those in the inputs themselves, times `factor`."""
    entries = []
    for key, value in table.items():
        for ordered in sorted(set(itertools.permutations(key))):
            for choice in itertools.product(*(weights[i].items() for i in ordered)):
                target, weight = tuple(i for i, _ in choice), math.prod((x for _, x in choice), start=factor)
                if list(target) == sorted(target):
                    entries.append((target, value if weight == 1 else weight * value))
    return _added(entries)


def _exchange_table(form: Functional, inputs: Inputs, request: Request) -> Table:
    """By E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2."""
    point = screen(inputs, request.threshold)
    entries: list[tuple[Key, Array]] = []
    for spin, weights in enumerate(_CHANNELS):
        table = _own_table(form, inputs.channel(spin), request)
        table[()] *= 2 * inputs.rho[spin] * point.inverse_density
        entries += _in_libxc_inputs(table, weights, 0.5).items()
    return {key: jnp.where(point.vacuum, 0.0, value) for key, value in _added(entries).items()}


def _form_table(form: Functional, inputs: Inputs, request: Request) -> Table:
    size = 0 if is_local(form) else 2 if form.rung == "mgga" else 1
    inputs = physical(Inputs(inputs.rho, inputs.sigma if size else (), inputs.tau if size == 2 else ()))
    if len(inputs.rho) == 1:
        return _own_table(form, inputs, request)
    if isinstance(form, SemilocalExchange):
        return _exchange_table(form, inputs, request)
    weights = _TOTALS[: 2 + size] + _CHANNELS[0][: 1 + size] + _CHANNELS[1][: 1 + size]
    return _in_libxc_inputs(_own_table(form, inputs, request, size > 0 and form.spin_resolved), weights)


def derivatives(model: Functional, inputs: Inputs, request: Request) -> Table:
    """Of the terms that lie on the grid, under the numbers of the inputs in Libxc's order."""
    terms = [term for term in terms_of(model) if term.form.on_grid]
    tables = [(term, _form_table(term.form, inputs, request)) for term in terms]
    return _added((key, term.times(value)) for term, table in tables for key, value in table.items())
