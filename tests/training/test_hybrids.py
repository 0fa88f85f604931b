"""Terms that the host computes, and a form that is one file, through every door."""

import dataclasses

import jax
import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.support import check_gradient, close, quick
from ueg_jax.interop.libxc import LibXCFunctional
from ueg_jax.interop.pyscf import attach, scf_density, scf_energy
from ueg_jax.training import Method, Settings, score, train

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # PySCF's temporary files

f, METHOD = ueg.functional, Method("6-31g", grid=0)
B1PBE = 0.8 * f("b88") + 0.2 * f("hf") + f("pbe_c")


def radical(xc="lda,vwn"):
    molecule = gto.M(atom="N 0 0 0; H 0 0 1.04", spin=2, basis="sto-3g", verbose=0)
    mf = dft.UKS(molecule, xc=xc).set(chkfile=None, conv_tol=1e-11)
    mf.grids.level = mf.nlcgrids.level = 0
    return mf


@pytest.mark.parametrize("model, xc", quick([(B1PBE, "0.2*HF + 0.8*B88, PBE"), ("hf", "hf"), ("r2scan0", "r2scan0")]))
def test_the_model_says_all(model, xc):
    close(attach(radical(), model).kernel(), radical(xc).kernel(), atol=1e-8)


def test_a_share_is_given_once():
    with pytest.raises(ValueError, match="contains exact exchange already"):
        attach(radical(), "pbe0", exact_exchange=0.1)
    assert LibXCFunctional(B1PBE, 1).get_hyb_exx_coef() == 0.2


def squared_density(model, mf):
    return (scf_density(model, mf) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "of, name, keys",
    [
        (scf_energy, "pbe0", ["share"]),
        (scf_energy, "cam_b3lyp", ["omega"]),
        (scf_energy, "hse06", ["omega"]),
        (scf_energy, "lc_blyp", ["alpha", "beta"]),
        (scf_energy, "b3lyp-d3bj", ["terms.1.s8", "terms.1.a1", "terms.1.a2"]),
        (scf_energy, "b97m_v", ["vv10.b", "vv10.c"]),
        (squared_density, "pbe0", ["share"]),
        (squared_density, "cam_b3lyp", ["omega"]),
    ],
)
def test_gradients_in_the_hosts_terms(of, name, keys):
    def value(values):
        return of(f(name).replace(**values), radical())

    at = {key: float(f(name).parameters()[key]) for key in keys}
    check_gradient(value, at, jax.grad(value)(at), step=1e-2, rtol=1e-5 if of is scf_energy else 1e-4)


@pytest.mark.slow
def test_a_hybrid_is_scored_as_pyscfs(reactions):
    errors = score([B1PBE, "0.2*HF + 0.8*B88, PBE", f("b88") + f("pbe_c")], reactions, METHOD).errors
    ours, theirs, pure = map(np.array, errors.values())
    close(ours, theirs, atol=1e-3)
    assert np.abs(ours - pure).max() > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, key, value, baseline",
    [
        *(("pbe0", "share", 0.4, baseline) for baseline in (None, "pbe", "pbe0")),
        *(("b88+pbe_c", "terms.0.beta", 0.005, baseline) for baseline in ("pbe", "pbe0")),
        ("cam_b3lyp", "omega", 0.4, "pbe"),
        ("b3lyp", "ac", 0.7, "pbe"),
        ("blyp-d3bj", "terms.2.a2", 3.0, "pbe"),
        ("b97m_v", "vv10.b", 5.0, "pbe"),
    ],
)
def test_training_finds_the_number_that_made_the_data(reactions, cache, name, key, value, baseline):
    (errors,) = score(f(name).replace(**{key: value}), reactions, METHOD).errors.values()
    made = [
        dataclasses.replace(x, energy=x.energy + e / 627.509474, split="train")
        for x, e in zip(reactions, errors, strict=True)
    ]
    settings = Settings(METHOD, baseline, free=key, ridge=0.0, atom_error=None, refreshes=2, stretch_error=1e3)
    if baseline == "pbe0" and name != "pbe0":
        with pytest.raises(ValueError, match="name a semilocal functional"):
            train(f(name), made, settings)
        return
    result = train(f(name), made, settings, cache=cache)
    close(result.model.parameters()[key], value, rtol=2e-3)
    assert max(abs(outcome.trained) for outcome in result.outcomes) < 0.02


def test_b88_is_fitted_saved_exported_and_named_as_in_libxc(tmp_path):
    assert LibXCFunctional("gga_x_b88", 1).get_number() == 106
    with pytest.warns(UserWarning, match="cannot fix"):  # data on the gas see nothing of the gradient terms
        fitted = ueg.fit(f("b88+wigner")).model
    close(fitted.terms[1].a, ueg.fit(f("wigner")).model.a, rtol=1e-4)
    ueg.save(fitted, tmp_path / "model.json")
    ueg.export(ueg.load(tmp_path / "model.json") + 0.2 * f("hf"), tmp_path / "model.c")
    assert "0.2 of exact exchange" in (tmp_path / "model.c").read_text()
