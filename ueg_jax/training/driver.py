"""Training on molecules: rounds of fitting at stored densities, with self-consistent passes between them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from ueg_jax._devices import Device, on_cpu, on_device
from ueg_jax._files import PathLike
from ueg_jax._version import __version__
from ueg_jax.data import Dataset
from ueg_jax.fitting import record
from ueg_jax.fitting.gas_source import GasSource, check_size
from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import Problem, Source, Variables
from ueg_jax.fitting.scores import check_temperatures
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.base import as_functional, off_grid
from ueg_jax.functionals.hybrid import ranged_terms
from ueg_jax.kohn_sham.coulomb import OMEGA_REACH
from ueg_jax.model import Model, nameless
from ueg_jax.molecules.molecule import KCAL_PER_MOL, SPLITS, Molecule, Reaction
from ueg_jax.numerics.precision import unshared
from ueg_jax.storage import is_published
from ueg_jax.training.basis import without_advice
from ueg_jax.training.bench import Bench, Progress, Solutions, check_references
from ueg_jax.training.cache import Cache, digest
from ueg_jax.training.calculation import Method
from ueg_jax.training.descent import Batches, Judge, descend
from ueg_jax.training.feasible import check_parameters
from ueg_jax.training.passes import tangents
from ueg_jax.training.properties import Property, PropertySource, check_properties
from ueg_jax.training.results import Outcome, Species, TrainResult
from ueg_jax.training.settings import Settings
from ueg_jax.training.source import Density, Held, MoleculeSource, OffGrid, by_density
from ueg_jax.training.targets import Target, folds_of, molecules_of, small_species, targets_of

_STRETCH = 1.02
_OUT_OF_REACH = 10  # times its σ, for the error of an atom after training


class Round(NamedTuple):
    x: Vector
    losses: Vector
    validation_losses: Vector | None


class Run(Bench):
    """The stages of training. Making one runs the baseline's pass, and the larger basis's."""

    def __init__(
        self,
        model: Model,
        reactions: Sequence[Reaction],
        settings: Settings,
        gas: Dataset | None = None,
        optimizer: Any = None,
        cache: PathLike | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
        properties: Sequence[Property] = (),
    ) -> None:
        super().__init__(settings.for_model(model), cache, executor, progress)
        self.model, self.gas, self.optimizer = model, gas, optimizer or LEVENBERG_MARQUARDT
        self.baseline = settings.baseline or nameless(model)

        targets = targets_of(reactions, settings)
        trained = [target for target in targets if target.is_trained]
        self.folds = None if settings.folds is None else folds_of(trained, settings.folds)
        self._check_splits(targets)
        small, exempt = small_species(targets, settings), self.exempt(reactions)
        shifted = molecules_of(x for x in targets if x.kind != "ion" and x.reaction not in exempt)
        self.check(molecules_of(targets), shifted, for_hybrid=bool(off_grid(model)))
        if settings.free is None:  # listing the entries of a vast network would fail first
            check_parameters(sum(map(np.size, model.parameters().values())), len(trained))
        self.variables = Variables.of(model, Selection.of(model, settings.free), held=True, centred=True)
        self.start = self.variables.origin
        check_parameters(len(self.start), len(trained))
        if gas is not None:
            check_temperatures(model, gas)
            check_size(len(gas), len(self.start))
        self.properties = properties
        self.of_properties = self._property_source() if properties else None

        self.first = self.converge("baseline", self.baseline, molecules_of(targets))
        self.shifted = self.shifts("baseline", self.baseline, shifted, self.first)._replace(exempt=exempt)
        self.held = self._held([x for x in small if x.name in self.first])
        self.targets = [
            x.with_energy(self.shifted.value(x.reaction, self.first)) if x.kind == "ion" else x for x in targets
        ]
        self.trained = [target for target in self.targets if target.is_trained]
        self.watched = [x for x in self.targets if x.reaction.split == "validation" and settings.patience]
        self.scored = [x for x in self.targets if x.reaction.split in (settings.scored or SPLITS)]
        errors = zip(self.targets, self.errors(self.first, self.targets), strict=True)
        check_references("the baseline", [(x.reaction, error) for x, error in errors if x.kind == "reaction"])

    def _check_splits(self, targets: Sequence[Target]) -> None:
        settings, splits = self.settings, {target.reaction.split for target in targets}
        if settings.patience and "validation" not in splits:
            raise ValueError('patience needs reactions in the split "validation"; the recipe key validation makes some')
        if not splits.intersection(settings.scored or SPLITS):
            raise ValueError(f"scored: no reaction is in the split {' or '.join(settings.scored or SPLITS)}")
        if settings.batch and self.optimizer is LEVENBERG_MARQUARDT:
            raise ValueError('batch needs an optimizer such as "adam"; the Levenberg-Marquardt method takes all rows')

    @without_advice()
    def _property_source(self) -> PropertySource:
        check_properties(self.properties, self.settings.method)
        before, moved = (ranged_terms(x) for x in (self.model, self.variables.model_at(self.start + math.pi)))
        if any(abs(x.form.omega - y.form.omega) > OMEGA_REACH for x, y in zip(before, moved, strict=True)):
            raise ValueError("with dipoles or densities as targets, omega has to stay fixed; leave it out of free")
        molecules = list(dict.fromkeys(target.molecule for target in self.properties))
        solutions = self.converge("baseline, for dipoles and densities", self.baseline, molecules, grids=False)
        with on_cpu():  # as every source is made, since its arrays go into the key of a checkpoint
            return PropertySource.of(self.properties, self.model, self.settings.method, solutions)

    def _held(self, small: list[Molecule]) -> list[Held]:
        """What a finer grid and a stretch add to the energies, as far as the settings hold them."""

        def changes(stage: str, molecules: list[Molecule], method: Method, error: Any) -> list[Held]:
            if error is None or not molecules:
                return []
            solutions = self.converge(stage, self.baseline, molecules, self.first, method)
            new = [Density(x, method, solutions[x.name]) for x in molecules]
            old = [Density(x, self.settings.method, self.first[x.name]) for x in small if x.name in solutions]
            pairs = [pair for pair in zip(new, old, strict=True) if all(x.solution.converged for x in pair)]
            return [Held(*pair, error * KCAL_PER_MOL) for pair in pairs]

        settings, method = self.settings, self.settings.method
        finer = dataclasses.replace(method, grid=min(method.grid + 2, 9))
        stretched = [molecule.scaled(_STRETCH) for molecule in small if len(molecule.symbols) > 1]
        return [
            *changes("baseline on a finer grid", small, finer, settings.grid_error),
            *changes("baseline, stretched", stretched, method, settings.stretch_error),
        ]

    def _error(self, target: Target, solutions: Solutions) -> float | None:
        has_reference = target.kind != "ion" or self.shifted.error(target.reaction, self.first) is not None
        return self.shifted.error(target.reaction, solutions) if has_reference else None

    def errors(self, solutions: Solutions, targets: Sequence[Target]) -> list[float | None]:
        """In kcal/mol."""
        return [self._error(target, solutions) for target in targets]

    def cautions(self, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
        """Whether the fit was spent on something other than the reactions."""
        rows = [(x, target) for x, target in zip(outcomes, self.scored, strict=True) if target.is_trained]
        scored = [(x, target) for x, target in rows if x.baseline is not None and x.trained is not None]
        errors = [(x.baseline, x.trained) for x, _ in scored if x.kind == "reaction"]
        before, after = np.abs(np.array(errors)).mean(axis=0) if errors else (0.0, 0.0)
        misses = [abs(x.trained or 0) * KCAL_PER_MOL / target.sigma for x, target in scored if x.kind == "atom"]
        advice = (
            f"the atoms' exact total energies pull on the fit, and in {self.settings.method.basis} it may be spent on "
            "their basis error; raise atom_error, set atom_error = false, or give a larger_basis"
        )
        if after > before + 0.01:
            cause = advice if misses else "see ridge, free, the errors that hold the model, and refreshes"
            return (f"the training reactions got worse, from {before:.3g} to {after:.3g} kcal/mol: {cause}",)
        return (advice,) if misses and np.mean(misses) > _OUT_OF_REACH else ()

    def _off_grid(self, model: Model, densities: Sequence[Density]) -> OffGrid:
        """A slope takes two more evaluations of a term, so only free parameters get one."""
        forms, moved = ([x.form for x in by_density(m)] for m in (model, self.variables.model_at(self.start + math.pi)))
        pairs = [(x.parameters(), y.parameters()) for x, y in zip(forms, moved, strict=True)]
        varied = {key for ours, theirs in pairs for key in ours if ours[key] != theirs[key]}
        fixed = sorted({key for ours, _ in pairs for key in ours} - varied)
        rows = tangents(forms, fixed, densities, self.cache, self.executor) if forms else np.zeros((len(densities), 0))
        return OffGrid.of(model, densities, rows)

    def source(self, targets: Sequence[Target], held: Sequence[Held], solutions: Solutions, x: Vector) -> Source:
        """At the densities of `solutions`. Its rows are exact at `x`."""
        unusable = [i for i, target in enumerate(targets) if self._error(target, solutions) is None]
        if all(i in unusable for i, target in enumerate(targets) if target.kind == "reaction"):
            split = "training" if targets[0].is_trained else targets[0].reaction.split
            raise ValueError(f"no {split} reaction is left, since each has an SCF that did not converge")
        models = self.variables.model, self.variables.model_at(x)
        data = targets, solutions, self.shifted, held, models, self.settings
        return MoleculeSource.of(*data, self._off_grid, Cache(self.cache).folder).without(unusable)

    def problem(self, solutions: Solutions, x: Vector) -> Problem:
        """What a round minimizes."""
        sources = [self.source(self.trained, self.held, solutions, x)]
        sources += [] if self.gas is None else [GasSource.of(self.gas, self.settings.gas_error_floor)]
        sources += [] if self.of_properties is None else [self.of_properties]
        return Problem(self.variables, tuple(sources), np.float64(self.settings.ridge))

    def validation(self, solutions: Solutions, x: Vector) -> Problem | None:
        """The loss of the split "validation", if a round is judged by it."""
        if not self.watched:
            return None
        return Problem(self.variables, (self.source(self.watched, (), solutions, x),), np.float64(0))

    def fit(self, stage: str, problem: Problem, validation: Problem | None, x: Vector) -> Round:
        settings, progress = self.settings, functools.partial(self.progress, stage)
        batches = Batches(settings.batch, settings.seed) if settings.batch else None
        judge = Judge(validation, settings.patience) if validation and settings.patience else None
        x, losses = descend(problem, self.optimizer, x, settings.steps, Cache(self.cache), progress, batches, judge)
        return Round(x, losses, judge.losses if judge else None)

    def cross_validate(self, problem: Problem, validation: Problem | None) -> list[float | None]:
        """Each scored row's error in kcal/mol from a fit without its fold; None for a row that is in no fold."""
        errors: list[float | None] = [None] * len(self.scored)
        rows = np.flatnonzero([target.is_trained for target in self.scored])
        for fold in range(self.settings.folds or 0):
            held_out, molecules = np.flatnonzero(self.folds == fold), problem.sources[0]
            stage = f"fold {fold + 1} of {self.settings.folds}"
            x = self.fit(stage, problem.without(held_out), validation, self.start).x
            predicted = np.asarray(molecules.for_device().errors(self.variables.model_at(x))) / KCAL_PER_MOL
            for i in held_out[molecules.weight[held_out] > 0]:
                errors[rows[i]] = float(predicted[i])
        return errors

    def first_round(self) -> tuple[Round, list[float | None]]:
        """And the errors of the cross-validation, which shares its grids."""
        problems = self.problem(self.first, self.start), self.validation(self.first, self.start)
        cross_validated = self.cross_validate(*problems)
        return self.fit("round 1", *problems, self.start), cross_validated

    def later_rounds(self, x: Vector) -> list[Round]:
        solutions, molecules, rounds = self.first, molecules_of([*self.trained, *self.watched]), []
        for refresh in range(1, max(self.settings.refreshes, 1) + 1):  # a second round also corrects for merged grids
            if self.settings.refreshes:
                converged = {name: solution for name, solution in solutions.items() if solution.converged}
                solutions = self.converge(f"refresh {refresh}", self.variables.model_at(x), molecules, converged)
            rounds.append(
                self.fit(f"round {refresh + 1}", self.problem(solutions, x), self.validation(solutions, x), x)
            )
            x = rounds[-1].x
        return rounds

    def origin(self) -> dict[str, Any]:
        """What the trained model records."""
        rows = [(x.reaction.name, x.reaction.energy, x.sigma) for x in self.trained if x.kind == "reaction"]
        facts = {
            "reactions": len(rows),
            "digest": digest(rows),
            "settings": dataclasses.asdict(self.settings),
            "optimizer": "default" if self.optimizer is LEVENBERG_MARQUARDT else "optax",
            "version": __version__,
        }
        if self.properties:
            facts["properties"] = [f"{x.kind} of {x.molecule.name}" for x in self.properties]
        gas = {} if self.gas is None else {"data": record.of_data(self.gas)}
        return record.of_parent(self.model) | {"training": facts} | gas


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
) -> TrainResult:
    """Fit a functional to the reactions of the split "train", in float64, and score it on all of them.

    Args:
        model: any functional. Slater exchange is added in the calculations if it holds none.
        reactions: from `read_reactions` or `w4_17`. Leave out those that you do not want to look at yet.
        settings: by default `Settings()`.
        gas: data on the uniform gas, which join the loss as in `fit`.
        optimizer: any optax transformation. By default the Levenberg-Marquardt method.
        name: of the trained model; by default the old one with "_trained".
        cache: a folder for every SCF and for the optimizer's state. The same call then goes on where it stopped.
        executor: runs the SCFs. By default they run one by one in this process.
        progress: called after each SCF and step with the stage, the steps done, their total, and a note.
        properties: a `DipoleTarget` or `DensityTarget` for each of those that join the loss.
        device: "cpu" or "gpu". By default this process computes on JAX's default device, and the workers of an
            executor on their CPUs. Raises ValueError if there is no such device, and MemoryError if it is too small.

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
    start = unshared(as_functional(model))
    with jax.enable_x64(True), on_device(device):
        run = Run(start, reactions, settings or Settings(), gas, optimizer, cache, executor, progress, properties)
        first, cross_validated = run.first_round()
        rounds = [first, *run.later_rounds(first.x)]
        trained, molecules = run.variables.model_at(rounds[-1].x), molecules_of(run.scored)
        final = run.converge("trained model", trained, molecules, grids=False)
        reached = [] if run.of_properties is None else run.of_properties.for_device().outcomes(properties, trained)
    rows = zip(
        run.scored, run.errors(run.first, run.scored), run.errors(final, run.scored), cross_validated, strict=True
    )
    outcomes = [Outcome(target.reaction, target.kind, *errors) for target, *errors in rows]
    baseline = run.settings.baseline or model.label
    species = {
        label: [Species.of(x, solutions[x.name], run.shifted.by_name) for x in molecules]
        for label, solutions in (("baseline", run.first), ("trained", final))
    }
    return TrainResult(
        model=trained.named(name, **run.origin()),
        baseline=baseline,
        outcomes=outcomes,
        passes=run.passes,
        losses=[one.losses for one in rounds],
        species=species,
        cautions=run.cautions(outcomes),
        properties=tuple(reached),
        validation_losses=tuple(one.validation_losses for one in rounds if one.validation_losses is not None),
    )
