import jax
import jax.numpy as jnp
import pytest

import ueg_jax as ueg
from tests.semilocal.forms import B88, Whole, shaken
from tests.support import close, quick
from ueg_jax.conditions.semilocal import check_semilocal
from ueg_jax.functionals.neural import neural
from ueg_jax.semilocal import Semilocal

PBE, PBE_C, R2SCAN = map(ueg.functional, ("pbe", "pbe_c", "r2scan"))


def failing(model):
    return {failure.condition for failure in check_semilocal(model)[0]}


@pytest.mark.parametrize("name", quick(["pbe", "pbesol", "r2scan"], "pbe"))
def test_published_functionals_pass_and_a_gga_is_not_asked_about_one_electron(name):
    failures, verdicts = check_semilocal(ueg.functional(name))
    assert not failures
    assert verdicts.pop("one electron").startswith("holds" if name == "r2scan" else "does not apply")
    assert set(verdicts.values()) == {"holds"}


@pytest.mark.slow
@pytest.mark.parametrize("parent", [PBE, R2SCAN], ids=["pbe", "r2scan"])
def test_networks_on_the_refitted_gas_pass(parent):
    net = neural(parent.with_gas(ueg.functional("dpi_qmc")), key=jax.random.key(0), width=4)
    assert not failing(shaken(net, 0.3)) | failing(shaken(net, 30))


@pytest.mark.slow
def test_the_report_holds_the_gas_and_the_rest():
    report = ueg.check_conditions(PBE.replace(kappa=1.245))  # revPBE, which gives up the local bound
    assert not report.passed and {failure.condition for failure in report.failures} == {"Lieb-Oxford"}
    assert "Lieb-Oxford, F_x, F_xc ≤ 2.273: fails, as at rs = " in str(report)
    close([report.coefficients[0.0][key] for key in ("a0", "b0")], [0.031091, -0.046644], atol=2e-6)  # PW92's table


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_gas_with_another_logarithm_is_reported(factor):
    failures, verdicts = check_semilocal(PBE.replace(**{"gas.a": factor * PBE.gas.a}))
    assert [failure[:2] for failure in failures] == [("high density", 0.0), ("high density", 1.0)]
    assert "do not cancel the gas's a0 ln rs" in verdicts["high density"]


class Faulty(Semilocal):
    """PBE's exchange, with one fault for each parameter that is not 0."""

    kind = "exchange"
    lopsided: float = 0.0
    offset: float = 0.0
    screened: float = 0.0
    coupled: float = 0.0
    falling: float = 0.0

    def formula(self, rs, spin, reduced):
        def factor(p, sign):
            damping = 0.5 * (sign * self.lopsided + self.screened / (1 + rs) + self.coupled * spin.zeta**2)
            return 1 - self.offset + (0.804 - self.falling) * p / (3.66 + p) * (1 - jnp.abs(damping + self.lopsided))

        shares = spin.plus ** (4 / 3) * factor(reduced.up.p, 1) + spin.minus ** (4 / 3) * factor(reduced.down.p, -1)
        return -0.4581652932831429 / rs * shares / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({}, set()),
        ({"lopsided": 0.01}, {"spin symmetry", "spin scaling"}),
        ({"offset": 1e-6}, {"uniform limit"}),
        ({"screened": 0.01}, {"exchange scaling", "spin scaling"}),
        ({"coupled": 0.01}, {"spin scaling"}),
        ({"falling": 2.0}, {"exchange sign"}),
        ({"falling": -0.01}, {"Lieb-Oxford"}),
    ],
)
def test_each_fault_of_exchange_is_found(fault, expected):
    assert failing(Faulty(**fault)) == expected


class SelfInteracting(Semilocal):
    kind, rung = "correlation", "mgga"
    gas: ueg.Functional

    def formula(self, rs, spin, reduced):
        return self.gas.formula(rs, spin) / (2 + reduced.p + reduced.alpha**2)


@pytest.mark.slow
def test_faults_of_correlation_are_found():
    assert failing(SelfInteracting(PBE_C.gas)) == {"uniform limit", "one electron", "high density"}


@pytest.mark.slow
def test_what_cannot_be_tested_says_why():
    assert check_semilocal(Whole(PBE))[1]["spin scaling"].startswith("is not tested, since one formula")
    assert check_semilocal(PBE_C)[1]["Lieb-Oxford"] == "does not apply without exchange"
    failures, verdicts = check_semilocal(B88() + PBE_C.gas)
    assert {failure.condition for failure in failures} == {"Lieb-Oxford"}
    assert verdicts["high density"].startswith("does not apply, since a local correlation")


class TooMuchExchange(Semilocal):
    kind = "both"

    def formula(self, rs, spin, reduced):
        return 1.5 * ueg.functional("slater").formula(rs, spin) * (1 + reduced.p)


class OnAGas(Semilocal):
    kind = "both"
    gas: ueg.Functional
    share: float

    def formula(self, rs, spin, reduced):
        return self.share * ueg.functional("slater").formula(rs, spin) + self.gas.formula(rs, spin) / (1 + reduced.p)


def test_a_uniform_limit_is_never_compared_with_itself(monkeypatch):
    def verdict(model):
        return check_semilocal(model)[1]["uniform limit"]

    monkeypatch.setattr("ueg_jax.conditions.semilocal.SEMILOCAL_CONDITIONS", ["uniform limit"])
    wigner = ueg.functional("wigner")
    assert verdict(TooMuchExchange()).startswith("is not tested")
    assert verdict(ueg.functional("lyp")).startswith("is not tested")
    assert verdict(OnAGas(wigner, 1.5)).startswith("fails")
    assert verdict(OnAGas(wigner, 1.0)) == "holds"
