"""The right state and the right core. The energies are plain PySCF's, with its second-order solver."""

import dataclasses

import numpy as np
import pytest
from pyscf import dft, gto

from tests.support import close, quick
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.scf import passes
from ueg_jax.scf.basis import build, core_electrons, functions
from ueg_jax.scf.cache import Cache, calculation_key
from ueg_jax.scf.single_point import solve
from ueg_jax.training import Method, Molecule, run_pass

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files


def atom(symbol, unpaired, charge=0):
    return Molecule(symbol, (symbol,), ((0, 0, 0),), charge, unpaired)


HCL = Molecule("HCl", ("H", "Cl"), ((0, 0, 0), (0, 0, 1.275)))


@pytest.mark.parametrize(
    ("symbol", "charge", "unpaired", "basis", "grid", "expected"),
    quick(
        [
            ("Fe", 0, 4, "def2-tzvp", 1, -1263.419),  # it mixes 4s with 3d
            ("Mn", 0, 5, "def2-tzvp", 1, -1150.723),
            ("Cu", 0, 1, "def2-tzvp", 1, -1640.244),
            ("Cu", 1, 0, "def2-tzvp", 1, -1639.945),
            ("Ni", 0, 2, "def2-svp", 2, -1507.789),
            ("Ti", 1, 3, "def2-svp", 2, -848.763),
            ("Ru", 1, 3, "def2-svp", 2, -94.505),
        ],
        ("Cu", 1, 0, "def2-tzvp", 1, -1639.945),
    ),
)
def test_a_metal_atom_finds_its_lowest_state(symbol, charge, unpaired, basis, grid, expected):
    solution = solve(atom(symbol, unpaired, charge), "pbe", Method(basis, grid))
    assert solution.converged and solution.gap > -0.05
    close(solution.energy, expected, atol=0.5 * KCAL_PER_MOL)
    close(solution.spin_square, unpaired / 2 * (unpaired / 2 + 1), atol=0.05)


@pytest.mark.parametrize(
    ("basis", "molecule", "expected"),
    quick(
        [
            ("lanl2dz", HCL, -15.5265),
            ("LANL2DZ", atom("Na", 1), -0.1858),
            ("LANL2DZ", atom("Na", 0, 1), 0.0),
            ("LanL2DZ", atom("Cu", 1), -196.0948),
            ("LanL2DZ", atom("Ag", 1), -145.7236),
            ("cc-pvdz-pp", atom("Cu", 1), -197.2812),
            ("aug-cc-pvdz-pp", atom("Ag", 1), -146.9265),
            ("def2-mtzvp", atom("I", 1), -297.5728),
        ],
        "lanl2dz",
        "LANL2DZ",
    ),
)
def test_a_basis_brings_its_core_potentials(basis, molecule, expected):
    close(solve(molecule, "pbe", Method(basis, 1)).energy, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("basis", "symbol", "core"),
    [
        ("6-31g*", "Cl", 0),
        ("sto-3g", "I", 0),
        ("def2-svp", "Br", 0),
        ("ma-def2-TZVP", "I", 28),
        ("cc-pwCVTZ-PP", "Au", 60),
        ("ccecp-aug-cc-pvdz", "C", 2),
        ("ccecp-he-cc-pvdz", "Cl", 2),
        ("bfd-vtz", "Cl", 10),
        ("sbkjc", "C", 2),
    ],
)
def test_the_core_of_each_family_of_bases(basis, symbol, core):
    assert core_electrons([symbol], basis) == core
    molecule = atom(symbol, gto.charge(symbol) % 2)
    assert functions(molecule, basis) == build(molecule, basis).nao


def test_a_core_potential_that_cannot_be_told_is_asked_for():
    for basis, symbol in [("minao", "I"), ("gth-dzvp", "Cl"), ("cc-pvdz-pp-nr", "Ag")]:
        with pytest.raises(ValueError, match=f"core electrons of {symbol}, .* the recipe key ecp"):
            run_pass("pbe", [atom(symbol, 1)], Method(basis))
    assert [core_electrons(["I"], "minao", ecp) for ecp in ("def2-svp", "none")] == [28, 0]
    with pytest.raises(ValueError, match="no core potentials called 'def3'"):
        core_electrons(["I"], "def2-svp", "def3")


def test_a_ghost_gives_pyscfs_counterpoise_energy_and_a_proton_has_none():
    neon = Molecule("ne", ("Ne", "ghost-Ne"), ((0, 0, 0), (0, 0, 3)))
    solutions = run_pass("pbe", [neon, Molecule.atom("H", charge=1)], Method("6-31g", 1))
    mf = dft.RKS(gto.M(atom="Ne 0 0 0; ghost-Ne 0 0 3", basis="6-31g", verbose=0), xc="pbe").density_fit()
    mf.grids.level = 1
    close([solutions["ne"].energy, solutions["h+"].energy], [mf.kernel(), 0], atol=2e-7)
    close(solutions["ne"].gap, mf.mo_energy[5] - mf.mo_energy[4], atol=1e-3)


def test_a_molecule_without_room_is_refused_with_its_size():
    lattice = 1.5 * np.array(list(np.ndindex(20, 25, 40)))
    with pytest.raises(ValueError, match=r"20,000 atoms and 620,000 functions .* about [\d,]+ GB"):
        run_pass("pbe", [Molecule("large", ("C",) * 20_000, lattice)])


@pytest.mark.slow
def test_an_older_caches_entries_are_kept_only_where_they_are_right(tmp_path, monkeypatch):
    """That release kept no ⟨S²⟩ and gap, and gave Cl all its electrons in lanl2dz."""
    method, cache, hydroxyl = Method("lanl2dz", 0), Cache(tmp_path), Molecule("oh", "OH", ((0, 0, 0), (0, 0, 1)), 0, 1)
    right = run_pass("pbe", [HCL, hydroxyl], method)
    for molecule in (HCL, hydroxyl):
        old = solve(molecule, "pbe", dataclasses.replace(method, ecp="none"))
        arrays = {key: x for key, x in vars(old).items() if key not in ("orbitals", "spin_square", "gap", "file")}
        arrays |= {f"orbitals_{i}": x for i, x in enumerate(old.orbitals)} | {"allow_pickle": False}
        with monkeypatch.context() as numpy_2_1:
            numpy_2_1.setattr(np, "savez", lambda file, **arrays: np.lib._npyio_impl._savez(file, (), arrays, False))
            cache.write(calculation_key(molecule, "pbe", method, None), arrays)
    solved = []
    monkeypatch.setattr(passes, "solve", lambda molecule, *rest: solved.append(molecule) or solve(molecule, *rest))
    again = run_pass("pbe", [HCL, hydroxyl], method, cache=tmp_path)
    assert solved == [HCL]
    for name, solution in again.items():
        close([solution.energy, solution.spin_square], [right[name].energy, right[name].spin_square], atol=1e-7)
        close(solution.gap, right[name].gap, atol=1e-3)
