"""The third stage of training: rounds of fitting at fixed densities.

The first round uses the baseline's densities. Before each later one a *refresh* converges the molecules again with the
model so far.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ueg_jax.fitting.gas_source import GasSource
from ueg_jax.fitting.problem import Problem, Source
from ueg_jax.fitting.selection import Vector
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.scf.cache import Cache
from ueg_jax.scf.passes import tangents, whole_grids
from ueg_jax.training.baseline import Baseline
from ueg_jax.training.descent import Batches, EarlyStopping, descend
from ueg_jax.training.plan import Plan, varying_parameters
from ueg_jax.training.runner import ScfRunner, Solutions
from ueg_jax.training.source import Density, MoleculeSource, OffGrid, Restraint, by_density
from ueg_jax.training.targets import molecules_of


class Round(NamedTuple):
    """The best variables of a round, and its losses step by step."""

    x: Vector
    losses: Vector
    validation_losses: Vector | None


class Problems(NamedTuple):
    """What a round minimizes, and the loss of the split "validation" if that stops it early."""

    training: Problem
    validation: Problem | None


def _off_grid(plan: Plan, runner: ScfRunner, x: Vector, model: Model, densities: Sequence[Density]) -> OffGrid:
    """A derivative takes two more evaluations of a term, so only the parameters that vary get one."""
    forms = [term.form for term in by_density(model)]
    fixed = sorted(
        {key for form in forms for key in form.parameters()} - varying_parameters(plan.variables, x, by_density)
    )
    rows = tangents(forms, fixed, densities, runner.cache, runner.executor) if forms else np.zeros((len(densities), 0))
    return OffGrid.of(model, densities, rows)


def problems_at(plan: Plan, baseline: Baseline, runner: ScfRunner, solutions: Solutions, x: Vector) -> Problems:
    """The problems at the densities of `solutions`. Their rows are exact at `x`."""
    variables, settings = plan.variables, plan.settings

    def source(split: str, restraints: Sequence[Restraint]) -> Source:
        targets = baseline.targets_in(split)
        unusable = [i for i, target in enumerate(targets) if baseline.error(target, solutions) is None]
        if all(i in unusable for i, target in enumerate(targets) if target.kind == "reaction"):
            what = "training" if split == "train" else split
            raise ValueError(f"no {what} reaction is left, since each has an SCF that did not converge")
        models, off_grid_of = (variables.model, variables.model_at(x)), functools.partial(_off_grid, plan, runner, x)
        folder = Cache(runner.cache).folder
        grids_of = functools.partial(whole_grids, variables.model, cache=runner.cache, executor=runner.executor)
        whole = MoleculeSource.of(
            targets, solutions, baseline.shifts, restraints, models, settings, off_grid_of, grids_of, folder
        )
        return whole.without(unusable)

    sources = [source("train", baseline.restraints)]
    if plan.gas is not None:
        sources.append(GasSource.of(plan.gas, settings.gas_error_floor))
    if baseline.property_source is not None:
        sources.append(baseline.property_source)
    validation = Problem(variables, (source("validation", ()),), np.float64(0)) if settings.patience else None
    return Problems(Problem(variables, tuple(sources), np.float64(settings.ridge), penalty=plan.penalty), validation)


def fit_round(
    plan: Plan, runner: ScfRunner, stage: str, problems: Problems, x: Vector, first_step: int | None = None
) -> Round:
    """Run the optimizer from `x`, or resume it from its checkpoint. With `first_step`, call the user's callback."""
    settings, progress = plan.settings, functools.partial(runner.progress, stage)
    batches = Batches(settings.batch, settings.seed) if settings.batch else None
    stopping = (
        EarlyStopping(problems.validation, settings.patience) if problems.validation and settings.patience else None
    )

    def on_step(step: int, losses: dict[str, float], x: Vector) -> None:
        if plan.callback is not None and first_step is not None:
            number, parent = first_step + step, plan.model.label
            model = jax.tree.map(np.asarray, plan.variables.model_at(x))
            plan.callback(number, losses, model.named(f"{parent}_step_{number}", parent=parent))

    x, losses = descend(
        problems.training, plan.optimizer, x, settings.steps, Cache(runner.cache), progress, batches, stopping, on_step
    )
    return Round(x, losses, stopping.losses if stopping else None)


def _cross_validate(plan: Plan, runner: ScfRunner, problems: Problems) -> dict[int, float]:
    """The error in kcal/mol of each training row from a fit without its fold, by the row's index among those."""
    errors: dict[int, float] = {}
    molecules = problems.training.sources[0]
    for fold in range(plan.settings.folds or 0):
        held_out, stage = np.flatnonzero(plan.folds == fold), f"fold {fold + 1} of {plan.settings.folds}"
        others = problems._replace(training=problems.training.without(held_out))
        x = fit_round(plan, runner, stage, others, plan.variables.origin).x
        predicted = np.asarray(molecules.for_device().errors(plan.variables.model_at(x))) / KCAL_PER_MOL
        errors |= {int(i): float(predicted[i]) for i in held_out if molecules.weight[i] > 0}
    return errors


def first_round(plan: Plan, baseline: Baseline, runner: ScfRunner) -> tuple[Round, dict[int, float]]:
    """The round at the baseline's densities, and the errors of the cross-validation, which shares its grids."""
    problems = problems_at(plan, baseline, runner, baseline.solutions, plan.variables.origin)
    cross_validated = _cross_validate(plan, runner, problems)
    return fit_round(plan, runner, "round 1", problems, plan.variables.origin, 0), cross_validated


def later_rounds(plan: Plan, baseline: Baseline, runner: ScfRunner, first: Round) -> list[Round]:
    """A round after each refresh. With no refresh there is still one, which corrects for the merging of grid points."""
    settings, solutions, rounds = plan.settings, baseline.solutions, [first]
    validated = baseline.targets_in("validation") if settings.patience else []
    molecules = molecules_of([*baseline.targets_in("train"), *validated])
    for refresh in range(1, max(settings.refreshes, 1) + 1):
        x, steps = rounds[-1].x, sum(len(one.losses) for one in rounds)
        if settings.refreshes:
            converged = {name: solution for name, solution in solutions.items() if solution.converged}
            solutions = runner.converge(f"refresh {refresh}", plan.variables.model_at(x), molecules, converged)
        problems = problems_at(plan, baseline, runner, solutions, x)
        rounds.append(fit_round(plan, runner, f"round {refresh + 1}", problems, x, steps))
    return rounds[1:]
