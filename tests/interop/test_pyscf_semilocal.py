"""GGAs, meta-GGAs and hybrids in PySCF, against its own."""

import functools
import pickle

import jax
import numpy as np
import pytest
from pyscf import dft
from pyscf.pbc import dft as periodic

import ueg_jax as ueg
from tests.interop import test_pyscf_paths as paths
from tests.interop.test_pyscf import PROPERTIES, system
from tests.semilocal.forms import B88, Whole, network, shaken
from tests.support import close, quick
from ueg_jax.interop.pyscf import attach, scf_energy
from ueg_jax.interop.pyscf.quadrature import quadrature

# PySCF leaves its temporary files to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

PBE, R2SCAN = ueg.functional("pbe"), ueg.functional("r2scan")
OURS = {"pbe": (PBE, 0.0), "pbe0": (PBE, 0.25), "r2scan": (R2SCAN, 0.0), "r2scan0": (R2SCAN, 0.25)}
THREE = ["pbe", "pbe0", "r2scan"]


def attached(mf, xc):
    model, share = OURS[xc]
    return attach(mf, model, exact_exchange=share)


def small(name):
    if name == "solid":
        return paths.helium([2, 1, 1])
    mf = system(name, basis="6-31g" if name == "H" else "sto-3g")
    mf.grids.level = 0
    return mf


@functools.cache
def both(name, xc):
    pair = attached(small(name), xc).run(), small(name).run(xc=xc)
    assert all(mf.converged for mf in pair)
    return pair


@pytest.mark.parametrize("name", quick(["H2O", "O2", "H", "solid"], "H2O"))
@pytest.mark.parametrize("xc", quick(THREE, "pbe0"))
def test_energies(name, xc):
    close(*(mf.e_tot for mf in both(name, xc)), atol=1e-8)


RESPONSES = PROPERTIES | {"open-shell TDA": ("O2", lambda mf: mf.TDA().run(nstates=2, conv_tol=1e-7).e)}


@pytest.mark.slow
@pytest.mark.parametrize("key", ["gradient", "open-shell gradient", "singlets", "triplets", "open-shell TDA"])
@pytest.mark.parametrize("xc", THREE)
def test_forces_and_excitations(key, xc):
    name, compute = RESPONSES[key]
    close(*map(compute, both(name, xc)), atol=1e-6)


def test_what_needs_a_fourth_derivative_says_so():
    mf = both("H2O", "pbe0")[0]
    with pytest.raises(NotImplementedError, match="order 4, and ueg_jax has them up to order 3"):
        mf._numint.eval_xc_eff(mf.xc, np.ones((4, 5)), deriv=4)


def excited_forces(mf):
    return mf.TDA().run(nstates=3, conv_tol=1e-9).Gradients().kernel(state=3 if mf.mol.spin else 1)


@pytest.mark.slow
@pytest.mark.parametrize("name, xc", [("H2O", "pbe"), ("H2O", "pbe0"), ("O2", "pbe")])
def test_forces_of_an_excited_state(name, xc):
    close(*map(excited_forces, both(name, xc)), atol=1e-6)


@pytest.mark.slow
def test_forces_of_an_excited_state_with_r2scan():
    """PySCF's own, on a build of Libxc 7.0.0 that has r2SCAN's third derivatives; that in its wheel has not."""
    close(excited_forces(both("O2", "r2scan")[0])[:, 2], [0.575267368, -0.575267368], atol=1e-6)


PATHS = paths.PATHS | {
    "H2 hessian": lambda mf: mf.run().Hessian().kernel(),
    "Li two-component kernel": lambda mf: mf.to_gks().newton().kernel(),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "xc"),
    [
        *[(path, "r2scan0") for path in ("Li to_gks", "Li newton", "ROKS to_uks", "H2 hessian", "H2 density_fit")],
        *[(path, "pbe0") for path in ("H2 pickle", "H2 deepcopy", "H2 gradient scanner", "H2 COSX", "H2 rebuilt")],
        *[(path, "pbe0") for path in ("gamma to_gks", "gamma multigrid")],
        ("k-points multigrid", "r2scan"),
        ("k-points to_uks", "pbe"),
    ],
)
def test_conversions_give_libxcs_result(path, xc):
    make, follow = paths.SYSTEMS[path.split()[0]], PATHS[path]
    close(follow(attached(make(), xc)), follow(make().set(xc=xc)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "share", "xc"),
    [
        (B88() + ueg.functional("vwn5"), 0.2, "0.2*HF + 0.8*B88, VWN5"),
        (ueg.functional("pbe_c"), 0.0, "lda_x, pbe"),
        (ueg.functional("pbe_x+r2scan_c"), 1.0, "HF, r2scan"),
        (ueg.functional("pw92"), 0.5, "0.5*HF + 0.5*lda_x, lda_c_pw"),
        (Whole(PBE), 0.0, "pbe"),
    ],
    ids=["a user's", "no exchange", "mixed rungs", "local hybrid", "one formula"],
)
def test_any_functional(model, share, xc):
    close(attach(small("H2O"), model, exact_exchange=share).kernel(), small("H2O").run(xc=xc).e_tot, atol=1e-8)


def test_the_share_stays_until_another_is_given():
    expected = both("H2O", "pbe0")[1].e_tot
    mf = pickle.loads(pickle.dumps(attached(small("H2O"), "pbe0")))
    close([scf_energy(PBE, mf), scf_energy(PBE, small("H2O"), exact_exchange=0.25)], expected, atol=1e-8)
    assert "pbe with 0.25 exact exchange" in dft.libxc.xc_reference(mf.xc)[0]
    assert not dft.libxc.is_hybrid_xc(attach(mf, PBE).xc)


def test_a_share_that_cannot_be_used_is_refused():
    mf = small("H")
    for share in (25, -0.1, np.nan):
        with pytest.raises(ValueError, match="a share from 0 to 1"):
            attach(mf, PBE, exact_exchange=share)
    with pytest.raises(TypeError, match="a share from 0 to 1"):
        attach(mf, PBE, exact_exchange=True)
    with pytest.raises(ValueError, match="cannot be taken apart"):
        attach(mf, Whole(PBE), exact_exchange=0.25)
    with pytest.raises(NotImplementedError, match="must be a fixed number"):
        jax.grad(lambda share: scf_energy(PBE, mf, exact_exchange=share))(0.25)


def symmetric_solid():
    cell = paths.helium().cell.set(space_group_symmetry=True, symmorphic=True).build()
    k_points = cell.make_kpts([3, 1, 1], space_group_symmetry=True, time_reversal_symmetry=True)
    return periodic.KRKS(cell, k_points).set(conv_tol=1e-11, chkfile=None)


GRADIENTS = {
    "gas in r2scan": lambda: (R2SCAN, ["gas.alpha1"], small("O2"), 0.0),
    "exchange of a hybrid": lambda: (PBE, ["kappa", "beta"], small("H2O").newton(), 0.25),
    "k-point symmetry": lambda: (PBE, ["mu"], symmetric_solid(), 0.0),
    "multigrid": lambda: (PBE, ["mu"], paths.helium().multigrid_numint(), 0.0),
    "network": lambda: (net := shaken(network("r2scan", width=4), 0.3), net.adjustable, small("H2O"), 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", GRADIENTS)
def test_scf_gradient_against_differences(case):
    model, keys, mf, share = GRADIENTS[case]()
    gradient = jax.grad(scf_energy)(model, attach(mf, model, exact_exchange=share)).parameters()
    values, step = model.parameters(), 1e-3
    up, down = (scf_energy(model.replace(**{key: values[key] * (1 + t) for key in keys}), mf) for t in (step, -step))
    close(sum(np.vdot(gradient[key], values[key]) for key in keys), (up - down) / (2 * step), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2O", "O2"])
def test_the_quadrature_of_one_of_pyscfs_own_calculations(name):
    mf = both(name, "pbe")[1]
    grid, dm = quadrature(mf), mf.make_rdm1()
    expected = mf._numint.nr_vxc(mf.mol, mf.grids, "r2scan", dm, spin=int(dm.ndim == 3), hermi=1)[1]
    close(sum(chunk.energy(R2SCAN) for chunk in grid.chunks()), expected, atol=1e-9)
