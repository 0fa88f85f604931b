"""`train`: fitting a functional to molecules, as a sequence of stages.

For PBE on three reactions with the default settings, the stages do this:

    make_plan       checks the input, and adds a row for the exact total energy of each element's atom
    run_baseline    converges the molecules and the atoms with the untrained PBE
    first_round     fits the parameters at those densities, which stay fixed
    later_rounds    converges the molecules with the fitted PBE, and fits again at the new densities
    _result         converges them with the final model from PySCF's first guess, and reports the errors

A total energy is stationary in the density, so its gradient at a fixed density is the self-consistent gradient. Every
SCF and every round goes through the cache, so a stopped run resumes by running the same stages again.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from ueg_jax._devices import Device, on_device
from ueg_jax._files import PathLike
from ueg_jax._version import __version__
from ueg_jax.data import Dataset
from ueg_jax.fitting import record
from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.functionals.base import as_functional
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import KCAL_PER_MOL, SPLITS, Reaction
from ueg_jax.numerics.precision import unshared
from ueg_jax.scf.cache import digest
from ueg_jax.storage import is_published
from ueg_jax.training.baseline import Baseline, run_baseline
from ueg_jax.training.plan import Callback, Penalty, Plan, make_plan
from ueg_jax.training.properties import Property
from ueg_jax.training.results import Outcome, Species, TrainResult
from ueg_jax.training.rounds import Round, first_round, later_rounds
from ueg_jax.training.runner import Progress, ScfRunner, Solutions
from ueg_jax.training.settings import Settings
from ueg_jax.training.targets import Target, molecules_of

_OUT_OF_REACH = 10  # times its σ, for the error of an atom after training


def _outcomes(
    baseline: Baseline, scored: Sequence[Target], final: Solutions, cross_validated: Mapping[int, float]
) -> list[Outcome]:
    outcomes, training_rows = [], itertools.count()
    for target in scored:
        errors = baseline.error(target, baseline.solutions), baseline.error(target, final)
        held_out = cross_validated.get(next(training_rows)) if target.is_trained else None
        outcomes.append(Outcome(target.reaction, target.kind, *errors, held_out))
    return outcomes


def _warnings(outcomes: Sequence[Outcome], scored: Sequence[Target], basis: str) -> tuple[str, ...]:
    """Say so if the fit was spent on something other than the reactions."""
    reactions, atoms = [], []
    for outcome, target in zip(outcomes, scored, strict=True):
        if not target.is_trained or outcome.baseline is None or outcome.trained is None:
            continue
        if target.kind == "reaction":
            reactions.append((outcome.baseline, outcome.trained))
        elif target.kind == "atom":
            atoms.append(abs(outcome.trained) * KCAL_PER_MOL / target.sigma)
    before, after = np.abs(np.array(reactions)).mean(axis=0) if reactions else (0.0, 0.0)
    advice = (
        f"the atoms' exact total energies pull on the fit, and in {basis} it may be spent on "
        "their basis error; raise atom_error, set atom_error = false, or give a larger_basis"
    )
    if after > before + 0.01:
        cause = (
            advice if atoms else "check the settings ridge, free, refreshes, ion_error, grid_error and stretch_error"
        )
        return (f"the training reactions got worse, from {before:.3g} to {after:.3g} kcal/mol: {cause}",)
    return (advice,) if atoms and np.mean(atoms) > _OUT_OF_REACH else ()


def _origin(plan: Plan) -> dict[str, Any]:
    """What the trained model records of its training."""
    rows = [
        (x.reaction.name, x.reaction.energy, x.sigma) for x in plan.targets if x.is_trained and x.kind == "reaction"
    ]
    facts = {
        "reactions": len(rows),
        "digest": digest(rows),
        "settings": dataclasses.asdict(plan.settings),
        "optimizer": "default" if plan.optimizer is LEVENBERG_MARQUARDT else "optax",
        "version": __version__,
    }
    if plan.properties:
        facts["properties"] = [f"{x.kind} of {x.molecule.name}" for x in plan.properties]
    if plan.penalty is not None:
        facts["penalty"] = True
    gas = {} if plan.gas is None else {"data": record.of_data(plan.gas)}
    return record.of_parent(plan.model) | {"training": facts} | gas


def _result(
    plan: Plan,
    baseline: Baseline,
    runner: ScfRunner,
    rounds: Sequence[Round],
    cross_validated: Mapping[int, float],
    name: str,
) -> TrainResult:
    trained, scored = plan.variables.model_at(rounds[-1].x), baseline.targets_in(*plan.settings.scored or SPLITS)
    molecules, source = molecules_of(scored), baseline.property_source
    final = runner.converge("trained model", trained, molecules, grids=False)
    outcomes = _outcomes(baseline, scored, final, cross_validated)
    species = {
        label: [Species.of(x, solutions[x.name], baseline.shifts.by_name) for x in molecules]
        for label, solutions in (("baseline", baseline.solutions), ("trained", final))
    }
    return TrainResult(
        model=trained.named(name, **_origin(plan)),
        baseline=plan.settings.baseline or plan.model.label,
        outcomes=outcomes,
        passes=runner.passes,
        losses=[one.losses for one in rounds],
        species=species,
        cautions=_warnings(outcomes, scored, plan.settings.method.basis),
        properties=() if source is None else tuple(source.for_device().outcomes(plan.properties, trained)),
        validation_losses=tuple(one.validation_losses for one in rounds if one.validation_losses is not None),
    )


def train(
    model: Model,
    reactions: Sequence[Reaction],
    settings: Settings | None = None,
    *,
    gas: Dataset | None = None,
    optimizer: Any = None,
    name: str | None = None,
    cache: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    properties: Sequence[Property] = (),
    device: Device | None = None,
    penalty: Penalty | None = None,
    callback: Callback | None = None,
) -> TrainResult:
    """Fit a functional to the reactions of the split "train", in float64, and score it on all of them.

    Args:
        model: any functional. Slater exchange is added in the calculations if it has none.
        reactions: from `read_reactions` or `w4_17`. Leave out those that you do not want to look at yet.
        settings: by default `Settings()`.
        gas: data on the uniform gas, which join the loss as in `fit`.
        optimizer: any optax transformation. By default the Levenberg-Marquardt method.
        name: of the trained model; by default the old one with "_trained".
        cache: a folder for every SCF and for the optimizer's state. The same call then resumes where it stopped.
        executor: runs the SCFs. By default they run one by one in this process.
        progress: called after each SCF and step with the stage, the steps done, their total, and a note.
        properties: a `DipoleTarget` or `DensityTarget` for each of those that join the loss.
        device: "cpu" or "gpu". By default this process computes on JAX's default device, and the workers of an
            executor on their CPUs. Raises ValueError if there is no such device, and MemoryError if it is too small.
        penalty: a JAX function from the model to one number, which is added to the loss.
        callback: called after each step with its number, a dictionary of the losses on "train" and perhaps
            "validation", and the model at which the step began. The steps are counted from 0 through all rounds.

    >>> import ueg_jax as ueg
    >>> from ueg_jax.training import Method, Settings, train, w4_17
    >>> hydrogen = [reaction for reaction in w4_17() if reaction.name == "h2"]
    >>> settings = Settings(Method("6-31g", grid=0), baseline="pbe", free=["beta"], atom_error=None, ridge=0)
    >>> print(train(ueg.functional("pbe"), hydrogen, settings).model.beta < 0.0667)  # PBE binds H2 too weakly
    True
    """
    name = f"{model.label}_trained" if name is None else name
    if is_published(name):
        raise ValueError(f"{name!r} names a published functional; give the trained one a name of its own")
    runner = ScfRunner(settings or Settings(), cache, executor, progress)
    start = unshared(as_functional(model))
    with jax.enable_x64(True), on_device(device):
        plan = make_plan(start, reactions, runner, gas, optimizer, properties, penalty, callback)
        baseline = run_baseline(plan, runner)
        first, cross_validated = first_round(plan, baseline, runner)
        rounds = [first, *later_rounds(plan, baseline, runner, first)]
        return _result(plan, baseline, runner, rounds, cross_validated, name)
