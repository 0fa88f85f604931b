"""What a training run changed, in tables and a figure."""

import dataclasses
import itertools
import re
from collections import Counter

import numpy as np
from matplotlib.axes import Axes

from ueg_jax.conditions import check_conditions
from ueg_jax.fitting import score
from ueg_jax.fitting.selection import Selection
from ueg_jax.functionals.base import NoUniformGas
from ueg_jax.reports import figures
from ueg_jax.reports import scores as score_report
from ueg_jax.tables.report import listed
from ueg_jax.tables.text import Rows, as_markdown, markdown_text
from ueg_jax.training import Recipe, TrainResult

_WORST = 10
_MOST_VALUES = 60  # in a report; beyond that, only small arrays are listed
_SMALL_ARRAY = 3


def _family(name: str) -> str:
    """A parameter's name without its index, or the number of its layer."""
    return re.sub(r"(\.\d+)?(\[.*)?$", "", name)


def _free(recipe: Recipe) -> Counter[str]:
    """How many entries of each parameter are varied."""
    return Counter(map(_family, Selection.of(recipe.model, recipe.settings.free).names(recipe.model)))


def plan(recipe: Recipe) -> str:
    """One line that describes the training that is about to run."""
    free = _free(recipe)
    varied = f"varying {listed(free, 12)}" + f" ({sum(free.values()):,} numbers)" * (sum(free.values()) > len(free))
    counts = score_report.counts(recipe.reactions, recipe.held_back)
    return f"training {recipe.model.label} in {recipe.settings.method.basis}, {varied}; {counts}"


def warnings(result: TrainResult) -> list[str]:
    """The warnings of the scores and of the fit, and every exact condition that the model breaks."""
    found = [*score_report.warnings(result.scores), *result.cautions]
    found += [f"the SCF for the {x.kind} of {x.name} did not converge" for x in result.properties if x.trained is None]
    try:
        report = check_conditions(result.model)
    except NoUniformGas as reason:
        return [*found, f"the exact conditions were not checked: {reason}"]
    if not report.passed:
        broken = dict.fromkeys(failure.condition for failure in report.failures)
        found.append(f"the trained model breaks these of check_conditions: {', '.join(broken)}")
    return found


def _parameters(recipe: Recipe, result: TrainResult) -> list[str]:
    selection, free = Selection.of(recipe.model, recipe.settings.free), _free(recipe)
    large = [key for key, size in free.items() if selection.size > _MOST_VALUES and size > _SMALL_ARRAY]
    values = zip(selection.names(recipe.model), selection.take(recipe.model), selection.take(result.model), strict=True)
    rows = [
        {"parameter": name, "before": float(before), "after": float(after)}
        for name, before, after in values
        if _family(name) not in large
    ]
    others = f"The new values of {listed(large, 24)} are in model.json."
    return ([as_markdown(rows, 6)] if rows else []) + ([markdown_text(others)] if large else [])


def _properties(result: TrainResult) -> list[str]:
    if not result.properties:
        return []
    units = "Self-consistent errors: of a dipole in debye, and of a density as the root of ∫ (Δn)² in atomic units."
    return ["## Dipoles and densities", units, as_markdown([x._asdict() for x in result.properties], 3)]


def errors(result: TrainResult) -> Rows:
    """The rows of errors.csv, in kcal/mol."""
    rows = zip(result.outcomes, result.scores.by_reaction(), strict=True)
    extra = ({"group": x.reaction.group, "cross_validated_error": x.cross_validated} for x in result.outcomes)
    return [{"name": None, "kind": x.kind} | row | more for (x, row), more in zip(rows, extra, strict=True)]


def _worst(result: TrainResult) -> Rows:
    scored = [outcome for outcome in result.outcomes if outcome.kind == "reaction"]
    worst = sorted(scored, key=lambda outcome: -abs(outcome.trained or 0))[:_WORST]
    return [
        {"reaction": x.reaction.name, "split": x.reaction.split, "baseline": x.baseline, "trained": x.trained}
        for x in worst
    ]


def _passes(result: TrainResult) -> Rows:
    return [
        {
            "pass": one.name,
            "molecules": len(one.cycles),
            "unconverged": len(one.unconverged),
            "cycles": sum(one.cycles.values()),
            "most cycles": "{} ({})".format(*max((count, name) for name, count in one.cycles.items())),
            "CPU seconds": round(one.seconds),
        }
        for one in result.passes
    ]


def _rounds(result: TrainResult) -> Rows:
    rows = [
        {"round": i, "steps": len(losses) - 1, "first loss": float(losses[0]), "least loss": float(np.nanmin(losses))}
        for i, losses in enumerate(result.losses, 1)
    ]
    for row, losses in zip(rows, result.validation_losses, strict=False):
        row |= {
            "first on validation": float(losses[0]),
            "least": float(losses.min()),
            "epoch kept": int(losses.argmin()),
        }
    return rows


def _on_the_gas(recipe: Recipe, result: TrainResult) -> str:
    try:
        return f"Its score on the uniform gas is {score(result.model):.3g}, and was {score(recipe.model):.3g}."
    except NoUniformGas as reason:
        return markdown_text(f"It has no score on the uniform gas: {reason}.")


def markdown(recipe: Recipe, result: TrainResult, warnings: list[str]) -> str:
    method = score_report.method(dataclasses.replace(recipe.settings, baseline=result.baseline))
    held_back = f" The split test ({len(recipe.held_back)} reactions) was not computed." if recipe.held_back else ""
    sections = [
        f"# Training of {markdown_text(result.model.label)}",
        markdown_text(f"It started from {recipe.model.label}, and the baseline is {result.baseline}.{held_back}"),
        *(f"**Warning:** {markdown_text(warning)}." for warning in warnings),
        "## Mean absolute errors",
        markdown_text(f"In kcal/mol, self-consistent in {method}. Every row is in errors.csv."),
        as_markdown(result.summary(), 3),
        _on_the_gas(recipe, result),
        *_properties(result),
        "## Parameters",
        *_parameters(recipe, result),
        "## Largest errors",
        as_markdown(_worst(result), 3),
        "## Self-consistent passes",
        "The first and the last start from PySCF's guess, and the others from the pass before. "
        "species.csv has each molecule's total energy, ⟨S²⟩ and gap from those two.",
        as_markdown(_passes(result)),
        "## Rounds of fitting",
        as_markdown(_rounds(result), 5),
        "![The training](training.png)",
    ]
    notes = {} if recipe.gas is None else recipe.gas.notes
    if credits := [f"- {markdown_text(credit)}" for credit in (*recipe.credits, *notes.values())]:
        sections += ["## Data", "\n".join(credits)]
    return "\n\n".join(sections) + "\n"


def _draw_losses(ax: Axes, result: TrainResult) -> None:
    first = 0
    for i, (losses, validation) in enumerate(itertools.zip_longest(result.losses, result.validation_losses), 1):
        (line,) = ax.semilogy(first + np.arange(len(losses)), losses, ".-", label=f"round {i}")
        if validation is not None:
            steps = first + np.linspace(0, len(losses) - 1, len(validation))
            ax.semilogy(steps, validation, "--", color=line.get_color(), label=f"round {i}, validation")
        first += len(losses) - 1
    ax.set(xlabel="step", ylabel="loss")
    ax.legend(fontsize="small")


def figure(result: TrainResult) -> bytes:
    """The errors before and after, and the loss, as a PNG."""
    canvas, (left, right) = figures.panels(2)
    reactions = dataclasses.replace(result, outcomes=[x for x in result.outcomes if x.kind == "reaction"])
    styles = {"baseline": (result.baseline, "0.6"), "trained": (result.model.label, "C0")}
    score_report.draw_errors(left, reactions.scores, styles)
    _draw_losses(right, result)
    return figures.rendered(canvas, "png")
