"""Figures of enhancement factors."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ueg_jax.conditions.uniform import pieces
from ueg_jax.functionals.base import Functional, with_exchange
from ueg_jax.functionals.neural import LIEB_OXFORD
from ueg_jax.reports.figures import Line, curve, panels
from ueg_jax.semilocal import enhancement_factor

_X = np.linspace(0, 5, 201)
_DASHES = {1.0: "-", 0.0: "--", 10.0: ":"}  # by α: slowly varying, one orbital, weak overlap
_TYPICAL_S = 0.5


class _Panel(NamedTuple):
    """What one panel draws, and at which density."""

    only_exchange: bool
    against_alpha: bool
    rs: float
    zeta: float


def _factor(panel: _Panel, alpha: float, model: Functional) -> Array:
    drawn = pieces(model)[0] if panel.only_exchange else model
    fixed = np.full_like(_X, _TYPICAL_S if panel.against_alpha else alpha)  # one shape, so one compilation
    s_and_alpha = (fixed, _X) if panel.against_alpha else (_X, fixed)
    return enhancement_factor(drawn, *s_and_alpha, panel.rs, panel.zeta)


def _label_axes(ax: Axes, panel: _Panel) -> None:
    where = f"$r_s$ = {panel.rs:g}, ζ = {panel.zeta:g}"
    ax.set(xlim=(_X[0], _X[-1]), xlabel="α" if panel.against_alpha else "$s$")
    if panel.only_exchange:
        spin_scaling = ((1 + panel.zeta) ** (4 / 3) + (1 - panel.zeta) ** (4 / 3)) / 2
        bound = LIEB_OXFORD * spin_scaling
        ax.axhline(bound, color="0.6", linewidth=0.8)
        ax.annotate("Lieb-Oxford bound", (0, bound), (4, -10), textcoords="offset points", color="0.4", size="small")
        ax.set(ylabel="$F_x$", title=f"Exchange, ζ = {panel.zeta:g}")
    else:
        ax.set(ylabel="$F_{xc}$", title=f"With correlation, {where}")
        if panel.against_alpha:
            ax.set(title=f"At $s$ = {_TYPICAL_S:g}, {where}")


def draw(models: Sequence[Functional], radii: Sequence[float], zetas: Sequence[float]) -> Figure:
    """A row for each rs and ζ: F_x and F_xc against s and, if there is a meta-GGA, F_xc against α."""
    any_meta = any(model.rung == "mgga" for model in models)
    kinds = [(True, False), (False, False), (False, True)][: 3 if any_meta else 2]
    shown = [_Panel(*kind, rs, zeta) for rs, zeta in itertools.product(radii, zetas) for kind in kinds]
    figure, axes = panels(len(shown), columns=len(kinds))
    legend = []
    for model, line in zip(models, Line.each([*map(with_exchange, models)]), strict=True):
        separable = pieces(line.model)[0].kind != "both"
        legend += line.key(axes[0], "" if separable else ", $F_{xc}$ only")
        for ax, panel in zip(axes, shown, strict=True):
            if panel.only_exchange and not separable:
                continue
            for alpha in _DASHES if model.rung == "mgga" and not panel.against_alpha else [1.0]:
                factor = functools.partial(_factor, panel, alpha)
                curve(ax, _X, np.asarray(factor(line.model)), line.error(factor), color=line.color, ls=_DASHES[alpha])
    if any_meta:
        for alpha in sorted(_DASHES):
            legend += axes[0].plot([], [], "k", linestyle=_DASHES[alpha], linewidth=1, label=f"α = {alpha:g}")
    for ax, panel in zip(axes, shown, strict=True):
        _label_axes(ax, panel)
    figure.legend(handles=legend, loc="outside lower center", ncols=min(len(legend), 2 * len(kinds)), frameon=False)
    return figure
