"""The commands that print a table: list, eval and compare."""

from typing import Annotated

import cyclopts

from ueg_jax import storage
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
from ueg_jax.cli.output import Format, chosen, say, show, status
from ueg_jax.reports import tables


def list_names(*, format: Format = None) -> None:
    """List the functionals, holes, local field factors and data sets.

    Parameters
    ----------
    format
        The output format. By default a table on a terminal, and CSV in a pipe.
    """
    show(tables.names(), format)


def evaluate_table(
    functional: str,
    /,
    *,
    rs: Numbers = None,
    zeta: Numbers = None,
    theta: Thetas = None,
    temperature: Temperatures = None,
    also: Annotated[list[tables.Extra] | None, cyclopts.Parameter(consume_multiple=1)] = None,
    format: Format = None,
    imports: Imports = None,
) -> None:
    """Print a functional's energy per electron in hartree, with its standard error if it has a covariance.

    At a finite temperature, the energy is the exchange-correlation free energy.

    Parameters
    ----------
    functional
        A name, a sum such as slater+dpi, or the path of a saved model.
    rs
        The values of rs. By default 1 2 5 10 20 50 100.
    zeta
        The spin polarizations. By default 0.
    also
        Further quantities to print.
    format
        The output format. By default a table on a terminal, and rounded CSV in a pipe. csv and json keep every digit.
    """
    import_modules(imports)
    check_domain(rs, zeta)
    model = storage.functional(functional)
    tables.note_uniform_gas([model], say)
    rows = tables.values(
        model, rs or tables.RADII, zeta or 0.0, also or (), theta=theta, temperature=parse_temperatures(temperature)
    )
    if chosen(format) != "table":  # errors last, so that a column's position does not depend on the model
        rows = [dict(sorted(row.items(), key=lambda cell: cell[0].endswith("_error"))) for row in rows]
    show(rows, format, keys=2 + ("theta" in rows[0]))


def compare(
    *functionals: str,
    data: Names = None,
    unit: str | None = None,
    columns: Columns = None,
    conditions: bool = False,
    format: Format = None,
    imports: Imports = None,
) -> None:
    """Score functionals against Monte Carlo data; lower is better, and 1 is within the uncertainty.

    Holes also get the rms error of g(r) and S(k) at each zeta, and local field factors χ² per point of each source.

    Parameters
    ----------
    functionals
        Names or paths of saved models. By default the parametrizations of the true correlation energy.
    data
        Files or bundled sets. By default the benchmark set, and for holes or local field factors their curves too.
    unit
        The unit of energy in files whose header gives none: Ha, mHa, Ry, mRy, eV or meV.
    conditions
        In place of the scores, show where each functional fails an exact condition, and its actual limits.
    format
        The output format. By default a table on a terminal, and rounded CSV in a pipe. csv and json keep every digit.
    """
    import_modules(imports)
    if conditions and (data or unit or columns):
        raise ValueError("--conditions uses no data")
    given, names = given_data(data, unit, columns), dict.fromkeys(functionals)
    with status("checking" if conditions else "scoring"):
        rows = tables.conditions(*names) if conditions else tables.compare(*names, data=given, note=say)
    show(rows, format, digits=5 if conditions else 3, keys=1 + conditions)
