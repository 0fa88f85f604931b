import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.support import close, difference, quick
from ueg_jax.interop.pyscf import scf_density

MOLECULES = {
    "H2O": ("O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", 0),
    "NH2": ("N 0 0 0.142; H 0 0.802 -0.497; H 0 -0.802 -0.497", 1),
    "LiH": ("Li 0 0 0; H 0 0 1.6", 0),
    "H": ("H 0 0 0", 1),
    "OH": ("O 0 0 0; H 0 0 0.97", 1),
}


def system(name, method=dft.KS):
    atoms, spin = MOLECULES[name]
    # Without symmetry, OH's hole drifts about the axis from one run of a finite difference to the next.
    mf = method(gto.M(atom=atoms, spin=spin, basis="6-31g", symmetry=name == "OH" and "C2v", verbose=0))
    mf.grids.level, mf.conv_tol = 0, 1e-11
    return mf


def moved(model, seed, size):
    """Each parameter of a network, or else every parameter, changed at random."""
    rng, network = np.random.default_rng(seed), model.name.startswith("neural")
    changes = {key: size * rng.normal(size=np.shape(x)) for key, x in model.parameters().items()}
    if network:
        return model.replace(**{key: model.parameters()[key] + changes[key] for key in model.adjustable})
    return model.replace(**{key: x * (1 + changes[key]) for key, x in model.parameters().items()})


def model_named(name):
    if name.startswith("neural_"):
        return moved(ueg.neural(ueg.functional(name.removeprefix("neural_")), key=jax.random.key(0), width=3), 0, 0.3)
    return ueg.functional(name)


def in_a_solvent(mol):
    return dft.RKS(mol).PCM()


def fitted(mol):
    return dft.KS(mol).density_fit()


@pytest.mark.parametrize(
    ("name", "method", "functional", "share"),
    quick(
        [
            ("LiH", dft.KS, "slater+chachiyo", None),
            ("H2O", dft.KS, "slater+pw92", None),
            ("NH2", dft.KS, "slater+pw92", None),
            ("OH", dft.KS, "slater+pw92", None),
            ("NH2", dft.ROKS, "slater+pw92", None),
            ("LiH", in_a_solvent, "slater+pw92", None),
            ("H2O", fitted, "pbe", 0.25),
            ("H", dft.KS, "pbe", None),
            ("NH2", dft.KS, "neural_pbe", None),
            ("H2O", dft.KS, "neural_r2scan", None),
            ("NH2", dft.KS, "r2scan", None),
        ],
        ("LiH", dft.KS, "slater+chachiyo", None),
    ),
)
def test_gradient_against_differences(name, method, functional, share):
    mf, model = system(name, method), model_named(functional)
    observable = mf.mol.intor("int1e_r")[2] + 0.1 * mf.mol.intor("int1e_r2")

    def loss(model):
        matrices = scf_density(model, mf, exact_exchange=share).reshape(-1, *observable.shape)
        return sum((1 + spin) * jnp.sum(matrix * observable) ** 2 for spin, matrix in enumerate(matrices))

    terms = jax.tree.map(lambda g, x, y: np.sum(g * (x - y)), jax.grad(loss)(model), moved(model, 1, 1.0), model)
    close(sum(jax.tree.leaves(terms)), difference(lambda size: loss(moved(model, 1, size)), 0.0, 0.02), rtol=1e-4)


def test_the_density_is_that_of_pyscf_and_the_charge_has_no_gradient():
    mf, model = system("LiH"), ueg.functional("slater+chachiyo")
    theirs = system("LiH").set(xc="lda_x,lda_c_chachiyo", conv_tol_grad=1e-10).run()
    close(scf_density(model, mf), theirs.make_rdm1(), atol=1e-8)
    charge, gradient = jax.value_and_grad(lambda model: jnp.sum(scf_density(model, mf) * mf.get_ovlp()))(model)
    close(charge, 4, atol=1e-12)
    close(np.hstack(jax.tree.leaves(gradient)), 0, atol=1e-12)


@pytest.mark.slow
def test_a_later_run_of_the_same_object_does_not_change_the_gradient():
    mf, model = system("LiH"), ueg.functional("slater+chachiyo")
    expected = jax.grad(lambda model: scf_density(model, mf)[1, 1])(model)
    _, pull_back = jax.vjp(lambda model: scf_density(model, mf)[1, 1], model)
    scf_density(ueg.functional("slater"), mf.reset(system("H2O").mol).set(mo_coeff=None))
    close(*(np.hstack(jax.tree.leaves(x)) for x in (pull_back(1.0), expected)), rtol=1e-5)


def with_a_term_that_does_not_respond(mf):
    plain = mf.get_fock
    mf.get_fock = lambda *args, **options: plain(*args, **options) + 0.01 * (args[3] if args else options["dm"])
    return mf


@pytest.mark.parametrize(
    ("change", "transform", "message"),
    [
        (lambda mf: mf.smearing(sigma=0.01), jax.grad, "whole occupations"),
        (lambda mf: mf, jax.jit, "scf_density has no second derivative"),
        (lambda mf: mf, jax.jacrev, "one number at a time"),
        (with_a_term_that_does_not_respond, jax.grad, "not the derivative of its Fock matrix"),
    ],
)
def test_what_has_no_right_gradient_is_refused(change, transform, message):
    mf = change(system("LiH"))
    with pytest.raises(NotImplementedError, match=message):
        transform(lambda model: scf_density(model, mf)[1, 1])(ueg.functional("slater+chachiyo"))
