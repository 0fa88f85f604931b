import pickle

import jax
import numpy as np
import pytest
from pyscf import dft, gto

from tests.kohn_sham.molecules import molecule, plain, system
from tests.support import ROOT, close, python
from ueg_jax import kohn_sham

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

SAVED = ROOT / "tests" / "saved" / "system_1.npz"  # H2 at 0.74 Å in STO-3G on grid level 0, for wb97x-d3bj

WITHOUT_PYSCF = f"""
import sys
sys.modules["pyscf"] = None
from ueg_jax import kohn_sham
print(kohn_sham.solve("wb97x-d3bj", kohn_sham.load({str(SAVED)!r})).energy)
"""


def test_a_system_states_its_size():
    water = kohn_sham.system(molecule("H2O"), grid=0, platform="cpu")
    assert repr(water) == "System(13 functions, restricted, 2 MB)"
    assert 8 * 4 * 13 * np.count_nonzero(water.weights) < water.nbytes < 2.5e6
    assert repr(kohn_sham.stack([system("H2O"), system("H")])).startswith(
        "System(2 molecules of up to 13 functions, unrestr"
    )


def test_the_density_on_its_grid_is_pyscfs():
    water, matrix = system("H2O"), np.random.default_rng(0).normal(size=(13, 13))
    values = dft.numint.eval_ao(molecule("H2O"), np.asarray(water.grid.coordinates).mT.reshape(-1, 3))
    used = np.asarray(water.weights) != 0
    close(water.density(matrix)[used], np.einsum("gm,mn,gn->g", values, matrix, values)[used], atol=1e-12)


def test_systems_and_batches_come_back_whole(tmp_path):
    for kept in (system("H2O"), system("NH2", "wb97x-d3bj"), kohn_sham.stack([system("H"), system("HF")])):
        kohn_sham.save(kept, tmp_path / "system.npz")
        for back in (kohn_sham.load(tmp_path / "system.npz"), pickle.loads(pickle.dumps(kept))):
            assert jax.tree.all(jax.tree.map(np.array_equal, back, kept))
    if jax.default_backend() == "cpu":  # a GPU's blocks have no count
        assert system("H2O").grid.count < len(system("H2O").grid.weights)  # so the padding has come back too
    with pytest.raises(TypeError, match="a system and then a path"):
        kohn_sham.save(tmp_path / "system.npz", kept)


def test_a_grid_of_another_geometry_is_refused():
    mol = molecule("H2O")
    moved = mol.set_geom_(mol.atom_coords("Angstrom") + np.array([0, 0, 0.1]), inplace=False)
    own = dft.Grids(mol).set(level=0).build()
    assert kohn_sham.system(mol, own).weights.any()
    assert kohn_sham.system(
        mol, dft.RKS(mol).set(grids=own, small_rho_cutoff=1e-3, max_cycle=1).run().grids
    ).weights.any()
    with pytest.raises(ValueError, match=r"nonlocal_grid is the grid of another geometry, .* 0\.19 bohr"):
        kohn_sham.system(mol, 0, nonlocal_grid=dft.Grids(moved))
    mol.set_geom_(moved.atom_coords("Angstrom"))
    with pytest.raises(ValueError, match=r"another geometry, .* 0\.19 bohr"):
        kohn_sham.system(mol, own)


@pytest.mark.slow
def test_a_file_of_format_1_is_solved_without_pyscf():
    mf = plain(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0), "wb97x-d3bj")
    close(float(python("-c", WITHOUT_PYSCF, JAX_ENABLE_X64="1")), mf.kernel(), atol=1e-9)


def test_a_file_that_is_no_system_is_named(tmp_path):
    arrays, path = dict(np.load(SAVED).items()), tmp_path / "system.npz"
    for content in (b"", b"text", SAVED.read_bytes()[:-200]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"system\.npz is not a whole system"):
            kohn_sham.load(path)
    np.savez(path, **{key: x for key, x in arrays.items() if key != "ranged.slope"})
    with pytest.raises(ValueError, match=r"ranged\.slope"):
        kohn_sham.load(path)
    np.savez(path, **arrays | {"ueg_jax_system": 3})
    with pytest.raises(ValueError, match="later release"):
        kohn_sham.load(path)


def test_a_molecule_without_room_is_refused_at_once():
    mol = gto.M(atom=[("C", 1.5 * np.array(x)) for x in np.ndindex(10, 10, 10)], basis="def2-tzvp", verbose=0)
    with pytest.raises(ValueError, match=r"1,000 atoms and 31,000 functions would need about [\d,]+ GB"):
        kohn_sham.system(mol)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": 12}, "from 0 to 9"),
        ({"grid": True}, "from 0 to 9"),
        ({"mol": gto.M(atom=[("H", (0, 0, 0)), ("H", (0, 0, np.nan))], verbose=0)}, "atom 1 .* not finite"),
        *(({"electrons": x}, "two numbers of at least 0") for x in (9.5, (5, -1), (5, np.nan), ("5", "4"), (1, 2, 3))),
        ({"electrons": (13.5, 0), "grid": 0}, "13 orbitals for 13.5 electrons"),
        ({"grid": dft.Grids(molecule("HF"))}, "grid of another molecule"),
        ({"auxbasis": "nonsense"}, "no fitting basis 'nonsense'"),
        ({"dtype": int}, "float64 or float32"),
        ({"platform": "tpu"}, "cpu"),
        ({"mol": "H2O"}, "expected a molecule"),
        ({"mol": gto.Mole(atom="He")}, r"mol\.build"),
        ({"mol": gto.M(atom="He", basis="sto-3g", spin=2, verbose=0), "grid": 0}, "1 orbitals for 2 electrons"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kohn_sham.system(**{"mol": molecule("H2O")} | options)
