"""The check values were computed apart from this package, with SciPy and quadrature on the real axis."""

import math

import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, Homemade, close, trained_network
from ueg_jax import gas
from ueg_jax.fitting import Recipe
from ueg_jax.fitting.scores import predict, predictor
from ueg_jax.fitting.selection import Selection
from ueg_jax.functionals.local.constrained import FIT
from ueg_jax.holes import accurate_on_top
from ueg_jax.holes.constrained import profile
from ueg_jax.holes.scaling import scaling_function
from ueg_jax.observables import tabulate

HOLE, PW92 = ueg.hole("constrained"), ueg.functional("pw92")
MOVED = HOLE.replace(width=(0.2, -0.05, 0.1), screening=-0.2, sextic=(-0.3, 0.5, 1.0))
STEP = 0.1
GRID = np.exp(np.arange(-30, 30, STEP))  # the trapezoidal rule in a logarithm converges exponentially


def plain(d0):
    return HOLE.with_gas(PW92).replace(width=(d0, 0, 0), screening=0, sextic=(0, 0, 0))


def in_blocks(quantity, hole, rs, zeta, argument):
    """The scores' compiled code, for any number of points."""
    columns = np.array(np.broadcast_arrays(rs, zeta, argument), float).reshape(3, -1)
    parts = np.array_split(columns, 1 + columns.shape[1] // 4096, axis=1)
    return np.concatenate([tabulate(predictor(quantity), hole, *part) for part in parts])


def test_the_scaling_function():
    a0, b2, a1, a2, a3 = -1703912.0942, 624620.33618, -36419.429806, 295.89027901, 1.2158542037
    v = np.arange(0.0025, 2000, 0.005)
    f1 = np.asarray(scaling_function(v / 7.8, 7.8))
    close(f1, (a0 + b2 * v + a1 * v**2 + a2 * v**4 + a3 * v**6) / (v**2 + 7.8**2) ** 4, atol=1e-11)
    f = [0.005 / math.pi * np.sum(f1 * np.sinc(z * v / math.pi)) for z in (0.1, 1, 4)]
    close(f, [-0.02384768, -0.04482669, -0.01463068], atol=3e-8)


def test_the_coefficients():
    expected = {
        (2, 0): [-0.2220471, 0.1154013, -0.04070564, 0.01270211, -0.001984403, 0.0001124115],
        (2, 0.5): [-0.1696875, 0.08212908, -0.05501456, 0.02666144, -0.005093666, 0.0003221562],
        (2, 1): [0, 0, -0.06842843, 0.03521332, -0.005704828, 0.0002918566],
        (10, 0): [-0.4161216, 0.08151368, -0.0522433, 0.05069326, -0.01123201, 0.0006905961],
    }
    for (rs, zeta), coefficients in expected.items():
        spin = ueg.Spin.of(np.float64(zeta))
        found = profile(plain(0.131707), np.float64(rs), spin)
        root_of_d = float(found.stretch) * ((1 + zeta) ** (2 / 3) + (1 - zeta) ** (2 / 3)) / 2
        close(np.array(found.series[:6]) * root_of_d ** np.arange(6), coefficients, rtol=1e-6)


@pytest.mark.slow
def test_check_values_of_g_and_s():
    hole = plain(0.25)
    for rs, zeta, *g, s in [
        (2.0, 0.0, 0.386296, 0.703781, 1.004444, 0.529388),
        (2.0, 0.5, 0.335477, 0.702817, 1.001927, 0.519755),
        (5.0, 1.0, 0.135720, 0.631804, 1.013520, 0.389635),
    ]:
        kf = gas.fermi_wave_vector(rs)
        close(ueg.pair_distribution(hole, np.array([1, 2, 4]) / kf, rs, zeta), g, atol=6e-7)
        close(ueg.structure_factor(hole, kf, rs, zeta), s, atol=6e-7)


def test_on_top_values():
    close(ueg.on_top(HOLE, np.array([1.0, 2, 5, 10])), [0.25723, 0.14397, 0.03157, 0.00411], atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("hole", [HOLE, MOVED], ids=["published", "moved"])
def test_energy_and_sum_rule_in_both_spaces(hole):
    for rs in (0.01, 0.3, 5.0, 100.0):
        for zeta in (0.0, -0.6, 1.0):
            r, k, energy = GRID * rs, GRID / rs, float(ueg.functional("dpi_qmc")(rs, zeta))
            density, rho = np.asarray(hole.real_space(r, rs, zeta)), np.asarray(hole(k, rs, zeta))
            close([2 * math.pi * STEP * density @ r**2, STEP / math.pi * rho @ k], energy, rtol=1e-10)
            close(4 * math.pi * STEP * density @ r**3, 0, atol=1e-10)
            close(STEP / (2 * math.pi**2) * rho @ k**3 / gas.density(rs), density[0] / gas.density(rs), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("rs", "zeta"), [(0.01, 0.0), (2.0, 0.6), (100.0, 1.0)])
def test_k_space_is_the_transform_of_real_space(rs, zeta):
    """Gauss-Legendre on the real axis, with a smooth window on the far tail."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    r = rs * (np.arange(0, 900, 0.25)[:, None] + (nodes + 1) / 8).ravel()
    dr = rs * np.resize(weights / 8, len(r)) * (1 - np.tanh((r / rs - 600) / 40)) / 2
    density = np.concatenate([HOLE.real_space(part, rs, zeta) for part in r.reshape(-1, len(GRID))])
    k = np.resize([0.2, 0.5, 1.0, 2.0, 5.0, 15.0], len(GRID)) / rs
    transform = 4 * math.pi * np.sinc(np.outer(k[:6], r) / math.pi) @ (r * r * dr * density)
    close(HOLE(k, rs, zeta)[:6], transform, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("hole", [HOLE, MOVED], ids=["published", "moved"])
def test_on_top_value_cusp_and_plasmon(hole):
    rs, step = np.array([0.1, 1.0, 5.0, 20.0]), 1e-4
    close(in_blocks("pair_distribution", hole, rs, 0.0, 0.0), accurate_on_top(rs), atol=1e-14)
    for zeta in (0.0, 0.5, 1.0):
        g0, g1, g2 = (in_blocks("pair_distribution", hole, rs, zeta, i * step * rs) for i in range(3))
        close((4 * g1 - 3 * g0 - g2) / (2 * step * rs), g0, atol=1e-6)
        k = 1e-4 * gas.fermi_wave_vector(rs)
        close(in_blocks("structure_factor", hole, rs, zeta, k), k * k / (2 * np.sqrt(3 / rs**3)), rtol=1e-4)


@pytest.mark.slow
def test_g_and_s_are_not_negative():
    radii = np.concatenate([np.geomspace(0.01, 8, 8), np.arange(10, 31, 2)])
    rs, zeta, x = np.meshgrid(radii, [0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.99, 1], np.geomspace(0.01, 4, 50))
    assert in_blocks("pair_distribution", HOLE, rs, zeta, x * rs).min() > -1e-12
    assert in_blocks("structure_factor", HOLE, rs, zeta, x / rs).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("ballone_pair_distribution", 0.006), ("ballone_structure_factor", 0.008)])
def test_the_error_on_the_bundled_curves(name, most):
    data = ueg.qmc(name)
    for zeta in (0, 1):
        rows = data[(data.zeta == zeta) & (data.rs <= 10) & (data.r <= 3 * data.rs)]
        assert np.sqrt(np.mean((predict(HOLE, rows) - rows.value) ** 2)) < most


@pytest.mark.slow
def test_the_published_numbers_are_the_minimum_of_the_recipe_with_its_covariance():
    """By differences, which share the compiled code of the scores. The fit itself compiles for half a minute."""
    recipe = Recipe.read(ROOT / "configs" / "constrained.toml")
    data, free = recipe.data, Selection.of(HOLE, recipe.options["free"])
    assert free.names(HOLE) == FIT["parameters"]
    assert recipe.model.sextic[2] == HOLE.sextic[2]

    def residuals(shift):
        return (predict(free.put(HOLE, free.take(HOLE) + shift), data) - data.value) / data.error

    here = residuals(0.0)
    jacobian = np.transpose([(residuals(step) - here) / 1e-7 for step in 1e-7 * np.eye(6)])
    close(np.linalg.lstsq(jacobian, here)[0], 0, atol=2e-5)
    root = np.array(FIT["spread"]["root"])
    close(root.T @ root, np.linalg.inv(jacobian.T @ jacobian) * (here @ here) / (len(data) - 6), rtol=2e-3, atol=1e-8)


@pytest.mark.slow
def test_a_fit_to_a_pair_distribution_finds_a_known_parameter():
    r = np.array([1.0, 2, 4])
    wanted = ueg.pair_distribution(plain(0.25), r, 3.0)
    data = ueg.Dataset(rs=3, r=r, value=wanted, error=1e-3, quantity="pair_distribution")
    fitted = ueg.fit(plain(0.2), data, free="width[0]").model
    close(fitted.width[0], 0.25, rtol=1e-4)
    assert fitted.origin["data"]["columns"]["r"] == [1, 2, 4]


@pytest.mark.slow
def test_the_band_of_the_energy_is_that_of_the_gas():
    expected = ueg.error_band(ueg.functional("dpi_qmc"), lambda model: model(2.0))
    close(ueg.error_band(HOLE, lambda hole: hole.energy(2.0)), expected, rtol=1e-10)
    close(ueg.error_band(HOLE, lambda hole: hole.screening)[1], 0.01295, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbe", "network", "pade"])
def test_on_any_gas(name):
    model = (
        trained_network("wigner") if name == "network" else ueg.hole(name) if name == "pade" else ueg.functional(name)
    )
    hole, r = HOLE.with_gas(model), 3 * GRID
    energy = 2 * math.pi * STEP * np.asarray(hole.real_space(r, 3.0, 0.4)) @ r**2
    close(energy, ueg.correlation_energy(model, 3.0, 0.4), rtol=1e-10)


def test_names_and_refusals(tmp_path):
    assert HOLE.with_gas(ueg.functional("dpi")).with_gas(PW92).name == "constrained_on_pw92"
    with pytest.raises(ValueError, match="slater contains no correlation"):
        HOLE.with_gas(ueg.functional("slater"))
    with pytest.raises(TypeError, match="expected a functional or a hole"):
        HOLE.with_gas("pw92")
    ueg.save(HOLE.replace(screening=0.3), tmp_path / "hole.json")
    assert ueg.hole(tmp_path / "hole.json").name == "constrained_modified"


def test_a_fit_leaves_a_gas_alone_whose_parameters_have_the_same_names():
    class Wide(Homemade):
        width: float = 1.0

    hole = HOLE.with_gas(Wide())
    assert Selection.of(hole, None).names(hole) == FIT["parameters"]


@pytest.mark.slow
def test_float32_stays_float32():
    x, rs = np.resize(np.float32([0, 1e-7, 1e-3, 1, 100, 1e8]), len(GRID)), np.float32(2)
    for method in (HOLE, HOLE.real_space):
        single = method(x, rs)
        assert single.dtype == np.float32
        close(single, method(x.astype(float), 2.0), rtol=1e-4, atol=1e-9)


def test_vmap_over_holes():
    both = jax.tree.map(lambda a, b: np.stack([a, b]), HOLE, HOLE.replace(**{"gas.f2": -0.3}))
    energies = jax.vmap(lambda hole: hole.energy(50.0))(both)
    close(energies[0], ueg.functional("dpi_qmc")(50.0), rtol=1e-13)
    assert energies[1] != energies[0]
