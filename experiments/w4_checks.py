"""Check a functional trained on W4-17 beside its parent: bond lengths, a finer grid, an epoch's cost, def2-QZVP.

Run it as `python experiments/w4_checks.py configs/pbe_w4.toml pbe_w4 CACHE`, with the cache of the training run. After
that, name some of `bonds grid epoch basis` to run only those. `basis` looks at the split "test".
"""

import dataclasses
import resource
import sys
import time

import jax
import numpy as np

import ueg_jax as ueg
from ueg_jax.fitting.problem import Problem
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule
from ueg_jax.training import Method, Recipe, run_pass
from ueg_jax.training.baseline import run_baseline
from ueg_jax.training.plan import make_plan
from ueg_jax.training.rounds import problems_at
from ueg_jax.training.runner import ScfRunner

SMALL = ("h2", "hf", "hcl", "n2", "co", "o2", "cl2", "sio", "h2o", "ch4")  # each has one bond length
SCALES = (0.99, 1.01, 1.03)
FINER_GRID = 5


def bond_length(molecule: Molecule, energies: list[float]) -> float:
    """From a parabola through the energies at the uniform stretches `SCALES`."""
    positions, (curvature, slope, _) = np.array(molecule.positions), np.polyfit(SCALES, energies, 2)
    return -slope / (2 * curvature) * np.linalg.norm(positions[1:] - positions[0], axis=1).min()


class Checks:
    def __init__(self, recipe: str, model: str, cache: str) -> None:
        self.recipe, self.cache = Recipe.read(recipe), cache
        parent = self.recipe.settings.baseline or self.recipe.model  # as in training
        self.functionals = (parent, ueg.functional(model).named("", nameless=True))
        self.reactions = {reaction.name: reaction for reaction in w4.w4_17()}

    def energies(self, functional: object, molecules: list, method: Method) -> dict[str, float]:
        """Started from the parent's orbitals in def2-TZVP, so that every variant is in the same state."""
        start = run_pass(self.functionals[0], [w4.molecules()[m.name] for m in molecules], cache=self.cache)
        solutions = run_pass(functional, molecules, method, start=start, cache=self.cache)
        assert all(solution.converged for solution in solutions.values())
        return {name: solution.energy for name, solution in solutions.items()}

    def atomization(self, functional: object, names: list[str], method: Method) -> np.ndarray:
        reactions = [self.reactions[name] for name in names]
        energies = self.energies(functional, list({m for x in reactions for m in x.molecules}), method)
        return np.array([sum(c * energies[m.name] for c, m in x.terms) for x in reactions]) / KCAL_PER_MOL

    def bond_length(self, functional: object, name: str) -> float:
        molecule = w4.molecules()[name]
        return bond_length(molecule, [self.energies(functional, [molecule.scaled(x)], Method())[name] for x in SCALES])

    def bonds(self) -> None:
        for name in SMALL:
            parent, trained = (self.bond_length(functional, name) for functional in self.functionals)
            print(f"{name}: {parent:.4f} Å with the parent, and {trained - parent:+.4f} trained")

    def grid(self) -> None:
        def moves(functional: object) -> np.ndarray:
            fine, usual = (self.atomization(functional, SMALL, Method(grid=level)) for level in (FINER_GRID, 2))
            return fine - usual

        for name, parent, trained in zip(SMALL, *map(moves, self.functionals), strict=True):
            print(
                f"{name}: grid level {FINER_GRID} adds {parent:+.3f} kcal/mol with the parent, {trained:+.3f} trained"
            )

    def basis(self) -> None:
        candidates = [x for x in self.reactions.values() if (x.split, x.group) == ("test", "single-reference")]
        smallest = sorted(candidates, key=lambda x: (x.molecules[0].electrons, x.name))[:10]
        names, references = [x.name for x in smallest], np.array([x.energy for x in smallest]) / KCAL_PER_MOL
        errors = [self.atomization(x, names, Method("def2-qzvp")) - references for x in self.functionals]
        for name, parent, trained in zip(
            [*names, "mean absolute"], *([*x, abs(x).mean()] for x in errors), strict=True
        ):
            print(f"{name}: the error in def2-QZVP is {parent:.2f} kcal/mol with the parent, {trained:.2f} trained")

    def epoch(self) -> None:
        """The residuals and their Jacobian over the split "train", which is what one step takes."""
        for cell in (self.recipe.settings.cell, 0):
            settings = dataclasses.replace(self.recipe.settings, cell=cell)
            runner = ScfRunner(settings, self.cache, None, None)
            plan = make_plan(self.recipe.model, self.recipe.reactions, runner)
            baseline, start = run_baseline(plan, runner), plan.variables.origin
            problem = problems_at(plan, baseline, runner, baseline.solutions, start).training
            linearized = jax.jit(Problem.linearized)
            jax.block_until_ready(linearized(problem, start))
            began = time.process_time()
            jax.block_until_ready(linearized(problem, start))
            seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            points = sum(int(np.count_nonzero(blocks.rows[:, 0])) for blocks in problem.sources[0].stored.kinds)
            print(f"cell = {cell}: {points:,} points in {seconds:.2f} CPU seconds; peak memory {peak:.2f} GB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    checks = Checks(*sys.argv[1:4])
    for check in sys.argv[4:] or ("epoch", "bonds", "grid", "basis"):
        getattr(checks, check)()
