"""Systems in a GPU's layout, on whatever device there is, and what their calculations lower to for CUDA."""

import re

import jax
import numpy as np
import pytest
from pyscf import df, dft

import ueg_jax as ueg
from tests.kohn_sham.molecules import molecule, plain
from tests.support import close
from ueg_jax import kohn_sham
from ueg_jax.functionals.dispersion import VV10
from ueg_jax.kohn_sham import systems, vv10
from ueg_jax.kohn_sham.build import Builder, PaddedShape
from ueg_jax.kohn_sham.grid import Grid
from ueg_jax.kohn_sham.orbitals import orthonormal_span
from ueg_jax.kohn_sham.systems import for_model

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files


def padded_system(name, level=0):
    """In memory that is full of NaN, as that of an earlier molecule may be."""
    mol = molecule(name)
    grids, fitting = dft.Grids(mol).set(level=level), df.addons.make_auxmol(mol, "def2-universal-jkfit")
    builder = Builder(mol, grids, fitting, None, None, "gpu", lambda shape, dtype: np.full(shape, np.nan, dtype))
    return builder.system(1, np.float64, PaddedShape(32, 8, 2**15, 256))


def for_cuda(f, *arguments):
    return jax.jit(f).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_molecules_of_one_room_share_their_shapes_and_loops_have_a_known_count():
    small, large = (for_model(x, ueg.functional("pbe")) for x in (padded_system("Ne"), padded_system("N2", level=2)))
    assert list(map(np.shape, jax.tree.leaves(small))) == list(map(np.shape, jax.tree.leaves(large)))
    assert small.grid.count is None and small.fitted.count is None
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(small))


@pytest.mark.slow
def test_the_padding_leaves_the_energy_alone():
    close(kohn_sham.solve("pbe", padded_system("H2O")).energy, plain(molecule("H2O"), "pbe").kernel(), atol=1e-9)


@pytest.mark.slow
def test_a_cycle_has_one_eigensolver_and_the_response_none():
    """The other two diagonalize the first guess, and the Fock matrix after each inner loop."""

    def dipole(model, system):
        return system.dipole(kohn_sham.solve(model, system).density_matrix)[2]

    jaxpr = jax.make_jaxpr(jax.grad(dipole))(ueg.functional("pw92"), padded_system("H2O")).jaxpr

    def count(jaxpr):
        inner = [x for equation in jaxpr.eqns for x in jax.extend.core.jaxprs_in_params(equation.params)]
        return sum(equation.primitive.name == "eigh" for equation in jaxpr.eqns) + sum(map(count, inner))

    assert count(jaxpr) == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_span_leaves_out_what_depends_on_the_rest(seed):
    """The first direction is short and noisy, so that taking the directions in their order would find a third."""
    a, b, noise = np.random.default_rng(seed).normal(size=(3, 30))
    span = np.asarray(orthonormal_span(np.array([1e-3 * a + 1e-5 * noise, a, 0 * a, b])))
    basis = np.linalg.qr(np.array([a, b]).T)[0]
    close(span.T @ span, basis @ basis.T, atol=1e-14)


def test_the_pairs_of_vv10_are_bounded():
    def potential(rho, weights, coordinates):
        return vv10.vv10_potential(VV10(), rho, Grid(None, weights, coordinates, None))

    shapes = [jax.ShapeDtypeStruct((2, *x, 8192), float) for x in [(1, 4), (), (3,)]]
    sizes = [
        np.prod(list(map(int, x.split("x")))) for x in re.findall(r"tensor<([\dx]+)xf64>", for_cuda(potential, *shapes))
    ]
    assert max(sizes) == 2**23


@pytest.mark.parametrize("count", [None, 2])
def test_vv10_in_pieces_is_the_same(count, monkeypatch):
    rng = np.random.default_rng(0)
    rho, weights, coordinates = (rng.uniform(0.1, 1, (3, *x, 16)) for x in [(1, 4), (), (3,)])
    weights[2] = 0

    def potential():
        return jax.jit(lambda rho: vv10.vv10_potential(VV10(), rho, Grid(None, weights, coordinates, count)))(rho)

    whole = potential()
    monkeypatch.setattr(vv10, "_MOST_PAIRS", 64)
    jax.tree.map(lambda x, y: close(x, y, rtol=1e-13), potential(), whole)


def test_a_size_comes_from_shapes_alone():
    system = kohn_sham.system(molecule("H2O"), grid=0, platform="cpu")
    expected = sum(x.nbytes for x in jax.tree.leaves(systems.trimmed(system)))
    system.grid.values.delete()  # so that a copy would fail
    assert system.nbytes == expected and "2 MB" in repr(system)


@pytest.mark.slow
def test_larger_blocks_give_the_same_calculation():
    model = ueg.functional("lc_blyp")
    batch = kohn_sham.stack([kohn_sham.system(molecule("H2O"), grid=0, model=model, platform="cpu")])
    enlarged = jax.tree.map(lambda x: x[0], systems.for_accelerator(batch))
    assert enlarged.grid.weights.shape == (1, 8192) and enlarged.ranged.slope.shape[1] == 128
    close(kohn_sham.solve(model, enlarged).energy, plain(molecule("H2O"), "lc_blyp").kernel(), atol=1e-8)
    flat = [np.moveaxis(x.grid.coordinates, -2, 0).reshape(3, -1) for x in (batch, enlarged)]
    assert np.array_equal(flat[1][:, : flat[0].shape[1]], flat[0])
