"""Derivatives of n·e in Libxc's inputs, to any order, for every rung.

A model is taken term by term, so that each term is differentiated in no more variables than it has: exchange in one
spin at a time, correlation in the total gradient, and a local form in no reduced variable at all.

A derivative passes through three sets of variables, and each set has a numbering of its own. For PBE's correlation on
two spin densities they are:

    Coordinate    0: ln n   1: ζ    2: p                          what autodiff differentiates the formula in
    TermInput     0: n↑     1: n↓   2: σ                          what the term reads; here σ = σ↑↑ + 2 σ↑↓ + σ↓↓
    LibxcInput    0: n↑     1: n↓   2: σ↑↑   3: σ↑↓   4: σ↓↓      what the caller gave

A table has each derivative under the ascending numbers of its variables. To get ∂(n e)/∂σ↑↓, `partials_of` first puts
∂e/∂p under (2,). `_ChainRule` multiplies that by n ∂p/∂σ, which gives ∂(n e)/∂σ under (2,). Then `_in_libxc_inputs`
puts twice that value under (3,), and the value itself under (2,) and (4,).

Most terms of a formula depend on only some of the coordinates ln n, ζ and the reduced variables x, so many tangents
vanish. The chain rule is the same for every form. Each x is an input times n^(−k), so it passes its derivatives on with
that factor. With w↑ = 1 − ζ, w↓ = −(1 + ζ), E_j the elementary symmetric polynomials and
θ = n ∂/∂n = −(rs/3) ∂/∂rs − Σ k x ∂/∂x,

    n^(m−1) ∂^m(n e)/∂n_1 ... ∂n_m = Σ_j E_j(w_1, ..., w_m) (θ + 1 − j)(θ − j) ... (θ + 2 − m) ∂^j e/∂ζ^j.
"""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NewType, TypeVar

import jax.numpy as jnp
from jax import Array

from ueg_jax.evaluation.partials import (
    LN_N,
    REDUCED,
    ZETA,
    Arguments,
    Coordinate,
    Partials,
    Request,
    Signature,
    partials_of,
)
from ueg_jax.evaluation.screening import Point, Variable, largest, physical, reduce, screen
from ueg_jax.functionals.base import Functional, is_local, terms_of
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.ingredients import INGREDIENTS, Densities
from ueg_jax.numerics.series import total

TermInput = NewType("TermInput", int)
LibxcInput = NewType("LibxcInput", int)

# A table has the value under (). A derivative that is missing from it is zero.
TermTable = dict[tuple[TermInput, ...], Any]
LibxcTable = dict[tuple[LibxcInput, ...], Any]
Key = TypeVar("Key")

Combination = dict[LibxcInput, float]
"""A term's input as a linear combination of Libxc's inputs."""

Rates = dict[Coordinate, float]
"""d ln x/d ln n for each reduced variable x that depends on some density n, and 1 for ln n itself if it does."""

Operator = dict[tuple[Coordinate, ...], float]
"""A weighted sum of products of ∂/∂ln n and x^a ∂^a/∂x^a."""


def _times_theta(operator: Operator, rates: Rates, shift: float) -> Operator:
    """(n ∂/∂n + shift) times an operator."""
    product: Operator = collections.defaultdict(float)
    for key, weight in operator.items():
        product[key] += weight * (shift + sum(rates.get(i, 0) for i in key if i != LN_N))
        for i, rate in rates.items():
            product[tuple(sorted((*key, i)))] += weight * rate
    return {key: weight for key, weight in product.items() if abs(weight) > 1e-12}


def _product(value: Array, factors: Iterable[Array]) -> Array:
    """Multiply in order. In float32 a product that is out of range stops at a large number, with a gradient of 0."""
    for factor in factors:
        value = value * factor
        if value.dtype.itemsize < 8:
            value = jnp.clip(value, -largest(value), largest(value))
    return value


class _ChainRule:
    """The chain rule from the coordinates of one term to its inputs.

    The inputs are the one or two densities, and then σ, τ and any others of the total density. For a `spin_resolved`
    term, n and the same inputs of each spin channel follow. That n is a copy of the spin's density, on which only the
    channel's reduced variables depend.
    """

    def __init__(self, inputs: Densities, threshold: float, spin_resolved: bool) -> None:
        self.density, self.spins, self.point = inputs.total().rho[0], len(inputs.rho), screen(inputs, threshold)
        self.inputs = [TermInput(spin) for spin in range(self.spins)]
        self.variables: dict[Coordinate, Variable] = {}
        self.coordinate_of: dict[TermInput, Coordinate] = {}  # of each input but the densities
        self.channels: dict[TermInput, tuple[Point, Rates]] = {}  # by the copy of their density

        self.rates = {LN_N: 1.0} | self._add_variables(reduce(inputs.total(), self.point))
        self.signature = Signature(inputs.layout.inputs[1:], self.spins == 2)
        if spin_resolved:
            for spin, share in enumerate((self.point.spin.plus, self.point.spin.minus)):
                copy, point = self._new_input(), screen(inputs.channel(spin), threshold).of_a_channel(share)
                self.channels[copy] = point, self._add_variables(reduce(inputs.channel(spin), point))
        self.arguments: Arguments = (self.point.rs, self.point.spin, *(x.value for x in self.variables.values()))

    def _new_input(self) -> TermInput:
        self.inputs.append(TermInput(len(self.inputs)))
        return self.inputs[-1]

    def _add_variables(self, variables: list[Variable]) -> Rates:
        """Give each reduced variable of one density a coordinate and an input, and return how they scale with it."""
        rates = {}
        for variable in variables:
            coordinate = Coordinate(REDUCED + len(self.variables))
            self.variables[coordinate], self.coordinate_of[self._new_input()] = variable, coordinate
            rates[coordinate] = -variable.exponent
        return rates

    def _bracket(self, partials: Partials, key: tuple[TermInput, ...], j: int) -> Array:
        """The factor of E_j in the formula at the top of this file."""
        coordinates = tuple(self.coordinate_of[i] for i in key if i in self.coordinate_of)
        m = sum(i < self.spins for i in key)
        thetas = [(self.rates, shift) for shift in range(1 - j, 1 - m, -1)]
        for copy, (_, rates) in self.channels.items():
            thetas += [(rates, -done) for done in range(key.count(copy))]
        operator: Operator = {(): 1.0}
        for rates, shift in thetas:
            operator = _times_theta(operator, rates, shift + sum(rates.get(i, 0) for i in coordinates))
        terms = []
        for more, weight in operator.items():
            value = partials[tuple(sorted(more + (ZETA,) * j + coordinates))]
            value = math.prod((self.arguments[i] for i in more if i >= REDUCED), start=value)
            terms.append(value if weight == 1 else weight * value)
        return total(terms)

    def derivative(self, partials: Partials, key: tuple[TermInput, ...]) -> Array:
        """The derivative of n·e in these inputs, or e itself if there are none."""
        w = [(self.point.spin.minus, -self.point.spin.plus)[i] for i in key if i < self.spins]
        value = self._bracket(partials, key, 0)
        if self.signature.polarized:
            for j in range(1, len(w) + 1):
                symmetric = total(math.prod(rest, start=first) for first, *rest in itertools.combinations(w, j))
                value += symmetric * self._bracket(partials, key, j)
        factors = [x for i in key if i in self.coordinate_of for x in self.variables[self.coordinate_of[i]].factors]
        factors += [self.channels[i][0].inverse_or_zero for i in key if i in self.channels]
        if factors and not w:
            factors[0] = self.density * factors[0]
        value = _product(value, factors + [self.point.inverse_density] * (len(w) - 1))
        return jnp.where(self.point.vacuum, 0.0, value)


def _term_table(form: Functional, inputs: Densities, request: Request, spin_resolved: bool = False) -> TermTable:
    chain = _ChainRule(inputs, request.threshold, spin_resolved)
    partials = partials_of(form, chain.signature, chain.arguments, request)
    keys = (key for m in range(request.order + 1) for key in itertools.combinations_with_replacement(chain.inputs, m))
    return {key: chain.derivative(partials, key) for key in keys}


def _added(entries: Iterable[tuple[Key, Array]]) -> dict[Key, Any]:
    table: dict[Key, Any] = {}
    for key, value in entries:
        table[key] = table[key] + value if key in table else value
    return table


def _of_total_density(numbers: Densities) -> list[Combination]:
    """n↑, n↓, and the other inputs of the total density, given the number of each of Libxc's inputs."""
    combinations = [{i: 1.0} for i in numbers.rho]
    for up, *mixed, down in numbers._replace(rho=()).given.values():
        combinations.append({up: 1.0} | dict.fromkeys(mixed, 2.0) | {down: 1.0})
    return combinations


def _of_channel(numbers: Densities, spin: int) -> list[Combination]:
    """The inputs of the unpolarized density that is twice that of one spin."""
    return [{own[-spin]: 2.0 ** INGREDIENTS[name].degree} for name, own in numbers.given.items()]


def _in_libxc_inputs(table: TermTable, combinations: Sequence[Combination], factor: float = 1.0) -> LibxcTable:
    """`factor` times the same derivatives in Libxc's inputs. `combinations` has an entry for each of the term's."""
    entries = []
    for key, value in table.items():
        for ordered in sorted(set(itertools.permutations(key))):
            for choice in itertools.product(*(combinations[i].items() for i in ordered)):
                target, weight = tuple(i for i, _ in choice), math.prod((x for _, x in choice), start=factor)
                if list(target) == sorted(target):
                    entries.append((target, value if weight == 1 else weight * value))
    return _added(entries)


def _exchange_table(form: Functional, inputs: Densities, numbers: Densities, request: Request) -> LibxcTable:
    """The derivatives of exchange, one spin at a time, by E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2."""
    point = screen(inputs, request.threshold)
    entries: list[tuple[tuple[LibxcInput, ...], Array]] = []
    for spin in (0, 1):
        table = _term_table(form, inputs.channel(spin), request)
        table[()] *= 2 * inputs.rho[spin] * point.inverse_density
        entries += _in_libxc_inputs(table, _of_channel(numbers, spin), 0.5).items()
    return {key: jnp.where(point.vacuum, 0.0, value) for key, value in _added(entries).items()}


def _form_table(form: Functional, inputs: Densities, request: Request) -> LibxcTable:
    layout = inputs.layout
    numbers, inputs = layout.split(range(layout.size)).only(form.needs), physical(inputs.only(form.needs))
    if layout.spins == 1:
        return _in_libxc_inputs(_term_table(form, inputs, request), [{i: 1.0} for i in numbers.flat])
    if isinstance(form, SemilocalExchange):
        return _exchange_table(form, inputs, numbers, request)
    table = _term_table(form, inputs, request, spin_resolved=not is_local(form) and form.spin_resolved)
    return _in_libxc_inputs(table, _of_total_density(numbers) + _of_channel(numbers, 0) + _of_channel(numbers, 1))


def derivatives(model: Functional, inputs: Densities, request: Request) -> LibxcTable:
    """The energy per electron of the terms that lie on the grid, and the derivatives of n·e."""
    terms = [term for term in terms_of(model) if term.form.on_grid]
    tables = [(term, _form_table(term.form, inputs, request)) for term in terms]
    return _added((key, term.times(value)) for term, table in tables for key, value in table.items())
