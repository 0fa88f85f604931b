"""Figures of functionals against data."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ueg_jax._files import write_atomically
from ueg_jax.conditions import susceptibility_poles
from ueg_jax.data import Dataset, qmc
from ueg_jax.data.dataset import SHORTFALLS
from ueg_jax.fitting import FitResult, Recipe
from ueg_jax.fitting.recipe import SAME_ZETA, polarizations
from ueg_jax.fitting.scores import predict, uncertainties
from ueg_jax.fitting.uncertainty import Uncertainty
from ueg_jax.functionals.local.dpi import B1_GRID, AbstractDPI
from ueg_jax.model import Model
from ueg_jax.observables import correlation_energy, spin_susceptibility
from ueg_jax.reports.curve_scores import sigma_of
from ueg_jax.reports.tables import uncertainty_of
from ueg_jax.response.functions import gas_of
from ueg_jax.tables.text import printable
from ueg_jax.tabulation import BLOCK, tabulate

DASHES = ("-", "--", ":", "-.")
MARKERS = "os^vDP<>X"
_MOST_POINTS = 5000
_CURVES = (*DASHES, (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4)))  # one for each ζ
_MARGINS = {"left": 0.095, "right": 0.98, "bottom": 0.065, "top": 0.96, "wspace": 0.24, "hspace": 0.27}
BAND = "± 1 standard error"
_NAMES = {"e_c": "$e_c$", "chi": r"$\chi/\chi_0$", "on_top": "$g(0)$", "structure_factor": "$S(k)$"}
_NAMES |= {"pair_distribution": "$g(r)$", "g_plus": "$G_+(k)$", "g_minus": "$G_-(k)$"}
_NAMES |= {"f_xc": "$f_{xc}$", "u_xc": "$u_{xc}$", "interaction": "$v$"} | dict.fromkeys(SHORTFALLS, "a condition")


def panels(count: int, columns: int = 3, margins: dict[str, float] | None = None) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes. Without `margins`, matplotlib finds them, which doubles its time."""
    columns, rows = min(count, columns), -(-count // columns)
    figure = Figure(figsize=(4.6 * columns + 1.2, 4.0 * rows), layout=None if margins else "constrained")
    if margins:
        figure.subplots_adjust(**margins)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's text as a label: no mathematics, and not hidden for starting with an underscore."""
    text = printable(text if len(text) <= 60 else f"{text[:57]}...").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def rendered(figure: Figure, format: str) -> bytes:
    content = io.BytesIO()
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if format == "png" else {}  # in half the time
    figure.savefig(content, format=format, dpi=130, **options)
    return content.getvalue()


def warm_up() -> None:
    """Have matplotlib load its fonts, its parser of formulas and its writer of PNG."""
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "$r_s$ ζ")
    rendered(figure, "png")


def write(figure: Figure, path: Path) -> None:
    write_atomically(path, rendered(figure, path.suffix[1:].lower()))


def _plain_labels(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers, few enough not to collide."""
    decades = np.log10(high / low)
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(5))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,), numticks=8))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _rs_axis(ax: Axes, rs: Any) -> None:
    low, high = np.min(rs), np.max(rs)
    ax.set(xscale="log", xlabel="$r_s$", xlim=(low, high))
    _plain_labels(ax.xaxis, low, high)


def _span(rs: Any) -> Any:
    return np.geomspace(0.8 * np.min(rs), 1.25 * np.max(rs), 192)


def _thinned(data: Any) -> Any:
    return data[:: 1 + len(data) // _MOST_POINTS]


def _residuals(ax: Axes, model: Model, data: Dataset, sigma: Any, title: str) -> None:
    scaled = (predict(model, data) - data.value) / sigma
    ax.axhspan(-1, 1, color="0.88", zorder=0)
    for source, marker in zip(data.sources, itertools.cycle(MARKERS)):
        rows = data.source == source
        quantity = data.quantity[rows][0]
        label = literal(source) + ("" if quantity == "e_c" else f", {_NAMES.get(quantity, quantity)}")
        ax.plot(data.rs[rows], scaled[rows], marker, markersize=4, alpha=0.8, label=label)
    rms = np.sqrt(np.mean(scaled**2))
    _rs_axis(ax, _span(data.rs))
    ax.set(ylabel="(model − data) / σ", title=f"{title} (rms {rms:.3g})")


def residual_panels(axes: Sequence[Axes], titled: Sequence[tuple[str, Model]], data: Dataset, sigma: Any) -> None:
    data, sigma = _thinned(data), _thinned(sigma)
    for ax, (title, model) in zip(axes, titled, strict=True):
        if ax is not axes[0]:
            ax.sharey(axes[0])
        _residuals(ax, model, data, sigma, literal(title))
    axes[-1].legend(fontsize="small")


def residuals(models: Sequence[Model], data: Dataset, zetas: list[float] | None) -> tuple[Figure, int]:
    """A figure of each model's residuals, and the number of rows of `data` that it represents."""
    if zetas and not len(data := data[at_zetas(data, zetas)]):
        raise ValueError("the data have no row at the given --zeta")
    figure, axes = panels(len(models))
    residual_panels(axes, [(model.label, model) for model in models], data, uncertainties(data))
    return figure, len(data)


def at_zetas(data: Dataset, zetas: Sequence[float]) -> Any:
    """Which rows have one of these polarizations, up to its sign and its rounding."""
    return np.any([np.abs(np.abs(data.zeta) - abs(zeta)) <= SAME_ZETA for zeta in zetas], axis=0)


def _within(data: Dataset, quantity: str, rs: Any) -> Dataset:
    return data[(data.quantity == quantity) & (data.rs >= rs[0]) & (data.rs <= rs[-1]) & (data.theta == 0)]


def _points(ax: Axes, data: Dataset, factor: float, label: str, style: str = "ko") -> None:
    if len(data := _thinned(data)):
        ax.errorbar(data.rs, factor * data.value, factor * data.error, fmt=style, markersize=3, label=label, zorder=3)


def curve(ax: Axes, x: Any, value: Any, error: Any, **style: Any) -> None:
    """Draw a curve with its error band, or without one if `error` is None."""
    (line,) = ax.plot(x, value, linewidth=1.2, **style)
    if error is not None:
        ax.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.25, linewidth=0)


def keep_in_view(ax: Axes, values: Any = None) -> None:
    """Fit the axes to the curves, or to `values`, where the band of a loose fit would flatten them."""
    values = np.concatenate([np.ravel(line.get_ydata()) for line in ax.lines]) if values is None else values
    if len(values := values[np.isfinite(values)]) and (margin := np.ptp(values)):
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, values.min() - margin), min(top, values.max() + margin))


class Line(NamedTuple):
    """A model as it is drawn. Its errors are None if it has no covariance."""

    model: Any
    name: str
    color: str
    uncertainty: Uncertainty | None

    @classmethod
    def each(cls, models: Sequence[Model]) -> list["Line"]:
        return [cls(model, literal(model.label), f"C{i}", uncertainty_of(model)) for i, model in enumerate(models)]

    @property
    def label(self) -> str:
        return self.name + ("" if self.uncertainty is None else f" {BAND}")

    def key(self, ax: Axes, remark: str = "") -> list[Any]:
        return ax.plot([], [], color=self.color, label=self.label + remark)

    def error(self, observable: Any) -> Any:
        return self.uncertainty and self.uncertainty.error(observable)

    def error_of(self, *point: Any, **more: Any) -> Any:
        return self.uncertainty and self.uncertainty.error_of(*point, **more)


def energy(
    models: Sequence[Model], data: Dataset, rs: list[float] | None, zetas: list[float] | None
) -> tuple[Figure, int]:
    """A figure of e_c against rs, and the number of rows of `data` in it.

    Without `zetas`, it shows every row, and curves at the rows' polarizations.
    """
    figure, (ax,) = panels(1)
    grid = _span(rs or data.rs)
    data = _within(data, "e_c", grid)
    if zetas is None:
        zetas = polarizations(data) if 0 < len(polarizations(data)) <= len(_CURVES) else [0.0, 1.0]
    else:
        data = data[at_zetas(data, zetas)]
    for line in Line.each(models):
        line.key(ax)
        for zeta, dash in zip(zetas, itertools.cycle(_CURVES)):
            value, error = tabulate(correlation_energy, line.model, grid, zeta), line.error_of("e_c", grid, zeta)
            curve(ax, grid, 1e3 * value, None if error is None else 1e3 * error, color=line.color, ls=dash)
    for zeta, dash, marker in zip(zetas, itertools.cycle(_CURVES), itertools.cycle(MARKERS)):
        rows = data[at_zetas(data, [zeta])]
        _points(ax, rows, 1e3, "", f"k{marker}")
        ax.plot([], [], "k", linestyle=dash, marker=marker if len(rows) else "", ms=3, lw=1, label=f"ζ = {zeta:g}")
    _points(ax, data[~at_zetas(data, zetas)], 1e3, "data at other ζ", "k+")
    _rs_axis(ax, grid)
    keep_in_view(ax)
    ax.set(ylabel="$e_c$ (mHa)", title="Correlation energy")
    ax.legend(fontsize="small", handlelength=3)
    return figure, len(data)


def _susceptibility(ax: Axes, rs: Any, model: Model, error: Any, label: str, **style: Any) -> Any:
    """Draw χ, broken at each pole, and return its values. The label names the first pole, in view or not."""
    chi, poles = tabulate(spin_susceptibility, model, rs), susceptibility_poles(gas_of(model))
    gaps = np.union1d(np.flatnonzero(np.diff(chi > 0)) + 1, np.searchsorted(rs, poles))
    x, value, error = (None if y is None else np.insert(y, gaps, np.nan) for y in (rs, chi, error))
    curve(ax, x, value, error, label=label + (f", pole at $r_s$ = {poles[0]:.3g}" if poles else ""), **style)
    for pole in poles:
        ax.axvline(pole, color=style["color"], linestyle=":", linewidth=0.8)
    return chi


def _susceptibility_axes(ax: Axes, rs: Any, values: Any) -> None:
    """Set up the axes of χ: logarithmic if χ grows large, and fitted to the curves, as a band diverges at a pole."""
    _rs_axis(ax, rs)
    values = values[np.isfinite(values)]
    if len(values) and (values.min() <= 0 or values.max() > 10):
        top = min(1e3, max(10, 3 * values.max()))
        if values.min() > 0:
            ax.set(yscale="log", ylim=(0.8 * values.min(), top))
            _plain_labels(ax.yaxis, *ax.get_ylim())
        else:
            ax.set_yscale("symlog", linthresh=1, linscale=0.3)
            ax.set_ylim(-top, top)
            ax.yaxis.set_major_formatter(lambda y, _: f"{y:g}".replace("-", "−"))
    else:
        keep_in_view(ax, values)
    ax.set(ylabel=_NAMES["chi"], title="Spin susceptibility")
    ax.legend(fontsize="small")


def susceptibility(models: Sequence[Model], data: Dataset, rs: list[float] | None) -> tuple[Figure, int]:
    """A figure of χ/χ0 against rs, and the number of rows of `data` in it."""
    figure, (ax,) = panels(1)
    grid, lines = _span(rs or data.rs), Line.each(models)
    curves = [_susceptibility(ax, grid, x.model, x.error_of("chi", grid), x.label, color=x.color) for x in lines]
    data = _within(data, "chi", grid)
    _points(ax, data, 1.0, literal(", ".join(data.sources)))
    _susceptibility_axes(ax, grid, np.concatenate([*curves, data.value]))
    return figure, len(data)


def _fitted_error(recipe: Recipe, result: FitResult, quantity: str, rs: Any, zeta: float = 0.0) -> Any:
    rows = int(np.sum(recipe.data.quantity == quantity))
    return result.uncertainty.error_of(quantity, rs, zeta, rows if 0 < rows <= len(rs) else BLOCK)


def _change(ax: Axes, recipe: Recipe, result: FitResult) -> None:
    before, after = recipe.parent, result.model
    if isinstance(before, AbstractDPI) and isinstance(after, AbstractDPI):
        if (error := result.uncertainty.error_at(AbstractDPI.b1_of, B1_GRID)) is None:
            error = result.uncertainty.error(lambda model: model.b1_of(B1_GRID), jit=True)
        old, new = (tabulate(AbstractDPI.b1_of, model, B1_GRID) for model in (before, after))
        ax.plot(B1_GRID, 1e3 * old, "--", color="0.4", label="before")
        curve(ax, B1_GRID, 1e3 * new, 1e3 * error, label=f"after {BAND}")
        tied = "" if after.transition is None else f", tied to $b_1(0)$ at $r_s$ = {after.transition:.3g}"
        ax.set(xlabel="ζ", ylabel="$b_1$ (mHa)", title=f"$b_1(ζ)${tied}")
    else:
        rs = _span(recipe.data.rs)
        for zeta in (0, 1):
            error = _fitted_error(recipe, result, "e_c", rs, zeta)
            old, new = (tabulate(correlation_energy, gas_of(model), rs, zeta) for model in (before, after))
            curve(ax, rs, 1e3 * (new - old), 1e3 * error, label=f"ζ = {zeta}, {BAND}")
        _rs_axis(ax, rs)
        ax.set(ylabel="after − before (mHa)", title="Change in $e_c$")
    keep_in_view(ax)
    ax.legend(fontsize="small")


def _fitted_susceptibility(ax: Axes, recipe: Recipe, result: FitResult) -> None:
    """Draw χ before and after the fit, over the densities of the Monte Carlo points."""
    data = recipe.data[recipe.data.quantity == "chi"]
    note = "" if len(data) else " (not fitted)"
    data = data if len(data) else qmc("kukkonen_chen_2021")
    rs = _span(data.rs)
    before = _susceptibility(ax, rs, recipe.parent, None, "before", color="0.4", linestyle="--")
    after = _susceptibility(ax, rs, result.model, _fitted_error(recipe, result, "chi", rs), f"after {BAND}", color="C0")
    _points(ax, data, 1.0, literal(", ".join(data.sources)) + note)
    _susceptibility_axes(ax, rs, np.concatenate([before, after, data.value]))


def fit_residuals(axes: Sequence[Axes], recipe: Recipe, result: FitResult) -> None:
    titled = [(f"before: {recipe.parent.label}", recipe.parent), (f"after: {result.model.label}", result.model)]
    residual_panels(axes, titled, recipe.data, sigma_of(recipe, result))


def fit(recipe: Recipe, result: FitResult) -> Figure:
    """What changed and the susceptibility, with their error bands, and the residuals before and after."""
    figure, (change, chi, *others) = panels(4, columns=2, margins=_MARGINS)
    _change(change, recipe, result)
    _fitted_susceptibility(chi, recipe, result)
    fit_residuals(others, recipe, result)
    return figure
