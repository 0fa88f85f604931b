"""The second stage of training: every SCF with the baseline functional."""

import dataclasses
from typing import Any, NamedTuple

from ueg_jax._devices import on_cpu
from ueg_jax.model import Model, nameless
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule
from ueg_jax.scf.basis import without_advice
from ueg_jax.scf.calculation import Method
from ueg_jax.training.plan import Plan
from ueg_jax.training.properties import PropertySource
from ueg_jax.training.runner import ScfRunner, Shifts, Solutions, check_references
from ueg_jax.training.source import Density, Restraint
from ueg_jax.training.targets import Target, molecules_of

_STRETCH = 1.02


class Baseline(NamedTuple):
    """What the baseline's SCFs contribute to a run."""

    solutions: Solutions
    shifts: Shifts
    restraints: list[Restraint]
    targets: list[Target]
    """The targets of the plan, with the baseline's ionization energies as their references."""
    property_source: PropertySource | None

    def error(self, target: Target, solutions: Solutions) -> float | None:
        """A row's error in kcal/mol with these solutions. None if an SCF that the row needs did not converge."""
        has_reference = target.kind != "ion" or self.shifts.error(target.reaction, self.solutions) is not None
        return self.shifts.error(target.reaction, solutions) if has_reference else None

    def targets_in(self, *splits: str) -> list[Target]:
        return [target for target in self.targets if target.reaction.split in splits]


@without_advice()
def _property_source(plan: Plan, runner: ScfRunner, functional: Model | str) -> PropertySource:
    molecules = list(dict.fromkeys(target.molecule for target in plan.properties))
    solutions = runner.converge("baseline, for dipoles and densities", functional, molecules, grids=False)
    with on_cpu():  # as every source is made, since its arrays go into the key of a checkpoint
        return PropertySource.of(plan.properties, plan.model, plan.settings.method, solutions)


def _restraints(plan: Plan, runner: ScfRunner, functional: Model | str, first: Solutions) -> list[Restraint]:
    """The densities on a finer grid and with stretched bonds, as far as the settings ask for them."""
    settings, method = plan.settings, plan.settings.method
    small = [molecule for molecule in plan.restrained if molecule.name in first]

    def changes(stage: str, molecules: list[Molecule], changed: Method, error: Any) -> list[Restraint]:
        if error is None or not molecules:
            return []
        solutions = runner.converge(stage, functional, molecules, first, changed)
        new = [Density(x, changed, solutions[x.name]) for x in molecules]
        old = [Density(x, method, first[x.name]) for x in small if x.name in solutions]
        pairs = [pair for pair in zip(new, old, strict=True) if all(x.solution.converged for x in pair)]
        return [Restraint(*pair, error * KCAL_PER_MOL) for pair in pairs]

    finer = dataclasses.replace(method, grid=min(method.grid + 2, 9))
    stretched = [molecule.scaled(_STRETCH) for molecule in small if len(molecule.symbols) > 1]
    return [
        *changes("baseline on a finer grid", small, finer, settings.grid_error),
        *changes("baseline, stretched", stretched, method, settings.stretch_error),
    ]


def run_baseline(plan: Plan, runner: ScfRunner) -> Baseline:
    """Converge the molecules with the baseline, which by default is the untrained model."""
    functional = plan.settings.baseline or nameless(plan.model)
    property_source = _property_source(plan, runner, functional) if plan.properties else None
    solutions = runner.converge("baseline", functional, molecules_of(plan.targets))
    shifts = runner.shifts("baseline", functional, plan.shifted, solutions)._replace(exempt=plan.unshifted)
    restraints = _restraints(plan, runner, functional, solutions)
    targets = [x.with_energy(shifts.value(x.reaction, solutions)) if x.kind == "ion" else x for x in plan.targets]
    reactions = [target.reaction for target in targets if target.kind == "reaction"]
    check_references("the baseline", [(reaction, shifts.error(reaction, solutions)) for reaction in reactions])
    return Baseline(solutions, shifts, restraints, targets, property_source)
