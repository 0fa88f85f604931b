"""An attached calculation keeps its model on every path through PySCF, or stops."""

import copy
import io
import pickle

import jax
import numpy as np
import pytest
from pyscf import dft, gto, scf
from pyscf.dft import libxc, numint, numint2c, xcfun
from pyscf.pbc import dft as periodic
from pyscf.pbc import gto as cells
from pyscf.pbc.eph.eph_fd import copy_mf
from pyscf.pbc.scf import addons as periodic_addons
from pyscf.pbc.tools.k2gamma import k2gamma
from pyscf.x2c import dft as two_components

import ueg_jax as ueg
from tests.support import close, python, quick
from ueg_jax.interop.pyscf import attach, scf_density, scf_energy

# PySCF leaves its temporary files to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

PW92, BUILT_IN = ueg.functional("pw92"), "lda_x,lda_c_pw"


def molecule(atom="Li", spin=1, method=None, **settings):
    mol = gto.M(atom=atom, spin=spin, basis="6-31g", verbose=0)
    mf = (method or (dft.UKS if spin else dft.RKS))(mol, xc=BUILT_IN)
    mf.grids.level = mf.nlcgrids.level = 0
    return mf.set(conv_tol=1e-11, chkfile=None, **settings)


def hydrogen(**settings):
    return molecule("H 0 0 0; H 0 0 0.74", 0, **settings)


def helium(k_points=None, atom="He 0 0 0"):
    cell = cells.M(atom=atom, a=2.5 * np.eye(3), basis="gth-szv", pseudo="gth-pade", mesh=[11] * 3, verbose=0)
    mf = periodic.KRKS(cell, cell.make_kpts(k_points)) if k_points else periodic.RKS(cell)
    return mf.set(xc=BUILT_IN, conv_tol=1e-11, chkfile=None)


SYSTEMS = {
    "Li": molecule,
    "ROKS": lambda: molecule(method=dft.ROKS),
    "H2": hydrogen,
    "gamma": helium,
    "k-points": lambda: helium([2, 1, 1]),
}


def scanned(scanner):
    return scanner("H 0 0 0; H 0 0 0.8")


def rebuilt(mf):
    """As the finite-difference modules do."""
    return type(mf)(mf.mol, xc=mf.xc).set(chkfile=None)


PATHS = {
    "Li to_gks": lambda mf: mf.to_gks().kernel(),
    "Li to_gks to_gks": lambda mf: mf.run().to_gks().to_gks().kernel(),
    "Li to_rks": lambda mf: mf.to_rks().kernel(),
    "Li convert_to_rhf": lambda mf: scf.addons.convert_to_rhf(mf).kernel(),
    "Li convert_to_ghf": lambda mf: scf.addons.convert_to_ghf(mf).kernel(),
    "Li convert_to_ghf into": lambda mf: scf.addons.convert_to_ghf(mf, out=dft.GKS(mf.mol)).kernel(),
    "Li newton": lambda mf: mf.newton().kernel(),
    "Li newton to_gks": lambda mf: mf.newton().to_gks().kernel(),
    "Li undo_soscf": lambda mf: mf.newton().undo_soscf().kernel(),
    "Li sfx2c1e": lambda mf: mf.sfx2c1e().kernel(),
    "Li x2c with spin-orbit": lambda mf: mf.to_gks().x2c1e().kernel(),
    "Li smearing": lambda mf: scf.addons.smearing(mf, sigma=0.01).kernel(),
    "ROKS to_uks": lambda mf: mf.to_uks().kernel(),
    "H2 to_uks": lambda mf: mf.to_uks().kernel(),
    "H2 to_ks": lambda mf: mf.to_ks().kernel(),
    "H2 to_hf": lambda mf: mf.to_hf().kernel(),
    "H2 to_uhf to_ks": lambda mf: mf.to_uhf().to_ks(mf.xc).kernel(),
    "H2 convert_to_uhf": lambda mf: scf.addons.convert_to_uhf(mf).kernel(),
    "H2 density_fit": lambda mf: mf.density_fit().kernel(),
    "H2 density_fit newton": lambda mf: mf.density_fit().newton().kernel(),
    "H2 fast_newton": lambda mf: scf.fast_newton(mf).e_tot,
    "H2 COSX": lambda mf: mf.COSX().kernel(),
    "H2 x2c": lambda mf: mf.x2c().kernel(),
    "H2 four components": lambda mf: dft.DKS(mf.mol, xc=mf.xc).set(grids=mf.grids, chkfile=None).kernel(),
    "H2 PCM": lambda mf: mf.PCM().kernel(),
    "H2 scanner": lambda mf: scanned(mf.as_scanner()),
    "H2 gradient scanner": lambda mf: scanned(mf.Gradients().as_scanner())[1],
    "H2 TDA scanner": lambda mf: scanned(mf.TDA().set(nstates=1).as_scanner()),
    "H2 copy": lambda mf: mf.copy().kernel(),
    "H2 deepcopy": lambda mf: copy.deepcopy(mf).kernel(),
    "H2 pickle": lambda mf: pickle.loads(pickle.dumps(mf.run())).kernel(),
    "H2 rebuilt": lambda mf: rebuilt(mf).kernel(),
    "gamma multigrid": lambda mf: mf.multigrid_numint().kernel(),
    "gamma to_uks multigrid": lambda mf: mf.to_uks().multigrid_numint().kernel(),
    "gamma to_gks": lambda mf: mf.to_gks().kernel(),
    "gamma convert_to_kscf": lambda mf: periodic_addons.convert_to_kscf(mf).kernel(),
    "gamma density_fit": lambda mf: mf.density_fit().kernel(),
    "gamma pickle": lambda mf: pickle.loads(pickle.dumps(mf.multigrid_numint())).kernel(),
    "k-points multigrid": lambda mf: mf.multigrid_numint().kernel(),
    "k-points to_uks": lambda mf: mf.to_uks().kernel(),
    "k-points two components": lambda mf: periodic.KGKS(mf.cell, mf.kpts, xc=mf.xc).kernel(),
    "k-points k2gamma": lambda mf: k2gamma(mf.run()).kernel(),
    "k-points phonons' copy": lambda mf: copy_mf(mf, mf.cell).kernel(),
}


@pytest.mark.parametrize("path", quick(PATHS, "Li to_gks", "H2 density_fit", "H2 pickle", "gamma multigrid"))
def test_conversions_give_libxcs_result(path):
    make, follow = SYSTEMS[path.split()[0]], PATHS[path]
    close(follow(attach(make(), PW92)), follow(make()), atol=1e-8)


@pytest.mark.slow
def test_multigrid_forces():
    def forces(mf):
        return mf.multigrid_numint().run().Gradients().kernel()

    pair = "He 0 0 0; He 1 0.2 0"
    close(forces(attach(helium(atom=pair), PW92)), forces(helium(atom=pair)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("k_points", "mesh"), [(None, None), ([2, 1, 1], [15] * 3)], ids=["gamma", "own mesh"])
def test_scf_gradient_on_a_multigrid(k_points, mesh):
    mf = helium(k_points).multigrid_numint(mesh=mesh)
    gradient = jax.grad(scf_energy)(PW92, mf)
    up, down = (scf_energy(PW92.replace(alpha1=PW92.alpha1 * (1 + t)), mf) for t in (0.01, -0.01))
    close(np.vdot(gradient.alpha1, PW92.alpha1), (up - down) / 0.02, rtol=1e-6)


def test_a_spin_flip_kernel_on_an_integrator_of_its_own():
    """The way of pyscf-forge's spin-flip TDA, which hands nothing but `mf.xc` to a new two-component integrator."""
    beryllium = molecule("Be", 2).run()
    values = numint.eval_ao(beryllium.mol, beryllium.grids.coords)
    up, down = (numint.eval_rho(beryllium.mol, values, dm) for dm in beryllium.make_rdm1())
    total_and_spin = np.array([up + down, up - down])[:, down > 1e-4]

    def kernel(xc):
        integrator = numint2c.NumInt2C().set(collinear="mcol")
        integrator.libxc.test_deriv_order(xc, 2, raise_error=True)
        assert not integrator.libxc.is_hybrid_xc(xc) and not integrator.libxc.is_nlc(xc)
        return integrator.eval_xc_eff(xc, total_and_spin, deriv=2)[2]

    close(kernel(attach(beryllium, PW92).xc), kernel(BUILT_IN), rtol=1e-9)


def test_the_name_without_its_model_is_no_functional():
    name = str(attach(hydrogen(), PW92).xc)
    for text in (name, name.upper(), f"0.5*{name}+0.5*HF", f"lda_x,{name}"):
        with pytest.raises(ValueError, match="stands for a model of ueg_jax"):
            hydrogen(xc=text).kernel()
    with pytest.raises(KeyError, match="UEG_JAX_MODEL"):
        libxc.parse_xc.__wrapped__(name)  # PySCF as it is where nothing was attached


def test_another_library_stops_at_the_name():
    mf = attach(hydrogen(), PW92)
    mf._numint.libxc = xcfun
    with pytest.raises(KeyError, match="UEG_JAX_MODEL"):
        mf.kernel()
    close(attach(mf, PW92).kernel(), hydrogen().kernel(), atol=1e-8)


@pytest.mark.slow
def test_another_process_runs_a_pickle(tmp_path):
    (tmp_path / "mf.pickle").write_bytes(pickle.dumps(attach(hydrogen(), PW92)))
    output = python("-c", "import pickle; print(pickle.load(open('mf.pickle', 'rb')).kernel())", folder=tmp_path)
    close(float(output.split()[-1]), hydrogen().kernel(), atol=1e-8)


@pytest.mark.parametrize("solver", quick(["copy", "newton"], "copy"))
def test_copies_and_other_calculations_keep_their_own_functionals(solver):
    plain = hydrogen(xc="pbe0")
    expected = plain.kernel()
    first = attach(getattr(plain.copy(), solver)(), PW92)
    second = attach(first.copy(), ueg.functional("vwn5"))
    close([second.kernel(), first.kernel()], [hydrogen(xc="lda,vwn5").kernel(), hydrogen().kernel()], atol=1e-8)
    close(plain.kernel(), expected, atol=1e-8)


@pytest.mark.parametrize(
    "former",
    [
        lambda: hydrogen(xc="b3lyp", disp="d3bj").run(),
        lambda: hydrogen(xc="b3lyp-d3bj"),
        lambda: hydrogen(xc="wb97x", nlc="vv10", omega=0.2),
        lambda: hydrogen(gcp="b973c"),
        lambda: hydrogen().define_xc_("0.3*HF + 0.7*B88, LYP", "GGA"),
    ],
    ids=["disp", "disp in xc", "range and nlc", "gcp", "define_xc_"],
)
def test_nothing_is_left_of_the_former_functional(former):
    close(attach(former(), PW92).kernel(), hydrogen().kernel(), atol=1e-8)


def test_dispersion_asked_for_after_attach_stays():
    mf = attach(hydrogen(xc="b3lyp", disp="d3bj").run(), PW92).set(disp="d3bj:pbe")
    close(scf_energy(PW92, mf), hydrogen(disp="d3bj:pbe").kernel(), atol=1e-8)


def test_setting_xc_afterwards_warns_and_keeps_the_model():
    mf = attach(hydrogen(), PW92)
    with pytest.warns(UserWarning, match=r"'pbe0' is ignored.*slater\+pw92") as caught:
        mf.xc = "pbe0"
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="'b3lyp' is ignored"):
        converted = mf.to_gks("b3lyp")
    close([mf.kernel(), converted.kernel()], hydrogen().kernel(), atol=1e-8)


def test_the_log_names_the_model():
    mf = attach(hydrogen(), PW92).set(verbose=4, stdout=io.StringIO())
    mf.dump_flags()
    assert "slater+pw92, evaluated by ueg_jax" in mf.stdout.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"nlc": "vv10"}, {"disp": "d3bj:pbe"}], ids=["nlc", "disp"])
@pytest.mark.parametrize("solver", ["copy", "newton"])
def test_scf_energy_keeps_what_the_user_set(setting, solver):
    def neon(xc):
        return molecule("Ne 0 0 0; Ne 0 0 3", 0, xc=xc, **setting)

    expected = neon("pbe").kernel()
    close(scf_energy(ueg.functional("pbe"), getattr(neon("LDA,VWN"), solver)()), expected, atol=1e-7)
    assert abs(expected - neon("pbe").set(nlc="", disp=None).kernel()) > 1e-5


@pytest.mark.parametrize(
    "settings", [{"xc": "LDA,VWN", "nlc": "vv10"}, {"xc": "pbe", "disp": "d3bj"}, {"xc": "blyp", "disp": "d3bj:pbe"}]
)
def test_attach_warns_when_it_clears_what_may_be_meant_for_the_model(settings):
    with pytest.warns(UserWarning, match="has cleared mf.(nlc|disp) = "):
        mf = attach(hydrogen(**settings), "pbe_w4")
    assert not mf.do_nlc() and not mf.do_disp()


def test_dispersion_without_a_damping_gets_its_spelling():
    with pytest.raises(ValueError, match=r'mf\.disp = "d3bj:pbe"'):
        attach(hydrogen(), PW92).set(disp="d3bj").kernel()
    with pytest.warns(UserWarning, match="has cleared mf.disp = 'd3bj'"):
        close(scf_energy(PW92, hydrogen(xc="b3lyp", disp="d3bj")), hydrogen().kernel(), atol=1e-8)


def test_the_object_under_a_second_order_solver_is_unchanged():
    base = hydrogen(xc="b3lyp", disp="d3bj")
    attach(base.newton(), PW92)
    assert (base.xc, base.disp) == ("b3lyp", "d3bj")
    close(base.kernel(), hydrogen(xc="b3lyp", disp="d3bj").kernel(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [scf_energy, lambda *both: abs(scf_density(*both)).sum()], ids=["energy", "density"])
def test_spinors_have_no_gradient(loss):
    mf = two_components.UKS(hydrogen().mol).set(grids=hydrogen().grids, chkfile=None)
    with pytest.raises(NotImplementedError, match="two-component orbitals"):
        jax.grad(loss)(PW92, mf)


def test_a_name_or_a_path_stands_for_its_model(tmp_path):
    ueg.save(PW92, tmp_path / "mine.json")
    energies = [attach(hydrogen(), x).kernel() for x in ("PW92", tmp_path / "mine.json", str(tmp_path / "mine.json"))]
    close([*energies, scf_energy("pw92", hydrogen())], hydrogen().kernel(), atol=1e-8)
