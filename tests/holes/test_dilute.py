"""constrained_qmc and kaplan_kukkonen_qmc, against the diffusion Monte Carlo of Güneş et al."""

import math

import numpy as np
import pytest

import ueg_jax as ueg
from tests.holes.test_constrained import GRID, STEP, in_blocks
from tests.support import close
from ueg_jax import gas
from ueg_jax.fitting.scores import predict
from ueg_jax.reports.curve_scores import curve_scores, pair_benchmark

HOLE, FIELD = ueg.hole("constrained_qmc"), ueg.local_field("kaplan_kukkonen_qmc")

pytestmark = pytest.mark.slow


def rms(model, data):
    return np.sqrt(np.mean((predict(model, data) - data.value) ** 2))


def test_energy_and_sum_rule_in_both_spaces():
    def integral(f, power, unit):
        """∫ x^power f dx, on the usual grid and between its points, since the shells oscillate."""
        grids = (unit * GRID * math.exp(shift) for shift in (0, STEP / 2))
        return sum(STEP / 2 * np.asarray(f(x, rs, zeta)) @ x ** (power + 1) for x in grids)

    for rs, zeta in [(0.01, 0.5), (5.0, 0.0), (50.0, -0.6), (110.0, 0.0), (110.0, 1.0)]:
        energies = [2 * math.pi * integral(HOLE.real_space, 1, rs), integral(HOLE, 0, 1 / rs) / math.pi]
        close(energies, float(ueg.functional("dpi_qmc")(rs, zeta)), rtol=1e-10)
        close(4 * math.pi * integral(HOLE.real_space, 2, rs), 0, atol=1e-10)
        contact = HOLE.real_space(0 * GRID, rs, zeta)[0]
        close((integral(HOLE, 2, 1 / rs) / (2 * math.pi**2) - contact) / gas.density(rs), 0, atol=1e-10)


def test_the_hole_follows_the_liquid_and_loses_nothing_at_metallic_densities():
    for name, most in [("gunes_2026_pair_distribution", 0.005), ("gunes_2026_structure_factor", 0.008)]:
        data = ueg.qmc(name)
        assert rms(HOLE, data[(data.rs >= 20) & (data.rs <= 90)]) < most
    new, old = (curve_scores(hole, pair_benchmark()) for hole in (HOLE, ueg.hole("constrained")))
    assert all(new[key] <= old[key] for key in old)


def test_g_and_s_are_not_negative_and_s_starts_as_the_plasmon():
    rs, zeta, x = np.meshgrid([1, 5, 10, *range(20, 111, 5)], [0, 0.2, 0.55, 0.8, 0.95, 1], np.linspace(0, 1, 41))
    assert in_blocks("pair_distribution", HOLE, rs, zeta, x * rs).min() > -1e-12
    rs, zeta, x = np.meshgrid([20, 60, 110], [0, 0.5, 1], np.geomspace(0.01, 8, 20))
    assert in_blocks("structure_factor", HOLE, rs, zeta, x / rs).min() > 0
    k = 1e-4 * gas.fermi_wave_vector(100.0)
    close(
        in_blocks("structure_factor", HOLE, 100.0, 0.0, k), k * k / (2 * math.sqrt(3e-6)), rtol=1e-3
    )  # the k³ term is 1e-4


def test_g_plus_follows_the_liquid_and_leaves_no_pole():
    data = ueg.qmc("gunes_2026_g_plus")
    for rs in (20, 50, 90, 100):
        assert rms(FIELD, data[(data.rs == rs) & (data.k <= 3 * gas.fermi_wave_vector(data.rs))]) < 0.025
    rs, x = np.meshgrid(np.geomspace(0.1, 110, 100), np.linspace(0.01, 6, 300))
    assert (ueg.density_response(FIELD, x * gas.fermi_wave_vector(rs), rs) < 0).all()
    ends, published = np.array([0.0, 1e3]), ueg.local_field("kaplan_kukkonen").with_gas(FIELD.gas)
    close(ueg.xc_kernel(FIELD, ends, 100.0), ueg.xc_kernel(published, ends, 100.0), rtol=1e-14)
