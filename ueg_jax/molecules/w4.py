"""The molecular data that ship with the package. Each file's comments give its credit."""

import csv
import functools
from pathlib import Path

from ueg_jax.molecules.geometries import read_molecules
from ueg_jax.molecules.molecule import ELEMENTS, HUND, Molecule, Reaction
from ueg_jax.molecules.reactions import read_reactions

FOLDER = Path(__file__).parent / "bundled"
SHIFTS = FOLDER / "w4_17_shifts.csv"
SHIFTED = ("def2-tzvp", 2, "def2-qzvp")
"""The basis and the grid level that the bundled shifts start from, and the basis that they lead to."""
SHIFTS_FROM = {SHIFTED[0]: SHIFTS, "def2-tzvpd": FOLDER / "general_shifts.csv"}
"""The tables of shifts, by the basis that they start from. The second has the general set's group "bond" too."""

CREDIT = (
    "W4-17: A. Karton, N. Sylvetsky and J. M. L. Martin, J. Comput. Chem. 38, 2063 (2017), "
    "as given in GSCDB138 by J. Liang and M. Head-Gordon, arXiv:2508.13468 (CC BY 4.0)."
)


@functools.cache
def molecules() -> dict[str, Molecule]:
    """The molecules of W4-17 and the atoms from H to Ar, by name."""
    atoms = map(Molecule.atom, ELEMENTS[: len(HUND)])
    return {atom.name: atom for atom in atoms} | read_molecules(FOLDER / "w4_17.xyz")


def w4_17() -> list[Reaction]:
    """The 200 atomization energies of W4-17, in the groups "single-reference" and "multireference".

    Every fourth formula in order of size is in the split "test", so that isomers stay together.

    >>> water = next(reaction for reaction in w4_17() if reaction.name == "h2o")
    >>> water.energy, [(count, molecule.name) for count, molecule in water.terms]
    (0.371278, [(-1.0, 'h2o'), (1.0, 'o'), (2.0, 'h')])
    """
    return read_reactions(FOLDER / "w4_17.csv", molecules())


def exact_atoms() -> dict[str, float]:
    """The total energies of the atoms from H to Ar in hartree, by symbol."""
    return {row.molecules[0].symbols[0]: row.energy for row in read_reactions(FOLDER / "atoms.csv", molecules())}


@functools.cache
def general_molecules() -> dict[str, Molecule]:
    """The molecules of the general set, by name."""
    return read_molecules(FOLDER / "general.xyz")


def shifts(functional: str, basis: str = SHIFTED[0]) -> dict[Molecule, float]:
    """What the larger basis of `SHIFTED` adds to each energy with a functional of PySCF's; empty if not bundled."""
    lines = SHIFTS_FROM[basis].read_text("utf-8").splitlines() if basis in SHIFTS_FROM else []
    rows = [row for row in csv.DictReader(line for line in lines if not line.startswith("#")) if functional in row]
    return {molecules().get(row["name"]) or general_molecules()[row["name"]]: float(row[functional]) for row in rows}
