import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import ueg_jax as ueg
from tests.support import close, trained_network
from ueg_jax.numerics.precision import unshared

RS, ZETA = np.geomspace(1e-3, 1e4, 29), np.linspace(0, 1, 29)
BASE = ueg.functional("pw92")


def test_starts_equal_to_its_base():
    close(ueg.neural(BASE, key=jax.random.key(3))(RS, ZETA), BASE(RS, ZETA), rtol=1e-14)


@pytest.mark.parametrize("size", [0.3, 1e3])
def test_any_weights_keep_sign_symmetry_and_limits(size):
    net = trained_network(size=size)
    assert np.abs(net(RS, ZETA) / BASE(RS, ZETA) - 1).max() > 0.01
    assert (net(RS, ZETA) < 0).all()
    close(net(RS, -ZETA), net(RS, ZETA), rtol=1e-14)
    dense, dilute = np.full(29, 1e-10), np.full(29, 1e14)
    close(net(dense, ZETA), BASE(dense, ZETA), atol=1e-2 * 1e-10)  # b1 rs would show
    close(net(dilute, ZETA), BASE(dilute, ZETA), rtol=1e-14)  # f2/rs would show


@pytest.mark.slow
def test_trains_in_a_users_own_loop():
    net = ueg.neural(BASE, key=jax.random.key(0))
    weights, fixed = eqx.partition(net, net.trainable())
    target, optimizer = ueg.functional("pz81")(RS, ZETA), optax.adam(0.03)

    @jax.jit
    def step(weights, state):
        loss, grad = jax.value_and_grad(lambda w: ((eqx.combine(w, fixed)(RS, ZETA) - target) ** 2).sum())(weights)
        updates, state = optimizer.update(grad, state)
        return optax.apply_updates(weights, updates), state, loss

    state, losses = optimizer.init(weights), []
    with jax.numpy_dtype_promotion("standard"):  # for optax
        for _ in range(200):
            weights, state, loss = step(weights, state)
            losses.append(loss)
    assert losses[-1] < 0.8 * losses[0]
    assert eqx.tree_equal(eqx.combine(weights, fixed).base, BASE)


@pytest.mark.parametrize("options", [{"width": 0}, {"depth": 0}, {"window": (2, 1)}])
def test_bad_shapes(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ueg.neural(BASE, key=jax.random.key(0), **options)


@pytest.mark.slow
def test_weights_made_under_a_transformation_are_float64():
    def make(key):
        return ueg.neural(BASE, key=key, width=2, depth=1)

    keys = jax.random.split(jax.random.key(0))
    single, stacked = jax.jit(make)(keys[0]), jax.vmap(make)(keys)
    assert {leaf.dtype for leaf in jax.tree.leaves((single, stacked))} == {np.dtype(np.float64)}
    close([single.weights[0], stacked.weights[0][0]], [make(keys[0]).weights[0]] * 2, rtol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_in_32_bit_mode_loads_into_a_fresh_model(tmp_path):
    others = unshared(trained_network())  # the other tests have used pw92's arrays in 64-bit mode
    with jax.enable_x64(False):
        fresh = ueg.neural(unshared(BASE), key=jax.random.key(0))
        trained = jax.jit(lambda net: jax.tree.map(lambda x: 1.01 * x + 0.01, net))(fresh)
        for model in trained, others:
            eqx.tree_serialise_leaves(tmp_path / "net.eqx", model)
            restored = eqx.tree_deserialise_leaves(tmp_path / "net.eqx", fresh)
            assert all(map(np.array_equal, jax.tree.leaves(restored), jax.tree.leaves(model)))
            assert restored(2.0) == model(2.0) != fresh(2.0)
