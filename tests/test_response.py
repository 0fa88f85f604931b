"""The check values agree with Kaplan and Kukkonen's package, akck-lff 1.0.1."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, close, difference, quick, trained_network
from ueg_jax import gas
from ueg_jax.fitting.covariance_factor import CovarianceFactor
from ueg_jax.fitting.scores import predict
from ueg_jax.response import LocalField
from ueg_jax.response.functions import lindhard

KK, CORRADINI, PW92 = ueg.local_field("kaplan_kukkonen"), ueg.local_field("corradini"), ueg.functional("pw92")
KF = gas.fermi_wave_vector(2.0)
SETS = ["kukkonen_chen_2021_g_plus", "moroni_1995_g_plus", "kukkonen_chen_2021_g_minus"]


class Parabola(LocalField):
    """As a user would write it."""

    factor: float = 1.0

    def formula(self, x, rs, channel):
        return self.factor * self.limits(rs, channel).a + 0 * x


def test_the_limits():
    rs = np.array([1.0, 2, 5, 10])
    density, spin = jax.jit(lambda rs: [KK.limits(rs, channel) for channel in KK.channels])(rs)
    expected = [
        [0.259956, 0.200497, 0.720024, 0.244045, 0.030054],
        [0.267736, 0.173685, 0.826534, 0.120471, 0.040203],
        [0.285864, 0.126568, 0.962792, 0.040055, 0.050894],
        [0.306668, 0.088749, 1.031405, 0.049513, 0.053657],
    ]
    close(np.transpose([density.a, spin.a, density.b, spin.b, spin.c]), expected, atol=6e-7)


@pytest.mark.slow
def test_check_values():
    found = [KK(2 * KF, 2.0, "density"), ueg.local_field_factor(PW92, 2 * KF, 2.0), CORRADINI(2 * KF, 2.0, "density")]
    close(found, [1.1018311, 0.66487112, 0.95778862], rtol=3e-7)
    close([found[0], found[2]], [1.1018313636239318, 0.95778870094329095], rtol=1e-12)  # the formulas in mpmath
    for x in (30.0, 1e5):
        close(KK(x * KF, 2.0, "density"), 0.040203 * x * x + 0.826534, rtol=2e-5)


def test_lindhard_function():
    x = np.array([1e-9, 0.3, 0.45, 1.0, 2 - 1e-12, 2 + 1e-9, 3.0, 9.0, 1e6])
    with mpmath.workdps(60):
        expected = [0.5 + (4 - y * y) / (8 * y) * mpmath.log(abs((2 + y) / (2 - y))) for y in map(mpmath.mpf, x)]
    close(jax.jit(lindhard)(x), np.array(expected, float), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (KK, [0.28, 8.58, 0.24]),
        (ueg.functional("dpi_qmc"), [0.27, 8.70, 0.33]),
        (ueg.functional("dpi"), [0.30, 8.25, 0.96]),
        (CORRADINI, [7.29, 6.69]),
        (Parabola(PW92), [5.19, 338, 11.6]),
    ],
    ids=["kaplan_kukkonen", "dpi_qmc", "dpi", "corradini", "parabola"],
)
def test_chi_squared_per_point(model, expected):
    for data, value in zip(map(ueg.qmc, SETS), expected, strict=False):
        found = np.mean(((predict(model, data) - data.value) / data.error) ** 2)
        assert float(f"{found:.3g}" if value > 1 else f"{found:.2f}") == value


@pytest.mark.parametrize("name", quick(["pw92", "pbe", "network"], "pw92"))
def test_small_wave_vectors_give_the_uniform_susceptibility(name):
    model = trained_network("wigner") if name == "network" else ueg.functional(name)
    k = np.array([0, 1e-5])
    close(ueg.spin_susceptibility(model, 4.0, k=k), ueg.spin_susceptibility(model, 4.0), rtol=1e-9)


@pytest.mark.slow
def test_the_density_channel_has_the_compressibility_and_dysons_equation():
    k, n = KF * np.array([0, 1e-5, 1.0, 3.0]), gas.density(2.0)
    kernel, chi = np.asarray(ueg.xc_kernel(KK, k, 2.0)), np.asarray(ueg.density_response(KK, k, 2.0))
    close(1 / (1 + KF / math.pi**2 * kernel[:2]), ueg.compressibility(PW92, 2.0), rtol=1e-9)
    close(chi[:2], -(k[:2] ** 2) / (4 * math.pi), rtol=1e-9)  # perfect screening
    free = -1.5 * n / (KF**2 / 2) * np.array([0.5 + 3 / 8 * math.log(3), 0.5 - 5 / 24 * math.log(5)])
    close(1 / chi[2:], 1 / free - 4 * math.pi / k[2:] ** 2 - kernel[2:], rtol=1e-12)


@pytest.mark.slow
def test_gradients_are_right_and_finite():
    def responses(model, k, rs):
        return ueg.spin_susceptibility(model, rs, k=k) + ueg.density_response(model, k, rs)

    both = jax.jit(jax.value_and_grad(lambda point: responses(*point)))
    model = KK.with_gas(ueg.functional("chachiyo"))
    point, rng = (model, np.array(1.1), np.array(2.0)), np.random.default_rng(0)
    direction = jax.tree.map(lambda x: x * rng.uniform(0.5, 1, np.shape(x)), point)
    along = sum(map(np.vdot, jax.tree.leaves(both(point)[1]), jax.tree.leaves(direction)))
    moved = difference(lambda t: both(jax.tree.map(lambda x, d: x + t * d, point, direction))[0], 0.0, 1e-3)
    close(along, moved, rtol=1e-7)
    for k in (0.0, 2 * KF, np.nextafter(2 * KF, 0), np.nextafter(2 * KF, 9), 1e9):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both((model, np.array(k), np.array(2.0)))))


@pytest.mark.slow
def test_the_first_poles():
    def is_stable(response, rs):
        return bool((response(np.linspace(0.1, 4, 2000) * gas.fermi_wave_vector(rs), rs) > 0).all())

    for response, pole in [
        (lambda k, rs: -ueg.density_response(KK, k, rs), 54.3),
        (lambda k, rs: ueg.spin_susceptibility(KK, rs, k), 105.9),
    ]:
        assert is_stable(response, pole - 0.1)
        assert not is_stable(response, pole + 0.1)
    assert is_stable(lambda k, rs: -ueg.density_response(CORRADINI, k, rs), 300.0)


@pytest.mark.slow
def test_float32_and_the_domain():
    found = KK(np.float32([2 * KF, -1, 1]), np.float32([2, 2, 0]))
    assert found.dtype == np.float32
    close(found[0], 0.66487112, rtol=1e-5)
    assert np.isnan(found[1:]).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ueg.spin_susceptibility(CORRADINI, 2.0, k=1.0), ValueError, "no local field factor for spin"),
        (lambda: ueg.local_field_factor(KK, 1.0, 2.0, "charge"), ValueError, "'spin' or 'density'"),
        (lambda: ueg.local_field_factor(ueg.functional("slater"), 1.0, 2.0), ValueError, "contains no correlation"),
        (lambda: ueg.local_field_factor("corradini", 1.0, 2.0), TypeError, "call ueg_jax.local_field"),
        (lambda: ueg.local_field("coradini"), ValueError, "did you mean 'corradini'"),
        (lambda: ueg.functional("corradini"), ValueError, "not a functional"),
        (lambda: ueg.total_energy(KK, 2.0), TypeError, "its field `gas` is one"),
        (lambda: ueg.fit(KK, name="corradini"), ValueError, "published"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_a_fit_finds_known_parameters_and_keeps_its_band_when_saved(tmp_path):
    truth, data = KK.replace(g_minus=1.1 * KK.g_minus), ueg.qmc("kukkonen_chen_2021_g_minus")
    result = ueg.fit(KK, data.replace(value=predict(truth, data), error=data.error / 100))
    assert list(result.parameters) == [f"g_minus[{i}]" for i in range(5)]
    close(result.model.g_minus, truth.g_minus, rtol=1e-4)
    ueg.save(result.model, tmp_path / "fit.json")
    band = ueg.error_band(ueg.local_field(tmp_path / "fit.json"), lambda model: model.g_minus)
    close(band[1], list(result.errors.values()), rtol=1e-12)


def test_covariances_side_by_side():
    square, wide = (
        CovarianceFactor(np.array([[1.0, 2.0], [0.0, 30.0]])),
        CovarianceFactor(np.array([[0.3, 0.0, 0.4]]), np.full(3, 2.0)),
    )
    for first in (square, wide):
        size = len(first.matrix())
        expected = jax.scipy.linalg.block_diag(first.matrix(), square.matrix())
        close(first.beside(square).matrix(), expected, atol=1e-11)
        close(first.beside(square).errors()[size:], square.errors(), rtol=1e-9)


@pytest.mark.parametrize(
    "name", quick(["constrained_hole", "kaplan_kukkonen_field", "corradini_field"], "corradini_field")
)
def test_saved_files_still_open(name):
    model = ueg.load(ROOT / "tests" / "saved" / "v2" / f"{name}.json")
    value = model(1.0, 2.0, "density") if isinstance(model, LocalField) else model.real_space(1.0, 2.0)
    close(value, model.origin["value at k or r = 1, rs = 2"], rtol=1e-10)


def test_changed_numbers_do_not_keep_a_published_name(tmp_path):
    ueg.save(CORRADINI.replace(hump=jnp.array([1.0, 1.0])), tmp_path / "model.json")
    assert ueg.load(tmp_path / "model.json").name == "corradini_modified"


def test_each_channel_has_its_own_range():
    gas, field = ueg.functional("dpi_qmc"), ueg.local_field("kaplan_kukkonen_qmc")
    observables = (None, ueg.spin_susceptibility, ueg.density_response, "spin")
    assert [ueg.trusted_range(gas, x).rs[1] for x in observables] == [200, 200, 10, 10]
    assert [ueg.trusted_range(field, x).rs[1] for x in observables] == [110, 200, 110, 10]
    with pytest.raises(ValueError, match="did you mean 'density'"):
        ueg.trusted_range(gas, "densty")


@pytest.mark.slow
def test_a_refit_of_one_channel_leaves_the_range_of_the_other():
    data = ueg.qmc("kukkonen_chen_2021_g_minus")
    refit = ueg.fit(ueg.local_field("kaplan_kukkonen_qmc"), data, "g_minus[0]").model
    assert ueg.trusted_range(refit, "spin").rs == (data.rs.min(), data.rs.max())
    assert ueg.trusted_range(refit, "density").rs == (0, 110)
