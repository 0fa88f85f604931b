"""Check r2scan_chem beside r2SCAN: bond lengths, a finer grid, binding curves, a larger basis. None reads "test".

Run it as `python experiments/chem_checks.py r2scan_chem CACHE`, or with the path of a model. After that, name some of
`bonds grid curves basis` to run only those.
"""

import dataclasses
import os
import sys
from pathlib import Path

import jax
import numpy as np
from w4_checks import SCALES, bond_length

import ueg_jax as ueg
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule
from ueg_jax.scf.basis import functions
from ueg_jax.scf.workers import processes
from ueg_jax.training import Method, Recipe, run_pass, score

RECIPE = Path(__file__).parents[1] / "configs/r2scan_chem.toml"
UNSEEN = ("alf", "bh", "cs", "no", "bf3", "cf4", "MX35_1109_NaF_01", "MX35_1216_MgS_01", "P34_P10_AsF", "EA50_BeH_n")
"""No training reaction has a neutral molecule of these formulas."""
BASIS, LARGER_BASIS, FINER_GRID = "def2-tzvpd", "def2-qzvppd", 5


def size(reaction: object) -> int:
    return max(functions(molecule, BASIS) for molecule in reaction.molecules)


def argon_dimer(distance: float) -> Molecule:
    return Molecule(f"Ar2 at {distance}", ("Ar", "Ar"), ((0, 0, 0), (0, 0, distance)))


def water_dimer(distance: float) -> Molecule:
    """Rigid monomers, with this distance between the oxygen atoms."""
    dimer = w4.general_molecules()["3958_02waterdimer_dim_A24"]
    positions = np.array(dimer.positions)
    axis = positions[3] - positions[0]
    positions[3:] += axis * (distance / np.linalg.norm(axis) - 1)
    return dataclasses.replace(dimer, name=f"water dimer at {distance}", positions=positions)


class Checks:
    def __init__(self, model: str, **options: object) -> None:
        self.functionals, self.options = {"r2scan": "r2scan", "trained": ueg.functional(model)}, options
        self.recipe = Recipe.read(RECIPE)
        self.validation = [x for x in self.recipe.reactions if x.split == "validation"]

    def energies(self, molecules: list[Molecule], method: Method) -> np.ndarray:
        """A row for each functional."""
        passes = [run_pass(x, molecules, method, grids=False, **self.options) for x in self.functionals.values()]
        assert all(solution.converged for solutions in passes for solution in solutions.values())
        return np.array([[solution.energy for solution in solutions.values()] for solutions in passes])

    def errors(self, reactions: list, settings: object) -> np.ndarray:
        return np.array(list(score(self.functionals, reactions, settings, **self.options).errors.values()), float)

    def bonds(self) -> None:
        molecules = [(w4.molecules() | w4.general_molecules())[name] for name in UNSEEN]
        energies = np.array([self.energies([x.scaled(scale) for x in molecules], Method(BASIS)) for scale in SCALES])
        for molecule, pair in zip(molecules, energies.T, strict=True):
            parent, trained = (bond_length(molecule, row) for row in pair)
            print(f"{molecule.name}: {parent:.4f} Å with r2SCAN, and {trained - parent:+.4f} trained")

    def grid(self) -> None:
        small = [x for x in self.validation if size(x) <= 144]
        sample = [small[i] for i in np.random.default_rng(0).choice(len(small), 20, replace=False)]
        moves = self.errors(sample, Method(BASIS, FINER_GRID)) - self.errors(sample, Method(BASIS))
        for reaction, (parent, trained) in zip(sample, moves.T, strict=True):
            print(f"{reaction.name}: grid level {FINER_GRID} adds {parent:+.3f} with r2SCAN, {trained:+.3f} trained")

    def curves(self) -> None:
        curves = [(argon_dimer, np.r_[32:50:1, 50:72:2], 6), (water_dimer, np.r_[25:40:1, 40:72:4], 3)]
        for dimer, distances, grid in curves:
            energies = self.energies([dimer(x / 10) for x in (*distances, 200)], Method(BASIS, grid))
            binding = (energies[:, :-1] - energies[:, -1:]) / KCAL_PER_MOL
            for label, curve in zip(self.functionals, binding, strict=True):
                minima = distances[1:-1][(curve[1:-1] < curve[:-2]) & (curve[1:-1] < curve[2:])] / 10
                print(f"{dimer.__name__}, {label}: minima at {minima} Å, in kcal/mol {curve.round(3)}")

    def basis(self) -> None:
        for group in ("single-reference", "barrier", "dimer"):
            sample = sorted((x for x in self.validation if x.group == group), key=size)[:8]
            for name, settings in [("the recipe's basis", self.recipe.settings), (LARGER_BASIS, Method(LARGER_BASIS))]:
                parent, trained = np.abs(self.errors(sample, settings)).mean(axis=1)
                print(f"{group}, in {name}: {parent:.3f} kcal/mol with r2SCAN, {trained:.3f} trained")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with processes(os.cpu_count() or 1) as executor:
        checks = Checks(sys.argv[1], cache=sys.argv[2], executor=executor)
        for check in sys.argv[3:] or ("bonds", "grid", "curves", "basis"):
            getattr(checks, check)()
