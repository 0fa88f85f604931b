"""Correlated errors, bounds, priors and robust losses, against closed forms and SciPy."""

import pickle

import jax
import numpy as np
import optax
import pytest
import scipy.optimize

import ueg_jax as ueg
from tests.fitting.test_fit import ADAM, DATA, DESIGN, RS, SIGMA, Line
from tests.fitting.test_uncertainty import Series, design
from tests.support import close
from ueg_jax.fitting import Recipe
from ueg_jax.tables.paper import parameter_table, with_error

COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
CORRELATED = DATA.with_covariance(COVARIANCE)
OPTIMIZERS = pytest.mark.parametrize(
    "optimizer", [None, "lbfgs", ADAM, optax.lbfgs()], ids=["default", "preconditioned", "adam", "optax"]
)
ON_A_BOUND = pytest.mark.filterwarnings("ignore:the fit ended on a bound")


def generalized(rows=slice(None), prior=(0.0, np.inf)):
    """The generalized least-squares solution and its covariance, with a prior (mean, σ) on the slope."""
    design, inverse = DESIGN[rows], np.linalg.inv(COVARIANCE[rows][:, rows])
    precision = np.diag([0, prior[1] ** -2])
    covariance = np.linalg.inv(design.T @ inverse @ design + precision)
    return covariance @ (design.T @ inverse @ DATA.value[rows] + precision[1] * prior[0]), covariance


@OPTIMIZERS
def test_a_covariance_and_a_prior_give_the_closed_form(optimizer):
    prior, order = (0.0039, 5e-5), np.random.default_rng(0).permutation(15)
    options = {"priors": {"c[1]": prior}, "optimizer": optimizer, "steps": 10_000, "scale_errors": False}
    result = ueg.fit(Line(), CORRELATED[order], "c", **options)
    best, covariance = generalized(prior=prior)
    miss, pull = DESIGN @ best - DATA.value, ((best[1] - prior[0]) / prior[1]) ** 2
    chi2 = miss @ np.linalg.solve(COVARIANCE, miss) + pull
    close(result.model.c, best, rtol=1e-5)
    close(result.covariance, covariance, rtol=1e-9)
    close([result.chi2, result.dof, result.aic], [chi2, 14, chi2 + 4], rtol=1e-6)
    close(result.residuals @ result.residuals, chi2 - pull, rtol=1e-3)
    close(result.profile("c[1]", sigmas=2) - best[1], np.array([-2, 2]) * covariance[1, 1] ** 0.5, rtol=1e-2)


def test_residuals_are_in_the_order_of_the_data():
    data = ueg.qmc("kukkonen_chen_2021")[::-1] + ueg.qmc("ruggeri_2018") + ueg.qmc("kukkonen_chen_2021")[:1]
    result = ueg.fit(ueg.functional("dpi"), data)
    is_chi = data.quantity == "chi"
    predicted = np.where(is_chi, ueg.spin_susceptibility(result.model, data.rs), result.model(data.rs, data.zeta))
    close(result.residuals, (predicted - data.value) / data.error, rtol=1e-7)


@OPTIMIZERS
def test_an_active_bound_gives_the_minimum_on_it(optimizer):
    with pytest.warns(UserWarning, match=r"ended on a bound of c\[1\]"):
        result = ueg.fit(Line(), DATA, "c", bounds={"c[1]": (None, 0.0039)}, optimizer=optimizer, steps=10_000)
    assert result.converged and result.model.c[1] == 0.0039 == result.profile("c[1]")[1]
    close(result.model.c[0], np.average(DATA.value - 0.0039 * RS, weights=SIGMA**-2), rtol=1e-6)


@ON_A_BOUND
@pytest.mark.filterwarnings("ignore:the data cannot fix")  # the problem is ill-conditioned on purpose
@pytest.mark.parametrize("optimizer", [None, "lbfgs"])
def test_random_boxes_against_scipy(optimizer):
    rng, rs = np.random.default_rng(0), np.linspace(0.2, 1.5, 12)
    for _ in range(20):
        low, high = -rng.uniform(0, 1, 5) * rng.integers(0, 2, 5), rng.uniform(0.01, 1, 5)
        data = ueg.Dataset(rs=rs, value=design(rs, 5) @ rng.normal(size=5), error=0.01)
        result = ueg.fit(Series(c=np.zeros(5)), data, "c", bounds={"c": (low, high)}, optimizer=optimizer)
        expected = scipy.optimize.lsq_linear(design(rs, 5), data.value, (low, high), "bvls", tol=1e-14).x
        assert result.converged and (low <= result.model.c).all() and (result.model.c <= high).all()
        close(result.model.c, expected, atol=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "optax"])
def test_robust_losses_against_scipy(loss, optimizer):
    data, start = DATA.replace(value=DATA.value + 30 * SIGMA * (RS == 6)), Line(c=[-0.06, 0.004])
    result = ueg.fit(start, data, "c", loss=loss, loss_scale=2.0, optimizer=optimizer, scale_errors=False)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "x_scale": 1e-4, "jac": lambda c: DESIGN / SIGMA[:, None]}
    expected = scipy.optimize.least_squares(
        lambda c: (DESIGN @ c - data.value) / SIGMA, start.c, loss=loss, f_scale=2.0, **tight
    )
    close(result.model.c, expected.x, rtol=1e-5)
    close(result.chi2, 2 * expected.cost, rtol=1e-7)
    close(result.covariance, np.linalg.inv(expected.jac.T @ expected.jac), rtol=0.01)
    assert result.residuals.min() < -28


@pytest.mark.slow
def test_intervals_cover_the_truth_when_groups_share_offsets():
    truth, rng = ueg.functional("dpi").replace(b1=-0.008, f1=1.4), np.random.default_rng(0)
    exact = np.asarray(truth(ueg.qmc().rs, ueg.qmc().zeta))
    data = ueg.qmc().replace(value=exact, error=-5e-4 * exact)
    groups = np.unique([f"{x} {rs}" for x, rs in zip(data.source, data.rs, strict=True)], return_inverse=True)[1]
    sizes = 0.003 * np.bincount(groups, -exact) / np.bincount(groups)
    shared, hits = data.with_offsets(0.003, by=("source", "rs")), []
    for _ in range(500):
        value = exact + rng.normal(0, data.error) + rng.normal(0, sizes)[groups]
        result = ueg.fit(truth, shared.replace(value=value), ["b1", "f1"])
        hits.append([abs(x - getattr(truth, key)) < result.errors[key] for key, x in result.parameters.items()])
    close(np.mean(hits, axis=0), 0.68, atol=0.05)


def test_the_default_floor_spares_rows_with_a_covariance_and_is_announced():
    with pytest.warns(UserWarning, match=r"error floor of 0.002 \|e_c\|, since the energies come from 2 sources"):
        ueg.fit(Line(), DATA + ueg.qmc("ruggeri_2018"), "c")
    others = ueg.qmc("ruggeri_2018")
    close(
        ueg.fit(Line(), CORRELATED + others, "c").sigma, [*SIGMA, *np.hypot(others.error, 0.002 * others.value)], 1e-12
    )
    close(ueg.fit(Line(), CORRELATED, "c", error_floor=0.01).sigma, np.hypot(SIGMA, 0.01 * DATA.value), rtol=1e-12)


def test_cross_validation_leaves_out_groups_with_their_correlations():
    source = np.arange(15) // 5
    validation = ueg.cross_validate(Line(), CORRELATED.replace(source=source.astype(str)), "c", by="source")
    expected = np.concatenate([DESIGN[source == i] @ generalized(source != i)[0] for i in range(3)])
    close(validation.predicted, expected, atol=1e-7)
    close(validation.fit_score, np.sqrt(np.mean(((expected - DATA.value) / SIGMA) ** 2)), rtol=1e-3)


def test_the_parent_as_a_prior_equals_one_fit_to_all_rows():
    first = ueg.fit(Line(), DATA[:8], "c", scale_errors=False).model
    second, both = ueg.fit(first, DATA[8:], "c", priors="parent", scale_errors=False), ueg.fit(Line(), DATA, "c")
    close(second.model.c, both.model.c, rtol=1e-6)
    close(second.covariance, both.covariance, rtol=1e-7)
    assert ueg.trusted_range(second.model).rs == (1, 8) and second.dof == 7


def test_a_parameter_that_stays_fixed_keeps_its_uncertainty(tmp_path):
    first = ueg.fit(Line(), DATA[:8], "c", scale_errors=False)
    second = ueg.fit(first.model, DATA[8:], "c[0]", scale_errors=False)
    ueg.save(second.model, tmp_path / "model.json")
    weights, slope_error = SIGMA[8:] ** -2, first.errors["c[1]"]
    expected = np.hypot(weights.sum() ** -0.5, (RS - np.average(RS[8:], weights=weights)) * slope_error)
    close(second.errors["c[0]"], weights.sum() ** -0.5, rtol=1e-9)
    close(pickle.loads(pickle.dumps(second)).error_band(lambda model: model(RS))[1], expected, rtol=1e-9)
    close(ueg.error_band(ueg.load(tmp_path / "model.json"), lambda model: model(RS))[1], expected, rtol=1e-9)


def test_uncertainty_that_cannot_be_kept_is_not_dropped_in_silence():
    first = ueg.fit(Line(), DATA[:8], "c").model
    with pytest.warns(UserWarning, match=r"changed since it was fitted, so the error bands of this fit take c\[1\] as"):
        ueg.fit(first.replace(c=first.c * 1.1), DATA[8:], "c[0]")
    with pytest.warns(UserWarning, match="a profile takes the 1 uncertain parameters that stayed fixed as exact"):
        ueg.fit(first, DATA[8:], "c[0]").profile(lambda model: model(2.0))
    with pytest.raises(ValueError, match="would replace the relative_error of an entry"):
        Recipe.of({"covariance": "c.csv", "data": {"source": "ruggeri_2018", "relative_error": 0.01}})


def test_a_band_leaves_out_draws_that_give_nan():
    model = ueg.fit(Line(), DATA, "c").model
    best, error = ueg.error_band(model, lambda model: model.c[1])
    with pytest.warns(UserWarning, match="the observable is NaN for 2,000 of the 2,000"):
        _, median, _ = ueg.percentile_band(model, lambda m: jax.numpy.sqrt(m.c[1] - np.array([best, np.inf])) ** 2)
    close(median[0], 0.6745 * error, rtol=0.1)  # the median of a half-normal distribution
    assert np.isnan(median[1])


def test_draws_have_the_covariance_and_keep_to_the_bounds():
    result = ueg.fit(Line(), CORRELATED, "c", scale_errors=False)
    best, covariance = generalized()
    draws = ueg.sample(result.model, jax.random.key(1), 20_000)
    close(np.cov(draws.c.T), covariance, rtol=0.04)
    close(jax.vmap(lambda model: model(3.0))(draws), draws.c @ [1, 3], rtol=1e-12)
    assert draws.idle.shape == (20_000,) and (ueg.sample(result.model, 1, 20_000).c == draws.c).all()

    error = covariance[1, 1] ** 0.5
    band = ueg.percentile_band(result.model, lambda model: jax.numpy.exp((model.c[1] - best[1]) / error))
    close(band, np.exp([-1, 0, 1]), rtol=0.1)
    bounded = ueg.fit(Line(), CORRELATED, "c", bounds={"c[1]": (0, best[1] + error / 2)}).model
    for model, take in ((bounded, lambda x: x.c), (ueg.functional("wigner") + bounded, lambda x: x.terms[1].c)):
        assert best[1] < take(ueg.sample(model, 0, 200))[:, 1].max() <= best[1] + error / 2


def test_draws_with_more_parameters_than_rows():
    data = ueg.Dataset(rs=[1.0, 2.0], value=0.1, error=0.1)
    result = ueg.fit(Series(c=np.zeros(5)), data, "c", ridge=4.0)
    covariance = np.linalg.inv(design(data.rs, 5).T @ design(data.rs, 5) / 0.01 + 4 * np.eye(5))
    close(np.cov(ueg.sample(result.model, 0, 50_000).c.T), covariance, atol=0.005)


@pytest.mark.slow
@ON_A_BOUND
def test_the_bootstrap_takes_bounds_and_priors():
    refits = ueg.bootstrap(Line(), DATA, "c", bounds={"c[1]": (0, 0.004)}, samples=40)
    limits = ([-np.inf, 0], [np.inf, 0.004])
    for rows, *found in zip(refits.rows, *refits.parameters.values(), strict=True):
        weighted = (DESIGN / SIGMA[:, None])[rows], (DATA.value / SIGMA)[rows]
        close(found, scipy.optimize.lsq_linear(*weighted, limits, "bvls", tol=1e-14).x, rtol=1e-5)
    assert 0 < np.mean(refits.parameters["c[1]"] > 0.004 - 1e-14) < 1
    narrow = ueg.bootstrap(Line(), CORRELATED, "c", priors={"c[1]": (0.004, 1e-7)}, loss="huber", loss_scale=9.0)
    close(narrow.errors["c[1]"], 1e-7, rtol=0.15)


def test_a_profile_that_the_data_leave_open_is_infinite():
    class Saturating(Line):
        def formula(self, rs, spin):
            return 1e-3 * jax.numpy.tanh(self.c[0]) + 0 * rs

    result = ueg.fit(Saturating(c=[1.0, 0.0]), ueg.Dataset(rs=1, value=5e-4, error=1e-3), "c[0]")
    with pytest.warns(UserWarning, match=r"do not limit c\[0\] on one side"):
        low, high = result.profile("c[0]")
    close(low, np.arctanh(-0.5), rtol=1e-3)
    assert high == np.inf


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": {"c[1]": (0.002, 1)}}, r"c\[1\] starts at 0.001, outside its bounds of 0.002 and 1"),
        ({"bounds": {"c": (1, -1)}}, r"lower bound of c\[0\], 1, must be below"),
        ({"bounds": {"c": (np.nan, 1)}}, "must be below"),
        ({"bounds": {"c": 3}}, "c needs a pair"),
        ({"bounds": {"idle": (0, 2)}}, "idle is not a free parameter"),
        ({"bounds": {"c": (-1, 1), "c[0]": (-1, 0)}}, r"c\[0\] is named twice"),
        ({"priors": {"idel": (0, 1)}}, "did you mean 'idle'"),
        ({"priors": {"c": (0, 0)}}, "σ > 0"),
        ({"priors": "parent"}, "records no covariance"),
        ({"priors": "parents"}, 'must be "parent" or'),
        ({"loss": "hubert"}, "did you mean 'huber'"),
        ({"loss": "huber", "loss_scale": 0}, "loss_scale"),
        ({"error_floor": [0.1, 0.2]}, "one for each row"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        ueg.fit(Line(), DATA, "c", **options)


def test_a_recipe_takes_every_option(tmp_path):
    ueg.save(Line().named("line"), tmp_path / "line.json")
    rows = "".join(f"{rs!r},{value!r}\n" for rs, value in zip(RS.tolist(), (1e3 * DATA.value).tolist(), strict=True))
    (tmp_path / "e.csv").write_text("rs,e_c\n" + rows)
    np.savetxt(tmp_path / "c.csv", 1e6 * COVARIANCE, delimiter=",")
    (tmp_path / "fit.toml").write_text("""
        model = "line.json"
        free = "c"
        scale_errors = false
        loss = "huber"
        loss_scale = 100
        profile = "c[1]"
        offsets = { share = 0.01 }
        bounds = { "c[1]" = [0, inf] }
        priors = { "c[1]" = [0.0039, 5e-5] }
        data = { source = "e.csv", unit = "mHa", covariance = "c.csv", rs_between = [2, 9], added_error = 1e-4 }
    """)
    with pytest.warns(UserWarning, match="e.csv"):  # a straight line is no correlation energy
        recipe = Recipe.read(tmp_path / "fit.toml")
    expected = COVARIANCE[2:, 2:] + 1e-8 * np.eye(13) + (0.01 * DATA.value[2:].mean()) ** 2
    result = recipe.fit()
    close(result.model.origin["data"]["covariance"], expected, rtol=1e-12)
    precision = DESIGN[2:].T @ np.linalg.solve(expected, DESIGN[2:]) + np.diag([0, 5e-5**-2])
    close(result.covariance, np.linalg.inv(precision), rtol=1e-6)
    close(np.diff(recipe.profiles(result)["c[1]"]), 2 * result.errors["c[1]"], rtol=1e-3)
    assert Recipe.of(result.model.origin["recipe"] | {"data": "ruggeri_2018"}, tmp_path).options["bounds"] == {
        "c[1]": [0, None]
    }


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (-0.0064123, 0.000213, "−0.00641(21)"),
        (83.987, 16.78, "84(17)"),
        (83.987, 459.0, "80(460)"),
        (1.2345, 0.0996, "1.23(10)"),
        (12.345, 1.26, "12.3(13)"),
        (-0.0004, 0.12, "0.00(12)"),
        (2.941e-6, 9.1e-8, "2.941(91) × 10⁻⁶"),
        (1.0, 3.2e9, "0.0(32) × 10⁹"),
        (0.5, np.nan, "0.5(nan)"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, expected):
    assert with_error(value, error) == expected


def test_names_stay_text_in_a_table():
    values, errors = {"g_plus.a|b%[0]": -0.0064123}, {"g_plus.a|b%[0]": 0.000213}
    assert r"\texttt{g\_plus.a\textbar{}b\%[0]} & $-0.00641(21)$ \\" in parameter_table(values, errors, "latex")
    assert r"| g_plus.a\|b%\[0\] | −0.00641(21) |" in parameter_table(values, errors, "markdown")
