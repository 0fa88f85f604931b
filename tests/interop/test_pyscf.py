import functools

import jax
import numpy as np
import pytest
from pyscf import dft, gto, scf
from pyscf.pbc import dft as periodic
from pyscf.pbc import gto as cells

import ueg_jax as ueg
from tests.support import check_gradient, close, quick, trained_network
from ueg_jax.compiler import dispatch
from ueg_jax.interop.pyscf import attach, scf_energy

# PySCF leaves its temporary files to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

BUILT_IN = {"vwn5": "lda_x,lda_c_vwn", "pw92": "lda_x,lda_c_pw"}
MOLECULES = {
    "H": ("H", 1),
    "Li": ("Li", 1),
    "H2O": ("O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", 0),
    "O2": ("O 0 0 0; O 0 0 1.208", 2),
}
SYSTEMS = [*MOLECULES, "solid"]


def system(name, method=None, basis="6-31g"):
    if name == "solid":
        lattice = 2.04 * (1 - np.eye(3))
        cell = cells.M(atom="Li 0 0 0; H 2.04 0 0", a=lattice, basis="sto-3g", mesh=[9] * 3, precision=1e-5, verbose=0)
        return (method or periodic.KRKS)(cell, cell.make_kpts([2, 1, 1])).set(conv_tol=1e-11, chkfile=None)
    atom, spin = MOLECULES[name]
    mf = (method or (dft.UKS if spin else dft.RKS))(gto.M(atom=atom, spin=spin, basis=basis, verbose=0))
    mf.grids.level = 1
    return mf.set(conv_tol=1e-11, chkfile=None)


@functools.cache
def ours(name, functional, *options):
    mf = attach(system(name, *options), ueg.functional(functional)).run()
    assert mf.converged
    return mf


@functools.cache
def theirs(name, functional, *options):
    return system(name, *options).run(xc=BUILT_IN[functional])


@pytest.mark.parametrize("name", quick(SYSTEMS, *MOLECULES))
@pytest.mark.parametrize("functional", quick(BUILT_IN, "pw92"))
def test_energies(name, functional):
    close(ours(name, functional).e_tot, theirs(name, functional).e_tot, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("Li", dft.ROKS), ("solid", periodic.KUKS)], ids=["ROKS", "KUKS"])
def test_other_methods(name, method):
    close(ours(name, "pw92", method).e_tot, theirs(name, "pw92", method).e_tot, atol=1e-8)


def excitations(mf, singlet):
    return mf.TDDFT().run(singlet=singlet, nstates=2, conv_tol=1e-7)


PROPERTIES = {
    "gradient": ("H2O", lambda mf: mf.Gradients().kernel()),
    "open-shell gradient": ("O2", lambda mf: mf.Gradients().kernel()),
    "hessian": ("H2O", lambda mf: mf.Hessian().kernel()),
    "singlets": ("H2O", lambda mf: excitations(mf, True).e),
    "triplets": ("H2O", lambda mf: excitations(mf, False).e),
    "excited gradient": ("H2O", lambda mf: excitations(mf, True).Gradients().kernel(state=1)),
    "stability": ("H2O", lambda mf: np.array(mf.stability(external=True, return_status=True)[2:], float)),
}


@pytest.mark.parametrize("key", quick(PROPERTIES, "gradient", "triplets"))
@pytest.mark.parametrize("functional", quick(BUILT_IN, "pw92"))
def test_response(key, functional):
    name, compute = PROPERTIES[key]
    close(compute(ours(name, functional)), compute(theirs(name, functional)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("functional", ["dpi", "dpi_exact", "dpi_qmc"])
def test_dpi_converges_like_pw92_with_sane_empty_levels(functional):
    for name in SYSTEMS:
        assert ours(name, functional).cycles <= theirs(name, "pw92").cycles + 2
    for name, filled, tolerance in [("H", 0, 0.05), ("Li", 1, 0.01)]:
        levels = ours(name, functional, None, "cc-pvtz"), theirs(name, "pw92", None, "cc-pvtz")
        close(*(mf.mo_energy[1][filled] for mf in levels), atol=tolerance)


def test_a_leftover_hybrid_and_32_bit_mode_change_nothing():
    with jax.enable_x64(False):
        energy = attach(system("Li").set(xc="b3lyp"), ueg.functional("slater+pw92")).kernel()
    close(energy, theirs("Li", "pw92").e_tot, atol=1e-8)


def test_new_grids_and_parameters_do_not_recompile():
    ours("Li", "pw92")
    compiled, model = dispatch._run_kernel._cache_size(), ueg.functional("pw92")
    assert attach(system("O2"), model.replace(a=1.1 * model.a)).kernel() != ours("O2", "pw92").e_tot
    assert dispatch._run_kernel._cache_size() == compiled > 0


@pytest.mark.parametrize(
    ("name", "method", "neural"),
    quick([("Li", None, False), ("Li", dft.ROKS, False), ("solid", None, False), ("H2O", None, True)], "Li"),
    ids=["UKS", "ROKS", "KRKS", "neural"],
)
def test_scf_gradient_against_differences(name, method, neural):
    model, mf = trained_network() if neural else ueg.functional("pw92"), system(name, method)
    check_gradient(lambda model: scf_energy(model, mf), model, jax.grad(scf_energy)(model, mf), step=0.01, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("element", "spin"), [("Cl", 1), ("Si", 2)])
def test_atoms_on_which_diis_fails_converge(element, spin):
    atom = gto.M(atom=element, spin=spin, basis="def2-tzvp", verbose=0)
    mf, model = dft.UKS(atom).set(chkfile=None, max_cycle=15), ueg.functional("pw92")
    energy, gradient = jax.value_and_grad(scf_energy)(model, mf)

    built_in = dft.UKS(atom, xc=BUILT_IN["pw92"]).set(chkfile=None)
    close(energy, built_in.energy_tot(mf.make_rdm1()), atol=1e-8)
    assert np.linalg.norm(built_in.get_grad(mf.mo_coeff, mf.mo_occ)) < 1e-4
    close(energy, built_in.newton().kernel(), atol=1e-4)  # the open shell may point another way on the grid

    up, down = (scf_energy(model.replace(alpha1=model.alpha1 * (1 + t)), mf) for t in (0.01, -0.01))
    close(np.vdot(gradient.alpha1, model.alpha1), (up - down) / 0.02, rtol=1e-5)


@pytest.mark.slow
def test_the_second_solver_does_not_start_from_the_orbitals_of_another_geometry():
    mf, model = system("H2O").set(max_cycle=5, conv_tol=1e-9, diis=False), ueg.functional("pw92")
    close(scf_energy(model, mf), theirs("H2O", "pw92").e_tot, atol=1e-7)
    stretched = mf.mol.set_geom_(1.1 * mf.mol.atom_coords(), unit="bohr", inplace=False)
    expected = system("H2O").reset(stretched).run(xc=BUILT_IN["pw92"]).e_tot
    close(scf_energy(model, mf.reset(stretched)), expected, atol=1e-7)


def test_what_stationarity_does_not_give_is_an_error():
    model = ueg.functional("pw92")
    with pytest.raises(RuntimeError, match="did not converge in 1 cycles"):
        jax.grad(scf_energy)(model, system("Li").set(max_cycle=1))
    for transform in (jax.hessian, jax.jit):
        with pytest.raises(NotImplementedError, match="no second derivative"):
            transform(lambda model: scf_energy(model, system("Li")))(model)


@pytest.mark.parametrize(("method", "cause"), [(scf.UHF, "Kohn-Sham"), (dft.GKS, "non-collinear")])
def test_other_mean_fields_are_refused(method, cause):
    with pytest.raises(TypeError, match=cause):
        attach(method(system("Li").mol), ueg.functional("pw92"))
