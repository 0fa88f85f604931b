"""Functionals that hold Equinox and Flax modules, and formulas that take only some shapes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ueg_jax as ueg
from tests.networks import NAMES, Holder, build
from tests.support import close, difference, quick

RS, ZETA = np.array([0.5, 2.0, 9.0]), np.array([0.0, 0.4, 0.9])  # as many points as the networks have units


def by_hand(mlp, rs, zeta, activation=lambda x: np.log1p(np.exp(x))):
    (w0, b0), (w1, b1) = ((np.float64(layer.weight), np.float64(layer.bias)) for layer in mlp.layers)
    hidden = activation(np.stack([np.log(rs), zeta**2], -1) @ w0.T + b0)
    return -np.exp(0.1 * (hidden @ w1.T + b1)[..., 0]) / (rs + 7.8)


def test_float32_weights_in_float64():
    model = build("mlp")
    close(model(RS, ZETA), by_hand(model.net, RS, ZETA), rtol=1e-14)
    assert list(model.parameters()) == [f"net.layers.{i}.{part}" for i in (0, 1) for part in ("weight", "bias")]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@jax.numpy_dtype_promotion("standard")  # for Flax and optax
def test_bare_transformations_and_evaluate(name):
    model, traces = build(name), []
    assert all(map(eqx.is_inexact_array, jax.tree.leaves(model)))

    @jax.jit
    def gradient(model):
        traces.append(1)
        return jax.grad(lambda m: m(2.0, 0.4))(model)

    moved = optax.apply_updates(model, jax.tree.map(jnp.negative, gradient(model)))
    gradient(moved)
    assert len(traces) == 1
    pair = jax.tree.map(lambda *x: jnp.stack(x), model, moved)
    before, after = jax.vmap(lambda m: m(2.0, 0.4))(pair)
    assert after < before

    def energy(n):
        return n * model((3 / (4 * np.pi * n)) ** (1 / 3))

    n = np.array([0.01, 0.1, 1.0])
    close(ueg.evaluate(model, n).vrho, difference(energy, n, 1e-4 * n), rtol=1e-8)


@pytest.mark.slow
def test_equinox_surgery(tmp_path):
    model, other = build("mlp"), eqx.nn.MLP(2, 1, 3, 1, jnp.tanh, key=jax.random.key(1))
    close(eqx.tree_at(lambda m: m.net, model, other)(RS, ZETA), by_hand(other, RS, ZETA, np.tanh), rtol=1e-14)
    swapped = eqx.tree_at(lambda m: m.net.activation, model, jnp.tanh)
    close(swapped(RS, ZETA), by_hand(model.net, RS, ZETA, np.tanh), rtol=1e-14)
    close(eqx.tree_at(lambda m: m.damped, model, False)(RS, ZETA) * RS, model(RS, ZETA) * (RS + 7.8), rtol=1e-14)

    mask = eqx.tree_at(lambda m: m.net.layers[1].bias, jax.tree.map(lambda _: False, model), True)
    free, fixed = eqx.partition(model, mask)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda free: eqx.combine(free, fixed)(2.0)))(free)
    close(jax.tree.leaves(gradient), [[0.1 * by_hand(model.net, 2.0, 0.0)]], rtol=1e-6)
    assert jax.tree.structure(jax.tree.map(lambda _: "adam", model)) == jax.tree.structure(model)

    eqx.tree_serialise_leaves(tmp_path / "net.eqx", model)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "net.eqx", jax.tree.map(jnp.zeros_like, model)), model)


def test_inference_mode_reaches_a_flag():
    model = eqx.nn.inference_mode(Holder(eqx.nn.Sequential([build("mlp").net, eqx.nn.Dropout()])))
    assert model.net.layers[1].inference
    assert len(model.parameters()) == 4


class OnScalars(ueg.Functional):
    c: jax.Array = ueg.parameter((7.8, 1.0, 0.1))

    def formula(self, rs, spin):
        return -(1 - spin.zeta**2 / 2) / jnp.sum(self.c * rs ** jnp.arange(3.0))


class OnVectors(OnScalars):
    def formula(self, rs, spin):
        powers = jnp.stack([jnp.ones(len(rs)), rs, rs**2], axis=1)
        return -(1 - spin.zeta[:] ** 2 / 2) / (powers @ self.c)


@pytest.mark.parametrize("form", quick([OnScalars, OnVectors], OnScalars))
def test_a_formula_for_one_shape_takes_all(form):
    def exact(rs, zeta):
        return -(1 - zeta**2 / 2) / (7.8 + rs + 0.1 * rs**2)

    for rs, zeta in [(2.0, 0.3), (RS, 0.3), (RS, ZETA), (RS[:, None], ZETA)]:
        close(form()(rs, zeta), exact(rs, zeta), rtol=1e-14)
    close(ueg.neural(form() + form(), key=jax.random.key(0))(RS, ZETA), 2 * exact(RS, ZETA), rtol=1e-14)
    close(ueg.spin_stiffness(form(), RS), -exact(RS, 0), rtol=1e-14)
    n = 3 / (4 * np.pi * RS**3)
    close(ueg.evaluate(form(), n * (1 + ZETA) / 2, n * (1 - ZETA) / 2).zk, exact(RS, ZETA), rtol=1e-13)


def test_a_formula_that_takes_neither_is_told_the_shapes():
    class Branching(ueg.Functional):
        def formula(self, rs, spin):
            return -0.1 if rs < 1 else -0.1 / rs

    with pytest.raises(TypeError, match=r"Branching.formula must take JAX scalars .* or take vectors"):
        Branching()(RS)


@pytest.mark.slow
def test_a_hole_written_for_scalars():
    class Gaussian(ueg.Hole):
        def formula(self, q, rs, spin):
            return -jnp.exp(-jnp.sum(jnp.array([q, q]) ** 2))

    close(Gaussian().energy(RS), -((9 * np.pi / 4) ** (1 / 3)) / RS / np.sqrt(2 * np.pi), rtol=1e-6)


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")
def test_a_network_is_fitted_and_attached():
    dft, gto = pytest.importorskip("pyscf.dft"), pytest.importorskip("pyscf.gto")
    from ueg_jax.interop.pyscf import attach

    data = ueg.qmc("ceperley_alder_1980")
    result = ueg.fit(build("mlp"), data[data.zeta == 0], free="layers.1.bias")
    assert result.converged
    assert result.model.net.layers[1].bias < build("mlp").net.layers[1].bias  # it started too deep

    mf = dft.RKS(gto.M(atom="He", basis="sto-3g", verbose=0), xc="lda_x,")
    mf.grids.level = 0
    exchange_only = mf.kernel()
    n = dft.numint.NumInt().get_rho(mf.mol, mf.make_rdm1(), mf.grids)  # one orbital, so no functional can change it
    inside = n > 1e-15
    rs = (3 / (4 * np.pi * n[inside])) ** (1 / 3)
    correlation = (mf.grids.weights * n)[inside] @ by_hand(result.model.net, rs, 0 * rs)
    attach(mf, result.model)
    close(mf.kernel(), exchange_only + correlation, rtol=1e-10)
