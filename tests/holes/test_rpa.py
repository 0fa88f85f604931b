import math

import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax import gas

RPA = ueg.hole("rpa")


def brute_force(rs, zeta):
    """Eqs. 10 and 13 to 18 on a dense product grid, with the Lindhard function in complex arithmetic."""
    nodes, weights = np.polynomial.legendre.leggauss(10)

    def rule(edges):
        return (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel(), np.outer(
            np.diff(edges), weights / 2
        ).ravel()

    radii = [k for k in np.cbrt([1 + zeta, 1 - zeta]) if k > 0]
    kinks = np.outer(radii, 1 + np.concatenate([-(3.0 ** -np.arange(1, 6)), [0], 3.0 ** -np.arange(1, 6)]))
    (q, dq), (w, dw) = (
        rule(np.unique([0, *2.0 ** np.arange(-14, 15), *kinks.flat])),
        rule(np.append(0, 2.0 ** np.arange(-14, 27))),
    )
    response = 0
    for k in radii:
        y = (q[:, None] + 1j * w) / k
        series = sum(2 * y ** -(2 * n + 1) / ((2 * n + 1) * (2 * n + 3)) for n in range(16))
        closed = y + (1 - y * y) / 2 * np.log((y + 1) / (y - 1))
        response += k * np.where(abs(y) > 3, series, closed).real / y.real
    a = gas.ALPHA * rs / (4 * math.pi) * response / q[:, None] ** 2
    rings = np.where(a < 1e-4, a**2 / 2 - a**3 / 3 + a**4 / 4, a - np.log1p(a))
    return -12 / (math.pi * (gas.ALPHA * rs) ** 2) * (dq * q**3) @ rings @ dw


@pytest.mark.parametrize(("rs", "zeta"), [(1e-3, 0.0), (1e-3, 0.7), (0.3, 0.99), (5.0, 1.0), (1e3, 0.4)])
def test_energy_is_converged(rs, zeta):
    close(RPA.energy(rs, zeta), brute_force(rs, zeta), atol=1e-9)


def test_energy_values_and_low_density_limit():
    close(RPA.energy(1.0, 0.0), -0.078799496, atol=1e-9)
    close([rs**0.75 * RPA.energy(rs, 0.0) for rs in (1e4, 1e6, 1e8)], [-0.356, -0.387, -0.397], atol=5e-4)


def test_large_wave_vectors_follow_equation_54():
    q = np.array([1e3, 1e4, 1e6])
    close(RPA(2 * gas.fermi_wave_vector(2.0) * q, 2.0, 0.6) * q**4, -gas.ALPHA * 2 / (12 * math.pi), rtol=1e-5)


@pytest.mark.slow
def test_memory_grows_no_faster_than_the_points():
    points = jax.ShapeDtypeStruct((10**6,), np.float64)
    compiled = jax.jit(ueg.functional("rpa")).lower(points, points).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 64 * 8 * 10**6  # the rule has 15,000 nodes


@pytest.mark.slow
def test_potential_is_close_to_that_of_perdew_and_wangs_fit():
    up, down = np.array([0.1, 0.02, 0.1, 0]), np.array([0.1, 0.005, 0, 0])
    ours, fit = (ueg.evaluate(ueg.functional(name), up, down) for name in ("rpa", "pw92_rpa"))
    close(ours.zk, fit.zk, rtol=2e-3)
    close(ours.vrho[0], fit.vrho[0], rtol=5e-3)
    assert np.isfinite(ours.vrho[1]).all()


@pytest.mark.slow
def test_second_derivatives_in_float32_with_equal_spins_and_with_an_empty_channel():
    up, down = np.array([[1e-5, 0.3, 100, 1e-5, 0.3, 100], [1e-5, 0.3, 100, 0, 0, 0]])
    single, double = (
        ueg.evaluate(ueg.functional("rpa"), up.astype(dtype), down.astype(dtype), order=2).v2rho2
        for dtype in (np.float32, np.float64)
    )
    close(np.array(single), np.array(double), rtol=1e-5)
