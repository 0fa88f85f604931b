"""The adapter for gpu4pyscf, which needs a GPU, in a stand-in. PySCF's own `eval_xc_eff` has the same layout."""

import importlib.util
import sys

import jax
import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.interop import gpu4pyscf_stand_in
from tests.semilocal.forms import network, shaken
from tests.semilocal.points import sample
from tests.support import close, quick
from ueg_jax._once import once
from ueg_jax.interop.pyscf import attach, on_gpu, scf_energy, xc_code

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # PySCF's temporary files

WATER, AMIDE = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "N 0 0 0; H 0 0.8 0.62; H 0 -0.8 0.62"
IN_LIBXC = {"slater+pw92": "lda_x,lda_c_pw", "pbe": "pbe", "tpss_x": "mgga_x_tpss"}


@pytest.fixture(scope="module")
def stand_in():
    with pytest.MonkeyPatch.context() as patch:
        modules = gpu4pyscf_stand_in.modules()
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        patch.setattr(xc_code, "_extend_gpu4pyscf", once(xc_code._extend_gpu4pyscf.__wrapped__))
        yield modules


def calculation(atom=WATER, spin=0, xc="lda,vwn"):
    mf = dft.KS(gto.M(atom=atom, spin=spin, basis="sto-3g", verbose=0), xc=xc)
    mf.grids.level = mf.nlcgrids.level = 0
    return mf.set(conv_tol=1e-11, chkfile=None)


def agree(ours, theirs):
    """To 1e-10 at each point: of an entry, or of the largest entry there if that entry is a small difference."""
    for own, other in zip(ours, theirs, strict=True):
        assert (own is None) == (other is None)
        if other is not None:
            assert own.shape == other.shape
            size = np.abs(other).reshape(-1, other.shape[-1]).max(axis=0)
            close(own / size, other / size, atol=1e-10)


@pytest.mark.parametrize(("name", "spin"), quick([(x, spin) for x in (*IN_LIBXC, "network") for spin in (0, 1)]))
def test_derivatives_through_third_order_are_pyscfs(stand_in, name, spin):
    """Against Libxc; for the network, against PySCF's own change of variables from σ to ∇n."""
    code = attach(calculation(), shaken(network("pbe"), 0.3) if name == "network" else name).xc
    rho = sample(1e-2, 1e2, 0.9)[:, : {"LDA": 1, "GGA": 4, "MGGA": 5}[code.xc_type()]]
    rho = np.squeeze(rho if spin else rho[0])
    ours = stand_in["gpu4pyscf.dft.numint"].NumInt().eval_xc_eff(code, rho, deriv=3)
    agree(ours, dft.numint.NumInt().eval_xc_eff(IN_LIBXC.get(name, code), rho, deriv=3, spin=spin))


@pytest.mark.parametrize("points", quick([1, 4096, 5000, 2**17 + 1], 5000))
def test_any_number_of_points_and_a_row_of_laplacians(stand_in, points):
    rho = sample(1e-2, 1e2)[0][:, np.arange(points) % 251]
    with_laplacian = np.insert(rho, 4, np.nan, axis=0)
    ours = on_gpu.eval_xc_eff(ueg.functional("r2scan_x"), with_laplacian, 1, "MGGA", 0)
    agree(ours, dft.numint.NumInt().eval_xc_eff("mgga_x_r2scan", rho, deriv=1))


@pytest.mark.parametrize(
    ("name", "atom", "spin"), quick([("pbe-d3bj", WATER, 0), ("cam_b3lyp", AMIDE, 1), ("wb97x_v", WATER, 0)])
)
def test_a_converted_calculation_gives_pyscfs_energy(stand_in, name, atom, spin):
    mf = attach(calculation(atom, spin), name).to_gpu()
    assert type(mf).__module__.startswith("gpu4pyscf")
    close(mf.kernel(), calculation(atom, spin, name).kernel(), atol=1e-8)


@pytest.mark.slow
def test_forces_the_hessian_and_the_response_keep_the_model_and_its_dispersion(stand_in):
    ours, theirs = attach(calculation().to_gpu(), "pbe-d3bj").run(), calculation(xc="pbe-d3bj").run()
    close(ours.scf_summary["dispersion"], theirs.scf_summary["dispersion"], rtol=1e-9)
    close(ours.nuc_grad_method().kernel(), theirs.nuc_grad_method().kernel(), atol=1e-7)
    close(ours.Hessian().kernel(), theirs.Hessian().kernel(), atol=1e-6)
    close(ours.TDA().kernel(nstates=2)[0], theirs.TDA().kernel(nstates=2)[0], atol=1e-7)


def test_a_host_with_another_layout_is_refused(stand_in):
    def in_sigma(ni, xc, rho, deriv, xctype, spin):
        exc, vxc, *_ = dft.numint.NumInt().eval_xc_eff(xc, rho, deriv, xctype=xctype, spin=spin)
        return exc, vxc[::-1]

    with pytest.raises(RuntimeError, match="PBE's vxc from ueg_jax differs"):
        on_gpu.check_against_host(in_sigma, dft.numint.NumInt, 1, 0)


def test_what_the_adapter_lacks_is_refused(stand_in):
    mf = attach(calculation(), "pw92")
    with pytest.raises(NotImplementedError, match="collinear spins"):
        mf.to_gks().to_gpu()
    with pytest.raises(NotImplementedError, match="collinear spins"):
        stand_in["gpu4pyscf.dft.numint2c"].NumInt2C().eval_xc_eff(mf.xc, np.ones(3))
    with pytest.raises(TypeError, match=r"mf\.to_cpu\(\)"):
        scf_energy("pw92", mf.to_gpu())
    with pytest.raises(ValueError, match="needs 4 rows for each spin, not 1"):
        on_gpu.eval_xc_eff(ueg.functional("pbe"), np.ones(3), 1, "GGA", 0)


@pytest.mark.skipif(jax.default_backend() != "gpu" or not importlib.util.find_spec("cupy"), reason="needs CuPy's GPU")
def test_cupys_arrays_stay_on_the_card(monkeypatch):
    if sys.modules.get("cupy") is np:
        monkeypatch.delitem(sys.modules, "cupy")
    import cupy

    rho = sample(1e-2, 1e2, 0.9)[:, :4, np.arange(300_000) % 251]
    ours = on_gpu.eval_xc_eff(ueg.functional("pbe_x"), cupy.asarray(rho), 2, "GGA", 1)
    agree([x if x is None else x.get() for x in ours], dft.numint.NumInt().eval_xc_eff("gga_x_pbe", rho, deriv=2))
