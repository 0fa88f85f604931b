"""Grids whose blocks keep only the basis functions that are not negligible on them."""

import pickle

import jax
import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.inputs.forms import KINDS, f
from tests.kohn_sham.molecules import plain, system
from tests.support import ROOT, close
from ueg_jax import kohn_sham
from ueg_jax.kohn_sham import build
from ueg_jax.kohn_sham.fock import Hamiltonian
from ueg_jax.kohn_sham.screening import KeptPoints
from ueg_jax.kohn_sham.systems import for_accelerator
from ueg_jax.semilocal import VV10

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

SAVED = ROOT / "tests" / "saved" / "system_2.npz"  # `helium_chain()` with the fitting basis and the grid of its test


def chain(pairs=12, basis="6-31g", **options):
    """A zigzag of H2 molecules."""
    atoms = [("H", (3.0 * k + 0.3 * end, 0.7 * end + 0.5 * (k % 2), 0)) for k in range(pairs) for end in (0, 1)]
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def helium_chain():
    return gto.M(atom=[("He", (2.0 * k, 0, 0)) for k in range(20)], basis="sto-3g", verbose=0)


@pytest.fixture
def both(monkeypatch):
    """A small molecule's system, with and without screening."""

    def systems(mol, **options):
        dense = kohn_sham.system(mol, grid=0, platform="cpu", **options)
        with monkeypatch.context() as patch:
            patch.setattr(build, "_LARGEST_DENSE_BASIS", 0)
            screened = kohn_sham.system(mol, grid=0, platform="cpu", **options)
        assert screened.is_screened and not dense.is_screened
        return screened, dense

    return systems


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_negligible_function_has_no_matrix_element_on_its_block(seed, cart):
    places = np.random.default_rng(seed).normal(size=(4, 3)) + np.outer(range(4), [5.0, 0, 0])
    mol = gto.M(
        atom=list(zip(["S", "ghost-O", "Li", "F"], places, strict=True)), basis="def2-svpd", cart=cart, verbose=0
    )
    points = KeptPoints.of(mol, dft.Grids(mol).set(level=0).build(), 1e-15).in_compact_blocks(128)
    is_negligible = points.significance(mol, 128) <= 1
    assert is_negligible.mean() > 0.2
    for i, left_out in enumerate(is_negligible):
        block = slice(128 * i, 128 * (i + 1))
        values = np.abs(dft.numint.eval_ao(mol, points.coordinates[block]))
        assert np.max((values.T * np.abs(points.weights[block]))[left_out] @ values, initial=0) < 3e-13


def test_the_density_of_any_matrix_is_pyscfs(both):
    screened, dense = both(mol := chain())
    matrix = np.random.default_rng(0).normal(size=(mol.nao, mol.nao))
    values, weights = dft.numint.eval_ao(mol, np.asarray(screened.points.coordinates)), np.asarray(screened.weights)
    close(weights * screened.density(matrix), weights * np.einsum("gm,mn,gn->g", values, matrix, values), atol=1e-12)
    assert np.array_equal(np.sort(weights), np.sort(dense.weights)) and screened.nbytes < 0.8 * dense.nbytes


@pytest.mark.slow
def test_a_large_molecule_is_screened_and_has_pyscfs_energy():
    mol = chain(14, "cc-pvdz")
    large, mf = kohn_sham.system(mol, grid=0, platform="cpu"), plain(mol, "r2scan").set(small_rho_cutoff=0)
    assert large.grid.values.shape[1] <= mol.nao / 2
    out = kohn_sham.solve("r2scan", large)
    close(out.energy, mf.kernel(), atol=1e-9)
    close(out.orbital_energies, mf.mo_energy, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, spin",
    [(f("pbe") + VV10(), 0), (KINDS["lr_exx"] + 0.1 * f("r2scanl_c"), 0), (f("pbe"), 2)],
    ids=["vv10", "extra inputs", "open shell"],
)
def test_screening_changes_no_result_or_derivative(both, model, spin):
    def results(model, system):
        out = kohn_sham.solve(model, system, start, hold=True, tolerance=1e-8)
        return out.density_matrix[..., 0, 1].sum(), (out.energy, out.orbital_energies)

    mol = chain(spin=spin)
    screened, dense = both(mol, model=model, nonlocal_grid=dft.Grids(mol).set(atom_grid=(12, 14)))
    assert screened.nonlocal_grid is None or screened.nonlocal_grid.function_indices is not None
    start = kohn_sham.solve(model, dense, tolerance=1e-3, max_cycles=20).density_matrix
    (got, slopes), (expected, expected_slopes) = (
        jax.value_and_grad(results, has_aux=True)(model, x) for x in (screened, dense)
    )
    close(got[1][0], expected[1][0], atol=1e-10)
    close(got[1][1], expected[1][1], atol=1e-5)
    close(*(np.concatenate(list(map(np.ravel, jax.tree.leaves(x)))) for x in (slopes, expected_slopes)), atol=1e-6)


def test_a_batch_mixes_screened_systems_with_others(both):
    screened, dense = both(chain(), model="r2scanl")
    water = system("H2O", "r2scanl")
    matrices = [np.asarray(x.guess[0, : x.functions, : x.functions]) for x in (dense, water)]
    expected = [kohn_sham.energy("r2scanl", *pair).total for pair in zip((dense, water), matrices, strict=True)]
    batch = kohn_sham.stack([screened, water])
    for systems in (batch, for_accelerator(batch)):
        energies = jax.vmap(kohn_sham.energy, (None, 0, 0))(f("r2scanl"), systems, batch.stack_matrices(matrices))
        close(energies.total, expected, atol=1e-10)


@pytest.mark.slow
def test_the_padding_of_a_short_list_adds_nothing_to_a_matrix(both):
    """The batch pads the lists of the shorter member with function 0, whose Laplacian must not count again."""
    water = system("H2O", "r2scanl")
    batch = kohn_sham.stack([water, both(chain(), model="r2scanl")[0]])

    @jax.jit
    def potential(system):
        orbitals = np.eye(len(system.core))[None, :, :4]
        return Hamiltonian(f("r2scanl"), system).vxc_of_guess(orbitals, np.ones((1, 4)))[0, :13, :13]

    close(potential(jax.tree.map(lambda x: x[0], batch)), potential(water), atol=1e-9)


def test_a_screened_system_comes_back_whole_from_a_file_of_format_2(both, tmp_path):
    for kept, version in zip(both(chain()), (2, 1), strict=True):
        kohn_sham.save(kept, tmp_path / "system.npz")
        with np.load(tmp_path / "system.npz") as archive:
            assert archive["ueg_jax_system"] == version
        for back in (kohn_sham.load(tmp_path / "system.npz"), pickle.loads(pickle.dumps(kept))):
            assert jax.tree.all(jax.tree.map(np.array_equal, back, kept))


@pytest.mark.slow
def test_a_saved_file_of_format_2_is_solved():
    saved, mf = kohn_sham.load(SAVED), plain(helium_chain(), "pbe", auxbasis="sto-3g").set(small_rho_cutoff=0)
    mf.grids.atom_grid = (8, 6)
    assert saved.is_screened
    close(kohn_sham.solve(ueg.functional("pbe"), saved).energy, mf.kernel(), atol=1e-9)
