import dataclasses
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, close
from ueg_jax.fitting import Recipe


class Series(ueg.Functional):
    """Σ c[k] cos(k rs), linear in its parameters."""

    c: jax.Array = ueg.parameter((0.1, 0.1, 0.1))
    shift: jax.Array = ueg.parameter(0.0)

    def formula(self, rs, spin):
        return (
            jnp.cos(rs[..., None] * jnp.array(np.arange(float(len(self.c))), ndmin=rs.ndim + 1)) @ self.c + self.shift
        )


def design(rs, terms):
    return np.cos(np.outer(rs, np.arange(terms)))


RS, SIGMA = np.linspace(0.2, 3, 6), 0.01
DATA = ueg.Dataset(rs=RS, value=design(RS, 3) @ [-0.3, 0.1, 0.05], error=SIGMA)


def at_two(model):
    return model(2.0)


def as_first_released(model, *dropped):
    """With the record that the first release wrote."""
    origin = model.origin
    del origin["fit"]["spread"], origin["fit"]["fingerprint"]
    for key in dropped:
        del origin["data"][key]
    return model.named(model.name, **origin)


@pytest.fixture(scope="module")
def fitted():
    return ueg.fit(Series(), DATA, free="c").model


@pytest.fixture(scope="module")
def loose():
    """`shift` does what c[0] does, so the data fix only their sum."""
    with pytest.warns(UserWarning, match=r"cannot fix c\[0\], shift;"):
        return ueg.fit(Series(), DATA)


def exact_error(rs):
    weighted = design(RS, 3) / SIGMA
    return np.sqrt(np.diag(design(rs, 3) @ np.linalg.inv(weighted.T @ weighted) @ design(rs, 3).T))


def test_loose_parameters_leave_a_band_its_digits(loose, tmp_path):
    ueg.save(loose.model, tmp_path / "model.json")
    for model in (ueg.load(tmp_path / "model.json"), as_first_released(loose.model)):
        close(ueg.error_band(model, at_two)[1], exact_error([2.0])[0], rtol=1e-9)
    assert loose.errors["shift"] > 1e4


def test_an_old_matrix_without_its_data_gives_a_band_that_is_never_too_narrow(fitted, loose):
    close(ueg.error_band(as_first_released(fitted, "columns"), at_two)[1], exact_error([2.0])[0], rtol=1e-9)
    assert ueg.error_band(as_first_released(loose.model, "columns"), at_two)[1] > 0.99 * exact_error([2.0])[0]


@pytest.mark.parametrize("record", [lambda model: model, as_first_released], ids=["new", "old"])
@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.replace(c=model.c * 1.001),
        lambda model: model.replace(shift=1e-3),
        lambda model: jax.tree.map(lambda x: x * 1.001, model),
        lambda model: eqx.tree_at(lambda model: model.c, model, model.c[:2]),
    ],
)
def test_changed_numbers_lose_their_covariance(fitted, record, change):
    with pytest.raises(ValueError, match="have changed since it was fitted"):
        ueg.error_band(change(record(fitted)), at_two)


def test_a_band_survives_float32_and_a_sum(fitted):
    narrow = jax.tree.map(lambda x: np.asarray(x, np.float32), fitted)
    for model in (narrow, ueg.functional("wigner") + fitted):
        close(ueg.error_band(model, at_two)[1], exact_error([2.0])[0], rtol=1e-9)
    with pytest.raises(ValueError, match="fitted apart"):
        ueg.error_band(fitted + fitted, at_two)
    with pytest.raises(ValueError, match="records no covariance"):
        ueg.error_band(ueg.functional("wigner"), at_two)


@pytest.mark.slow
def test_more_parameters_than_rows_against_the_closed_form():
    result = ueg.fit(Series(c=np.zeros(40)), DATA, free="c", ridge=4.0)
    weighted = design(RS, 40) / SIGMA
    covariance = np.linalg.inv(weighted.T @ weighted + 4 * np.eye(40))
    close(result.model.c, covariance @ weighted.T @ DATA.value / SIGMA, atol=1e-6)
    close(result.covariance, covariance, atol=1e-10)
    close(list(result.errors.values()), np.sqrt(np.diag(covariance)), rtol=1e-9)
    for rs in (np.linspace(0.2, 3, 35), np.linspace(0.2, 3, 70)):  # reverse mode, and forward
        expected = np.sqrt(np.diag(design(rs, 40) @ covariance @ design(rs, 40).T))
        close(ueg.error_band(result.model, lambda model, rs=rs: model(rs))[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_wide_network_needs_no_matrix_of_parameters_by_parameters(tmp_path):
    recipe = Recipe.of({"model": "pw92", "data": "ceperley_alder_1980", "neural": {"width": 128}, "steps": 20})
    tracemalloc.start()
    with pytest.warns(UserWarning, match="ran out of steps|cannot fix"):  # a few steps show the memory
        result = recipe.fit()
    ueg.save(result.model, tmp_path / "wide.json")
    error = ueg.error_band(ueg.load(tmp_path / "wide.json"), at_two)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(result.parameters) ** 2 / 10
    assert result.loss < result.initial_loss
    assert 0 < error == result.error_band(at_two)[1] < 0.005


@pytest.mark.slow
def test_the_band_of_a_hole_with_loose_parameters_is_smooth():
    with pytest.warns(UserWarning, match="cannot fix"):
        result = ueg.fit(ueg.hole("pade"), ueg.read_data(ROOT / "tests" / "fitting" / "four_zetas.csv"))
    widening = np.sqrt(result.loss * 20 / (20 - 10))  # four polarizations fix ten of the twelve parameters
    error = ueg.error_band(ueg.functional(result.model), lambda model: model(np.array([2, 2.5, 3, 3.5]), 1.0))[1]
    close(error / widening, 1.5e-5, atol=0.5e-5)


@pytest.mark.slow
def test_a_file_of_format_1_gives_the_band_of_its_matrix():
    model = ueg.load(ROOT / "tests" / "saved" / "v1" / "fitted.json")
    close(ueg.error_band(model, lambda m: m.b1)[1] ** 2, np.diag(model.origin["fit"]["covariance"]), rtol=1e-8)
    with pytest.raises(ValueError, match="have changed"):
        ueg.error_band(model.replace(b1=model.b1 * 1.001), lambda m: m.b1)


def test_a_result_can_still_be_built_from_a_covariance_matrix():
    model, matrix = ueg.functional("dpi"), np.array([[4e-8]])
    result = ueg.FitResult(model, "converged", 1, 2.0, 1.0, 0.0, {"b1[0]": -0.01}, covariance=matrix, undetermined=())
    assert result.covariance is matrix and dataclasses.replace(result, steps=2).covariance is matrix
    close(result.errors["b1[0]"], 2e-4, rtol=1e-12)


@pytest.mark.slow
def test_the_band_of_a_gas_reaches_the_functional_that_stands_on_it():
    gas = ueg.functional("dpi_qmc")
    _, expected = ueg.error_band(gas, lambda model: model(2.0))
    _, error = ueg.error_band(ueg.functional("pbe").with_gas(gas), lambda model: model(2.0))
    close(error, expected, rtol=1e-10)
    with pytest.raises(ValueError, match="records no covariance"):
        ueg.error_band(ueg.neural(gas, key=jax.random.key(0)), lambda model: model(2.0))
