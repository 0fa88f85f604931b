"""Every figure of functionals, holes and local field factors, by its kind."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, get_args

import jax
import numpy as np

from ueg_jax import storage
from ueg_jax._names import unknown
from ueg_jax.data import Dataset, qmc
from ueg_jax.fitting.recipe import polarizations
from ueg_jax.fitting.scores import has_quantity
from ueg_jax.fitting.trust import warn_outside
from ueg_jax.functionals.warm.base import as_warm
from ueg_jax.model import Model
from ueg_jax.reports.curve_scores import bundled, is_warm, rows_of
from ueg_jax.reports.heat import Heat
from ueg_jax.reports.tables import WARM, Given, Note, Numbers, found, note_score_floor, note_uniform_gas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = Literal[
    "energy",
    "residuals",
    "susceptibility",
    "enhancement",
    "hole",
    "structure-factor",
    "pair-distribution",
    "local-field",
    "response",
    "warm",
]

_USUAL: dict[str, Sequence[str]] = {
    **dict.fromkeys(("hole", "structure-factor", "pair-distribution"), ("constrained", "pade", "rpa")),
    **dict.fromkeys(("local-field", "response"), ("kaplan_kukkonen", "corradini")),
    "enhancement": ("pbe", "pbesol", "r2scan"),
}
_CURVES = {
    "structure-factor": ["structure_factor"],
    "pair-distribution": ["pair_distribution"],
    "local-field": ["g_plus", "g_minus"],
}


def _warn_of_curves(models: Sequence[Model], quantities: list[str], rs: list[float], zeta: list[float]) -> None:
    for model in models:
        warn_outside(model, [quantity for quantity in quantities if has_quantity(model, quantity)], rs, zeta)


def _warm_figure(
    kind: Kind, given: Sequence[Given], rs: list[float], zeta: list[float], data: Dataset | None, heat: Heat | None
) -> tuple["Figure", int]:
    from ueg_jax.reports import curve_figures, warm_figures

    models, rows = [as_warm(storage.functional(x)) for x in given], bundled("warm") if data is None else data
    zeta = zeta or ([0.0] if data is None or kind == "susceptibility" else polarizations(data)[:2])
    if kind == "warm":
        rs = rs or ([1.0, 10.0] if data is None else curve_figures.some_radii(data, 4 // len(zeta)))
    rs = rs or [0.1, 20.0]
    thetas = [heat.theta(radius, x) for radius in rs for x in heat.values] if heat else []
    for model in models:
        warn_outside(model, ["chi" if kind == "susceptibility" else "f_xc"], rs, zeta, thetas)
    if kind == "warm" or heat is None:
        return warm_figures.against_temperature(models, rows, rs, zeta, thetas)
    return warm_figures.against_density("f_xc" if kind == "energy" else "chi", models, rows, rs, zeta, heat)


def _against_curves(
    kind: Kind, given: Sequence[Given], rs: list[float], zeta: list[float], data: Dataset | None
) -> tuple["Figure", int]:
    """Draw curves against the user's `data`, or else against the bundled rows at these rs and ζ."""
    from ueg_jax.reports import curve_figures

    quantities, of_fields = _CURVES[kind], kind == "local-field"
    models: list[Model] = [*map(storage.local_field if of_fields else storage.hole, given)]
    if data is None:
        data = bundled("response" if of_fields else "pair") + bundled("dilute")
    elif len(rows := data[rows_of(data, quantities)]):
        zeta = zeta or polarizations(rows)
        rs = rs or curve_figures.some_radii(rows, max(1, 4 // len(zeta)))
    else:
        raise ValueError(f"--data contains no rows of {' or '.join(quantities)} for the {kind} plot")
    _warn_of_curves(models, quantities, rs or [2.0], zeta or [0.0])
    return curve_figures.against_data(quantities, models, rs or [2.0], zeta or [0.0], data)


def _draw(
    kind: Kind,
    given: Sequence[Given],
    rs: list[float],
    zeta: list[float],
    data: Dataset | None,
    heat: Heat | None,
    note: Note,
) -> "Figure":
    from ueg_jax.reports import curve_figures, enhancement_figures, figures  # matplotlib is slow to import

    if kind == "hole":
        _warn_of_curves(holes := [*map(storage.hole, given)], _CURVES["pair-distribution"], rs or [2.0], zeta or [0.0])
        return curve_figures.holes(holes, rs or [2.0], zeta or [0.0])
    if kind == "response":
        _warn_of_curves(fields := [*map(storage.local_field, given)], _CURVES["local-field"], rs or [2.0], [0.0])
        return curve_figures.response(fields, rs or [2.0])
    if kind == "enhancement":
        return enhancement_figures.draw([*map(storage.functional, given)], rs or [2.0], zeta or [0.0])
    if kind == "warm" or heat:
        figure, drawn = _warm_figure(kind, given, rs, zeta, data, heat)
    elif kind in _CURVES:
        figure, drawn = _against_curves(kind, given, rs, zeta, data)
    else:
        models: list[Model] = [*map(storage.functional if kind == "energy" else found, given)]
        note_uniform_gas(models, note)
        rows = qmc("kukkonen_chen_2021" if kind == "susceptibility" else "benchmark") if data is None else data
        for model in models:
            warn_outside(
                model, ["chi" if kind == "susceptibility" else "e_c"], rs or rows.rs, zeta or rows.zeta, rows.theta
            )
        if kind == "residuals":
            figure, drawn = figures.residuals(models, rows, zeta)
            if data is not None:
                note_score_floor(data, note)
        elif kind == "energy":
            figure, drawn = figures.energy(models, rows, rs, zeta or ([0.0, 1.0] if data is None else None))
        else:
            figure, drawn = figures.susceptibility(models, rows, rs)
        data = rows
    if data is not None and drawn < len(data):
        note(f"drew {drawn} of the {len(data)} rows; the rest are of another rs, ζ or quantity")
    return figure


def plot(
    kind: Kind = "energy",
    /,
    *models: Given,
    rs: Numbers = (),
    zeta: Numbers = (),
    data: Dataset | None = None,
    note: Note = lambda _: None,
    theta: Numbers | None = None,
    temperature: Numbers | None = None,
) -> "Figure":
    """A Matplotlib figure of models, with their error bands and Monte Carlo data. The arguments are the command's.

    >>> plot("energy", "pw92", zeta=0).axes[0].get_xscale()
    'log'
    """
    if kind not in get_args(Kind):
        raise ValueError(unknown("kind of plot", kind, get_args(Kind)))
    radii, zetas = (np.asarray(x, float).ravel().tolist() for x in (rs, zeta))
    heat, is_for_cold = Heat.of(theta, temperature), kind not in ("energy", "susceptibility", "warm")
    unused = {
        "theta": is_for_cold and heat and heat.is_reduced,
        "temperature": is_for_cold and heat and not heat.is_reduced,
        "data": kind in ("hole", "enhancement", "response") and data is not None,
        "rs": kind == "residuals" and radii,
        "zeta": kind in ("susceptibility", "local-field", "response") and zetas,
    }
    if misplaced := [option for option, is_given in unused.items() if is_given]:
        raise ValueError(f"--{misplaced[0]} does not apply to the {kind} plot")
    with jax.enable_x64(True):
        is_of_warm_gas = kind == "warm" or heat or (kind == "residuals" and data is not None and is_warm(data))
        usual = WARM[:2] if is_of_warm_gas else _USUAL.get(kind, ("dpi_qmc", "dpi", "pw92"))
        return _draw(kind, models or usual, radii, zetas, data, heat, note)
