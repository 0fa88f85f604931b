"""Settings of a PySCF object that bear on the terms of a model: ω, non-local correlation and dispersion."""

import pickle

import dftd3.pyscf
import numpy as np
import pytest
from pyscf import dft, gto, scf

import ueg_jax as ueg
from tests.interop.test_pyscf_paths import helium
from tests.support import close, difference
from ueg_jax import catalogue
from ueg_jax.functionals.dispersion import DAMPING
from ueg_jax.interop.pyscf import attach, scf_energy

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # PySCF's temporary files

f = ueg.functional


def dimer(**settings):
    mf = dft.RKS(gto.M(atom="He 0 0 0; He 0 0 2.2", basis="6-31g", verbose=0))
    mf.grids.level = 0
    mf.nlcgrids.set(atom_grid=(20, 26), prune=None)
    return mf.set(chkfile=None, conv_tol=1e-11, **settings)


@pytest.mark.parametrize("xc", ["wpbeh,pbe", "ityh,lyp", "sr_slater"])
def test_clearing_the_omega_of_a_term_on_the_grid_is_announced(xc):
    with pytest.warns(UserWarning, match="has cleared mf.omega = 0.45"):
        attach(dimer(omega=0.45), xc)


@pytest.mark.parametrize("off", [False, 0])
def test_dispersion_that_was_turned_off_stays_off(off):
    close(attach(dimer(disp=off), "b3lyp-d3bj").kernel(), -5.81040173, atol=1e-8)
    close(scf_energy("b3lyp-d3bj", dimer(disp=off)), -5.81040173, atol=1e-8)
    assert not attach(dimer(nlc=off), "wb97m-v").do_nlc() and attach(dimer(), "wb97m-v").do_nlc()


@pytest.mark.slow
def test_nonlocal_correlation_that_was_turned_off_stays_off():
    close(attach(dimer(nlc=False), "wb97m-v").kernel(), -5.79463329, atol=1e-8)
    close(scf_energy("wb97m-v", dimer(nlc=False, xc="wb97m-v").newton()), -5.79463329, atol=1e-8)


def test_a_published_functional_has_its_own_damping():
    ours, theirs = attach(dimer(), "b3lyp").set(disp="d3bj"), dimer(xc="b3lyp", disp="d3bj")
    close(pickle.loads(pickle.dumps(ours)).kernel(), -5.81047371, atol=1e-8)
    close(dftd3.pyscf.energy(attach(dimer(), "b3lyp")).kernel(), -5.81047371, atol=1e-8)
    for derivative in ("Gradients", "Hessian"):
        close(*(getattr(mf, derivative)().get_dispersion() for mf in (ours, theirs)), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize(
    "xc, disp", [("m06-2x", "d3zero"), ("cam-b3lyp", "d4"), ("wb97m-v", "d3bjatm"), ("m06l", "d4"), ("tpss", "d3op")]
)
def test_so_it_has_with_other_kinds_of_dispersion(xc, disp):
    expected = dimer(xc=xc, disp=disp).get_dispersion()
    close(attach(dimer(), xc).set(disp=disp).get_dispersion(), expected, rtol=1e-12)


def test_every_damping_is_found_and_no_name_misleads_pyscf():
    for name in DAMPING.keys() - {"wb97x", "wb97m", "b97m"}:
        ours = attach(dimer(), name).set(disp="d3bj").get_dispersion()
        close(ours, attach(dimer(), f"{name}-d3bj").get_dispersion(), rtol=1e-9)
    names = "".join(f" {name.replace('_', '')}" for name in catalogue.with_energy()).upper()
    assert not any(piece in names for piece in ("CS", "CC06", "BR89", "MK00", "RSH", "-D"))


@pytest.mark.parametrize(
    "model, share", [(f("b3lyp").replace(a0=0.3), 0), (f("pbesol").named("pbe"), 0), (f("pbe"), 0.25), ("wb97x", 0)]
)
def test_a_changed_functional_has_no_damping(model, share):
    mf = attach(dimer(), model, exact_exchange=share)
    with pytest.raises(ValueError, match=r'energy\(mf, method="pbe"\)'):
        dftd3.pyscf.energy(mf).energy_nuc()
    with pytest.raises(ValueError, match="not an unchanged published functional"):
        mf.set(disp="d3bj").get_dispersion()


def test_clearing_the_dispersion_of_the_same_functional_is_announced():
    with pytest.warns(UserWarning, match="has cleared mf.disp = 'd3bj'.*as in disp = \"d3bj\""):
        attach(dimer(xc="CAM-B3LYP", disp="d3bj"), "cam_b3lyp")


def test_hartree_fock_takes_no_dispersion_from_a_copied_model():
    mf = attach(dimer(), "b3lyp-d3bj").run()
    rhf = scf.RHF(mf.mol)
    vars(rhf).update(vars(mf))
    close(rhf.kernel(), -5.70952836, atol=1e-8)
    close(rhf.Gradients().kernel(), scf.RHF(mf.mol).run(conv_tol=1e-11).Gradients().kernel(), atol=1e-7)


@pytest.mark.parametrize("k_points", [None, [1, 1, 2]])
def test_dispersion_of_a_solid(k_points):
    expected = helium(k_points).set(xc="pbe", disp="d3bj").get_dispersion()
    close(attach(helium(k_points), "pbe-d3bj").get_dispersion(), expected, rtol=1e-12)


@pytest.mark.slow
def test_energy_forces_and_stress_of_a_solid_have_its_dispersion():
    def solid(z=1.1):
        return helium([1, 1, 1], f"He 0 0 0; He 0 0.3 {z}")

    def moved(step):
        return solid(1.1 + step * gto.param.BOHR).set(xc="pbe", disp="d3bj").get_dispersion()

    def strained(step):
        mf, strain = solid().set(xc="pbe", disp="d3bj"), np.diag([1, 1, 1 + step])
        mf.cell.set(
            a=mf.cell.lattice_vectors() @ strain,
            unit="bohr",
            atom=list(zip(["He"] * 2, mf.cell.atom_coords() @ strain, strict=True)),
        ).build()
        return mf.get_dispersion()

    ours, plain = attach(solid(), "pbe-d3bj").run(), solid().set(xc="pbe").run()
    close(ours.e_tot - plain.e_tot, moved(0), atol=1e-9)
    gradient = ours.Gradients().kernel() - plain.Gradients().kernel()
    close(gradient[1, 2], difference(moved, 0.0, 1e-4), rtol=1e-3)
    stress = ours.Gradients().get_stress() - plain.Gradients().get_stress()
    close(stress[2, 2] * ours.cell.vol, difference(strained, 0.0, 1e-5), rtol=1e-3)
