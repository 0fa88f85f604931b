"""The extra inputs and the terms of the whole grid in PySCF, in files, and in the programs that refuse them."""

import pickle

import jax
import numpy as np
import pytest
from pyscf import dft
from pyscf.pbc import gto as solids

import ueg_jax as ueg
from tests.inputs.forms import KINDS, Curved, Exact, Screened, convolutions, f
from tests.inputs.test_evaluate import from_libxc, with_extras
from tests.kohn_sham.molecules import molecule, plain
from tests.support import check_gradient, close, quick
from ueg_jax import kohn_sham
from ueg_jax.interop import terms
from ueg_jax.interop.libxc import LibXCFunctional
from ueg_jax.interop.pyscf import attach, scf_density, scf_energy
from ueg_jax.semilocal import VV10

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")


def attached(mol, model):
    return attach(plain(mol, "pbe"), model).set(conv_tol=1e-12)


@pytest.mark.parametrize("kind, name", quick([(kind, name) for kind in [*KINDS, "hybrid"] for name in ("H2O", "NH2")]))
def test_forces_are_the_slope_of_the_energy(kind, name):
    model = (KINDS | {"hybrid": 0.5 * f("b3lyp-d3bj") + 0.5 * KINDS["exx"]})[kind]
    mol = molecule(name)
    direction = np.random.default_rng(0).normal(size=(3, 3))

    def energy(step):
        return attached(mol.set_geom_(mol.atom_coords() + step * direction, "Bohr", inplace=False), model).kernel()

    along = np.vdot(attached(mol, model).run().Gradients().kernel(), direction)
    slope = (energy(1e-4) - energy(-1e-4)) / 2e-4
    close(along, slope, atol=1e-6)


@pytest.mark.parametrize("method", quick([dft.RKS, dft.ROKS, dft.UKS], dft.UKS))
def test_the_energy_density_alone_has_the_forces_and_the_response_of_hartree_fock(method):
    mol = molecule("H2O" if method is dft.RKS else "NH2", "sto-3g")
    ours, theirs = attach(method(mol), Exact()), method(mol, xc="hf")
    ours.grids.level = 2
    ours, theirs = (mf.set(chkfile=None).newton().run() for mf in (ours, theirs))
    assert ours.converged
    close(ours.e_tot, theirs.e_tot, atol=1e-3)
    close(ours.Gradients().kernel(atmlst=[1]), theirs.Gradients().kernel(atmlst=[1]), atol=1e-4)
    change = np.array([mol.intor("int1e_r")[2]] * (1 + mol.spin)).squeeze()
    close(ours.gen_response(hermi=1)(change), theirs.gen_response(hermi=1)(change), atol=2e-3)


def dipole(model, mf):
    return (scf_density(model, mf) * mf.mol.intor("int1e_r")[2].reshape((1,) * mf.mol.spin + (13, 13))).sum()


@pytest.mark.slow
@pytest.mark.parametrize("of", [scf_energy, dipole])
@pytest.mark.parametrize("kind, name", [("lapl", "NH2"), ("exx", "H2O"), ("lr_exx", "NH2"), ("nonlocal", "H2O")])
def test_gradients_in_the_model(kind, name, of):
    model, mf = KINDS[kind], plain(molecule(name), "pbe").set(conv_tol=1e-12)
    check_gradient(lambda model: of(model, mf), model, jax.grad(of)(model, mf), 1e-3, rtol=1e-4)


@pytest.mark.parametrize("kind", ["lapl", "exx", "nonlocal"])
def test_what_pyscf_would_get_wrong_is_refused(kind):
    mf = attach(dft.RKS(molecule("LiH", "sto-3g")).set(chkfile=None), KINDS[kind])
    mf.grids.level = 0
    mf.run()
    cell = solids.M(atom="He", a=3 * np.eye(3), basis="6-31g", verbose=0)
    paths = [
        lambda: mf.TDA().kernel(),
        lambda: mf.Hessian().kernel(),
        lambda: mf.gen_response(hermi=2),
        lambda: mf._numint.eval_xc_eff(mf.xc, np.ones((5, 3))),
        lambda: attach(cell.RKS(), KINDS[kind]),
    ]
    for path in paths:
        with pytest.raises(NotImplementedError, match="which this path through PySCF does not supply"):
            path()
    close(pickle.loads(pickle.dumps(mf)).energy_tot(), mf.e_tot, atol=1e-9)
    mf.grids.weights = 1.01 * mf.grids.weights
    with pytest.raises(NotImplementedError, match="need a grid that moves with the nuclei"):
        mf.Gradients().kernel()


@pytest.mark.parametrize("host", ["PYSCFAD", "DFTAX", "LIBXC", "GPAW", "SKALA", "PYLIBXC"])
def test_a_program_says_what_it_cannot_supply(host):
    causes = {"exx": "cannot supply the exact-exchange energy density", "nonlocal": "cannot compute the term Screened"}
    for kind, cause in (causes | ({} if host == "PYLIBXC" else {"lapl": "cannot supply the Laplacian"})).items():
        with pytest.raises(ValueError, match=cause):
            terms.split_terms(KINDS[kind], getattr(terms, host))


@pytest.mark.parametrize("file", ["xc.c", "xc.f90", "libxc.so"])
@pytest.mark.parametrize(
    "kind, cause", [("lapl", "the Laplacian"), ("exx", "exact-exchange"), ("nonlocal", "Screened")]
)
def test_an_export_says_so_too(kind, cause, file, tmp_path):
    with pytest.raises(ValueError, match=cause):
        ueg.export(KINDS[kind], tmp_path / file)
    assert not list(tmp_path.iterdir())


def test_the_stand_in_for_pylibxc_takes_the_laplacian():
    densities, ours = with_extras(1).only({"lapl", "tau"}), LibXCFunctional("mgga_x_r2scanl", 1)
    out, expected = ours.compute({key: x.T for key, x in densities.given.items()}), from_libxc(718, densities)
    assert ours._needs_laplacian and not ours._needs_tau and list(out) == list(expected)[:5]
    close(out["vlapl"].T * densities.lapl, expected["vlapl"] * densities.lapl, rtol=1e-8, atol=1e-12)


def test_models_are_saved_and_a_change_of_their_code_is_noticed(tmp_path, monkeypatch):
    model, path = Curved() + Screened() + convolutions() + f("lh07t_svwn") + f("r2scanl"), tmp_path / "model.json"
    ueg.save(model, path)
    assert ueg.load(path) == model == pickle.loads(pickle.dumps(model))
    for cls, name, changed in [(Screened, "energy", lambda _, x: x.weights.sum()), (Curved, "enhancement", None)]:
        with monkeypatch.context() as patch:
            patch.setattr(cls, name, changed or (lambda _, x: 1 + 0.05 * x.p / (1 + x.p**2) ** 0.5))
            with pytest.raises(ValueError, match=f"{cls.__name__} gives other values"):
                ueg.load(path)


def test_a_nonlocal_term_has_to_say_what_it_is():
    with pytest.raises(ValueError, match="Screened does not say what it gives in the uniform gas"):
        KINDS["nonlocal"](2.0)
    close((f("pbe") + convolutions())(2.0), f("pbe")(2.0))
    with pytest.raises(TypeError, match="kind"):
        type(Screened)("Kindless", (ueg.Nonlocal,), {"energy": Screened.energy})()
    with pytest.raises(ValueError, match=r"has to return one number, but gave the shape \(32,\)"):
        type(Screened)("OnPoints", (Screened,), {"energy": lambda _, grid: grid.weights})().check_computable()
    assert "is not tested" in ueg.check_conditions(f("lh07t_svwn")).semilocal["Lieb-Oxford"]


def test_a_nonlocal_exchange_is_no_exact_exchange():
    class Local(ueg.Nonlocal):
        kind = "exchange"

        def energy(self, grid):
            return -1.5 * (0.75 / np.pi) ** (1 / 3) * (grid.density ** (4 / 3)).sum(axis=0) @ grid.weights

    mol = molecule("H")
    close(attached(mol, Local() + f("vwn5")).kernel(), plain(mol, "slater,vwn5").kernel(), atol=1e-9)


def test_a_nonlocal_term_may_contain_a_functional_and_gets_its_inputs():
    class Wrapped(ueg.Nonlocal):
        kind = "exchange"
        base: ueg.Functional

        def energy(self, grid):
            zk = ueg.evaluate(self.base, *grid.density, **grid.inputs, order=0).zk
            return grid.weights @ (grid.density.sum(axis=0) * zk)

    mol, model = molecule("H"), Wrapped(Curved()) + f("vwn5")
    close(attached(mol, model).kernel(), attached(mol, Curved() + f("vwn5")).kernel(), atol=1e-9)
    close(ueg.evaluate(model, 0.1, tuned=False).zk, ueg.evaluate(f("vwn5"), 0.1, tuned=False).zk)


def test_a_changed_vv10_is_not_taken_for_the_programs_own():
    class Doubled(VV10):
        def energy(self, grid):
            return 2 * super().energy(grid)

    mol = molecule("H")
    close(*(attached(mol, f("pbe") + term).kernel() for term in (Doubled(), 2 * VV10())), atol=1e-9)
    with pytest.raises(ValueError, match="cannot compute the term Doubled"):
        LibXCFunctional(f("pbe") + Doubled(), 1)


def test_a_basis_for_the_coulomb_term_alone_does_not_fit_exchange():
    def chosen(auxbasis):
        return attach(plain(molecule("HF"), "pbe", auxbasis), Exact()).xc.auxbasis

    assert chosen("weigend") == chosen({"H": "weigend", "F": "cc-pvtz-jkfit"}) == "def2-universal-jkfit"
    assert chosen("cc-pvtz-jkfit") == "cc-pvtz-jkfit"


def test_the_sample_grid_shows_a_change_at_long_range_and_pair_sum_checks_its_axes():
    grid = kohn_sham.GridDensity.sample(())
    n = grid.density.sum(axis=0)
    tail = grid.pair_sum(lambda r2, _, there: jax.numpy.where(r2 > 100, there / (1 + r2) ** 3, 0.0), n)
    assert grid.weights @ (n * tail) > 1e-6
    with pytest.raises(ValueError, match=r"points on their first axis, not the shape \(2, 32\)"):
        grid.pair_sum(lambda r2, *_: r2, grid.density)
