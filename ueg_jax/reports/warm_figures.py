"""Figures of the warm gas."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ueg_jax import warm
from ueg_jax.data import Dataset
from ueg_jax.data.dataset import OF_WARM
from ueg_jax.fitting import FitResult, Recipe
from ueg_jax.fitting.recipe import polarizations
from ueg_jax.fitting.scores import predictor
from ueg_jax.model import Model
from ueg_jax.reports.curve_figures import State, fit_panels, some_radii
from ueg_jax.reports.figures import DASHES, MARKERS, Line, at_zetas, curve, keep_in_view, panels
from ueg_jax.reports.heat import Heat
from ueg_jax.tabulation import tabulate

_POINTS = 128
_THETAS = (0.01, 100.0)
_TITLES = {
    "f_xc": ("$r_s f_{xc}$ (Ha)", "Exchange-correlation free energy"),
    "u_xc": ("$r_s u_{xc}$ (Ha)", "Exchange-correlation internal energy"),
    "interaction": ("$r_s v$ (Ha)", "Interaction energy"),
    "chi": (r"$\chi/\chi_0(T)$", "Spin susceptibility"),
}


def _draw(ax: Axes, line: Line, quantity: str, x: np.ndarray, point: tuple, dash: str) -> None:
    """Draw one curve at point = (rs, ζ, θ). Energies are drawn times rs, so that all densities fit one axis."""
    rs, zeta, theta = point
    value, error = tabulate(predictor(quantity), line.model, *point), line.error_of(quantity, rs, zeta, argument=theta)
    factor = np.where(value > 0, 1, np.nan) if quantity == "chi" else rs  # past a pole χ means nothing
    curve(ax, x, factor * value, None if error is None else factor * error, color=line.color, ls=dash)


def _points(ax: Axes, rows: Dataset, x: np.ndarray, marker: str, dash: str, label: str) -> int:
    factor = np.where(rows.quantity == "chi", 1, rows.rs)
    ax.errorbar(x, factor * rows.value, factor * rows.error, fmt=f"k{marker}", ms=3, mfc="none", lw=0.8, zorder=3)
    ax.plot([], [], "k", ls=dash, marker=marker if len(rows) else "", ms=3, mfc="none", lw=1, label=label)
    return len(rows)


def _finish(ax: Axes, lines: Sequence[Line], xlabel: str, ylabel: str, title: str) -> None:
    for line in lines:
        line.key(ax)
    keep_in_view(ax)
    ax.set(xscale="log", xlabel=xlabel, ylabel=ylabel, title=title)
    ax.legend(fontsize="x-small", handlelength=3)


def _panel(
    ax: Axes, quantity: str, lines: Sequence[Line], states: Sequence[State], theta: np.ndarray, data: Dataset
) -> int:
    """Draw one quantity against θ, and return the number of rows of `data` that it shows."""
    data, drawn = data[(data.quantity == quantity) & (data.theta >= theta[0]) & (data.theta <= theta[-1])], 0
    for (rs, zeta), dash, marker in zip(states, itertools.cycle(DASHES), itertools.cycle(MARKERS)):
        for line in lines:
            _draw(ax, line, quantity, theta, (rs, zeta, theta), dash)
        rows = data[np.isclose(data.rs, rs, rtol=1e-3) & at_zetas(data, [zeta])]
        drawn += _points(ax, rows, rows.theta, marker, dash, f"$r_s$ = {rs:g}, ζ = {zeta:g}")
    _finish(ax, lines, "θ", *_TITLES[quantity])
    return drawn


def _thetas(span: Sequence[float]) -> np.ndarray:
    if not 0 < min(span) < max(span):
        raise ValueError("for the warm plot, --theta or --temperature gives a range: two positive values")
    return np.geomspace(min(span), max(span), _POINTS)


def against_temperature(
    models: Sequence[Model], data: Dataset, radii: Sequence[float], zetas: Sequence[float], span: Sequence[float]
) -> tuple[Figure, int]:
    """The three energies and the total heat capacity over a `span` of θ, and the number of rows in the figure."""
    figure, (*axes, last) = panels(4, columns=2)
    lines, theta = Line.each(models), _thetas(span or _THETAS)
    states = [State(*state) for state in itertools.product(radii, zetas)]
    drawn = sum(_panel(ax, quantity, lines, states, theta, data) for ax, quantity in zip(axes, OF_WARM, strict=True))
    for (rs, zeta), dash in zip(states, itertools.cycle(DASHES)):
        for line in lines:
            curve(
                last,
                theta,
                warm.thermodynamics(line.model, rs, zeta, theta).heat_capacity,
                None,
                color=line.color,
                ls=dash,
            )
        last.plot([], [], "k", ls=dash, lw=1, label=f"$r_s$ = {rs:g}, ζ = {zeta:g}")
    last.axhline(0, color="k", lw=0.6)
    _finish(last, [line._replace(uncertainty=None) for line in lines], "θ", "$c_v$", "Total heat capacity")
    return figure, drawn


def against_density(
    quantity: str, models: Sequence[Model], data: Dataset, radii: Sequence[float], zetas: Sequence[float], heat: Heat
) -> tuple[Figure, int]:
    """A figure of one quantity over the range of `radii`, and the number of rows of `data` in it."""
    figure, (ax,) = panels(1)
    lines, rs, drawn = Line.each(models), np.geomspace(0.8 * min(radii), 1.25 * max(radii), _POINTS), 0
    data = data[(data.quantity == quantity) & (data.rs >= rs[0]) & (data.rs <= rs[-1])]
    styles = zip(itertools.cycle(DASHES), itertools.cycle(MARKERS))
    for (value, zeta), (dash, marker) in zip(itertools.product(heat.values, zetas), styles, strict=False):
        for line in lines:
            _draw(ax, line, quantity, rs, (rs, zeta, heat.theta(rs, value)), dash)
        rows = data[np.isclose(data.theta, heat.theta(data.rs, value), rtol=1e-2) & at_zetas(data, [zeta])]
        drawn += _points(ax, rows, rows.rs, marker, dash, heat.label(value) + f", ζ = {zeta:g}" * any(zetas))
    _finish(ax, lines, "$r_s$", *_TITLES[quantity])
    return figure, drawn


def fit(recipe: Recipe, result: FitResult) -> Figure:
    """Each fitted quantity against θ, at a few densities."""

    def draw(ax: Axes, quantity: str, lines: Sequence[Line], rows: Dataset) -> None:
        shown = rows[rows.theta <= 10 * _THETAS[1]] or rows  # not the classical plasma, if there is more
        zeta = polarizations(shown)[0]
        states = [State(rs, zeta) for rs in some_radii(shown[at_zetas(shown, [zeta])])]
        _panel(ax, quantity, lines, states, _thetas([*_THETAS, *shown.theta[shown.theta > 0]]), rows)

    return fit_panels(recipe, result, _TITLES, draw)
