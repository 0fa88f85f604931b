"""What a training run gives."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ueg_jax.data.molecule import Reaction
from ueg_jax.fitting.selection import Vector
from ueg_jax.training.targets import Kind


class Outcome(NamedTuple):
    """One row with its errors in kcal/mol. An error is None where an SCF did not converge, or it was not asked for."""

    reaction: Reaction
    kind: Kind
    baseline: float | None
    trained: float | None
    """Self-consistent."""
    cross_validated: float | None
    """At the baseline's densities, from a fit without this row's fold."""


class Pass(NamedTuple):
    """One self-consistent pass over the molecules."""

    name: str
    cycles: dict[str, int]
    unconverged: list[str]
    seconds: float
    """Of processor time, also for results that came from the cache."""


@dataclasses.dataclass(frozen=True)
class TrainResult:
    """The trained model, and how it and the baseline do self-consistently, both from PySCF's first guess."""

    model: Any
    baseline: str
    outcomes: list[Outcome] = dataclasses.field(repr=False)
    passes: list[Pass] = dataclasses.field(repr=False)
    losses: list[Vector] = dataclasses.field(repr=False)
    """Of each round, step by step."""

    @property
    def unconverged(self) -> list[str]:
        """The molecules whose SCF failed in any pass."""
        return list(dict.fromkeys(name for one in self.passes for name in one.unconverged))

    def summary(self) -> list[dict[str, Any]]:
        """Mean absolute errors in kcal/mol for each split and group, over the rows on which both SCFs converged."""
        names = {"atom": "total energies of atoms", "ion": "ionization energies, from the baseline's"}
        groups: dict[tuple[str, str], list[Outcome]] = {}
        for outcome in self.outcomes:
            group = names.get(outcome.kind, outcome.reaction.group or "reactions")
            groups.setdefault((outcome.reaction.split, group), []).append(outcome)
        columns = ["baseline", "trained"]
        if any(outcome.cross_validated is not None for outcome in self.outcomes):
            columns.append("cross_validated")
        rows = []
        for (split, group), members in sorted(groups.items(), key=lambda item: item[0][0] != "train"):
            counted = [x for x in members if x.baseline is not None and x.trained is not None]
            row = {"split": split, "group": group, "rows": len(counted), "unconverged": len(members) - len(counted)}
            rows.append(row | {key: _mean_absolute([getattr(x, key) for x in counted]) for key in columns})
        return rows


def _mean_absolute(errors: list[float | None]) -> float | None:
    known = [error for error in errors if error is not None]
    return float(np.mean(np.abs(known))) if known else None
