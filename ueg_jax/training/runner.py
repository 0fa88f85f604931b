"""What scoring and training share: passes with one set of settings, basis shifts, and the errors of reactions."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from ueg_jax._files import PathLike
from ueg_jax._warnings import warn
from ueg_jax.model import Model
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule, Reaction
from ueg_jax.scf.calculation import Method, Solution
from ueg_jax.scf.feasibility import check, check_molecules, lies_on_grid
from ueg_jax.scf.passes import run_pass
from ueg_jax.tables.report import listed
from ueg_jax.training.results import Pass
from ueg_jax.training.settings import Settings

Progress = Callable[[str, int, int, str], None]
"""A callback that gets the stage, the number of its steps done, their total, and a few words on the latest."""

Solutions = Mapping[str, Solution]

SHIFT_TOLERANCE = 3e-3
"""The tolerance on the orbital gradient in the larger basis, where it leaves an error of some 0.01 kcal/mol."""


class Shifts(NamedTuple):
    """What the larger basis adds to each energy, and the molecules for which that could not be found."""

    by_name: Mapping[str, float] = {}
    failed: frozenset[str] = frozenset()
    exempt: frozenset[Reaction] = frozenset()
    """Reactions that get no shift, though some of their molecules may have one."""

    def withheld(self, reaction: Reaction) -> float:
        """What the molecules' shifts would add to a reaction that is exempt; 0 for any other."""
        if reaction not in self.exempt:
            return 0.0
        return math.fsum(c * self.by_name.get(m.name, 0.0) for c, m in reaction.terms)

    def value(self, reaction: Reaction, solutions: Solutions) -> float:
        """A reaction's energy in hartree."""
        shifts = {} if reaction in self.exempt else self.by_name
        return math.fsum(c * (solutions[m.name].energy + shifts.get(m.name, 0.0)) for c, m in reaction.terms)

    def error(self, reaction: Reaction, solutions: Solutions) -> float | None:
        """A reaction's error in kcal/mol, or None if an SCF that it needs did not converge."""
        failed = () if reaction in self.exempt else self.failed
        if all(solutions[m.name].converged and m.name not in failed for m in reaction.molecules):
            return (self.value(reaction, solutions) - reaction.energy) / KCAL_PER_MOL
        return None


def check_references(label: str, errors: Iterable[tuple[Reaction, float | None]]) -> None:
    """A wrong unit, sign or spin state shows as an error that no functional has."""
    far = [
        f"{reaction.name} (by {error:.0f} kcal/mol)"
        for reaction, error in errors
        if error is not None and abs(error) > max(50, 0.7 * abs(reaction.energy) / KCAL_PER_MOL)
    ]
    if far:
        warn(f"{label} misses {listed(far)}; check the unit, the sign and the spin states")


class ScfRunner:
    """Runs self-consistent passes, and keeps a record of each."""

    def __init__(
        self, settings: Settings, cache: PathLike | None, executor: Executor | None, progress: Progress | None
    ) -> None:
        self.settings, self.cache, self.executor = settings, cache, executor
        self.progress: Progress = progress or (lambda *_: None)
        self.passes: list[Pass] = []

    def _bundled_shifts(self, molecules: Sequence[Molecule]) -> dict[str, float] | None:
        method, basis, baseline = self.settings.method, self.settings.larger_basis, self.settings.baseline
        if baseline is None or method.ecp or (method.grid, str(basis).lower()) != w4.SHIFTED[1:]:
            return None
        bundled = {x.system: shift for x, shift in w4.shifts(baseline.lower(), method.basis.lower()).items()}
        is_whole = all(molecule.system in bundled for molecule in molecules)
        return {molecule.name: bundled[molecule.system] for molecule in molecules} if is_whole else None

    def exempt(self, reactions: Iterable[Reaction]) -> frozenset[Reaction]:
        """The reactions that get no shift to the larger basis."""
        groups = self.settings.shifted
        return frozenset() if groups is None else frozenset(x for x in reactions if x.group not in groups)

    def check(self, molecules: Sequence[Molecule], shifted: Sequence[Molecule], for_hybrid: bool) -> None:
        """Raise ValueError for what the settings would stumble over on these molecules, of which some are shifted."""
        method, larger, baseline = self.settings.method, self.settings.larger_basis, self.settings.baseline or "pbe"
        baseline = baseline if lies_on_grid(baseline) or not for_hybrid else "pbe"
        for basis, part in [(method.basis, molecules), (larger, shifted)]:
            if basis is not None:
                check(part, baseline, dict.fromkeys([method.basis, basis]), method.ecp)
                check_molecules(part, dataclasses.replace(method, basis=basis), self.executor)

    def converge(
        self,
        stage: str,
        functional: Model | str,
        molecules: Sequence[Molecule],
        start: Solutions | None = None,
        method: Method | None = None,
        grids: bool = True,
    ) -> Solutions:
        """Run one pass. With `grids`, `grid_of` finds each solution's grid, in the cache or else in memory."""
        solutions = run_pass(
            functional,
            molecules,
            method or self.settings.method,
            start=start,
            cache=self.cache,
            executor=self.executor,
            progress=functools.partial(self.progress, stage),
            grids=grids and self.cache is None,
        )
        cycles = {name: solution.cycles for name, solution in solutions.items()}
        failed = [name for name, solution in solutions.items() if not solution.converged]
        self.passes.append(Pass(stage, cycles, failed, sum(solution.seconds for solution in solutions.values())))
        if failed:
            warn(f"{stage}: the SCF of {', '.join(failed)} did not converge, so reactions that need it are left out")
        return solutions

    def shifts(
        self, stage: str, functional: Model | str, molecules: Sequence[Molecule], first: Solutions | None = None
    ) -> Shifts:
        """The basis shifts of a functional. `first` are its solutions in the smaller basis, if they are at hand."""
        if (basis := self.settings.larger_basis) is None or not molecules:
            return Shifts()
        if (bundled := self._bundled_shifts(molecules)) is not None:
            return Shifts(bundled)
        first = first or self.converge(stage, functional, molecules, grids=False)
        larger = dataclasses.replace(self.settings.method, basis=basis, tolerance=SHIFT_TOLERANCE)
        solutions = self.converge(f"{stage} in {basis}", functional, molecules, first, larger, grids=False)
        failed = frozenset(name for name, x in solutions.items() if not (x.converged and first[name].converged))
        return Shifts({name: solution.energy - first[name].energy for name, solution in solutions.items()}, failed)
