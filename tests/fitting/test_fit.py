import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax.fitting import objective
from ueg_jax.fitting.selection import Selection


class Line(ueg.Functional):
    """Linear in its parameters, so that least squares has a closed form. `idle` does nothing."""

    c: jax.Array = ueg.parameter((-0.05, 0.001))
    idle: float = 1.0

    def formula(self, rs, spin):
        return self.c[0] + self.c[1] * rs


RS = np.linspace(1, 8, 15)
DESIGN, SIGMA = np.vander(RS, 2, increasing=True), 1e-3 / RS
DATA = ueg.Dataset(rs=RS, value=-0.06 + 0.004 * RS + SIGMA * np.sin(7 * RS), error=SIGMA)
ADAM = optax.adam(optax.exponential_decay(0.03, 500, 0.3))


def least_squares(rows=slice(None)):
    return np.linalg.lstsq((DESIGN / SIGMA[:, None])[rows], (DATA.value / SIGMA)[rows])[0]


def test_b1_to_ceperley_and_alder_without_64_bit_mode():
    data = ueg.qmc("ceperley_alder_1980")
    with jax.enable_x64(False):
        result = ueg.fit(ueg.functional("dpi"), data[data.zeta == 0], free=["b1"])
    assert result.converged
    close(result.model.b1, -0.00757431, atol=5e-9)
    assert (result.model.name, result.model.origin["parent"], result.model.transition) == ("dpi_refit", "dpi", 75)


@pytest.mark.slow
def test_a_model_that_a_32_bit_function_closes_over_is_still_scored_and_fitted_in_float64():
    model, data = jax.tree.map(np.array, ueg.functional("pw92")), ueg.qmc("ceperley_alder_1980")
    expected = ueg.fit(ueg.functional("pw92"), data, free=["alpha1[0]"]).loss
    with jax.enable_x64(False):
        energy = jax.jit(lambda rs: model(rs))
        close(energy(1.0), -0.059774, atol=5e-7)
        close(ueg.score(model), 3.57, atol=5e-3)
        close(ueg.fit(model, data, free=["alpha1[0]"]).loss, expected, rtol=1e-12)
        close(model(1.0), -0.059774, atol=5e-7)


@pytest.mark.parametrize("optimizer", [None, ADAM, optax.MultiSteps(ADAM, 2)], ids=["default", "adam", "multi-steps"])
def test_minimum_covariance_and_band_of_a_linear_model(optimizer):
    result = ueg.fit(Line(), DATA, free="c", optimizer=optimizer, steps=10_000)
    covariance = np.linalg.inv(DESIGN.T / SIGMA**2 @ DESIGN)
    assert result.converged
    close((result.model.c - least_squares()) / np.sqrt(np.diag(covariance)), 0, atol=1e-3)
    close(result.covariance, covariance, rtol=1e-9)
    close(result.error_band(lambda model: model(RS))[1] ** 2, np.diag(DESIGN @ covariance @ DESIGN.T), rtol=1e-9)


def test_errors_widen_when_the_data_scatter_more_than_they_claim():
    tight, tighter = (ueg.fit(Line(), DATA.replace(error=SIGMA / x), free="c") for x in (10, 100))
    close(tight.covariance, tighter.covariance, rtol=1e-6)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    truth, data, rng = ueg.functional("dpi").replace(b1=-0.008, f1=1.4), ueg.qmc(), np.random.default_rng(0)
    exact = np.asarray(truth(data.rs, data.zeta))
    hits = []
    for _ in range(200):
        draw = data.replace(value=exact * (1 + 0.002 * rng.normal(size=len(data))), error=-0.002 * exact, source="mine")
        result = ueg.fit(ueg.functional("dpi"), draw, free=["b1", "f1"])
        hits.append([abs(x - truth.parameters()[key]) < result.errors[key] for key, x in result.parameters.items()])
    close(np.mean(hits, axis=0), 0.68, atol=0.08)


def test_cross_validation_predicts_each_rs_without_it_and_compiles_once():
    ueg.fit(Line(), DATA, free="c")
    compiled = objective.sensitivity._cache_size()
    validation = ueg.cross_validate(Line(), DATA, free="c")
    assert objective.sensitivity._cache_size() == compiled
    expected = np.array([row @ least_squares(rs != RS) for row, rs in zip(DESIGN, RS, strict=True)])
    close(validation.predicted, expected, atol=1e-7)
    scaled = (expected - DATA.value) / np.hypot(SIGMA, 0.002 * DATA.value)
    close(validation.score, np.sqrt(np.mean(scaled**2)), rtol=1e-3)


def test_parameters_that_the_data_cannot_fix_are_named():
    with pytest.warns(UserWarning, match="the data cannot fix idle;"):
        close(ueg.fit(Line(), DATA).model.c, least_squares(), rtol=1e-5)


def test_one_blank_error_brings_an_announced_floor():
    with pytest.warns(UserWarning, match="error floor of 0.002 .* 1 of the 15 energies has no error bar"):
        assert ueg.fit(Line(), DATA.replace(error=np.where(RS == 1, 0, SIGMA)), free="c").error_floor == 0.002


def test_integers_and_random_keys_are_not_varied():
    class Counted(Line):
        count: jax.Array = eqx.field(default_factory=lambda: np.arange(2))
        key: jax.Array = eqx.field(default_factory=lambda: jax.random.key(0))

    with pytest.warns(UserWarning, match="cannot fix idle;"):
        result = ueg.fit(Counted(), DATA)
    assert list(result.parameters) == ["c[0]", "c[1]", "idle"]
    assert ueg.error_band(result.model, lambda model: model(2.0))[1] > 0
    with pytest.raises(ValueError, match="'count' contains no floating-point numbers"):
        ueg.fit(Counted(), DATA, free="count")


def test_a_fit_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="20,001 parameters to 5,010 rows is too large"):
        ueg.fit(Line(c=np.zeros(20_000)), DATA[np.arange(5010) % 15])


def test_a_fit_that_diverges_or_stops_early_says_so():
    with pytest.warns(UserWarning, match="diverged"):
        result = ueg.fit(Line(), DATA, free="c", optimizer=optax.sgd(1.0))
    assert not result.converged
    close(result.model.c, Line().c, rtol=1e-15)
    with pytest.warns(UserWarning, match="ran out of steps after 3 steps; raise `steps`"):
        ueg.fit(Line(), DATA, free="c", optimizer=ADAM, steps=3)


def test_an_interrupted_fit_keeps_its_best_parameters():
    def interrupt(steps, loss):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        result = ueg.fit(Line(), DATA, free="c", optimizer=ADAM, progress=interrupt)
    assert result.loss < result.initial_loss / 100


@pytest.mark.slow
def test_structure_factors_are_targets():
    truth, k = ueg.hole("pade").replace(c0=0.07), np.linspace(0.2, 2, 8)
    value = ueg.structure_factor(truth, k, 2.0)
    data = ueg.Dataset(rs=2, k=k, value=value, error=1e-5, quantity="structure_factor")
    close(ueg.fit(ueg.hole("pade"), data, free="c0").model.c0, 0.07, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"free": ["idel"]}, ValueError, "did you mean 'idle'"),
        ({"free": ["c[5]"]}, ValueError, "picks nothing"),
        ({"free": []}, ValueError, "no free parameter"),
        ({"data": "mine.csv"}, TypeError, "read_data"),
        ({"data": DATA[:0]}, ValueError, "no rows"),
        ({"data": DATA.replace(error=0), "error_floor": 0}, ValueError, "rs = 1, zeta = 0 has no uncertainty"),
        ({"optimizer": optax.adam}, TypeError, "optax"),
        ({"optimizer": "adan_"}, ValueError, "did you mean"),
        ({"name": "pw92"}, ValueError, "published"),
    ],
)
def test_bad_arguments(options, error, cause):
    with pytest.raises(error, match=cause):
        ueg.fit(Line(), **{"data": DATA} | options)


def test_an_exact_path_wins_over_names_further_in():
    for model in map(ueg.functional, ("hse06", "cam_b3lyp")):
        assert Selection.of(model, "beta").names(model) == ["beta"]
    both = ueg.functional("b88") + ueg.functional("pbe_c")
    assert Selection.of(both, "beta").names(both) == ["terms.0.beta", "terms.1.beta"]


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.03), sync_period=3, slow_step_size=0.8),
        optax.contrib.sophia(optax.exponential_decay(0.03, 200, 0.3), b1=0.9, gamma=0.01, weight_decay=0.0),
    ],
    ids=["lookahead", "sophia"],
)
@pytest.mark.filterwarnings("ignore:the fit ran out of steps")
def test_optimizers_with_needs_of_their_own_reach_the_minimum(optimizer):
    close(ueg.fit(Line(), DATA, free="c", optimizer=optimizer, steps=1000).model.c, least_squares(), rtol=1e-4)


def test_an_optimizer_that_needs_more_gets_a_message():
    needy = optax.GradientTransformationExtraArgs(lambda x: (), lambda change, state, x, *, batch, **_: (change, state))
    with pytest.raises(ValueError, match=r"the optimizer cannot step .*batch"):
        ueg.fit(Line(), DATA, free="c", optimizer=needy)
