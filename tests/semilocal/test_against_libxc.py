import json
from pathlib import Path

import mpmath
import numpy as np
import pytest
from pyscf import dft, gto, scf

import ueg_jax as ueg
from tests.semilocal.points import CHECK_POINT, fields, filled, from_libxc, inputs, libxc_code, run, sample
from tests.support import POINTS, close, quick

NAMES = [family + part for family in ("pbe", "pbesol", "r2scan") for part in ("", "_x", "_c")]


def agree(actual, expected, where=slice(None)):
    """Each field to the bound of its order, relative to the point's largest component."""
    for name, values in expected.items():
        bound = 1e-10 if name == "zk" else 1e-7 if name.startswith(("v2", "v3")) else 1e-9
        error, scale = np.abs(actual[name] - values)[:, where], np.abs(values)[:, where].max(axis=0)
        assert (error <= bound * scale).all(), (name, np.max(error / scale))


def libxc_keeps_its_digits(rows):
    """Libxc's r2SCAN exchange takes exp(−a/p^¼) from expm1, which costs its slope digits where that is near 1e-16."""
    channels = [(rows[0], rows[1])] if len(rows) == 3 else [(2 * rows[0], 4 * rows[2]), (2 * rows[1], 4 * rows[4])]
    p = np.array([sigma / (38.28 * n ** (8 / 3)) for n, sigma in channels])
    return ((p < 1e-4) | (p > 2e-3)).all(axis=0)


@pytest.mark.parametrize("name, spins", quick([(name, spins) for name in NAMES for spins in (1, 2)], ("pbe", 2)))
def test_energy_and_derivatives(name, spins):
    rho = sample() if spins == 2 else 2 * sample(polarization=0.0)[0]
    actual, expected = fields(run(ueg.functional(name), inputs(rho), order=2)), from_libxc(libxc_code(name), rho)
    if name in ("r2scan", "r2scan_x"):
        agree(actual, {key: expected.pop(key) for key in ("vsigma", "v2sigma2")}, libxc_keeps_its_digits(inputs(rho)))
    agree(actual, expected)


@pytest.mark.parametrize("spins", quick([1, 2], 2))
@pytest.mark.parametrize("name, code", quick([("pbe_x", "pbe,"), ("pbe_c", ",pbe"), ("b88", "b88,")], "b88"))
def test_third_derivatives(name, code, spins):
    rho = sample() if spins == 2 else 2 * sample(polarization=0.0)[0]
    expected = from_libxc(code, rho, order=3)
    assert "v3rhosigma2" in expected
    agree(fields(run(ueg.functional(name), inputs(rho), order=3)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("spins", "12")
def test_third_derivatives_of_r2scan_against_recorded_values(spins):
    recorded = json.loads(Path(__file__).with_name("r2scan_third.json").read_text())[spins]
    actual = fields(run(ueg.functional("r2scan"), np.array(recorded.pop("inputs")), order=3))
    assert len(recorded) == 10
    agree(actual, {name: np.array(values) for name, values in recorded.items()})


@pytest.mark.slow
def test_r2scan_exchange_where_libxc_loses_digits():
    from ueg_jax.functionals.mgga.r2scan import _F_X

    def energy_density(sigma, tau):  # at n = 1
        k_squared = mpmath.cbrt(3 * mpmath.pi**2) ** 2
        p, alpha = sigma / (4 * k_squared), (tau - sigma / 8) / (0.3 * k_squared + 0.001 * sigma / 8)
        x = ((20 / 27 + 0.005 / 3) * 0.174 * _F_X.slope * mpmath.exp(-(p**2) / 0.361**4) + 10 / 81) * p
        h = 1.065 - 0.065 / (1 + x / 0.065)
        switch = sum(c * alpha**k for k, c in enumerate(_F_X.coefficients))
        return (
            -0.75 * mpmath.sqrt(k_squared) / mpmath.pi * (h + switch * (1.174 - h)) * -mpmath.expm1(-4.9479 / p**0.25)
        )

    sigmas = 38.28 * np.geomspace(1e-4, 2e-3, 6)
    with mpmath.workdps(50):
        expected = [float(mpmath.diff(lambda x: energy_density(x, 2), sigma, 2)) for sigma in sigmas]
    actual = run(ueg.functional("r2scan_x"), filled(*[(1.0, sigma, 2.0) for sigma in sigmas]), order=2).v2sigma2
    close(actual[:6], expected, rtol=1e-12)


@pytest.mark.parametrize("name", quick(["pbe", "r2scan"], "pbe"))
def test_tau_below_that_of_one_orbital(name):
    rho = sample(parallel=True)
    rho[0, 4] = 0.5 * np.sum(rho[0, 1:4] ** 2, axis=0) / (8 * rho[0, 0])
    agree(fields(run(ueg.functional(name), inputs(rho), order=2)), from_libxc(libxc_code(name), rho, order=1))


@pytest.mark.parametrize(
    "name, expected",
    quick(
        [
            ("pbe_x", (-0.4088458413447, -0.56681062678, -0.069487224252, 0.0)),
            ("pbe_c", (-0.04793827401484, -0.059765442985, 0.042453375005, 0.0)),
            ("r2scan_x", (-0.4022429048927, -0.66776003500, -0.11116348950, 0.064159986965)),
            ("r2scan_c", (-0.04985539557334, -0.025486618240, 0.052199175684, -0.021138086857)),
        ],
        "pbe_x",
    ),
)
def test_recorded_values_of_libxc(name, expected):
    out = fields(run(ueg.functional(name), filled(CHECK_POINT), order=2))
    close([out[field][0, 0] for field in ("zk", "vrho", "vsigma", "vtau")], expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, code", [("pbe_x+pw92", "GGA_X_PBE+LDA_C_PW"), ("r2scan_c+pbe_x", "GGA_X_PBE+MGGA_C_R2SCAN")]
)
def test_sums_that_mix_rungs(name, code):
    rho = sample(parallel=True)
    rho[1, 4, ::3] = 0.5 * np.sum(rho[1, 1:4, ::3] ** 2, axis=0) / (8 * rho[1, 0, ::3])  # the GGA must not see this
    agree(fields(run(ueg.functional(name), inputs(rho), order=2)), from_libxc(code, rho))


@pytest.fixture(scope="module", params=["Ne 0 0 0", "Li 0 0 0", "N 0 0 0", "O 0 0 0; H 0 0 0.97", "O 0 0 0; O 0 0 1.2"])
def real_grid(request):
    """Both spins' (n, ∇n, τ) from Hartree-Fock, in whole blocks of the shared size, and the weights."""
    spin = {"Ne": 0, "Li": 1, "N ": 3, "O ": 1 if "H" in request.param else 2}[request.param[:2]]
    molecule = gto.M(atom=request.param, basis="cc-pvdz", spin=spin, verbose=0)
    solver = scf.UHF(molecule)
    solver.chkfile = None
    matrices = solver.run().make_rdm1()
    grids = dft.Grids(molecule).set(level=1).build()
    kept = len(grids.weights) // POINTS * POINTS
    orbitals = dft.numint.eval_ao(molecule, grids.coords[:kept], deriv=1)
    rho = [dft.numint.eval_rho(molecule, orbitals, matrix, xctype="MGGA", with_lapl=False) for matrix in matrices]
    return np.array(rho), grids.weights[:kept]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbe", "pbesol", "r2scan"])
def test_grids_of_atoms_and_molecules(real_grid, name):
    rho, weights = real_grid
    rows = inputs(rho)
    blocks = [fields(run(ueg.functional(name), x, order=2)) for x in np.split(rows, len(weights) // POINTS, axis=1)]
    actual = {key: np.concatenate([block[key] for block in blocks], axis=1) for key in blocks[0]}
    expected = from_libxc(libxc_code(name), rho)
    assert all(np.isfinite(x).all() for x in actual.values())
    electrons = weights * (rows[0] + rows[1])
    close(actual["zk"] @ electrons, expected["zk"] @ electrons, rtol=1e-10)
    above_libxcs_floors = rows[:2].min(axis=0) > 1e-10
    if name == "r2scan":
        # Correlation sees only τ↑ + τ↓, yet in Li's tail Libxc's two slopes differ by 3e-8. The majority's is right.
        slopes = from_libxc(libxc_code("r2scan_c"), rho, order=1)["vtau"]
        expected["vtau"] += np.where(rows[0] >= rows[1], *slopes) - slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            agree(actual, {"v2sigma2": expected.pop("v2sigma2")}, above_libxcs_floors & libxc_keeps_its_digits(rows))
    else:  # far out, Libxc's correlation cancels to a few digits; test_all_forms.py holds that part to mpmath
        with np.errstate(divide="ignore", invalid="ignore"):
            near = above_libxcs_floors & (rows[2] < 6e5 * rows[0] ** (8 / 3))  # s < 100
        agree(actual, {"vsigma": expected.pop("vsigma")}, near)
    agree(actual, expected, above_libxcs_floors)
