import math

import jax
import numpy as np
import pytest
from scipy import integrate

import ueg_jax as ueg
from tests.support import check_gradient, close, quick
from ueg_jax import gas
from ueg_jax.holes import accurate_on_top

CORRELATION = ["rpa", "pade_rpa", "pade"]
RS, ZETA = 2.0, 0.6
KF, N = gas.fermi_wave_vector(RS), gas.density(RS)
G = ((1 + ZETA) ** (2 / 3) + (1 - ZETA) ** (2 / 3)) / 2


@pytest.mark.parametrize("name", quick(ueg.hole_names(), "pade"))
def test_real_space_has_the_sum_rule_the_energy_and_the_tail(name):
    hole, (nodes, weights) = ueg.hole(name), np.polynomial.legendre.leggauss(12)
    edges = np.concatenate([[0], np.geomspace(0.01, 2, 9), np.arange(4, 301, 2.0)])
    r = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    dr, hole_density = np.outer(np.diff(edges), weights / 2).ravel(), np.asarray(hole.real_space(r, RS, ZETA))
    # The slope of ρ at k = 0 sets the mean tail. A smooth switch to it averages the Friedel oscillations out.
    tail = (1 if hole.kind == "correlation" else -1) * 3 * G / (4 * math.pi**2 * KF)
    switch = (r > 20) * (1 + np.tanh((r - 200) / 12)) / 2
    blended = (1 - switch) * hole_density + switch * tail / r**4
    close(np.sum(dr * 2 * math.pi * r * blended) + math.pi * tail / 300**2, hole.energy(RS, ZETA), rtol=1e-6)
    electrons = np.sum(dr * 4 * math.pi * r**2 * blended) + 4 * math.pi * tail / 300
    close(electrons, 0 if hole.kind == "correlation" else -1, atol=2e-6)
    window = dr * np.exp(-(((r - 200) / 25) ** 2))
    close(np.average(r**4 * hole_density, weights=window), tail, rtol=2e-3)


@pytest.mark.parametrize("name", CORRELATION)
def test_small_wave_vectors_follow_equation_31(name):
    q = np.array([0, 1e-5, 2e-5])
    rho = np.asarray(ueg.hole(name)(2 * KF * q, RS, ZETA))
    assert rho[0] == 0
    close((rho[1:] + 1.5 * G * q[1:]) / q[1:] ** 2, 2 * math.sqrt(3 * math.pi / (gas.ALPHA * RS)), rtol=1e-3)


@pytest.mark.parametrize("name", ["rpa", "pade_rpa"])
def test_generalized_misawa_scaling(name):
    hole, k = ueg.hole(name), np.array([0.1, 1.3, 6.0])
    # The Padé coefficients are printed to four digits.
    close(hole(k, RS, 1.0), hole(2 * k, 2 ** (-4 / 3) * RS, 0.0), rtol=1e-10 if name == "rpa" else 2e-3)


def test_exchange_in_closed_form():
    hole, r = ueg.hole("exchange"), np.array([0.5, 2.0, 9.0])
    x = KF * r
    close(hole.real_space(r, RS), -4.5 * N * ((np.sin(x) - x * np.cos(x)) / x**3) ** 2, rtol=1e-12)
    close(hole.energy(RS, ZETA), ueg.functional("slater")(RS, ZETA), rtol=1e-12)
    close(ueg.structure_factor(hole, KF * np.array([0, 1, 2.5]), RS), [0, 11 / 16, 1], atol=1e-14)
    close(ueg.on_top(hole, RS, ZETA), (1 - ZETA**2) / 2, rtol=1e-14)


@pytest.mark.slow
def test_transform_against_adaptive_quadrature():
    hole, r = ueg.hole("pade"), np.array([0, 1.0, 8.0])
    contact = integrate.quad(lambda k: k * k * hole(k, RS, ZETA), 0, np.inf, epsabs=1e-11)[0]
    others = [integrate.quad(lambda k: k * hole(k, RS, ZETA), 0, np.inf, weight="sin", wvar=x)[0] / x for x in r[1:]]
    close(hole.real_space(r, RS, ZETA), np.array([contact, *others]) / (2 * math.pi**2), rtol=1e-6)


def test_published_on_top_values():
    hole = ueg.hole("pade")
    close(ueg.on_top(hole, np.array([1.0, 2, 4])), [0.168, -0.082, -0.451], atol=5e-4)
    close(ueg.pair_distribution(hole, np.array([0.0, 200]), 4.0), [ueg.on_top(hole, 4.0), 1], atol=1e-7)
    close(accurate_on_top(np.array([0.0, 1])), [0.5, 0.5 * 1.091719 * math.exp(-0.7524)], rtol=1e-14)


@pytest.mark.slow
def test_full_coupling_gives_the_potential_energy_and_the_plasmon():
    hole = ueg.hole("pade")
    close(hole.at_full_coupling().energy(RS, ZETA), ueg.potential_correlation(hole, RS, ZETA), rtol=1e-9)
    close(ueg.structure_factor(hole, 1e-4, RS, ZETA), 1e-8 / (2 * math.sqrt(3 / RS**3)), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "method"),
    quick([*((x, "__call__") for x in ueg.hole_names()), ("pade", "real_space")], ("pade", "__call__")),
)
def test_gradients_in_every_argument(name, method):
    hole, point = ueg.hole(name), np.array([1.1, RS, ZETA])
    both = jax.jit(jax.value_and_grad(lambda pair: getattr(pair[0], method)(*pair[1])))
    check_gradient(lambda pair: both(pair)[0], (hole, point), both((hole, point))[1], step=1e-3, rtol=1e-7)
    for edge in ([0, RS, 0], [0, RS, 1], [2 * KF, RS, 0], [1e4, RS, -1]):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(both((hole, np.array(edge, float)))))


@pytest.mark.parametrize("name", quick(["rpa", "pade"], "pade"))
def test_spin_stiffness_against_differences(name):
    hole, step = ueg.hole(name), 0.02
    middle, near, far = (hole.energy(RS, k * step) for k in range(3))
    close(ueg.spin_stiffness(hole, RS), (16 * near - far - 15 * middle) / (6 * step**2), rtol=1e-4)


def test_exchange_hole_gives_the_hartree_fock_susceptibility():
    close(ueg.spin_susceptibility(ueg.hole("exchange"), RS), 1 / (1 - gas.ALPHA * RS / math.pi), rtol=1e-7)


def test_outside_the_domain_is_nan():
    assert np.isnan(ueg.hole("pade")([-1.0, 1, 1], [1.0, 0, 1], [0, 0, 1.1])).all()


def test_float32_stays_float32():
    hole, (k, rs, zeta) = ueg.hole("pade"), np.float32([1.0, RS, ZETA])
    for low, high in [(hole(k, rs, zeta), hole(1.0, RS, ZETA)), (hole.energy(rs, zeta), hole.energy(RS, ZETA))]:
        assert low.dtype == np.float32
        close(low, high, rtol=1e-5)


def test_a_functional_is_no_hole():
    with pytest.raises(TypeError, match="expected a hole"):
        ueg.on_top(ueg.functional("pw92"), 1.0)
    with pytest.raises(ValueError, match="did you mean 'pade'"):
        ueg.hole("padé")
