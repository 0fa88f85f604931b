"""The plot command."""

from pathlib import Path

from ueg_jax.cli.arguments import (
    Columns,
    Imports,
    Names,
    Numbers,
    Temperatures,
    Thetas,
    check_domain,
    given_data,
    import_modules,
    parse_temperatures,
)
from ueg_jax.cli.output import say, status
from ueg_jax.reports import plots


def plot(
    kind: plots.Kind = "energy",
    /,
    *models: str,
    rs: Numbers = None,
    zeta: Numbers = None,
    theta: Thetas = None,
    temperature: Temperatures = None,
    data: Names = None,
    unit: str | None = None,
    columns: Columns = None,
    out: Path | None = None,
    imports: Imports = None,
) -> None:
    """Draw functionals, holes or local field factors, with their error bands and Monte Carlo data.

    Parameters
    ----------
    kind
        What to draw. hole, structure-factor and pair-distribution take holes. local-field and response take local
        field factors, or any gas for Kaplan and Kukkonen's form. warm draws warm functionals against the
        temperature, and energy and susceptibility draw them at the given temperatures.
    models
        Names or paths of saved models.
    rs
        For energy and susceptibility, the range of rs. Otherwise the values of rs; by default some of those in --data,
        or else 2.
    zeta
        The spin polarizations. By default those in --data; or else 0, and for energies 1 too.
    data
        Files or bundled sets to draw. By default the bundled ones that apply.
    unit
        The unit of energy in files whose header gives none.
    out
        A .png, .svg or .pdf file. By default KIND.png.
    """
    import_modules(imports)
    check_domain(rs, zeta)
    out = Path(f"{kind}.png") if out is None else out
    if out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--out must end in .png, .svg or .pdf, not {str(out)!r}")
    heat = {"theta": theta, "temperature": parse_temperatures(temperature)}
    given = given_data(data, unit, columns)
    with status("drawing"):
        figure = plots.plot(kind, *models, rs=rs or (), zeta=zeta or (), data=given, note=say, **heat)
        from ueg_jax.reports import figures  # matplotlib is slow to import

        figures.write(figure, out)
    say(f"wrote {out}")
