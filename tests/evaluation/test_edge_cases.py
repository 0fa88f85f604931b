import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import CLOSED_FORMS, ONE_OF_EACH_FORM, WARM, at, close, columns, model_of, quick
from ueg_jax.interop.libxc import LIBXC

PW92 = ueg.functional("pw92")
SIZES = [-1e-8, 0, 1e-30, 1e-15, 1e-14, 1e-12, 0.1, 1, 1e4, 1e12, 1e30]
HARD = [(up, down) for up in SIZES for down in SIZES]
OTHERS = ["homemade", "neural"]


def test_known_values():
    zk, up, down = at(PW92, (0.1, 0), (0, 0.1), (1e-9, 0), (5e-15, 5e-15), (1.1, 2.1))
    close(zk[:2], -0.0282554758935, atol=1e-13)
    close([down[0], up[1]], -0.223370154, atol=1e-9)
    close(down[2], -0.00160756019, atol=1e-11)
    close(zk[3], -1.476538751162738e-5, rtol=1e-14)
    close([zk[4], up[4], down[4]], [-0.0784371465380, -0.109082461051, -0.075209696015], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "zk"),
    [
        ("vwn5", -0.0715926123068),
        ("vwn_rpa", -0.0918004225663),
        ("pw92", -0.0712003135984),
        ("pw92_mod", -0.0712000588662),
    ],
)
def test_each_name_is_one_functional(name, zk):
    close(at(ueg.functional(name), (0.5, 0.5), order=3)[0], zk, atol=1e-13)


@pytest.mark.parametrize("name", quick([*CLOSED_FORMS, "homemade", "neural"], *LIBXC.keys() - WARM, "dpi"))
def test_screening(name):
    model = model_of(name)
    assert np.isfinite(at(model, *HARD, (1e300, 1e300), (1e300, 0), order=3)).all()
    pairs = [(0.1, 0), (0.1, -1e-10), (0, 0), (-1e-8, -1e-8), (4e-16, 4e-16), (np.nan, 0.1), (0, np.nan)]
    out = at(model, *pairs, order=3)
    assert np.array_equal(out[:, 0], out[:, 1])
    assert not out[:, 2:5].any()
    assert np.isnan(out[:, 5:]).all()


@pytest.mark.parametrize("name", quick([*ONE_OF_EACH_FORM, "neural"], "pw92"))
def test_float32_is_finite_and_close(name):
    low, high = at(model_of(name), *HARD, dtype=np.float32), at(model_of(name), *HARD, order=3)
    assert low.dtype == np.float32
    assert np.isfinite(low).all()
    usual = [1e-12 <= max(pair) <= 1e4 for pair in HARD]
    close(low[0, usual], high[0, usual], rtol=1e-4, atol=1e-20)  # Wigner's form is 0 at full polarization


@pytest.mark.parametrize(
    ("name", "dtype"),
    quick(
        [
            *((name, np.float64) for name in ("pw92", "vwn5", "pz81", "dpi", "dpi_qmc", "homemade", "neural")),
            ("pw92", np.float32),
        ],
        ("pw92", np.float64),
    ),
)
def test_training_gradients_are_finite(name, dtype):
    def loss(model, up, down):
        out = ueg.evaluate(model, up, down)
        return jnp.sum((up + down) * out.zk + out.vrho[0] ** 2 + out.vrho[1] ** 2)

    up, down = np.array([pair for pair in HARD if max(pair) <= 1e12], dtype).T
    gradients = jax.jit(jax.grad(loss, argnums=(0, 1, 2)))(model_of(name), up, down)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradients))


@pytest.mark.parametrize("mode", quick([jax.jacfwd, jax.jacrev], jax.jacrev))
def test_autodiff_finds_the_potential_of_an_empty_channel(mode):
    potential = jax.jit(mode(lambda n: n.sum() * ueg.evaluate(PW92, *n, order=0).zk))
    close(potential(np.array([0.1, 0]))[1], -0.223370154, atol=1e-9)
    close(potential(np.array([0, 0.1]))[0], -0.223370154, atol=1e-9)
    assert not potential(np.zeros(2)).any()


@pytest.mark.slow
def test_order_does_not_change_the_result():
    first, second, third = (at(PW92, (2e-11, 2.1e-11), order=order) for order in (1, 2, 3))
    close(second[:3], first, rtol=1e-14)
    close(third[:6], second, rtol=1e-14)


@pytest.mark.parametrize("shape", [(), (0,), (2,), (3,), (2, 3)])
def test_shapes(shape):
    n = 1 + np.arange(np.prod(shape), dtype=float).reshape(shape)
    out = ueg.evaluate(ueg.functional("slater"), n, 0.5 * n)
    assert columns(out).shape == (3, *shape)
    close(out.vrho, [-np.cbrt(6 * n / np.pi), -np.cbrt(3 * n / np.pi)], rtol=1e-14)
    assert out.v2rho2 is None


@pytest.mark.parametrize("n", [8, 8.0, [8, 8], (8.0, 8), np.array([8, 8]), jnp.array([8, 8])], ids=repr)
def test_numbers_lists_and_integers(n):
    close(ueg.evaluate(ueg.functional("slater"), n).vrho, -np.cbrt(24 / np.pi), rtol=1e-14)


def test_densities_broadcast_and_the_threshold_moves():
    close(ueg.evaluate(ueg.functional("slater"), [1.0, 8.0], 0).vrho[0], -np.cbrt([6 / np.pi, 48 / np.pi]), rtol=1e-14)
    zk = ueg.evaluate(ueg.functional("slater"), [1e-7, 1e-5], threshold=1e-6).zk
    assert zk[0] == 0 > zk[1]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "cause"),
    [
        ((PW92, 1.0), {"order": 4}, ValueError, "order must be"),
        ((PW92, 1.0), {"threshold": -1}, ValueError, "threshold"),
        ((PW92, np.ones(2), np.ones(3)), {}, ValueError, r"n_up has shape \(2,\)"),
        (("pw92", 1.0), {}, TypeError, r"functional\('pw92'\)"),
    ],
)
def test_bad_arguments(arguments, options, error, cause):
    with pytest.raises(error, match=cause):
        ueg.evaluate(*arguments, **options)
