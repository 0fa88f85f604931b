"""A functional as programs whose parameters are constants. Every kind of export starts from these."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ueg_jax._version import __version__
from ueg_jax.compiler.steps import NotPointwise, Unsupported
from ueg_jax.evaluation import Task, evaluate_on
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.functionals.base import Functional, HoleEnergy
from ueg_jax.functionals.hybrid import left_to_the_host
from ueg_jax.ingredients import INGREDIENTS, Densities, Layout, Needs
from ueg_jax.interop.terms import EXPORT, split_terms
from ueg_jax.model import within

if TYPE_CHECKING:
    from ueg_jax.compiler.source.language import Routine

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


class Options(NamedTuple):
    """The options of `evaluate` that an export fixes."""

    order: int = 2
    threshold: float = 1e-15
    bridge: bool = True


def _without_cancellation(sample: Densities, evaluate: Callable[[Densities], Any]) -> Densities:
    """Drop the points at which an output is only the rounding error of a sum that cancels, as in LYP for one spin."""
    random, kept = np.random.default_rng(0), np.ones(sample.rho.shape[1], bool)
    expected = [np.atleast_2d(x) for x in evaluate(sample) if x is not None]
    for _ in range(4):
        nudged = evaluate(sample.map(lambda rows: rows * (1 + 1e-15 * random.uniform(-1, 1, rows.shape))))
        for wanted, got in zip(expected, (x for x in nudged if x is not None), strict=True):
            kept &= ~(np.abs(np.atleast_2d(got) - wanted) > 1e-11 * np.abs(wanted).max(axis=0)).any(axis=0)
    return sample.map(lambda rows: rows[:, kept])


def routine(model: Functional, name: str, polarized: bool, options: Options, needs: Needs) -> "Routine":
    """The program of a model with its parameters folded in, which takes the inputs for `needs`."""
    from ueg_jax.compiler.source.language import Argument, Routine
    from ueg_jax.compiler.tracing import trace_with_constants

    order, threshold, bridge = options
    given = Layout(2).split(_SAMPLE.T).only(needs)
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


def routines(model: Functional, name: str, options: Options, needs: Needs) -> list["Routine"]:
    """The polarized and the unpolarized routine of each order."""
    return [
        routine(model, stem + ending, not ending, options._replace(order=order), needs)
        for stem, order in [(name, 1), (f"{name}_fxc", 2)][: options.order]
        for ending in ("", "_unpolarized")
    ]


@contextlib.contextmanager
def exporting(model: Functional) -> Iterator[None]:
    """A context for tracing and writing a model, in which whatever prevents that becomes a message."""
    if any(isinstance(part, HoleEnergy) for part in within(model)):
        raise ValueError(
            f"{model.label} cannot be exported, because its energy is an integral over a hole. Use a closed form: "
            "pw92_rpa for the RPA, the gas that the hole stands on, or any form fitted to its energies with `fit`"
        )
    if terms := split_terms(model, EXPORT).whole_grid:
        raise ValueError(
            f"{model.label} cannot be exported, because its term {terms[0].form.label} reads the whole grid"
        )
    try:
        import ueg_jax.compiler.source.statements  # noqa: F401
    except (ImportError, AttributeError) as error:
        raise ValueError(f"export does not work with JAX {jax.__version__} ({error}); try a newer ueg_jax") from None
    advice = "Use `attach` or the stand-in for pylibxc, or write the formula with elementary functions and dense layers"
    try:
        with jax.enable_x64(True):
            yield
    except NotPointwise as error:
        raise ValueError(f"{model.label} cannot be exported, because {error}. {advice}") from None
    except Unsupported as error:
        raise ValueError(f"{model.label} cannot be exported, because it uses {error}. {advice}") from None


def _described(value: Any, longest: int = 300) -> str:
    """An entry of a model's origin, without the long arrays that a fit records."""
    if isinstance(value, dict):
        short = {key: x for key, x in value.items() if len(json.dumps(x)) <= longest}
        return "; ".join(f"{key} = {_described(x)}" for key, x in short.items())
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)[: 10 * longest]


def provenance(model: Functional) -> list[str]:
    """Lines that say what a model is, what an export of it lacks, and where it comes from."""
    lines = [f"{model.label}, exported by ueg_jax {__version__}. It contains {_CONTENTS[model.kind]}."]
    lines += [f"The caller adds {term}." for term in left_to_the_host(model)] + ["", "Origin"]
    for part in within(model):
        entries = [f"    {part.label}, {key}: {_described(value)}" for key, value in part.origin.items()]
        lines += [entry for entry in entries if entry not in lines]
    return [*lines, "    not recorded"] if lines[-1] == "Origin" else lines
