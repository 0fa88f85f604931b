import numpy as np
import pytest

import ueg_jax as ueg
from tests.fitting.test_fit import DATA, DESIGN, SIGMA, Line
from tests.support import close
from ueg_jax.fitting import Recipe, resampling


def table(refits):
    return np.stack(list(refits.parameters.values()), axis=1)


def test_each_refit_is_the_least_squares_solution_of_its_rows():
    refits = ueg.bootstrap(Line(), DATA, "c", samples=20)
    expected = np.array(
        [np.linalg.lstsq((DESIGN / SIGMA[:, None])[i], (DATA.value / SIGMA)[i])[0] for i in refits.rows]
    )
    assert refits.converged.all() and refits.rows.shape == (20, 15) and len(np.unique(refits.rows, axis=0)) == 20
    close(table(refits), expected, rtol=1e-7)
    close(list(refits.errors.values()), expected.std(axis=0, ddof=1), rtol=1e-5)
    rs = np.array([2.0, 30.0])
    band = np.percentile(expected @ [np.ones(2), rs], [5, 50, 95], axis=0)
    close(refits.band(lambda model: model(rs), coverage=0.9), band, rtol=1e-7)


def test_a_ridge_pulls_towards_the_start_as_in_fit():
    refits = ueg.bootstrap(Line(), DATA, "c", samples=20, ridge=1e8)
    for rows, values in zip(refits.rows[:3], table(refits), strict=False):
        close(values, ueg.fit(Line(), DATA[rows], "c", ridge=1e8).model.c, rtol=1e-6)


def test_the_seed_alone_decides_the_result(monkeypatch):
    whole, other = (ueg.bootstrap(Line(), DATA, "c", samples=20, seed=seed) for seed in (0, 1))
    monkeypatch.setattr(resampling, "_batch_size", lambda *_: 7)
    close(table(ueg.bootstrap(Line(), DATA, "c", samples=20)), table(whole), rtol=1e-12)
    assert not np.array_equal(whole.rows, other.rows)


@pytest.mark.slow
def test_the_main_job_agrees_with_a_loop_over_fit():
    recipe = Recipe.of({"error_floor": 0.002})
    refits = recipe.bootstrap(40)
    looped = [ueg.fit(recipe.model, recipe.data[rows], error_floor=0.002) for rows in refits.rows]
    expected = np.array([list(result.parameters.values()) for result in looped])
    errors = expected.std(axis=0, ddof=1)
    close((table(refits) - expected) / errors, 0, atol=1e-3)
    close(list(refits.errors.values()), errors, rtol=1e-4)


def test_a_sample_that_cannot_fix_a_parameter_is_left_out_and_said():
    with pytest.warns(UserWarning, match="of the bootstrap's 40 refits, \\d+ drew no rows that fix some parameter"):
        refits = ueg.bootstrap(Line(), DATA[:3], "c", samples=40)
    assert refits.converged.tolist() == [len(set(rows)) > 1 for rows in refits.rows.tolist()]
    close(refits.errors["c[0]"], refits.parameters["c[0]"][refits.converged].std(ddof=1), rtol=1e-14)


@pytest.mark.slow
def test_refits_that_run_out_of_steps_are_no_result():
    with pytest.raises(ValueError, match="10 did not converge"):
        ueg.bootstrap(ueg.functional("pw92"), samples=10, steps=1)


def test_exact_conditions_are_not_resampled():
    data = ueg.Dataset(
        rs=[1.0, 2, 3, 4], value=[-0.06, 0, -0.04, -0.03], error=[0.1] * 4, quantity=["e_c", "positive_g", "e_c", "e_c"]
    )
    rows = resampling._drawn_rows(data, 50, seed=0)
    assert ((rows == 1).sum(axis=1) == 1).all() and set(rows.ravel()) == {0, 1, 2, 3}


@pytest.mark.parametrize("samples", [1, -5, 2.5, 10**7])
def test_a_bad_number_of_samples_is_named(samples):
    with pytest.raises(ValueError, match="whole number of samples from 2"):
        ueg.bootstrap(Line(), DATA, samples=samples)
