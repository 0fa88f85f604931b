import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax import limits
from ueg_jax.numerics.roots import slope

QMC = ueg.functional("dpi_qmc")
RS, ZETA = np.meshgrid(np.geomspace(1e-3, 1e4, 561), np.linspace(0, 1, 101), indexing="ij")


def turning_points(y, axis):
    return np.count_nonzero(np.diff(np.sign(np.diff(y, axis=axis)), axis=axis), axis=axis).max()


def test_scores():
    assert ueg.score(QMC) <= 1.45
    assert ueg.susceptibility_score(QMC) <= 1


def test_negative_and_rising():
    energy = np.asarray(QMC(RS, ZETA))
    assert (energy < 0).all()
    assert (np.diff(energy, axis=0) > 0).all()
    assert (np.diff(energy, axis=1) > 0).all()


@pytest.mark.slow
def test_second_derivatives_have_no_wiggles():
    @jax.jit
    def curvatures(model, rs, zeta):
        return slope(slope(lambda rs: model(rs, zeta)))(rs), slope(slope(lambda zeta: model(rs, zeta)))(zeta)

    in_rs, in_zeta = map(np.asarray, curvatures(QMC, RS, ZETA))
    assert (in_rs < 0).all()
    assert turning_points(in_rs, axis=0) == turning_points(in_rs, axis=1) == 0
    # With its trend divided out, it keeps a shoulder near full polarization: see docs/physics/gas.md.
    scaled = RS**2 * in_rs
    assert turning_points(scaled[:, ZETA[0] <= 0.95], axis=0) == 0
    assert (scaled / np.maximum.accumulate(scaled) < 1.04).all()
    assert (in_zeta[:, :-1] > 0).all()
    assert turning_points(in_zeta[:, :-1], axis=0) == 0
    assert turning_points(in_zeta[:, :-1], axis=1) <= 1


@pytest.mark.slow
def test_exact_limits():
    report = ueg.check_conditions(QMC)
    assert report.passed
    for zeta, found in report.coefficients.items():
        close(
            [found[key] for key in ("a0", "b0", "a1")], [f(zeta) for f in (limits.a0, limits.b0, limits.a1)], atol=1e-6
        )
        close([found[key] for key in ("f0", "f1", "f2")], [-0.895929, 2.65719 / 2, -0.702 / 2], atol=5e-4)
    close(report.coefficients[0]["b1"], -0.010, atol=1e-6)
    close(ueg.total_energy(QMC, 1e7, ZETA[0]), ueg.total_energy(QMC, 1e7, 0.0), rtol=1e-8)


@pytest.mark.slow
def test_exact_spin_stiffness_at_high_density():
    rs = np.array([1e-12, 1e-11])
    close(ueg.spin_stiffness(QMC, rs), ueg.spin_stiffness(ueg.functional("dpi_exact"), rs), atol=1e-6)


@pytest.mark.slow
def test_susceptibility_has_no_pole():
    assert (np.asarray(ueg.spin_susceptibility(QMC, RS[:, 0])) > 1).all()


@pytest.mark.slow
def test_its_band_is_the_datas_where_they_are_and_widens_beyond():
    chi, error = ueg.error_band(QMC, lambda model: ueg.spin_susceptibility(model, np.array([5.0, 20, 100])))
    assert 0.005 < error[0] < 0.02  # Kukkonen and Chen's is 0.015
    assert error[1] > 0.1 * chi[1]
    assert error[2] > chi[2]
    with pytest.raises(ValueError, match="have changed"):
        ueg.error_band(QMC.replace(f2=0.0), lambda model: model(2.0))


@pytest.mark.slow
def test_dpi_spin_is_physical_and_agrees_with_the_simulations_that_it_trusts():
    spin = ueg.functional("dpi_spin")
    assert ueg.check_conditions(spin).passed and (np.asarray(ueg.spin_susceptibility(spin, RS[:, 0])) > 1).all()
    assert ueg.susceptibility_score(spin) <= 1 and ueg.score(spin) < ueg.score(ueg.functional("pw92"))
    gap = ueg.total_energy(spin, 100.0, 1.0) - ueg.total_energy(spin, 100.0, 0.0)
    close(gap, 2.94e-6, atol=2 * 0.09e-6)  # Holzmann and Moroni's
