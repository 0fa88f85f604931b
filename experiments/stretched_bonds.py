"""Twelve diatomic molecules at up to three times their bond length, by `kohn_sham.solve` and by PySCF in `run_pass`."""

import argparse

import jax
from pyscf import gto

from ueg_jax import kohn_sham
from ueg_jax.training import Method, Molecule, run_pass

KCAL_PER_HARTREE = 627.5095
ALLOWED = 3.0  # kcal/mol above the pass
STRETCHES = (1, 1.5, 2, 3)
# The atoms, the bond length in Å, and the number of unpaired electrons.
DIATOMICS = [
    ("Li", "H", 1.595, 0),
    ("H", "F", 0.917, 0),
    ("N", "N", 1.098, 0),
    ("C", "S", 1.535, 0),
    ("Cl", "F", 1.628, 0),
    ("Si", "O", 1.510, 0),
    ("S", "H", 1.341, 1),
    ("C", "F", 1.272, 1),
    ("Cl", "O", 1.570, 1),
    ("N", "S", 1.494, 1),
    ("S", "O", 1.481, 2),
    ("N", "F", 1.317, 2),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--xc", default="pbe")
    parser.add_argument("--basis", default="6-31g")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    converged = wrong = 0
    for first, second, length, unpaired in DIATOMICS:
        for stretch in STRETCHES:
            places = ((0.0, 0.0, 0.0), (0.0, 0.0, stretch * length))
            molecule = Molecule("bond", (first, second), places, unpaired=unpaired)
            reference = run_pass(arguments.xc, [molecule], Method(arguments.basis, grid=1, solver="pyscf"))["bond"]
            mol = gto.M(atom=list(zip((first, second), places, strict=True)), spin=unpaired, basis=arguments.basis)
            result = kohn_sham.solve(arguments.xc, kohn_sham.system(mol, grid=1))
            above = KCAL_PER_HARTREE * (float(result.energy) - reference.energy)
            converged, wrong = converged + bool(result.converged), wrong + bool(result.converged and above > ALLOWED)
            print(
                f"{first + second:4} × {stretch:<3} {above:+8.2f} kcal/mol, {result.cycles:3} cycles: {result.advice}"
            )
    print(
        f"{converged} of {len(DIATOMICS) * len(STRETCHES)} converge, {wrong} of them over {ALLOWED:g} kcal/mol too high"
    )


if __name__ == "__main__":
    main()
