"""Fits of real forms to Monte Carlo data, against MIGRAD, HESSE and MINOS on a χ² that is written out here."""

import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax.fitting.scores import predict

pytestmark = pytest.mark.slow

DPI, QMC = ueg.functional("dpi"), ueg.functional("dpi_qmc")
BOTH = ueg.qmc() + ueg.qmc("kukkonen_chen_2021")
SIGMA = np.hypot(BOTH.error, 0.002 * BOTH.value * (BOTH.quantity == "e_c"))
SAME_SOURCE = (BOTH.source[:, None] == BOTH.source) * (BOTH.quantity == "e_c")
SHARED = np.diag(SIGMA**2) + SAME_SOURCE * np.outer(0.005 * BOTH.value, 0.005 * BOTH.value)


def minuit(chi2, start, errordef=1.0, bounds=None):
    fit = pytest.importorskip("iminuit").Minuit(chi2, *start.values(), name=list(start))
    fit.errordef, fit.tol, fit.strategy = errordef, 1e-7, 2
    for key, pair in (bounds or {}).items():
        fit.limits[key] = pair
    fit.migrad().hesse().tol = 1e-3
    return fit


def chi2_of(names, covariance, priors=None):
    inverse = np.linalg.inv(covariance)

    def chi2(*values):
        named = dict(zip(names, values, strict=True))
        miss = predict(DPI.replace(**named), BOTH) - BOTH.value
        return miss @ inverse @ miss + sum(((named[key] - mean) / x) ** 2 for key, (mean, x) in (priors or {}).items())

    return chi2


@pytest.mark.filterwarnings("ignore:the fit ended on a bound")
@pytest.mark.parametrize(
    ("covariance", "options"),
    [
        (SHARED, {}),
        (np.diag(SIGMA**2), {"bounds": {"f1": (1.48, 2.0)}}),
        (np.diag(SIGMA**2), {"priors": {"b1": (-0.010, 2e-4), "f2": (-0.35, 0.02)}}),
    ],
    ids=["covariance", "bound", "priors"],
)
def test_parameters_and_intervals(covariance, options):
    start = {"b1": -0.01, "f1": 1.5} | ({"f2": 0.0} if options else {})  # with SHARED, f2 would add a second minimum
    result = ueg.fit(DPI, BOTH.with_covariance(covariance), list(start), scale_errors=False, **options)
    theirs = minuit(chi2_of(start, covariance, options.get("priors")), start, bounds=options.get("bounds"))
    close(list(result.parameters.values()), list(theirs.values), rtol=1e-5)
    close(result.chi2, theirs.fval, rtol=1e-8)
    assert ("bounds" in options) == (result.model.f1 == 1.48)
    for key, ends in theirs.minos().merrors.items():
        offsets = np.array(result.profile(key)) - result.parameters[key]
        lower = max(ends.lower, theirs.limits[key][0] - theirs.values[key])  # at a limit, MINOS gives HESSE's error
        close(offsets, [lower, ends.upper], rtol=0.02, atol=1e-6 * result.errors[key])


def test_a_minimum_at_which_the_jacobian_misses_the_curvature():
    with pytest.warns(UserWarning, match="error of transition is 16.8 by the Hessian and 459 by JᵀJ"):
        result = ueg.fit(DPI, BOTH, free=["b1", "transition"])
    theirs = minuit(chi2_of(result.parameters, np.diag(SIGMA**2)), {"b1": -0.01, "transition": 75}, 971.2039 / 103)
    close(list(result.errors.values()), list(theirs.errors), rtol=0.01)
    close(result.chi2, 971.2039, atol=1e-4)
    close(np.array(result.profile("transition")) - result.model.transition, [-14.3, 20.1], atol=0.06)
    close(ueg.ferromagnetic_transition(result.model), result.model.transition, rtol=1e-8)


def test_the_profile_of_an_observable_is_that_of_the_parameter_that_it_equals():
    """DPI's transition is a root of its energy, and also a parameter."""
    truth, data = DPI.replace(transition=30.0), ueg.qmc("ceperley_alder_1980")
    result = ueg.fit(truth, data.replace(value=truth(data.rs, data.zeta), error=10 * data.error), ["b1", "transition"])
    low, high = result.profile("transition")
    assert high - 30 > 1.1 * (30 - low)
    close(result.profile(ueg.ferromagnetic_transition), [low, high], rtol=1e-3)


def test_two_close_roots_are_found_and_a_missing_one_is_nan_in_a_batch():
    close(ueg.ferromagnetic_transition(DPI.replace(transition=120)), 120, rtol=1e-8)
    transition = jax.vmap(lambda rs: ueg.ferromagnetic_transition(DPI.replace(transition=rs), between=(1, 90)))
    for batched in (transition, jax.jit(transition)):
        np.testing.assert_allclose(batched(np.array([60.0, 120.0])), [60, np.nan], rtol=1e-8)


@pytest.mark.parametrize("shift", [0, 0.002])
def test_a_refit_of_one_parameter_keeps_the_band_of_the_susceptibility(shift):
    refit = ueg.fit(QMC.replace(b1=QMC.b1 + np.array([0, shift, 0])), ueg.qmc("ruggeri_2018"), free="b1[1]").model
    bands = [ueg.error_band(model, lambda gas: ueg.spin_susceptibility(gas, 5.0)) for model in (refit, QMC)]
    close(*bands, rtol=1e-6)


def test_a_refit_to_few_rows_warns_unless_the_parent_is_its_prior():
    parent = ueg.functional("warm_qmc")
    rows = ueg.Dataset(rs=[1, 2, 4] * 2, theta=[1] * 3 + [2] * 3, value=0.0, quantity="f_xc")
    rows = rows.replace(value=predict(parent, rows))
    with pytest.warns(UserWarning, match='far wider than those of warm_qmc; priors="parent"'):
        ueg.fit(parent, rows)
    refit, temperature = ueg.fit(parent, rows, priors="parent").model, ueg.gas.fermi_temperature(4.0)
    new, old = (ueg.error_band(model, lambda gas: gas.at(temperature)(4.0, 1.0))[1] for model in (refit, parent))
    assert 0.9 * old < new <= old < 3e-4
