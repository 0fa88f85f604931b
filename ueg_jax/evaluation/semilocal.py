"""Derivatives of n·e with respect to the densities, σ and τ, to second order.

A model is taken term by term, so that each is differentiated in no more variables than it has: a local term in the
densities, exchange in those of one spin at a time, and correlation in the total gradient. One reverse pass gives the
slopes of e in rs, ζ and the reduced variables x, and one forward pass for each of these gives the curvatures. The chain
rule back to the inputs is the same for every form: a reduced variable goes as n^(−k), and so

    n ∂/∂n↑ = −(rs/3) ∂/∂rs + (1 − ζ) ∂/∂ζ − Σ_total k x ∂/∂x − (n/n↑) Σ_up k x ∂/∂x.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.evaluation import gradients
from ueg_jax.evaluation.derivatives import derivatives
from ueg_jax.evaluation.gradients import Inputs
from ueg_jax.functionals.base import Functional, is_semilocal
from ueg_jax.functionals.parts import Scaled
from ueg_jax.functionals.semilocal import SemilocalExchange, terms_of
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.numerics import reciprocal

Table = dict[tuple[int, ...], Array]
"""zk under (), and each derivative under the ascending numbers of its inputs. What is missing is zero."""

Weights = dict[int, float]
"""A linear combination of Libxc's polarized inputs, which are numbered n↑, n↓, σ↑↑, σ↑↓, σ↓↓, τ↑, τ↓."""

_DENSITIES: list[Weights] = [{0: 1.0}, {1: 1.0}]
_TOTALS: list[Weights] = [{2: 1.0, 3: 2.0, 4: 1.0}, {5: 1.0, 6: 1.0}]
_CHANNELS: list[list[Weights]] = [[{0: 2.0}, {2: 4.0}, {5: 2.0}], [{1: 2.0}, {4: 4.0}, {6: 2.0}]]


class _Layout(NamedTuple):
    """The reduced variables of a term: those of the total density, and then perhaps those of each spin."""

    exponents: tuple[float, ...]  # of one such group
    polarized: bool


def _keys(count: int, order: int) -> list[tuple[int, ...]]:
    return [key for m in range(order + 1) for key in itertools.combinations_with_replacement(range(count), m)]


def _product(value: Array, factors: Iterable[Array]) -> Array:
    """In float32 the true value can be out of range. Then it stops at a large number, and its gradient is 0."""
    for factor in factors:
        value = value * factor
        if value.dtype.itemsize < 8:
            value = jnp.clip(value, -gradients.largest(value), gradients.largest(value))
    return value


def _energy(model: Any, layout: _Layout, rs: Array, spin: Spin, *values: Array) -> Array:
    size = len(layout.exponents)

    def group(i: int) -> tuple[Array, Array | None]:
        return values[i * size], values[i * size + 1] if size == 2 else None

    if not layout.polarized:
        whole = Reduced.of(*group(0), None)
        if isinstance(model, SemilocalExchange):
            return gas.exchange_energy(rs, spin) * model.enhancement(whole)
        return model.formula(rs, spin, Reduced.of(*group(0), None, (whole, whole)))
    channels = (Reduced.of(*group(1), None), Reduced.of(*group(2), None)) if len(values) > size else None
    return model.formula(rs, spin, Reduced.of(*group(0), spin, channels))


def _along_densities(layout: _Layout, state: Sequence[Any], slopes: Sequence[Any]) -> list[Array]:
    """n ∂f/∂n_s for each density, from the slopes of f in rs, ζ and the reduced variables."""
    (rs, spin, *values), (by_rs, by_zeta, *by_value) = state, slopes
    size = len(layout.exponents)

    def group(i: int) -> Any:
        return sum(k * values[i * size + j] * by_value[i * size + j] for j, k in enumerate(layout.exponents))

    common = rs * by_rs * (-1 / 3) - group(0)
    if not layout.polarized:
        return [common]
    results = [common + spin.minus * by_zeta, common - spin.plus * by_zeta]
    if len(values) > size:
        for i, share in enumerate((spin.plus, spin.minus)):
            empty = share < gradients.limits(share).least_share
            results[i] -= jnp.where(empty, 0.0, 2 * reciprocal(jnp.where(empty, 1.0, share))) * group(i + 1)
    return results


def _partial(f: Callable[..., Any], state: Sequence[Any], i: int) -> Callable[[Any], Any]:
    return lambda x: f(*state[:i], x, *state[i + 1 :])


@functools.partial(jax.jit, static_argnums=1)
def _first(model: Functional, layout: _Layout, *state: Any) -> tuple[Array, list[Array]]:
    """e, and a list of ∂(n e)/∂n_s for each density followed by ∂e/∂x for each reduced variable."""
    rs, spin, *values = state

    def energy(rs: Array, varied: Spin | None, *values: Array) -> Array:
        return jnp.broadcast_to(_energy(model, layout, rs, spin if varied is None else varied, *values), rs.shape)

    e, pull_back = jax.vjp(energy, rs, spin if layout.polarized else None, *values)
    by_rs, by_spin, *by_value = pull_back(jnp.ones_like(e))
    by_zeta = by_spin.zeta + by_spin.plus - by_spin.minus if layout.polarized else None
    potentials = [e + slope for slope in _along_densities(layout, state, [by_rs, by_zeta, *by_value])]
    return e, [*potentials, *by_value]


def _slopes_of_first(model: Functional, layout: _Layout, state: Sequence[Any]) -> list[Sequence[Any]]:
    """For each entry of `_first`'s list, its slopes in rs, ζ and the reduced variables."""
    one = jnp.ones_like(state[0])
    columns = []
    for i, x in enumerate(state):
        if i == 1 and not layout.polarized:
            columns.append([None] * (len(state) - 1))
            continue
        first = _partial(lambda *state: _first(model, layout, *state)[1], state, i)
        columns.append(jax.jvp(first, (x,), (Spin(one, one, -one) if i == 1 else one,))[1])
    return list(zip(*columns, strict=True))


def _own_table(model: Functional, inputs: Inputs, order: int, threshold: float, resolved: bool) -> Table:
    """Derivatives in the densities, then the total σ and τ, and then, if `resolved`, those of each channel."""
    point = gradients.screen_densities(inputs.rho, threshold)
    variables = gradients.reduce(inputs.total(), point, point.vacuum)
    layout = _Layout(tuple(x.exponent for x in variables), len(inputs.rho) == 2)
    for spin, share in enumerate((point.spin.plus, point.spin.minus) if resolved else ()):
        channel = inputs.channel(spin)
        own = gradients.screen_densities(channel.rho, threshold)
        variables += gradients.reduce(channel, own, own.vacuum | (share < gradients.limits(share).least_share))
    state: tuple[Any, ...] = (point.rs, point.spin, *(x.value for x in variables))
    count, density = len(inputs.rho), inputs.total().rho[0]

    table: Table
    if order == 0:
        table = {(): jnp.broadcast_to(_energy(model, layout, *state), density.shape)}
    else:
        e, first = _first(model, layout, *state)
        factors = [()] * count + [(density * x.factors[0], x.factors[1]) for x in variables]
        table = {(): e} | {(i,): _product(value, factors[i]) for i, value in enumerate(first)}
    if order == 2:
        for i, slopes in enumerate(_slopes_of_first(model, layout, state)):
            if i < count:
                for j, value in list(enumerate(_along_densities(layout, state, slopes)))[i:]:
                    table[i, j] = _product(value, [point.inverse_density])
            for j in range(max(i, count), len(first)):
                table[i, j] = _product(slopes[2 + j - count], (*factors[i], *variables[j - count].factors))
    return {key: jnp.where(point.vacuum, 0.0, value) for key, value in table.items()}


def _added(entries: Iterable[tuple[tuple[int, ...], Array]]) -> Table:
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
                target = tuple(number for number, _ in choice)
                weight = functools.reduce(lambda product, item: product * item[1], choice, factor)
                if list(target) == sorted(target):
                    entries.append((target, value if weight == 1 else weight * value))
    return _added(entries)


def _exchange_table(model: Functional, inputs: Inputs, order: int, threshold: float) -> Table:
    """By E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2."""
    point = gradients.screen_densities(inputs.rho, threshold)
    entries: list[tuple[tuple[int, ...], Array]] = []
    for spin, weights in enumerate(_CHANNELS):
        table = _own_table(model, inputs.channel(spin), order, threshold, resolved=False)
        table[()] *= 2 * inputs.rho[spin] * point.inverse_density
        entries += _in_libxc_inputs(table, weights, 0.5).items()
    return {key: jnp.where(point.vacuum, 0.0, value) for key, value in _added(entries).items()}


def _term_table(term: Functional, inputs: Inputs, order: int, threshold: float) -> Table:
    if isinstance(term, Scaled):
        return {key: term.factor * value for key, value in _table(term.form, inputs, order, threshold).items()}
    if not is_semilocal(term):
        return dict(zip(_keys(len(inputs.rho), order), derivatives(term, inputs.rho, order, threshold), strict=True))
    inputs = gradients.physical(inputs if term.rung == "mgga" else inputs._replace(tau=()))
    if len(inputs.rho) == 1:
        return _own_table(term, inputs, order, threshold, resolved=False)
    if isinstance(term, SemilocalExchange):
        return _exchange_table(term, inputs, order, threshold)
    size, resolved = 2 if inputs.tau else 1, bool(getattr(term, "spin_resolved", True))
    weights = _DENSITIES + _TOTALS[:size] + _CHANNELS[0][1 : 1 + size] + _CHANNELS[1][1 : 1 + size]
    return _in_libxc_inputs(_own_table(term, inputs, order, threshold, resolved), weights)


def _table(model: Functional, inputs: Inputs, order: int, threshold: float) -> Table:
    tables = [_term_table(term, inputs, order, threshold) for term in terms_of(model)]
    return _added(entry for table in tables for entry in table.items())


def outputs(sizes: Sequence[int], order: int) -> dict[str, list[tuple[int, ...]]]:
    """Libxc's outputs in its order, each with the keys of its components. `sizes` counts the densities, σ and τ."""
    numbers = iter(range(sum(sizes)))
    groups = {name: list(itertools.islice(numbers, size)) for name, size in zip(Inputs._fields, sizes, strict=True)}
    groups = {name: members for name, members in groups.items() if members}
    named: dict[str, list[tuple[int, ...]]] = {"zk": [()]}
    if order >= 1:
        named |= {f"v{name}": [(i,) for i in members] for name, members in groups.items()}
    if order >= 2:
        for left, right in itertools.combinations_with_replacement(groups, 2):
            pairs = itertools.product(groups[left], groups[right])
            named[f"v2{left}2" if left == right else f"v2{left}{right}"] = [(i, j) for i, j in pairs if i <= j]
    return named


def semilocal_derivatives(model: Functional, inputs: Inputs, order: int, threshold: float) -> list[Array]:
    """The components of all `outputs`, one after another."""
    table = _table(model, inputs, order, threshold)
    zero = jnp.zeros_like(table[()])
    return [table.get(key, zero) for keys in outputs(list(map(len, inputs)), order).values() for key in keys]
