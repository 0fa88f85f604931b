"""`ueg-jax export`."""

from pathlib import Path
from typing import Annotated

import cyclopts

from ueg_jax import storage
from ueg_jax.cli.arguments import Imports, Temperatures, import_modules, parse_temperatures
from ueg_jax.cli.output import say
from ueg_jax.functionals.hybrid import left_to_the_host
from ueg_jax.functionals.warm.base import Warm, as_warm
from ueg_jax.interop.export import export as write_source


def export(
    model: str,
    /,
    *,
    out: Path,
    name: str = "ueg_xc",
    temperature: Temperatures = None,
    order: int = 1,
    threshold: float = 1e-15,
    bridge: Annotated[bool, cyclopts.Parameter(negative="--no-bridge")] = True,
    imports: Imports = None,
) -> None:
    """Write a functional as one C or Fortran file.

    Parameters
    ----------
    model
        A name, or the path of a saved model.
    out
        The file: .c for C99, and .f90 or .F90 for Fortran 2008.
    name
        The name of the entry point.
    order
        1 for the energy and potentials, 2 for the second derivatives too.
    threshold
        Total densities under this give zeros.
    bridge
        Keep the potential finite at full polarization, for forms whose derivative diverges there.
    """
    import_modules(imports)
    functional = storage.functional(model)
    if temperatures := parse_temperatures(temperature):
        if len(temperatures) > 1:
            raise ValueError("--temperature takes one value here, since the file contains one functional")
        functional = as_warm(functional).at(temperatures[0])
    elif isinstance(functional, Warm):
        say(f"this is {functional.label} at zero temperature; --temperature gives another")
    write_source(functional, out, name=name, order=order, threshold=threshold, bridge=bridge)
    say(f"wrote {out}; its header lists the routines and says how to run the self-test")
    if functional.kind == "correlation":
        say(f"{functional.label} contains correlation only, so the calling code has to add exchange")
    for term in left_to_the_host(functional):
        say(f"the file lacks a term of {functional.label}: the calling code has to add {term}")
