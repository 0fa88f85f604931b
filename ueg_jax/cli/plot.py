"""The plot command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import ueg_jax as ueg
from ueg_jax import storage
from ueg_jax.cli.arguments import Columns, Names, Numbers, check_domain, load_data
from ueg_jax.cli.output import say, status
from ueg_jax.cli.tables import announce_score_floor, announce_uniform_gas, check_data_options
from ueg_jax.data import Dataset
from ueg_jax.fitting.recipe import polarizations
from ueg_jax.model import Model
from ueg_jax.reports.curve_scores import bundled, rows_of
from ueg_jax.response import LocalField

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
]

_HOLES = ("constrained", "pade", "rpa")
_CURVES = {
    "structure-factor": ["structure_factor"],
    "pair-distribution": ["pair_distribution"],
    "local-field": ["g_plus", "g_minus"],
}


def _local_fields(names: Sequence[str]) -> list[LocalField]:
    return [ueg.local_field(name) for name in names or ueg.local_field_names()]


def _announce_drawn(drawn: int, data: Dataset) -> None:
    if drawn < len(data):
        say(f"drew {drawn} of the {len(data)} rows; the rest are of another rs, ζ or quantity")


def _curves(kind: Kind, names: Sequence[str], rs: Numbers, zeta: Numbers, data: Dataset | None) -> "Figure":
    """With the user's `data`, or else the bundled rows that there are at these rs and ζ."""
    from ueg_jax.reports import curve_figures

    quantities, of_fields = _CURVES[kind], kind == "local-field"
    models: Sequence[Model] = _local_fields(names) if of_fields else [ueg.hole(name) for name in names or _HOLES]
    if data is None:
        data = bundled("response" if of_fields else "pair")
        return curve_figures.against_data(quantities, models, rs or [2.0], zeta or [0.0], data)[0]
    if not len(rows := data[rows_of(data, quantities)]):
        raise ValueError(f"--data holds no rows of {' or '.join(quantities)} for the {kind} plot")
    zetas = zeta or polarizations(rows)
    radii = rs or curve_figures.some_radii(rows, max(1, 4 // len(zetas)))
    figure, drawn = curve_figures.against_data(quantities, models, radii, zetas, data)
    _announce_drawn(drawn, data)
    return figure


def plot(
    kind: Kind = "energy",
    /,
    *models: str,
    rs: Numbers = None,
    zeta: Numbers = None,
    data: Names = None,
    unit: str | None = None,
    columns: Columns = None,
    out: Path | None = None,
) -> None:
    """Draw functionals, holes or local field factors, with their error bands and Monte Carlo data.

    Parameters
    ----------
    kind
        What to draw. hole, structure-factor and pair-distribution take holes. local-field and response take local
        field factors, or any gas for Kaplan and Kukkonen's form.
    models
        Names or paths of saved models.
    rs
        For energy and susceptibility, the range. Otherwise the densities; by default some of --data, or else 2.
    zeta
        By default those of --data; or else 0, and for energies 1 too.
    data
        Files or bundled sets to draw. By default the bundled ones that apply.
    unit
        Of energies in files whose header gives none.
    out
        A .png, .svg or .pdf file. By default KIND.png.
    """
    check_domain(rs, zeta)
    check_data_options(data, columns)
    out = Path(f"{kind}.png") if out is None else out
    if out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--out must end in .png, .svg or .pdf, not {str(out)!r}")
    unused = {
        "--data": kind in ("hole", "enhancement", "response") and data,
        "--rs": kind == "residuals" and rs,
        "--zeta": kind in ("susceptibility", "local-field", "response") and zeta,
    }
    for option in filter(unused.get, unused):
        raise ValueError(f"{option} does not apply to the {kind} plot")
    with status("drawing"):
        from ueg_jax.reports import (
            curve_figures,
            enhancement_figures,
            figures,
            hole_figures,  # matplotlib is slow to import
        )

        if kind in _CURVES:
            figure = _curves(kind, models, rs, zeta, load_data(data, unit, columns) if data else None)
        elif kind == "hole":
            figure = hole_figures.draw([ueg.hole(name) for name in models or _HOLES], rs or [2.0], zeta or [0.0])
        elif kind == "response":
            figure = curve_figures.response(_local_fields(models), rs or [2.0])
        elif kind == "enhancement":
            functionals = [ueg.functional(name) for name in models or ("pbe", "pbesol", "r2scan")]
            figure = enhancement_figures.draw(functionals, rs or [2.0], zeta or [0.0])
        else:
            find = ueg.functional if kind == "energy" else storage.find
            found: list[Model] = [find(name) for name in models or ("dpi_qmc", "dpi", "pw92")]
            announce_uniform_gas(found)
            default = "kukkonen_chen_2021" if kind == "susceptibility" else "benchmark"
            dataset = load_data(data or [default], unit, columns)
            if kind == "residuals":
                figure, drawn = figures.residuals(found, dataset, zeta)
                if data:
                    announce_score_floor(dataset)
            elif kind == "energy":
                figure, drawn = figures.energy(found, dataset, rs, zeta or (None if data else [0.0, 1.0]))
            else:
                figure, drawn = figures.susceptibility(found, dataset, rs)
            _announce_drawn(drawn, dataset)
        figures.write(figure, out)
    say(f"wrote {out}")
