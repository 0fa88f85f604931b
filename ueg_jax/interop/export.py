"""A functional as one C or Fortran file, for codes that have no Python."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ueg_jax import _files
from ueg_jax._version import __version__
from ueg_jax.compiler.steps import NotPointwise, Unsupported
from ueg_jax.evaluation import Task, evaluate_on
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.functionals.base import Functional, HoleEnergy, as_functional
from ueg_jax.functionals.hybrid import left_to_the_host
from ueg_jax.ingredients import INGREDIENTS, Densities, Layout
from ueg_jax.interop.entry_names import check_entry_name
from ueg_jax.model import Model, within
from ueg_jax.storage import truthfully_named

if TYPE_CHECKING:
    from ueg_jax.compiler.source.language import Language, Routine

__all__ = ["export"]

_CONTENTS = {
    "exchange": "exchange only",
    "correlation": "correlation only; the caller adds exchange",
    "both": "exchange and correlation",
}

# The points of the self-test, as n↑, n↓, σ↑↑, σ↑↓, σ↓↓, τ↑, τ↓.
_SAMPLE = np.array(
    [
        [0.1, 0.05, 0.01, 0.004, 0.0016, 0.12, 0.03],
        [30.0, 30.0, 2e4, 1e4, 3e4, 900.0, 1500.0],  # a core
        [1e-5, 3e-6, 4e-10, -1e-10, 5e-11, 6e-6, 3e-6],  # a tail
        [0.02, 0.03, 1e-4, 1e-4, 2e-4, 0.01, 0.01],  # a bond
        [0.2, 0.0004, 0.03, 1e-5, 1e-7, 0.1, 1e-4],  # on the bridge
        [0.1, 0.0, 0.01, 0.0, 0.0, 0.05, 0.0],  # an empty channel
        [0.0, -1e-10, 0.0, 0.0, 0.0, 0.0, 0.0],  # vacuum
    ]
)


def _language(path: _files.PathLike, name: str) -> "Language":
    from ueg_jax.compiler.source.c import C
    from ueg_jax.compiler.source.fortran import Fortran

    suffix = Path(path).suffix
    if suffix == ".c":
        return C(name)
    if suffix in (".f90", ".f03", ".f08", ".F90", ".F03", ".F08"):
        return Fortran(name, preprocessed=suffix.isupper())
    raise ValueError(
        f"{path}: the suffix chooses the language, and must be .c, .f90 or .F90, not {suffix or 'missing'}"
    )


def _without_cancellation(sample: Densities, evaluate: Callable[[Densities], Any]) -> Densities:
    """Drop the points at which an output is only the rounding error of a sum that cancels, as in LYP for one spin."""
    random, kept = np.random.default_rng(0), np.ones(sample.rho.shape[1], bool)
    expected = [np.atleast_2d(x) for x in evaluate(sample) if x is not None]
    for _ in range(4):
        nudged = evaluate(sample.map(lambda rows: rows * (1 + 1e-15 * random.uniform(-1, 1, rows.shape))))
        for wanted, got in zip(expected, (x for x in nudged if x is not None), strict=True):
            kept &= ~(np.abs(np.atleast_2d(got) - wanted) > 1e-11 * np.abs(wanted).max(axis=0)).any(axis=0)
    return sample.map(lambda rows: rows[:, kept])


def _routine(model: Functional, name: str, polarized: bool, order: int, threshold: float, bridge: bool) -> "Routine":
    from ueg_jax.compiler.source.language import Argument, Routine
    from ueg_jax.compiler.tracing import trace_with_constants

    given = Layout(2).split(_SAMPLE.T).only(model.needs)
    evaluate = functools.partial(evaluate_on, model, order=order, threshold=threshold, bridge=bridge)
    sample = _without_cancellation((given if polarized else given.total()).map(np.array), evaluate)
    layout, expected = sample.layout, evaluate(sample)
    program = trace_with_constants(Task(order, float(threshold), bool(bridge), layout), model, layout.size)

    inputs = []
    spins: list[str] = []
    for key, rows in sample.given.items():
        suffixes = INGREDIENTS[key].components if polarized else ("i",)
        inputs.append(Argument(key, tuple(f"{key}_{suffix}" for suffix in suffixes), rows.T))
        spins += suffixes
    results = []
    for key, derivatives in outputs(order, **layout.sizes).items():
        values = np.atleast_2d(getattr(expected, key)).T
        if not np.isfinite(values).all():
            raise ValueError(f"{model.label} cannot be exported: its {key} is not finite at ordinary densities")
        results.append(Argument(key, tuple("_".join(spins[i] for i in pair) for pair in derivatives), values))
    return Routine(name, inputs, results, program)


def _described(value: Any, longest: int = 300) -> str:
    """An entry of a model's origin, without the long arrays that a fit records."""
    if isinstance(value, dict):
        short = {key: x for key, x in value.items() if len(json.dumps(x)) <= longest}
        return "; ".join(f"{key} = {_described(x)}" for key, x in short.items())
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)[: 10 * longest]


def _header(model: Functional, routines: list["Routine"], threshold: float, bridge: bool) -> str:
    lines = [f"{model.label}, exported by ueg_jax {__version__}. It contains {_CONTENTS[model.kind]}."]
    lines += [f"The caller adds {term}." for term in left_to_the_host(model)] + ["", "Origin"]
    for part in within(model):
        entries = [f"    {part.label}, {key}: {_described(value)}" for key, value in part.origin.items()]
        lines += [entry for entry in entries if entry not in lines]
    if lines[-1] == "Origin":
        lines.append("    not recorded")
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
    screening = f"A total density under {threshold!r} gives zeros, and a negative spin density counts as empty."
    if bridge and any(part.steep for part in within(model)):
        screening += " The slope that diverges at full polarization is bridged over 0.99 < |zeta| < 1."
    return "\n".join([*lines, "", f"{screening} The routines keep no state, so threads may share them."])


def export(
    model: Model,
    path: _files.PathLike,
    *,
    name: str = "ueg_xc",
    order: int = 1,
    threshold: float = 1e-15,
    bridge: bool = True,
) -> None:
    """Write a functional as C99 (.c) or Fortran 2008 (.f90) that needs only the maths library, atomically.

    The routines `name` and `name`_unpolarized give the energy and its first derivatives. With `order=2`, `name`_fxc and
    `name`_fxc_unpolarized give the second ones too. `threshold` and `bridge` are those of `evaluate`.

    >>> import ueg_jax as ueg
    >>> export(ueg.functional("slater+dpi_qmc"), "lda.c", name="lda")
    """
    model = as_functional(truthfully_named(as_functional(model)))
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}")
    check_entry_name(name, in_fortran=Path(path).suffix != ".c")
    if any(isinstance(part, HoleEnergy) for part in within(model)):
        raise ValueError(
            f"{model.label} cannot be exported, because its energy is an integral over a hole. Use a closed form: "
            "pw92_rpa for the RPA, the gas that the hole stands on, or any form fitted to its energies with `fit`"
        )
    try:
        from ueg_jax.compiler.source.statements import write
    except (ImportError, AttributeError) as error:
        raise ValueError(f"export does not work with JAX {jax.__version__} ({error}); try a newer ueg_jax") from None
    language, routines = _language(path, name), []
    advice = "Use `attach` or the stand-in for pylibxc, or write the formula with elementary functions and dense layers"
    try:
        with jax.enable_x64(True):
            for stem, highest in [(name, 1), (f"{name}_fxc", 2)][:order]:
                routines.append(_routine(model, stem, True, highest, threshold, bridge))
                routines.append(_routine(model, f"{stem}_unpolarized", False, highest, threshold, bridge))
            text = write(language, _header(model, routines, threshold, bridge), routines)
    except NotPointwise as error:
        raise ValueError(f"{model.label} cannot be exported, because {error}. {advice}") from None
    except Unsupported as error:
        raise ValueError(f"{model.label} cannot be exported, because it uses {error}. {advice}") from None
    _files.write_atomically(path, text)
