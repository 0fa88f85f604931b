"""Every input gives finite values and gradients, and a wrong call gets a message."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ueg_jax as ueg
from tests.semilocal.forms import B88, Whole, network, shaken
from tests.semilocal.points import CHECK_POINT, fields, filled, inputs, run, sample, uniform_tau
from tests.support import POINTS, close, columns, densities, quick

PBE, R2SCAN = ueg.functional("pbe"), ueg.functional("r2scan")
MODELS = {
    "pbe": lambda: PBE,
    "r2scan": lambda: R2SCAN,
    "network": lambda: shaken(network(PBE, width=2, depth=1), 1.0),
    "positive_gas": lambda: ueg.functional("r2scan_c").with_gas(ueg.functional("gell_mann_brueckner")),
    "one_formula": lambda: Whole(ueg.functional("r2scan_x") + B88()),
}


def awkward(dtype, extreme):
    """All combinations of empty, tiny, huge and inconsistent inputs."""
    ns, others = [0, -1e-10, 1e-30, 1e-15, 1e-12, 1e-6, 0.1, 1e4], [0, -1e-12, 1e-30, 1e-10, 1, 1e10]
    if extreme:
        ns, others = [*ns, 1e-18, 1e20, 1e38, np.inf], [*others, 1e38, np.inf]
    points = itertools.product(ns, ns, others, (-3, 0, 1), (0, 1), others)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = [(u, d, s, angle and angle * s, both and s, t, both and t) for u, d, s, angle, both, t in points]
        return np.array(rows, dtype).T


@pytest.mark.parametrize(
    "name, dtype", quick([*((name, np.float32) for name in MODELS), ("r2scan", np.float64)], "pbe")
)
def test_finite_values(name, dtype):
    model, rows = MODELS[name](), awkward(dtype, extreme=True)
    for field, values in fields(run(model, rows, order=2, threshold=0.0)).items():
        assert values.dtype == dtype
        assert np.isfinite(values).all(), (field, rows[:, ~np.isfinite(values).all(axis=0)][:, :3].T)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["r2scan", "network"])
def test_finite_gradients(name):
    rows = awkward(np.float32, extreme=False)

    def energy(model, rows):
        return jnp.sum((rows[0] + rows[1]) * run(model, rows, order=0).zk)

    def potentials(model):
        out = run(model, rows)
        return jnp.sum(out.vrho[0] ** 2 + out.vrho[1] ** 2) + sum(jnp.tanh(x).sum() for x in out.vsigma + out.vtau)

    model = MODELS[name]()
    gradients = jax.jit(jax.grad(energy, (0, 1)))(model, rows), jax.jit(jax.grad(potentials))(model)
    for path, x in jax.tree.leaves_with_path(gradients):
        assert np.isfinite(x).all(), (path, rows[:, ~np.isfinite(x).all(axis=0)][:, :3].T if x.ndim == 2 else x)


@pytest.mark.slow
@pytest.mark.parametrize("name, order, dtype", [("pbe_c", 2, np.float64), ("r2scan", 1, np.float32)])
def test_the_plain_path_is_as_good(name, order, dtype):
    usual = inputs(sample()).astype(dtype)
    rows = np.concatenate([usual, awkward(dtype, extreme=True)], axis=1)
    plain = fields(run(ueg.functional(name), rows, order=order, tuned=False))
    for field, tuned in fields(run(ueg.functional(name), usual, order=2)).items():
        if field in plain:
            assert np.isfinite(plain[field]).all(), field
            error = np.abs(plain[field][:, :POINTS] - tuned).max(axis=0)
            assert (error <= (1e-10 if dtype is np.float64 else 1e-2) * np.abs(tuned).max(axis=0)).all(), field


@pytest.mark.parametrize("model", quick([PBE, R2SCAN], PBE), ids=lambda model: model.name)
def test_jax_grad_of_the_energy_gives_the_potentials(model):
    rows = inputs(sample(parallel=True))
    rows[5, ::2] /= 50  # below τ_W
    rows[[1, 3, 4, 6], ::5] = 0
    rows[2:5, ::7] = 0
    gradient = jax.jit(jax.grad(lambda x: jnp.sum((x[0] + x[1]) * run(model, x, order=0).zk)))(rows)
    out = fields(run(model, rows, order=2))
    for field, actual in zip(("vrho", "vsigma", "vtau"), np.split(np.asarray(gradient), [2, 5]), strict=True):
        assert (np.abs(actual - out[field]) <= 1e-9 * np.abs(out[field]).max(axis=0)).all(), field


@pytest.mark.parametrize("model", quick([PBE, R2SCAN], PBE), ids=lambda model: model.name)
def test_vacuum_empty_channels_and_nan(model):
    polarized = (0.1, 0.0, 0.01, 0.0, 0.0, 0.12, 0.0)
    vacuum, negative = (6e-16, 0, 1, 0, 0, 1, 0), (0.1, -1e-10, *polarized[2:])
    broken = [(*CHECK_POINT[:i], np.nan, *CHECK_POINT[i + 1 :]) for i in (0, 2, 3)]
    out = columns(run(model, filled(polarized, negative, vacuum, CHECK_POINT, *broken), order=2))
    assert (out[:, 0] == out[:, 1]).all() and not out[:, 2].any()
    assert np.isfinite(out[:, :4]).all() and np.isnan(out[0, 4:7]).all()
    assert -1 < out[2, 0] < 0  # the empty channel's potential


@pytest.mark.parametrize("model", quick([PBE, R2SCAN], PBE), ids=lambda model: model.name)
def test_without_a_gradient_it_is_the_gas(model):
    up, down = densities(1e-12, 1e10, polarization=1.0)
    out = run(model, np.array([up, down, 0 * up, 0 * up, 0 * up, uniform_tau(up), uniform_tau(down)]), order=2)
    gas = ueg.evaluate(ueg.functional("slater+pw92_mod"), up, down)
    close(out.zk, gas.zk, rtol=1e-11)
    if model is PBE:
        close(out.vrho, gas.vrho, rtol=1e-11)


@pytest.mark.slow
def test_correlation_keeps_its_digits_in_the_tail():
    gas, gamma = ueg.functional("pw92_mod"), (1 - mpmath.log(2)) / mpmath.pi**2

    def exact(n, s):
        rs = (3 / (4 * np.pi * n)) ** (1 / 3)
        uniform = mpmath.mpf(float(gas(rs)))
        w = mpmath.expm1(-uniform / gamma)
        y = 0.06672455060314922 * (3 * np.pi**2 / 16) ** (2 / 3) * s**2 / rs / (gamma * w)
        return float(uniform + gamma * mpmath.log1p(w * (1 - 1 / (1 + y + y**2))))

    cases = list(itertools.product((1e-14, 1e-10, 1.0, 1e8), (0.1, 30.0, 1e4)))
    points = [(n, (2 * s * n * (3 * np.pi**2 * n) ** (1 / 3)) ** 2, 0.0) for n, s in cases]
    with mpmath.workdps(50):
        expected = [exact(*case) for case in cases]
    close(run(ueg.functional("pbe_c"), filled(*points), order=2).zk[: len(cases)], expected, rtol=1e-13)


@pytest.mark.slow
def test_float32_is_accurate():
    rows = inputs(sample(1e-9, 1e6)).astype(np.float32)
    single, double = run(R2SCAN, rows, order=2), run(R2SCAN, rows.astype(np.float64), order=2)
    close(single.zk, double.zk, rtol=1e-5)
    assert np.median(np.abs(columns(single[1:3]) / columns(double[1:3]) - 1)) < 1e-6


@pytest.mark.slow
def test_shapes():
    expected = run(PBE, filled(CHECK_POINT), order=2).zk[0]
    close(ueg.evaluate(PBE, 0.1, 0.05, sigma=[0.01, 0.004, 0.0016]).zk, expected, rtol=1e-14)
    stacked = np.reshape(CHECK_POINT[2:5], (3, 1, 1)) * np.ones((3, 2, 3))
    out = ueg.evaluate(PBE, np.full((2, 3), 0.1), 0.05, sigma=stacked)
    close(out.zk, np.full((2, 3), expected), rtol=1e-14)
    assert len(out.vsigma) == 3 and out.vtau is None and out.v2rho2 is None
    assert ueg.evaluate(PBE, [], sigma=[]).vsigma.shape == (0,)


def test_a_local_functional_given_gradients_has_no_slope_in_them():
    rows, pw92 = inputs(sample()), ueg.functional("pw92")
    out = run(pw92, rows)
    close(columns(out[:2]), columns(ueg.evaluate(pw92, rows[0], rows[1])), rtol=1e-14)
    assert not columns(out[2:]).any() and len(columns(out[2:])) == 5


@pytest.mark.parametrize(
    "name, arguments, options, message",
    [
        ("pbe", (1, 1), {}, r"pbe is a GGA, so evaluate needs sigma=\(uu, ud, dd\)"),
        ("slater+r2scan_c", (1,), {}, "meta-GGA, so evaluate needs sigma and tau"),
        ("r2scan", (1, 1), {"sigma": (1, 1, 1)}, r"needs tau=\(u, d\)"),
        ("r2scan", (1,), {"tau": 1}, "needs sigma as well"),
        ("pw92", (1,), {"tau": 1}, "tau was given without sigma"),
        ("pbe", (1,), {"sigma": 1, "order": 4}, "order must be 0, 1, 2 or 3"),
        ("pbe", (1,), {"sigma": (1, 1, 1)}, "with one density, sigma is one array"),
        ("pbe", (1, 1), {"sigma": (1, 1)}, "sigma is the 3 arrays"),
        ("pbe", (1, 1), {"sigma": (1, None, 1)}, "sigma_ud is None"),
        ("pbe", (np.ones(3), np.ones(3)), {"sigma": np.ones(3)}, r"not an array of shape \(3,\)"),
        ("pbe", (np.ones(2), np.ones(2)), {"sigma": (1, np.ones(3), 1)}, r"sigma_ud \(3,\)"),
    ],
)
@pytest.mark.parametrize("tuned", [True, False])
def test_a_wrong_call_says_what_is_wrong(name, arguments, options, message, tuned):
    with pytest.raises(ValueError, match=message):
        ueg.evaluate(ueg.functional(name), *arguments, **options, tuned=tuned)
