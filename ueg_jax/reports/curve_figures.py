"""Curves in r or k: holes, g(r), S(k), local field factors and the response."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ueg_jax import gas
from ueg_jax.data import Dataset
from ueg_jax.data.curves import ARGUMENT
from ueg_jax.fitting import FitResult, Recipe
from ueg_jax.fitting.recipe import polarizations
from ueg_jax.fitting.scores import predictor
from ueg_jax.holes import Hole
from ueg_jax.model import Model
from ueg_jax.observables import spin_susceptibility
from ueg_jax.reports.curve_scores import can_give
from ueg_jax.reports.figures import DASHES, MARKERS, Line, at_zetas, curve, fit_residuals, keep_in_view, literal, panels
from ueg_jax.response import LocalField, density_response, xc_kernel
from ueg_jax.tabulation import tabulate

_POINTS = 192
_X = np.linspace(0, 4, 161)
_MOST_POINTS = 500
_TITLES = {
    "pair_distribution": ("$g(r)$", "Pair distribution"),
    "structure_factor": ("$S(k)$", "Static structure factor"),
    "g_plus": ("$G_+(k)$", "Local field factor, density"),
    "g_minus": ("$G_-(k)$", "Local field factor, spin"),
}


class State(NamedTuple):
    rs: float
    zeta: float = 0.0


def some_radii(data: Dataset, most: int = 3) -> list[float]:
    """The densities of the data, or a few that span them."""
    radii = np.unique(data.rs)
    return radii[np.linspace(0, len(radii) - 1, min(most, len(radii))).round().astype(int)].tolist()


def _rows(data: Dataset, quantity: str, state: State) -> Dataset:
    return data[(data.quantity == quantity) & np.isclose(data.rs, state.rs, rtol=1e-3) & at_zetas(data, [state.zeta])]


def _unit(quantity: str, rs: Any) -> Any:
    """The unit in which r or k is drawn: rs or kF."""
    return rs if ARGUMENT[quantity] == "r" else gas.fermi_wave_vector(rs)


def _panel(ax: Axes, quantity: str, lines: Sequence[Line], states: Sequence[State], data: Dataset) -> int:
    """Draw one quantity, and return the number of rows of `data` that it shows."""
    shown = [_rows(data, quantity, state) for state in states]
    reach = max([4.0, *(np.max(rows._argument / _unit(quantity, rows.rs)) for rows in shown if len(rows))])
    x = np.linspace(0, reach, _POINTS)
    for line in (line for line in lines if can_give(line.model, quantity)):
        line.key(ax)
        for (rs, zeta), dash in zip(states, itertools.cycle(DASHES)):
            at = x * _unit(quantity, rs)
            error = line.error_of(quantity, rs, zeta, argument=at)
            curve(ax, x, tabulate(predictor(quantity), line.model, rs, zeta, at), error, color=line.color, ls=dash)
    markers = itertools.cycle(MARKERS)
    for state, rows, dash in zip(states, shown, itertools.cycle(DASHES)):
        name = f"$r_s$ = {state.rs:g}" + (f", ζ = {state.zeta:g}" if any(s.zeta for s in states) else "")
        if not len(rows):
            ax.plot([], [], "k", ls=dash, lw=1, label=name)
        for source in rows.sources:
            style: dict[str, Any] = {"marker": next(markers), "color": "k", "ms": 3, "mfc": "none"}
            its = rows[rows.source == source]
            its = its[:: 1 + len(its) // _MOST_POINTS]
            ax.errorbar(its._argument / _unit(quantity, its.rs), its.value, its.error, ls="", lw=0.6, mew=0.6, **style)
            ax.plot([], [], ls=dash, lw=1, label=f"{name}: {literal(source)}", **style)
    keep_in_view(ax)
    if quantity == "pair_distribution" and min(np.min(x.get_ydata(), initial=0) for x in ax.lines) < -1e-3:
        bottom = ax.get_ylim()[0]
        ax.axhspan(bottom, 0, color="0.9", zorder=0, label="g < 0 is unphysical")
        ax.set_ylim(bottom=bottom)
    symbol, title = _TITLES[quantity]
    ax.set(xlabel="$r/r_s$" if ARGUMENT[quantity] == "r" else "$k/k_F$", ylabel=symbol, title=title)
    ax.legend(fontsize="x-small", handlelength=3)
    return sum(map(len, shown))


def against_data(
    quantities: Sequence[str], models: Sequence[Model], radii: Sequence[float], zetas: Sequence[float], data: Dataset
) -> tuple[Figure, int]:
    """A panel for each quantity that some model has, and the number of rows of `data` in them."""
    quantities = [quantity for quantity in quantities if any(can_give(model, quantity) for model in models)]
    figure, axes = panels(len(quantities))
    lines, states = Line.each(models), [State(*state) for state in dict.fromkeys(itertools.product(radii, zetas))]
    return figure, sum(_panel(ax, name, lines, states, data) for ax, name in zip(axes, quantities, strict=True))


class _Response(NamedTuple):
    channel: str
    symbol: str
    title: str
    of: Callable[..., Any]  # (model, k, rs)


_RESPONSES = (
    _Response("spin", r"$\chi_s(k)/\chi_0$", "Spin susceptibility", lambda m, k, rs: spin_susceptibility(m, rs, k)),
    _Response(
        "density",
        r"$-\pi^2 \chi(k)/k_F$",
        "Density response",
        lambda m, k, rs: -(np.pi**2) * density_response(m, k, rs) / gas.fermi_wave_vector(rs),
    ),
    _Response(
        "density",
        r"$k_F^2 f_{xc}(k)$",
        "Exchange-correlation kernel",
        lambda m, k, rs: gas.fermi_wave_vector(rs) ** 2 * xc_kernel(m, k, rs),
    ),
)


def response(models: Sequence[LocalField], radii: Sequence[float]) -> Figure:
    """The two susceptibilities and the kernel. A curve is broken at each pole."""
    responses = [x for x in _RESPONSES if any(x.channel in model.channels for model in models)]
    figure, axes = panels(len(responses))
    x, lines = np.linspace(0, 4, 401), Line.each(models)
    for ax, (channel, symbol, title, of) in zip(axes, responses, strict=True):
        for line in (line for line, model in zip(lines, models, strict=True) if channel in model.channels):
            line.key(ax)
            for rs, dash in zip(radii, itertools.cycle(DASHES)):
                observable = functools.partial(of, k=x * gas.fermi_wave_vector(rs), rs=rs)
                value = np.asarray(observable(line.model))
                error = line.error(observable)
                gaps = np.flatnonzero(value[:-1] * value[1:] < 0) + 1
                broken = (None if y is None else np.insert(y, gaps, np.nan) for y in (x, value, error))
                curve(ax, *broken, color=line.color, ls=dash)
        for rs, dash in zip(radii, itertools.cycle(DASHES)):
            ax.plot([], [], "k", ls=dash, lw=1, label=f"$r_s$ = {rs:g}")
        keep_in_view(ax)
        ax.set(xlabel="$k/k_F$", ylabel=symbol, title=title)
        ax.legend(fontsize="x-small", handlelength=3)
    return figure


def _in_both_spaces(rs: float, zeta: float, hole: Hole) -> Array:
    """The hole in k space, and in real space over the gas's density: one curve for each panel."""
    k, r = _X * gas.fermi_wave_vector(rs), _X * rs
    return jnp.stack([hole(k, rs, zeta), hole.real_space(r, rs, zeta) / gas.density(rs)])


def holes(models: Sequence[Hole], radii: Sequence[float], zetas: Sequence[float]) -> Figure:
    """The holes themselves, in units of kF and rs."""
    figure, axes = panels(2)
    for line in Line.each(models):
        for (rs, zeta), dash in zip(itertools.product(radii, zetas), itertools.cycle(DASHES)):
            curves = functools.partial(_in_both_spaces, rs, zeta)
            values, errors = np.asarray(curves(line.model)), line.error(curves)
            label = f"{line.label}, $r_s$ = {rs:g}, ζ = {zeta:g}"
            for i, ax in enumerate(axes):
                curve(ax, _X, values[i], None if errors is None else errors[i], ls=dash, color=line.color, label=label)
    for ax in axes:
        keep_in_view(ax)
    axes[0].set(xlabel="$k/k_F$", ylabel=r"$\bar\rho(k)$", title="Coupling-averaged hole, wave-vector space")
    axes[1].set(xlabel="$r/r_s$", ylabel=r"$\bar n(r)/n$", title="Coupling-averaged hole, real space")
    axes[0].legend(fontsize="small")
    return figure


def fit_panels(recipe: Recipe, result: FitResult, known: Iterable[str], draw: Callable[..., Any]) -> Figure:
    """A figure by draw(ax, quantity, lines, rows) for each fitted `known` quantity, with the fit's residuals."""
    data = recipe.data
    quantities = [quantity for quantity in known if quantity in data.quantity]
    figure, axes = panels(len(quantities) + 2, columns=2 if len(quantities) > 1 else 3)
    lines = [Line(recipe.parent, "before", "0.6", None), Line(result.model, "after", "C0", result.uncertainty)]
    for ax, quantity in zip(axes, quantities, strict=False):
        draw(ax, quantity, lines, data[data.quantity == quantity])
    fit_residuals(axes[-2:], recipe, result)
    return figure


def fit(recipe: Recipe, result: FitResult) -> Figure:
    """Each fitted curve at a few densities."""

    def draw(ax: Axes, quantity: str, lines: Sequence[Line], rows: Dataset) -> None:
        zeta = polarizations(rows)[0]
        _panel(ax, quantity, lines, [State(rs, zeta) for rs in some_radii(rows[at_zetas(rows, [zeta])])], rows)

    return fit_panels(recipe, result, _TITLES, draw)
