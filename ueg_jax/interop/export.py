"""A functional as a file for another program: C or Fortran source, a plug-in for Libxc, or Skala's format."""

from pathlib import Path
from typing import TYPE_CHECKING

from ueg_jax import _files
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.interop.entry_names import check_entry_name
from ueg_jax.interop.plugin.build import build
from ueg_jax.interop.plugin.source import Plugin
from ueg_jax.interop.routines import Options, exporting, provenance, routines
from ueg_jax.model import Model, within
from ueg_jax.storage import truthfully_named

if TYPE_CHECKING:
    from ueg_jax.compiler.source.language import Routine

__all__ = ["export"]

DEFAULT_NAME = "ueg_xc"
_FORTRAN = (".f90", ".f03", ".f08", ".F90", ".F03", ".F08")


def _header(model: Functional, routines: list["Routine"], options: Options) -> str:
    lines = provenance(model)
    lines += [
        "",
        "Hartree atomic units, in Libxc's names and layout: each array has the components of the first point, then "
        "those of the second, and so on for n points. rho is the density, sigma the product of two density gradients, "
        "and tau is half the sum of the orbitals' squared gradients. zk is the energy per electron. The other outputs "
        "are derivatives of zk times the total density. Outputs are overwritten.",
    ]
    for routine in routines:
        arguments = routine.inputs + routine.outputs
        lines += ["", f"{routine.name}(n, {', '.join(x.name for x in arguments)})"]
        several = [x for x in arguments if len(x.components) > 1]
        for x in several:
            lines.append(f"    {x.name}: {', '.join(label.removeprefix(f'{x.name}_') for label in x.components)}")
        lines.append("    zk: one component" if several else "    one component each, for the total density")
    screening = f"A total density under {options.threshold!r} gives zeros, and a negative spin density counts as empty."
    if options.bridge and any(part.steep for part in within(model)):
        screening += " The slope that diverges at full polarization is bridged over 0.99 < |zeta| < 1."
    return "\n".join([*lines, "", f"{screening} The routines keep no state, so threads may share them."])


def _source(model: Functional, suffix: str, name: str, options: Options) -> str:
    check_entry_name(name, in_fortran=suffix != ".c")
    with exporting(model):
        from ueg_jax.compiler.source.avx2 import CWithAVX2
        from ueg_jax.compiler.source.fortran import Fortran
        from ueg_jax.compiler.source.statements import write

        language = CWithAVX2(name) if suffix == ".c" else Fortran(name, preprocessed=suffix.isupper())
        functions = routines(model, name, options, model.needs)
        return write(language, _header(model, functions, options), functions)


def export(
    model: Model,
    path: _files.PathLike,
    *,
    name: str = DEFAULT_NAME,
    order: int = 1,
    threshold: float = 1e-15,
    bridge: bool = True,
    plugin: bool = False,
) -> None:
    """Write a functional for another program, atomically. The suffix of `path` chooses the format.

    With .c or .f90 the file is C99 or Fortran 2008 that needs only the maths library. Its routines `name` and
    `name`_unpolarized give the energy and its first derivatives. With `order=2`, `name`_fxc and `name`_fxc_unpolarized
    give the second ones too.

    With .so it is a plug-in for the programs that link Libxc, built by the system's C compiler, and with .c and
    `plugin=True` it is that plug-in's source. `name` then replaces the model's name in its names for Libxc. With .fun
    it is a file in Skala's format, which needs PyTorch. These formats always have second derivatives, add Slater
    exchange to correlation alone, and warn of a term that they cannot carry.

    `threshold` and `bridge` are those of `evaluate`.

    >>> import ueg_jax as ueg
    >>> export(ueg.functional("slater+dpi_qmc"), "lda.c", name="lda")
    """
    model, suffix = as_functional(truthfully_named(as_functional(model))), Path(path).suffix
    if suffix not in (".c", ".so", ".fun", *_FORTRAN):
        raise ValueError(
            f"{path}: the suffix chooses the format, and must be .c, .f90 or .F90 for source, .so for a plug-in for "
            f"Libxc, or .fun for Skala's format, not {suffix or 'missing'}"
        )
    if plugin and suffix not in (".c", ".so"):
        raise ValueError(f"{path}: a plug-in for Libxc is written as .so, or as its source .c")
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}")
    options = Options(2, threshold, bridge)  # a host may ask for a kernel at any time
    content: str | bytes
    if suffix == ".fun":
        from ueg_jax.interop.skala import archive

        content = archive(model, options)
    elif plugin or suffix == ".so":
        described = Plugin.of(model, None if name == DEFAULT_NAME else name)
        described.warn_of_dispersion()
        content = build(described, options) if suffix == ".so" else described.source(options)
    else:
        content = _source(model, suffix, name, options._replace(order=order))
    _files.write_atomically(path, content)
