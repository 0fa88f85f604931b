"""The scores of functionals on reactions, in words and figures. The report of a training run builds on these."""

import collections
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from ueg_jax.molecules.molecule import KCAL_PER_MOL, Reaction
from ueg_jax.reports import figures
from ueg_jax.tables.report import listed
from ueg_jax.training import Scores, Settings

_MARKERS = {"train": "o", "validation": "s", "test": "^"}
_CONTAMINATED = 0.5  # ⟨S²⟩ above a pure state's; 1 is a broken pair
_INVERTED = -0.1  # hartree; an open shell's virtual orbital can lie a little below an occupied one


def method(settings: Settings) -> str:
    text = f"{settings.method.basis} on grid level {settings.method.grid}, with density fitting"
    if settings.larger_basis:
        text += f", and shifted by {'the baseline' if settings.baseline else 'the functional'}'s difference"
        text += f" to {settings.larger_basis}"
        text += "" if settings.shifted is None else f" in the groups {listed(settings.shifted, 12)}"
    return text


def counts(reactions: Sequence[Reaction], held_out: Sequence[Reaction]) -> str:
    splits = collections.Counter(reaction.split for reaction in reactions)
    rest = f"; {len(held_out)} held out until --test" if held_out else ""
    return f"reactions: {', '.join(f'{count} {split}' for split, count in splits.items()) or 'none'}{rest}"


def warnings(scores: Scores) -> list[str]:
    """Every SCF that failed, and every state that looks unlike the one that was asked for."""
    found = [
        f"{one.name}: the SCF did not converge for {', '.join(one.unconverged)}; reactions that need them are left out"
        for one in scores.passes
        if one.unconverged
    ]
    for label, species in scores.species.items():
        pure = [x.molecule.unpaired / 2 * (x.molecule.unpaired / 2 + 1) for x in species]
        pairs = zip(species, pure, strict=True)
        if mixed := [x.molecule.name for x, s2 in pairs if x.spin_square > s2 + _CONTAMINATED]:
            found.append(f"{label}: ⟨S²⟩ of {listed(mixed)} is over {_CONTAMINATED} above that of a pure spin state")
        if inverted := [x.molecule.name for x in species if (x.gap or 0) < _INVERTED]:
            found.append(
                f"{label}: {listed(inverted)} may be in an excited state, "
                "with a virtual orbital far below an occupied one"
            )
    return found


def draw_errors(ax: Axes, scores: Scores, styles: Mapping[str, tuple[str, str]]) -> None:
    """Each error against its reference. `styles` has the legend's name and the colour of each label that is drawn."""
    for (label, (name, colour)), (split, marker) in itertools.product(styles.items(), _MARKERS.items()):
        pairs = zip(scores.reactions, scores.errors[label], strict=True)
        points = [(x.energy / KCAL_PER_MOL, error) for x, error in pairs if x.split == split and error is not None]
        if points:
            style = {"color": colour, "mfc": colour if split == "train" else "none", "ms": 4.5}
            ax.plot(*zip(*points, strict=True), marker, label=figures.literal(f"{split}: {name}"), **style)  # type: ignore
    ax.axhline(0, color="k", lw=0.6)
    ax.set(xlabel="reference energy (kcal/mol)", ylabel="self-consistent error (kcal/mol)")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def _draw_groups(ax: Axes, scores: Scores, styles: Mapping[str, tuple[str, str]]) -> None:
    rows, height = scores.summary(), 0.8 / len(styles)
    has_one_split = len({row["split"] for row in rows}) == 1
    for i, (label, (name, colour)) in enumerate(styles.items()):
        means = [np.nan if row[label] is None else row[label] for row in rows]
        places = np.arange(len(rows)) - 0.4 + (i + 0.5) * height
        bars = ax.barh(places, means, height, color=colour, label=figures.literal(name))
        ax.bar_label(bars, fmt="%.3g", padding=2, fontsize="x-small")
    names = [row["group"] if has_one_split else f"{row['split']}: {row['group']}" for row in rows]
    labels = [figures.literal(f"{x} ({row['rows']})") for x, row in zip(names, rows, strict=True)]
    ax.set_yticks(range(len(rows)), labels)
    ax.set(xlabel="mean absolute error (kcal/mol)", ylim=(max(len(rows), 2) - 0.5, -0.5))
    ax.margins(x=0.12)
    ax.legend(fontsize="small")


def figure(scores: Scores) -> bytes:
    """The mean error in each group, and the error of each reaction, as a PNG."""
    canvas, (left, right) = figures.panels(2)
    bars = len(scores.summary()) * (len(scores.errors) + 1)
    canvas.set_figheight(min(max(canvas.get_figheight(), 0.13 * bars), 60))
    styles = {label: (label, f"C{i}") for i, label in enumerate(scores.errors)}
    _draw_groups(left, scores, styles)
    draw_errors(right, scores, styles)
    return figures.rendered(canvas, "png")
