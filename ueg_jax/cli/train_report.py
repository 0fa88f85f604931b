"""What a training run changed, in tables and a figure."""

import collections
import itertools

import numpy as np
from matplotlib.axes import Axes

from ueg_jax.cli import figures
from ueg_jax.cli.output import Rows, as_markdown, markdown_text
from ueg_jax.conditions import check_conditions
from ueg_jax.data.molecule import KCAL_PER_MOL
from ueg_jax.fitting import score
from ueg_jax.training import Recipe, TrainResult

_WORST = 10
_MARKERS = {"train": "o", "validation": "s", "test": "^"}


def plan(recipe: Recipe) -> str:
    """What is about to run."""
    splits = collections.Counter(reaction.split for reaction in recipe.reactions)
    counts = ", ".join(f"{count} {split}" for split, count in splits.items()) or "none"
    held_back = f"; {len(recipe.held_back)} held back until --test" if recipe.held_back else ""
    return f"training {recipe.model.label} in {recipe.settings.method.basis}; reactions: {counts}{held_back}"


def cautions(result: TrainResult) -> list[str]:
    """Every SCF that failed, and every exact condition that the model breaks."""
    found = [
        f"{one.name}: the SCF did not converge for {', '.join(one.unconverged)}; reactions that need them are left out"
        for one in result.passes
        if one.unconverged
    ]
    report = check_conditions(result.model)
    if not report.passed:
        broken = dict.fromkeys(failure.condition for failure in report.failures)
        found.append(f"the trained model breaks these of check_conditions: {', '.join(broken)}")
    return found


def errors(result: TrainResult) -> Rows:
    """Every row, in kcal/mol."""
    return [
        {
            "name": outcome.reaction.name,
            "kind": outcome.kind,
            "split": outcome.reaction.split,
            "group": outcome.reaction.group,
            "reference (kcal/mol)": outcome.reaction.energy / KCAL_PER_MOL,
            "baseline_error": outcome.baseline,
            "trained_error": outcome.trained,
            "cross_validated_error": outcome.cross_validated,
        }
        for outcome in result.outcomes
    ]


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
    return [
        {"round": i, "steps": len(losses) - 1, "first loss": float(losses[0]), "least loss": float(np.nanmin(losses))}
        for i, losses in enumerate(result.losses, 1)
    ]


def markdown(recipe: Recipe, result: TrainResult, cautions: list[str]) -> str:
    settings = recipe.settings
    method = f"{settings.method.basis} on grid level {settings.method.grid}, with density fitting"
    if settings.larger_basis:
        method += f", and shifted by the baseline's difference to {settings.larger_basis}"
    held_back = f" The split test ({len(recipe.held_back)} reactions) was not computed." if recipe.held_back else ""
    sections = [
        f"# Training of {markdown_text(result.model.label)}",
        markdown_text(f"It started from {recipe.model.label}, and the baseline is {result.baseline}.{held_back}"),
        *(f"**Caution:** {markdown_text(caution)}." for caution in cautions),
        "## Mean absolute errors",
        markdown_text(f"In kcal/mol, self-consistent in {method}. Every row is in errors.csv."),
        as_markdown(result.summary(), 3),
        f"Its score on the uniform gas is {score(result.model):.3g}, and was {score(recipe.model):.3g}.",
        "## Largest errors",
        as_markdown(_worst(result), 3),
        "## Self-consistent passes",
        "The first and the last start from PySCF's guess, and the others from the pass before.",
        as_markdown(_passes(result)),
        "## Rounds of fitting",
        as_markdown(_rounds(result), 5),
        "![The training](training.png)",
    ]
    notes = {} if recipe.gas is None else recipe.gas.notes
    if credits := [f"- {markdown_text(credit)}" for credit in (*recipe.credits, *notes.values())]:
        sections += ["## Data", "\n".join(credits)]
    return "\n\n".join(sections) + "\n"


def _draw_errors(ax: Axes, result: TrainResult) -> None:
    scored = [outcome for outcome in result.outcomes if outcome.kind == "reaction"]
    series = [("baseline", result.baseline, "0.6"), ("trained", result.model.label, "C0")]
    for (field, label, colour), (split, marker) in itertools.product(series, _MARKERS.items()):
        members = [x for x in scored if x.reaction.split == split and getattr(x, field) is not None]
        if members:
            references = [x.reaction.energy / KCAL_PER_MOL for x in members]
            style = {"color": colour, "mfc": colour if split == "train" else "none", "ms": 4.5}
            values = [getattr(x, field) for x in members]
            ax.plot(references, values, marker, label=figures.literal(f"{split}: {label}"), **style)  # type: ignore
    ax.axhline(0, color="k", lw=0.6)
    ax.set(xlabel="reference energy (kcal/mol)", ylabel="self-consistent error (kcal/mol)")
    ax.legend(fontsize="small")


def _draw_losses(ax: Axes, result: TrainResult) -> None:
    first = 0
    for i, losses in enumerate(result.losses, 1):
        ax.semilogy(first + np.arange(len(losses)), losses, ".-", label=f"round {i}")
        first += len(losses) - 1
    ax.set(xlabel="step", ylabel="loss")
    ax.legend(fontsize="small")


def figure(result: TrainResult) -> bytes:
    """The errors before and after, and the loss, as a PNG."""
    canvas, (left, right) = figures.panels(2)
    _draw_errors(left, result)
    _draw_losses(right, result)
    return figures.rendered(canvas, "png")
