"""The plot command."""

from pathlib import Path
from typing import Literal

import ueg_jax as ueg
from ueg_jax.cli.arguments import Columns, Names, Numbers, check_domain, load_data
from ueg_jax.cli.output import say, status
from ueg_jax.cli.tables import announce_score_floor, announce_uniform_gas, check_data_options

Kind = Literal["energy", "residuals", "susceptibility", "enhancement", "hole", "structure-factor", "pair-distribution"]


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
    """Draw functionals with their error bands against Monte Carlo data, or draw enhancement factors or holes.

    Parameters
    ----------
    kind
        What to draw. The last three take holes.
    models
        Names or paths of saved models.
    rs
        For holes and enhancement factors, the densities; by default 2. Otherwise the range.
    zeta
        For energies, by default those of --data, or else 0 and 1. For holes and enhancement factors, by default 0.
    data
        Files or bundled sets to draw with functionals.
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
    of_holes = kind in ("hole", "structure-factor", "pair-distribution")
    unused = {
        "--data": (of_holes or kind == "enhancement") and data,
        "--rs": kind == "residuals" and rs,
        "--zeta": kind == "susceptibility" and zeta,
    }
    for option in filter(unused.get, unused):
        raise ValueError(f"{option} does not apply to the {kind} plot")
    with status("drawing"):
        from ueg_jax.cli import enhancement_figures, figures, hole_figures  # matplotlib is slow to import

        if of_holes:
            holes = [ueg.hole(name) for name in models or ("pade", "rpa")]
            figure = hole_figures.draw(kind, holes, rs or [2.0], zeta or [0.0])
        elif kind == "enhancement":
            functionals = [ueg.functional(name) for name in models or ("pbe", "pbesol", "r2scan")]
            figure = enhancement_figures.draw(functionals, rs or [2.0], zeta or [0.0])
        else:
            functionals = [ueg.functional(name) for name in models or ("dpi_qmc", "dpi", "pw92")]
            announce_uniform_gas(functionals)
            default = "kukkonen_chen_2021" if kind == "susceptibility" else "benchmark"
            dataset = load_data(data or [default], unit, columns)
            if kind == "residuals":
                figure, drawn = figures.residuals(functionals, dataset, zeta)
                if data:
                    announce_score_floor(dataset)
            elif kind == "energy":
                figure, drawn = figures.energy(functionals, dataset, rs, zeta or (None if data else [0.0, 1.0]))
            else:
                figure, drawn = figures.susceptibility(functionals, dataset, rs)
            if drawn < len(dataset):
                say(f"drew {drawn} of the {len(dataset)} rows; the rest are of another rs, ζ or quantity")
        figures.write(figure, out)
    say(f"wrote {out}")
