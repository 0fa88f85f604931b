import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ONE_OF_EACH_FORM, check_gradient, close, model_of, quick


@pytest.mark.parametrize("name", quick([*ONE_OF_EACH_FORM, "homemade"], "dpi_qmc", "homemade"))
def test_even_in_zeta_with_right_gradients_and_nan_outside(name):
    model = model_of(name)
    rng = np.random.default_rng(0)
    point = np.array([10 ** rng.uniform(0.1, 2), rng.uniform(0.1, 0.9)])
    both = jax.jit(jax.value_and_grad(lambda pair: pair[0](*pair[1])))
    value, gradient = both((model, point))
    check_gradient(lambda pair: both(pair)[0], (model, point), gradient, step=1e-4, rtol=1e-7)
    close(both((model, point * [1, -1]))[0], value, rtol=1e-13)
    for outside in ([0, 0], [-1, 0], [1, 1.001], [np.nan, 0]):
        assert np.isnan(both((model, np.array(outside, float)))[0])


def test_calls_broadcast_and_keep_the_type():
    model = ueg.functional("wigner")
    close(model([[1], [2]], [0, 0.5, 1]), -0.44 * np.outer(1 / np.array([8.8, 9.8]), [1, 0.75, 0]), rtol=1e-14)
    assert model(np.float32(1), 0.5).dtype == np.float32
    assert jax.jit(model)(1.0) == jax.vmap(model)(np.ones(2))[0]


def test_sums():
    slater, wigner = ueg.functional("slater"), ueg.functional("wigner")
    both = slater + wigner
    assert (both.kind, both.name, (wigner + wigner).kind) == ("both", "slater+wigner", "correlation")
    for model in (both, sum([slater, wigner]), ueg.functional("Slater + wigner")):
        close(model(1.0), -0.4581652932831429 - 0.05, rtol=1e-14)
    with pytest.raises(TypeError):
        slater + 1.0


@pytest.mark.parametrize(
    ("name", "hint"),
    [("pw29", "did you mean 'pw92'"), ("nothing", "the choices are"), ("vwn", "'vwn5'.*'vwn_rpa'"), ("VWN3", "'vwn5'")],
)
def test_unknown_and_ambiguous_names(name, hint):
    with pytest.raises(ValueError, match=hint):
        ueg.functional(name)


def test_published_numbers_cannot_be_changed():
    model = ueg.functional("pw92")
    with pytest.raises(ValueError, match="read-only"):
        model.a[0] = 1
    with pytest.raises(ValueError, match="did you mean 'alpha1'"):
        model.replace(alpha=[1, 2, 3])
    with pytest.raises(ValueError, match=r"has shape \(3,\)"):
        model.replace(a=1.0)


def test_pz81_jumps_and_its_modification_does_not():
    rs = np.array([1 - 1e-12, 1])
    close(np.ptp(ueg.functional("pz81")(rs)), 3.2e-5, atol=5e-7)
    assert np.ptp(ueg.functional("pz81_mod")(rs)) < 1e-12
