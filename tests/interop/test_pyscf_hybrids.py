"""One functional of each family in PySCF, against its own."""

import functools
import pickle

import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.support import close, quick
from ueg_jax.interop.pyscf import attach, scf_energy
from ueg_jax.interop.pyscf.d3 import Nuclei, d3_terms

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # PySCF's temporary files

f = ueg.functional
MOLECULES = {
    "H2O": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0),
    "NH2": ("N 0 0 0; H 0 0.8 0.6; H 0 -0.85 0.6", 1),
}
FAMILIES = [
    "b3lyp-d3bj",
    "bp86",
    "olyp",
    "pw91",
    "cam-b3lyp",
    "hse06",
    "lc_wpbe",
    "lc_wpbe_whs",
    "tpssh",
    "scan",
    "rscan",
    "b97-d",
    "wb97x-v",
    "wb97m-v",
    "m06-2x",
]


def calculation(name="H2O", xc="lda,vwn"):
    atom, spin = MOLECULES[name]
    mf = dft.KS(gto.M(atom=atom, spin=spin, basis="6-31g", verbose=0), xc=xc).set(chkfile=None, conv_tol=1e-11)
    mf.grids.level, mf.nlcgrids.level = 1, 0
    return mf


@functools.cache
def both(name, xc):
    pair = attach(calculation(name), xc).run(), calculation(name, xc).run()
    assert all(mf.converged for mf in pair)
    return pair


@pytest.mark.parametrize(
    "name, xc", quick([(name, xc) for name in MOLECULES for xc in FAMILIES], ("H2O", "b3lyp-d3bj"))
)
def test_energies_and_forces(name, xc):
    close(*(mf.e_tot for mf in both(name, xc)), atol=1e-7)
    close(*(mf.Gradients().kernel() for mf in both(name, xc)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["cam-b3lyp", "tpss", "b3lyp-d3bj"])
def test_forces_of_an_excited_state(xc):
    close(*(mf.TDA().run(nstates=2, conv_tol=1e-9).Gradients().kernel(state=1) for mf in both("H2O", xc)), atol=1e-7)


@pytest.mark.slow
def test_hessian_scanner_and_pickle_keep_the_hosts_terms():
    close(*(mf.Hessian().kernel() for mf in both("H2O", "b3lyp-d3bj")), atol=1e-6)
    close(*(mf.as_scanner()("O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6") for mf in both("H2O", "b3lyp-d3bj")), atol=1e-8)
    copy = pickle.loads(pickle.dumps(attach(calculation(), "b97m-v")))
    close(copy.to_uks().set(max_memory=1e5).kernel(), both("H2O", "b97m-v")[1].e_tot, atol=1e-7)


@pytest.mark.slow
def test_omega_is_obeyed_or_refused():
    ours = attach(calculation(), "cam-b3lyp").set(omega=0.2)
    close(ours.kernel(), calculation(xc="cam-b3lyp").set(omega=0.2).kernel(), atol=1e-8)
    with pytest.raises(ValueError, match="would override the omega of cam_b3lyp"):
        scf_energy(f("cam-b3lyp"), ours)
    with pytest.warns(UserWarning, match="has cleared mf.omega = 0.2"):
        attach(ours, "hse06")
    with pytest.raises(ValueError, match="must be positive"):
        ours.set(omega=0).kernel()


def test_a_term_that_pyscf_cannot_honour_is_refused():
    with pytest.raises(ValueError, match="one positive omega"):
        attach(calculation(), f("sr_hf(0.1)") + f("lr_hf(0.4)"))
    with pytest.raises(ValueError, match="would add a second"):
        attach(calculation(), "pbe-d3bj").set(disp="d3bj:pbe").do_disp()
    with pytest.warns(UserWarning, match="without its paper's dispersion"):
        attach(calculation(), "wb97x-d")


def test_dispersion_of_pairs_with_ghosts_and_core_potentials():
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6; ghost-Ne 0 3 0; Ar 4 0 0", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    (term,), nuclei = d3_terms(f("pbe-d3bj")), Nuclei(mol)
    expected = dft.RKS(mol, xc="pbe-d3bj").get_dispersion()
    close([np.sum(term.form.of_pairs(nuclei.pairs())), nuclei.derivative([term], 0)], expected, rtol=1e-12)
