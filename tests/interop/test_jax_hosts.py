"""The adapters for pyscfad and dftax, each in its real host."""

import jax
import numpy as np
import pyscf.dft
import pyscf.grad
import pytest

import ueg_jax as ueg
from tests.support import close

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]  # the hosts' own

H2, H3 = "H 0 0 0; H 0 0 0.8", "H 0 0 0; H 0 0 0.8; H 0 0.3 2"
PBE = ueg.functional("pbe")


@pytest.fixture(autouse=True)
def as_the_hosts_need_it():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def in_pyscfad(atom, spin=0):
    mol = pytest.importorskip("pyscfad.gto").Mole(atom=atom, basis="6-31g", spin=spin, verbose=0)
    mol.build(trace_exp=False, trace_ctr_coeff=False)
    return mol


def energy(mol, model):
    from pyscfad import dft

    from ueg_jax.interop.pyscfad import attach

    mf = attach((dft.UKS if mol.spin else dft.RKS)(mol), model)
    mf.grids.level, mf.conv_tol, mf.small_rho_cutoff = 0, 1e-12, 0
    return mf.kernel()


@pytest.mark.parametrize(("xc", "atom", "spin"), [("camb3lyp", H2, 0), ("r2scan", H3, 1)])
def test_pyscfad_gives_pyscfs_energy_and_forces(xc, atom, spin):
    value, gradient = jax.value_and_grad(energy)(in_pyscfad(atom, spin), xc)
    mf = pyscf.dft.KS(pyscf.gto.M(atom=atom, basis="6-31g", spin=spin, verbose=0), xc=xc)
    mf.grids.level, mf.conv_tol = 0, 1e-12
    close(value, mf.kernel(), atol=1e-9)
    close(gradient.coords, mf.Gradients().kernel(), atol=1e-6)


def test_a_force_in_pyscfad_has_a_gradient_in_the_model():
    mol = in_pyscfad(H2)

    def force(t):
        model = ueg.functional("pbe0").replace(**{"form.mu": 0.22 + t, "share": 0.25 + t})
        return jax.grad(energy)(mol, model).coords[0, 2]

    close(jax.grad(force)(0.0), (force(1e-3) - force(-1e-3)) / 2e-3, rtol=1e-4)


def test_pyscfad_drops_no_term():
    mol = in_pyscfad(H2)
    for name in ("b97m-v", "pbe-d3bj"):
        with pytest.raises(ValueError, match="pyscfad cannot compute the term"):
            energy(mol, name)
    with pytest.raises(NotImplementedError, match="as plain numbers"):
        jax.grad(lambda model: energy(mol, model))(ueg.functional("hse06"))


@pytest.fixture(scope="module")
def host():
    import dftax

    options = {"grid": dftax.becke(20, 50), "coulomb": dftax.exact()}
    return dftax, dftax.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.5]]), "6-31g"), options


@pytest.mark.parametrize(("xc", "spin"), [("r2scan", 2), ("wb97x-v", 0)])
def test_dftax_gives_its_own_energy(host, xc, spin):
    from ueg_jax.interop.dftax import functional

    dftax, mol, options = host
    ours, theirs = (dftax.KS(mol, x, spin=spin or None, **options) for x in (functional(xc), dftax.functional(xc)))
    matrices = np.array([0.2, 0.1])[: 2 if spin else 1, None, None] * np.eye(4)
    close(ours.total(matrices), theirs.total(matrices), atol=1e-9)


def test_a_force_in_dftax_has_a_gradient_in_the_model(host):
    from ueg_jax.interop.dftax import calculation, forces

    dftax, mol, options = host

    def force(mu):
        return forces(PBE.replace(mu=mu), mol, options["grid"])[0, 2]

    converged = dftax.scf(calculation(PBE, mol, **options))
    value, slope = jax.value_and_grad(force)(float(PBE.mu))
    close(value, dftax.forces(mol, dftax.functional("pbe"), converged, **options)[0, 2], atol=1e-6)
    close(slope, (force(PBE.mu + 1e-3) - force(PBE.mu - 1e-3)) / 2e-3, rtol=1e-4)


def test_dftax_drops_no_term():
    from ueg_jax.interop.dftax import functional

    with pytest.raises(ValueError, match=r"dispersion=dftax\.d3bj"):
        functional("pbe-d3bj")
    with pytest.raises(NotImplementedError, match="as plain numbers"):
        jax.grad(lambda model: functional(model).hf_coeff)(ueg.functional("pbe0"))
