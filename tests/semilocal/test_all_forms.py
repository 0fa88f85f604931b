"""Every named functional beyond the gas: against Libxc on real grids, with mpmath as the judge, and at the edges."""

import itertools
import math
import pickle

import equinox as eqx
import jax
import mpmath
import numpy as np
import pytest
from pyscf import dft, gto, scf

import ueg_jax as ueg
from tests.semilocal.points import fields, filled, from_libxc, inputs, run, sample, uniform_tau
from tests.semilocal.precise import by_differences, in_mpmath
from tests.support import POINTS, close, quick
from ueg_jax import catalogue
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.functionals.base import off_grid
from ueg_jax.functionals.hybrid import left_to_the_host
from ueg_jax.functionals.local.short_range import attenuation
from ueg_jax.interop.libxc import LibXCFunctional
from ueg_jax.semilocal import Reduced

f = ueg.functional
ENTRIES = [
    x
    for x in catalogue.entries()
    if x.shelf == "term" or (x.shelf in ("functional", "hybrid") and x.model.rung != "lda")
]
IN_LIBXC = {x.model.name: x.libxc.name for x in ENTRIES if x.libxc and x.model.name != "lr_pw92"}
IN_LIBXC |= {name: name for name in ("blyp", "bp86", "olyp", "pw91", "revpbe", "rpbe", "m06_2x")}
EACH_FORM = [
    "sr_slater",
    "sr_pw92",
    "rpbe_x",
    "optx",
    "rpw86",
    "pw91",
    "bp86",
    "cam_b3lyp",
    "lc_wpbe_whs",
    "hse06",
    "scan",
    "rscan",
    "tpss",
    "wb97x",
    "wb97m_v",
    "m06",
]


@pytest.fixture(scope="module")
def grid():
    """Of OH, Li and N, above Libxc's floors. τ is raised by a trace, off the bound where derivatives are one-sided."""
    parts = []
    for atom, spin in [("O 0 0 0; H 0 0 0.97", 1), ("Li", 1), ("N", 3)]:
        molecule = gto.M(atom=atom, basis="cc-pvdz", spin=spin, verbose=0)
        mf = scf.UHF(molecule).set(chkfile=None)
        core = mf.get_hcore() + 1e-4 * molecule.intor("int1e_rr")[0]  # or rounding would orient OH's π hole
        matrices = mf.set(get_hcore=lambda *_, core=core: core).run().make_rdm1()
        orbitals = dft.numint.eval_ao(molecule, dft.Grids(molecule).set(level=0).build().coords, deriv=1)
        parts.append([dft.numint.eval_rho(molecule, orbitals, x, xctype="MGGA", with_lapl=False) for x in matrices])
    rho = np.concatenate(parts, axis=-1)
    rho = np.ascontiguousarray(rho[..., rho[:, 0].min(axis=0) > 1e-9])
    rho[:, 4] = rho[:, 4] * (1 + 1e-6) + 1e-3 * uniform_tau(rho[:, 0])
    return rho


def natural_size(key, rows):
    """The size that an output has for the gas's exchange: its energy, divided by the inputs of the derivative."""
    n, sizes = rows[0] + rows[1], [*rows[:3], np.sqrt(rows[2] * rows[4]), *rows[4:]]
    energy = 0.74 * np.cbrt(n) * (1 if key == "zk" else n)
    return np.array([energy / math.prod(sizes[i] for i in x) for x in outputs(2, rho=2, sigma=3, tau=2)[key]])


def where_libxc_is_inexact(name, rows):
    """The points, known by their inputs, at which the manual lists a floor of Libxc's or a loss of its digits."""
    fermi = np.cbrt(6 * np.pi**2 * rows[:2])
    s = np.sqrt(rows[[2, 4]]) / (2 * fermi * rows[:2])
    if name in ("hjs", "lc_wpbe_whs"):
        return (s < 0.01).any(axis=0)
    if name in ("wpbeh", "lc_wpbe", "hse06"):
        nu = float(f(name).omega) / fermi
        return ((s < 0.2) | ((nu > 1.5) & (nu < 14))).any(axis=0)
    return (name in ("tpss_c", "tpssh")) & (rows[0] + rows[1] < 1e-7)


@pytest.mark.parametrize("name", quick(IN_LIBXC, "b3lyp"))
def test_against_libxc_or_else_mpmath(grid, name):
    """Every output at every point is Libxc's, to within Libxc's rounding of terms as large as the gas's exchange.

    That checks the formula. Where an output is so small that this rounding shows, mpmath checks its digits: at the
    worst point of each output, and at some others.
    """
    model, rows = f(name), inputs(grid)
    ours = fields(run(model, rows, order=2))
    theirs = from_libxc(IN_LIBXC[name], grid[:, :1] if model.rung == "lda" else grid)

    def bound(key, expected):
        return (1e-10 if key == "zk" else 1e-8) * np.abs(expected).max(axis=0) + 1e-100

    def misses(key, expected, where=slice(None)):
        return np.abs(ours[key][:, where] - expected).max(axis=0) / bound(key, expected)

    assert all(np.isfinite(x).all() for x in ours.values())
    for key, expected in theirs.items():
        rounding = np.where(where_libxc_is_inexact(name, rows), 3e-5, 1e-12 if key == "zk" else 1e-11)
        agrees = np.abs(ours[key] - expected) <= bound(key, expected) + rounding * natural_size(key, rows)
        assert agrees.all(), (key, rows[:, np.argmin(agrees.all(axis=0))])

    by_key = np.array([misses(key, values) for key, values in theirs.items()])
    disputed = np.flatnonzero(by_key.max(axis=0) > 1)
    assert len(disputed) < 0.15 * rows.shape[1]
    judged, precise = {*disputed[:: 1 + len(disputed) // 3], *by_key.argmax(axis=1)} & {*disputed}, in_mpmath(model)
    for i in judged:
        exact = by_differences(precise, rows[:, i])
        wrong = {key: misses(key, exact[key], i) for key, row in zip(theirs, by_key, strict=True) if row[i] > 1}
        assert all(miss < 1 for miss in wrong.values()), (rows[:, i], wrong)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbe_c", "tpss_c", "r2scan_c"])
def test_a_tail_keeps_its_digits_where_the_gradient_has_turned_correlation_off(name):
    point = np.array([3.7e-9, 4.4e-9, 4.05e-16, 4.6e-16, 5.27e-16, 1.53e-8, 1.69e-8])
    ours = fields(run(f(name), np.repeat(point[:, None], POINTS, axis=1), order=2))
    close(ours["vrho"][:, 0], by_differences(in_mpmath(f(name)), point)["vrho"], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sr_slater", "pw91_c", "p86", "cam_b3lyp", "scan_c", "tpss_x", "wb97x", "m06_l_x"])
@pytest.mark.parametrize("low, high", [(1e-2, 1e2), (1e-6, 1e-2)])
def test_third_derivatives_of_one_density(name, low, high):
    rho = 2 * sample(low, high, polarization=0.0)[0]
    ours, theirs = (
        fields(run(f(name), inputs(rho), order=3)),
        from_libxc(IN_LIBXC[name], rho[: 1 if f(name).rung == "lda" else 5], 3),
    )
    for key in (key for key in theirs if key.startswith("v3")):
        np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-7, atol=1e-100, equal_nan=False, err_msg=key)


def hole_of_ernzerhof_and_perdew(s, nu):
    """wPBEh's F_x, as the integral of its hole with Heyd's fit to erfc."""
    a, b, c, d = map(mpmath.mpf, (1.0161144, -0.37170836, -0.077215461, 0.57786348))
    s = s if s < 1 else s - mpmath.log1p(mpmath.exp(s - 8.572844))
    z = s**4 * (0.00979681 + 0.0410834 * s**2) / (1 + 0.18744 * s**4 + 0.00120824 * s**5 + 0.0347188 * s**6)
    lam, c, y0 = d + z, c - s**2 / 27 + (4 * a**2 / 9 + b - a * d) * z, 9 * z / (4 * a)
    tail = 1 - mpmath.sqrt(a) * mpmath.exp(y0) * mpmath.erfc(mpmath.sqrt(y0))
    e = -2 * c * lam / 5 - 4 * b * lam**2 / 15 - 8 * a * lam**3 / 15 - 4 * mpmath.sqrt(mpmath.pi) * lam**3.5 * tail / 5
    fit = [1, -1.128223946706117, 1.452736265762971, -1.243162299390327, 0.971824836115601]
    fit += [-0.568861079687373, 0.246880514820192, -0.065032363850763, 0.008401793031216]

    def integrand(y):
        x = nu * y
        erfc = (
            mpmath.exp(-1.455915450052607 * x**2) * sum(k * x**i for i, k in enumerate(fit))
            if nu < 14
            else mpmath.exp(-2 * x**2)
        )
        long = a / y**2 * (mpmath.exp(-d * y**2) - 1 / (1 + 4 * a * y**2 / 9)) * erfc
        return y * mpmath.exp(-z * y**2) * (long + (b + c * y**2 + e * y**4) * mpmath.exp(-d * y**2) * mpmath.erfc(x))

    return -8 * mpmath.quad(integrand, [0, *np.geomspace(1e-3, 1e5, 9) / (1 + nu), mpmath.inf]) / 9


def factor(name, s, nu):
    return f(name).replace(omega=nu / ueg.gas.ALPHA).enhancement_at(np.float64(1), Reduced(np.float64(s**2)))


@pytest.mark.slow
@pytest.mark.parametrize("s, nu", [*itertools.product([0.01, 0.7, 5.0], [0.0, 0.3, 3.0, 13.0, 200.0])])
def test_wpbeh_is_the_integral_of_its_hole(s, nu):
    with mpmath.workdps(40):
        close(factor("wpbeh", s, nu), float(hole_of_ernzerhof_and_perdew(mpmath.mpf(s), mpmath.mpf(nu))), rtol=1e-11)


def test_check_values_of_the_ranges():
    close(attenuation(np.array([0.0, 0.5, 10.0])), [1.0, 0.27688275097422, 0.001109446822314], rtol=1e-12)
    close([factor("hjs", 2, 1e4), factor("wpbeh", 2, 10)], [1.11111162846e-9, 0.001112133397112], rtol=1e-11)
    long = f("lr_pw92").replace(omega=0.5)(2.0, np.array([0.0, 0.5, 1.0]))
    close(long, [-0.0220699851946, -0.0208496316123, -0.0143465238409], rtol=1e-11)
    n = np.geomspace(1e-6, 1e3, POINTS)  # for 0 < |ζ| < 1, Libxc's has a wrong C2
    close(ueg.evaluate(f("lr_pw92"), n).vrho, dft.libxc.eval_xc("lda_c_pmgb06", n)[1][0], rtol=1e-10)


EDGES = [
    (
        up,
        down,
        gradient * up ** (8 / 3),
        0.0,
        gradient * down ** (8 / 3),
        kinetic * up ** (5 / 3),
        kinetic * down ** (5 / 3),
    )
    for up, down in [(0, 0), (0.1, 0), (0, 1e-9), (1e-14, 1e-14), (1e-3, 1e-17), (0.5, 0.5), (1e8, 1e7)]
    for gradient, kinetic in [(0, 0), (0, 4.5), (1, 0), (1e-12, 1e-12), (30, 8), (1e14, 1e14), (1, 1e14)]
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", quick(EACH_FORM))
def test_finite_in_vacuum_and_in_an_empty_channel(name, dtype):
    def loss(model, rows):
        out = run(model, rows)
        return jax.numpy.sum((rows[0] + rows[1]) * out.zk), out

    rows = filled(*EDGES, (1e-3, 1e-3, 1e3, 0, 1e3, 1e9, 1e9), dtype=dtype)
    gradients, out = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(f(name), rows)
    assert out.zk.dtype == dtype and all(np.isfinite(x).all() for x in jax.tree.leaves((gradients, out)))
    if dtype == np.float64:
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(run(f(name), rows, order=2)))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(run(f(name), rows[[0, 2, 5]], order=3)))


@pytest.mark.parametrize("name", quick(EACH_FORM, "cam_b3lyp"))
def test_networks_gases_files_and_conditions(name, tmp_path):
    model, rows = f(name), inputs(sample())
    net = ueg.neural(model, key=jax.random.key(0), width=2, depth=1)
    close(run(net, rows, order=0).zk, run(model, rows, order=0).zk, rtol=1e-11)
    close(net(2.0, 0.3), model(2.0, 0.3), rtol=1e-12)
    assert left_to_the_host(net) == left_to_the_host(model)
    assert eqx.tree_equal(eqx.combine(*eqx.partition(net, net.trainable())), net)
    ueg.save(net, tmp_path / "model.json")
    assert eqx.tree_equal(ueg.load(tmp_path / "model.json"), net, pickle.loads(pickle.dumps(net)))
    moved = net.with_gas(f("dpi_qmc"))
    assert (moved(2.0) != net(2.0)) == (model.kind != "exchange")
    assert ueg.check_conditions(model).where("symmetry") == "holds"


def test_a_new_gas_replaces_only_the_gas():
    change = f("dpi_qmc")(2.0) - f("vwn5")(2.0)
    for name in ("b3lyp5", "cam_b3lyp", "b3lyp5-d3bj", ".2*hf+.8*b88,.81*lyp+.19*vwn"):
        close(f(name).with_gas(f("dpi_qmc"))(2.0) - f(name)(2.0), 0.19 * change, rtol=1e-10)
    with pytest.raises(ValueError, match="lyp has no gas"):
        f("blyp").with_gas(f("dpi_qmc"))


@pytest.mark.parametrize("name", [x.model.name for x in ENTRIES if x.libxc and off_grid(x.model)])
def test_what_is_left_to_the_caller_is_libxcs(name):
    ours, (omega, alpha, beta) = LibXCFunctional(IN_LIBXC[name], 1), dft.libxc.rsh_coeff(IN_LIBXC[name])
    assert ours.get_number() == dft.libxc.XC_CODES[IN_LIBXC[name].upper()]
    if omega:
        assert ours.get_cam_coef() == (omega, alpha, beta)
    elif alpha:
        assert ours.get_hyb_exx_coef() == alpha
    for parameters, _ in dft.libxc.nlc_coeff(IN_LIBXC[name]):
        assert ours.get_vv10_coef() == parameters
    with pytest.raises(ValueError, match="pylibxc cannot compute the term d3bj"):
        LibXCFunctional("b3lyp-d3bj", 1)
