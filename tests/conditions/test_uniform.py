import math

import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax.conditions import negative_compressibility, susceptibility_poles
from ueg_jax.gas import ALPHA


class Lopsided(ueg.Functional):
    def formula(self, rs, spin):
        return (1 + 0.1 * spin.zeta) * (rs - 10) / (rs + 1) ** 2


def test_limits_of_gell_mann_and_brueckner():
    report = ueg.check_conditions(ueg.functional("gell_mann_brueckner"))
    first = {failure.condition: failure.low for failure in report.failures if failure.zeta == 0}
    exact = {"sign": 0, "kinetic bound": -1, "Ferrell": -1.5}  # where a ln rs + b, t_c and ∂(rs u_c)/∂rs vanish
    close([first[key] for key in exact], np.exp(0.096 / 0.0622 + np.array(list(exact.values()))), rtol=1e-6)
    assert [math.ceil(100 * first[key]) for key in ("kinetic bound", "Ferrell")] == [173, 105]
    assert np.isnan(report.coefficients[0]["f0"])


def test_a_users_faults_are_found_and_placed():
    report = ueg.check_conditions(Lopsided())
    assert not report.passed
    assert report.where("sign") == "fails for rs > 10 at ζ = 0, and at other ζ"
    assert report.where("symmetry").startswith("fails for")
    assert not any(failure.condition == "symmetry" and failure.zeta == 0 for failure in report.failures)


class Dip(ueg.Functional):
    """χ0/χ = (rs − 10)² − 0.0001, whose two poles lie between the points of the grid."""

    def formula(self, rs, spin):
        return spin.zeta**2 / 2 * ((rs - 10) ** 2 - 1e-4 - (1 - ALPHA * rs / math.pi)) / (3 * (ALPHA * rs) ** 2)


def test_poles_of_the_susceptibility_are_found_however_close():
    close(susceptibility_poles(Dip()), [9.99, 10.01], rtol=1e-8)


@pytest.mark.slow
def test_hartree_fock_fails_by_its_susceptibility_alone():
    report = ueg.check_conditions(ueg.functional("slater"))
    assert [failure.condition for failure in report.failures] == ["susceptibility"]
    assert report.where("susceptibility") == "fails for rs > 6.029; χ has a pole at rs = 6.029"
    ((onset, _),) = negative_compressibility(ueg.functional("slater"), 0.0)
    close([*report.poles, onset], math.pi / ALPHA, rtol=1e-8)
