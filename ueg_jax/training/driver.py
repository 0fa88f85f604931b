"""Training on molecules: rounds of fitting at stored densities, with self-consistent passes between them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from ueg_jax import catalogue
from ueg_jax._files import PathLike
from ueg_jax._version import __version__
from ueg_jax.data import Dataset, w4
from ueg_jax.data.molecule import KCAL_PER_MOL, Molecule, Reaction
from ueg_jax.data.report import listed
from ueg_jax.fitting import record
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.base import as_functional
from ueg_jax.model import Model
from ueg_jax.numerics.precision import unshared, warn
from ueg_jax.observables import nameless
from ueg_jax.training.cache import Cache, digest
from ueg_jax.training.calculation import Method, Solution
from ueg_jax.training.descent import descend
from ueg_jax.training.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.training.objective import Held, Objective
from ueg_jax.training.passes import run_pass
from ueg_jax.training.results import Outcome, Pass, TrainResult
from ueg_jax.training.scf import check
from ueg_jax.training.settings import Settings
from ueg_jax.training.stored import difference
from ueg_jax.training.targets import Target, folds_of, molecules_of, small_species, targets_of

Progress = Callable[[str, int, int, str], None]
"""Is told the stage, how many of its steps are done, of how many, and a few words on the latest."""

Solutions = Mapping[str, Solution]

SHIFT_TOLERANCE = 3e-3
"""On the orbital gradient in the larger basis, where it leaves an error of some 0.01 kcal/mol."""

_STRETCH = 1.02


def _quiet(*_: Any) -> None:
    pass


class Run:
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
    ) -> None:
        self.model, self.settings, self.gas, self.optimizer = model, settings, gas, optimizer or LEVENBERG_MARQUARDT
        self.cache, self.executor, self.progress = cache, executor, progress or _quiet
        self.passes: list[Pass] = []
        self.baseline = settings.baseline or nameless(model)
        self.start = np.zeros(Selection.of(model, settings.free).size)

        targets = targets_of(reactions, settings)
        trained = [target for target in targets if target.is_trained]
        self.folds = None if settings.folds is None else folds_of(trained, settings.folds)
        check(molecules_of(targets), self.baseline, filter(None, [settings.method.basis, settings.larger_basis]))

        self.first = self.converge("baseline", self.baseline, molecules_of(targets))
        self.shifts, self.unshifted = self._shifts(molecules_of(x for x in targets if x.kind != "ion"))
        self.held = self._held([x for x in small_species(targets, settings) if x.name in self.first])
        energies = self._energies(self.first)
        self.targets = [x.with_energy(x.value(energies)) if x.kind == "ion" else x for x in targets]
        self.trained = [target for target in self.targets if target.is_trained]
        self._check_references()

    def converge(
        self,
        stage: str,
        functional: Model | str,
        molecules: list[Molecule],
        start: Solutions | None = None,
        method: Method | None = None,
    ) -> Solutions:
        solutions = run_pass(
            functional,
            molecules,
            method or self.settings.method,
            start=start,
            cache=self.cache,
            executor=self.executor,
            progress=functools.partial(self.progress, stage),
        )
        cycles = {name: solution.cycles for name, solution in solutions.items()}
        failed = [name for name, solution in solutions.items() if not solution.converged]
        self.passes.append(Pass(stage, cycles, failed, sum(solution.seconds for solution in solutions.values())))
        if failed:
            warn(f"{stage}: the SCF of {', '.join(failed)} did not converge, so reactions that need it are left out")
        return solutions

    def _shifts(self, molecules: list[Molecule]) -> tuple[dict[str, float], set[str]]:
        """What the larger basis adds to each energy, and the molecules for which that could not be found."""
        method, basis, baseline = self.settings.method, self.settings.larger_basis, self.settings.baseline
        if basis is None:
            return {}, set()
        is_bundled = baseline is not None and (method.basis.lower(), method.grid, basis.lower()) == w4.SHIFTED
        table = w4.shifts(str(baseline).lower()) if is_bundled else {}
        bundled = {molecule.system: shift for molecule, shift in table.items()}
        if all(molecule.system in bundled for molecule in molecules):
            return {molecule.name: bundled[molecule.system] for molecule in molecules}, set()
        larger = dataclasses.replace(method, basis=basis, tolerance=SHIFT_TOLERANCE)
        solutions = self.converge(f"baseline in {basis}", self.baseline, molecules, self.first, larger)
        shifts = {name: solution.energy - self.first[name].energy for name, solution in solutions.items()}
        return shifts, {name for name, x in solutions.items() if not (x.converged and self.first[name].converged)}

    def _held(self, small: list[Molecule]) -> list[Held]:
        """What a finer grid and a stretch add to the energies, as far as the settings hold them."""

        def changes(stage: str, molecules: list[Molecule], method: Method, error: float | None) -> list[Held]:
            if error is None or not molecules:
                return []
            solutions = self.converge(stage, self.baseline, molecules, self.first, method)
            pairs = [(x, self.first[name]) for name, x in solutions.items() if x.converged]
            return [Held(difference(new.grid, old.grid), error * KCAL_PER_MOL) for new, old in pairs if old.converged]

        settings, method = self.settings, self.settings.method
        finer = dataclasses.replace(method, grid=min(method.grid + 2, 9))
        stretched = [molecule.scaled(_STRETCH) for molecule in small if len(molecule.symbols) > 1]
        return [
            *changes("baseline on a finer grid", small, finer, settings.grid_error),
            *changes("baseline, stretched", stretched, method, settings.stretch_error),
        ]

    def _energies(self, solutions: Solutions) -> dict[str, float]:
        return {name: solution.energy + self.shifts.get(name, 0.0) for name, solution in solutions.items()}

    def _is_usable(self, target: Target, solutions: Solutions) -> bool:
        states = [solutions, self.first] if target.kind == "ion" else [solutions]
        names = [molecule.name for molecule in target.reaction.molecules]
        return all(state[name].converged for state in states for name in names) and self.unshifted.isdisjoint(names)

    def errors(self, solutions: Solutions) -> list[float | None]:
        """Of every row, in kcal/mol."""
        energies = self._energies(solutions)
        return [
            (x.value(energies) - x.reaction.energy) / KCAL_PER_MOL if self._is_usable(x, solutions) else None
            for x in self.targets
        ]

    def _check_references(self) -> None:
        """A wrong unit, sign or spin state shows as an error that no functional has."""
        far = []
        for target, error in zip(self.targets, self.errors(self.first), strict=True):
            reference = abs(target.reaction.energy) / KCAL_PER_MOL
            if target.kind == "reaction" and error is not None and abs(error) > max(50, 0.7 * reference):
                far.append(f"{target.reaction.name} (by {error:.0f} kcal/mol)")
        if far:
            warn(f"the baseline misses {listed(far)}; check the unit, the sign and the spin states")

    def objective(self, solutions: Solutions, x: Vector) -> Objective:
        unusable = np.array([not self._is_usable(target, solutions) for target in self.trained])
        if all(out for out, target in zip(unusable, self.trained, strict=True) if target.kind == "reaction"):
            raise ValueError("no training reaction is left, since each has an SCF that did not converge")
        data = (self.trained, solutions, self.shifts, self.held)
        return Objective.of(self.model, *data, self.settings, self.gas, x).without(unusable)

    def fit(self, stage: str, objective: Objective, x: Vector) -> tuple[Vector, Vector]:
        progress = functools.partial(self.progress, stage)
        return descend(objective, self.optimizer, x, self.settings.steps, Cache(self.cache), progress)

    def cross_validate(self, objective: Objective) -> list[float | None]:
        """Every row's error in kcal/mol from a fit without its fold; None for a row that is in no fold."""
        errors: list[float | None] = [None] * len(self.targets)
        rows = np.flatnonzero([target.is_trained for target in self.targets])
        for fold in range(self.settings.folds or 0):
            held_out = self.folds == fold
            x, _ = self.fit(f"fold {fold + 1} of {self.settings.folds}", objective.without(held_out), self.start)
            predicted = np.asarray(objective.errors(x)) / KCAL_PER_MOL
            for i in np.flatnonzero(held_out & (objective.weight[: len(rows)] > 0)):
                errors[rows[i]] = float(predicted[i])
        return errors

    def rounds(self, objective: Objective) -> tuple[Model, list[Vector]]:
        """The trained model, without a name, and the losses of each round."""
        solutions, molecules = self.first, molecules_of(self.trained)
        x, losses = self.fit("round 1", objective, self.start)
        history = [losses]
        for refresh in range(1, max(self.settings.refreshes, 1) + 1):  # a second round also corrects for merged grids
            if self.settings.refreshes:
                converged = {name: solution for name, solution in solutions.items() if solution.converged}
                solutions = self.converge(f"refresh {refresh}", objective.model_at(x), molecules, converged)
            objective = self.objective(solutions, x)
            x, losses = self.fit(f"round {refresh + 1}", objective, x)
            history.append(losses)
        return objective.model_at(x), history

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
    """
    name = f"{model.label}_trained" if name is None else name
    if name.lower() in catalogue.PUBLISHED:
        raise ValueError(f"{name!r} names a published functional; give the trained one a name of its own")
    start = unshared(as_functional(model))
    with jax.enable_x64(True):
        run = Run(start, reactions, settings or Settings(), gas, optimizer, cache, executor, progress)
        objective = run.objective(run.first, run.start)
        cross_validated = run.cross_validate(objective)
        trained, losses = run.rounds(objective)
        final = run.converge("trained model", trained, molecules_of(run.targets))
    rows = zip(run.targets, run.errors(run.first), run.errors(final), cross_validated, strict=True)
    outcomes = [Outcome(target.reaction, target.kind, *errors) for target, *errors in rows]
    baseline = run.settings.baseline or model.label
    return TrainResult(trained.named(name, **run.origin()), baseline, outcomes, run.passes, losses)
