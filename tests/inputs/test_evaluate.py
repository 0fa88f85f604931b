"""The Laplacian and the exact-exchange energy densities in `evaluate`."""

import ctypes
import itertools

import jax
import numpy as np
import pytest
from pyscf.dft import libxc

import ueg_jax as ueg
from tests.inputs.forms import BothRanges, Curved, Exact, LongRange
from tests.semilocal.points import fields, inputs, sample
from tests.support import POINTS, close, difference, quick
from ueg_jax.evaluation import evaluate_on
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.ingredients import Layout

f = ueg.functional
SLATER = -1.5 * (0.75 / np.pi) ** (1 / 3)  # times n^(4/3) of one spin


def with_extras(spins):
    """Seeded points with 0.01 < |q| < 30, and with 0.3 to 5 times the gas's exchange."""
    rng, rho = np.random.default_rng(1), sample() if spins == 2 else 2 * sample(polarization=0.0)[0]
    densities = Layout(spins).split(inputs(rho))
    n, shape = densities.rho * spins, densities.rho.shape
    q = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-2, 1.5, shape)
    exx = 2 ** (-1 / 3) * SLATER * n ** (4 / 3) / spins * rng.uniform(0.3, 5, shape)
    lapl = 4 * (3 * np.pi**2) ** (2 / 3) * n ** (5 / 3) / spins * q
    return densities._replace(lapl=lapl, exx=exx, lr_exx=exx * rng.uniform(0.1, 0.9, shape))


def from_libxc(number, densities):
    """PySCF refuses the Laplacian, so its Libxc is called directly."""
    library, layout = libxc._itrf, densities.layout
    library.xc_func_alloc.restype = ctypes.c_void_p
    functional = ctypes.c_void_p(library.xc_func_alloc())
    assert library.xc_func_init(functional, number, layout.spins) == 0
    results = {name: np.zeros((POINTS, len(keys))) for name, keys in outputs(2, **layout.sizes).items()}
    arrays = [*(np.ascontiguousarray(x.T) for x in densities.given.values()), *results.values()]
    library.xc_mgga_exc_vxc_fxc(functional, ctypes.c_size_t(POINTS), *(x.ctypes for x in arrays))
    library.xc_func_end(functional)
    return {name: x.T for name, x in results.items()}


@pytest.mark.parametrize(
    "name, number, spins",
    quick([(*x, spins) for x in [("r2scanl_x", 718), ("r2scanl_c", 719)] for spins in (1, 2)], ("r2scanl_x", 718, 1)),
)
def test_r2scanl_is_libxcs(name, number, spins):
    densities = with_extras(spins).only({"lapl", "tau"})
    actual, expected = fields(evaluate_on(f(name), densities, order=2)), from_libxc(number, densities)
    assert actual.keys() == expected.keys()
    sizes, energy = np.abs(densities.flat), np.abs(expected["zk"] * densities.rho.sum(axis=0))
    close(actual["zk"], expected["zk"], rtol=1e-10)
    for field, keys in list(outputs(2, **densities.layout.sizes).items())[1:]:
        # Where the terms of a derivative cancel, Libxc keeps only the rounding error of the energy.
        rounding = 1e-14 * energy / np.array([np.prod(sizes[list(key)], axis=0) for key in keys])
        error, scale = np.abs(actual[field] - expected[field]), np.abs(expected[field]).max(axis=0)
        assert (error <= 1e-8 * scale + rounding).all(), field


@pytest.mark.parametrize("spins", [1, 2])
def test_the_energy_density_alone_is_itself(spins):
    densities = with_extras(spins)
    out = fields(evaluate_on(Exact() + 0.5 * LongRange(), densities))
    n = densities.rho.sum(axis=0)
    close(out["zk"][0] * n, (densities.exx + 0.5 * densities.lr_exx).sum(axis=0), rtol=1e-14)
    close(out["vexx"], 1, rtol=1e-14)
    close(out["vlr_exx"], 0.5, rtol=1e-14)
    close(out["vrho"] / np.cbrt(n), 0, atol=1e-13)
    assert not out["vlapl"].any() and not out["vsigma"].any()


def test_the_local_hybrid_is_its_papers_formula():
    densities = with_extras(2)
    n, share = densities.rho, 0.48 * densities.sigma[::2] / (8 * densities.rho * densities.tau)
    exchange = (share * densities.exx + (1 - share) * SLATER * n ** (4 / 3)).sum(axis=0)
    expected = exchange / n.sum(axis=0) + libxc.eval_xc(",vwn5", n, 1, deriv=0)[0]
    close(evaluate_on(f("Lh07t-SVWN"), densities, order=0).zk, expected, rtol=1e-12)


@pytest.mark.parametrize("spins", quick([1, 2], 1))
def test_each_derivative_is_the_slope_of_the_one_below(spins):
    model, densities = BothRanges() + Curved(), with_extras(spins).only({"lapl", "exx", "lr_exx"})
    layout, rows = densities.layout, np.array(densities.flat)

    def table(rows, tuned=True):
        out = fields(evaluate_on(model, layout.split(rows), order=2, tuned=tuned))
        out["zk"] = out["zk"] * rows[:spins].sum(axis=0)
        values = np.concatenate([out[name] for name in outputs(2, **layout.sizes)])
        return values * np.array([np.prod(sizes[list(key)], axis=0) for key in keys]) / sizes[:spins].sum(0) ** (4 / 3)

    keys, sizes = list(itertools.chain(*outputs(2, **layout.sizes).values())), np.abs(rows)
    whole = table(rows)
    close(whole, table(rows, tuned=False), rtol=1e-10, atol=1e-12)
    for i, direction in enumerate(np.eye(len(rows))[:, :, None] * sizes):
        slopes = difference(lambda t, direction=direction: table(rows + t * direction), 0.0, 1e-4)
        for key in (key for key in keys if len(key) < 2):
            close(whole[keys.index(tuple(sorted((*key, i))))], slopes[keys.index(key)], rtol=1e-6, atol=1e-8)


def test_the_uniform_gas_has_its_own_energy_densities():
    rs, zeta = np.array([0.5, 2.0, 10.0]), np.array([0.0, 0.4, 1.0])
    n = 3 / (8 * np.pi * rs**3) * np.array([1 + zeta, 1 - zeta])
    close(Exact()(rs, zeta), libxc.eval_xc("slater,", n, 1)[0], rtol=1e-10)
    short = libxc.eval_xc("lda_x_erf,", n, 1, omega=0.4)[0]
    close(LongRange()(rs, zeta), libxc.eval_xc("slater,", n, 1)[0] - short, rtol=1e-10)

    alone = [np.array([x, 0 * x]) for x in n]
    exx = SLATER * n ** (4 / 3)
    lr_exx = exx - n * np.array([libxc.eval_xc("lda_x_erf,", x, 1, omega=0.4)[0] for x in alone])
    zero = np.zeros(3)
    given = {"sigma": (zero,) * 3, "lapl": (zero,) * 2, "exx": tuple(exx), "lr_exx": tuple(lr_exx)}
    for model in (BothRanges(), f("r2scanl")):
        close(model(rs, zeta), ueg.evaluate(model, *n, **given, order=0, tuned=False).zk, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", quick(["r2scanl", "lh07t_svwn"]))
def test_every_finite_input_gives_finite_values_and_gradients(name, dtype):
    rng, huge = np.random.default_rng(0), float(np.finfo(dtype).max)
    layout = Layout(2, ("rho", "sigma", "lapl", "tau", "exx"))
    rows = rng.choice([0, -1e-8, -1, 1e-30, 1e-12, 1e-5, 1, 1e6, 1e15, huge, -huge], (layout.size, 16 * POINTS))
    rows[:2] = np.minimum(rows[:2], 1e15)
    densities = layout.split(rows.astype(dtype))
    for field, values in fields(evaluate_on(f(name), densities)).items():
        assert values.dtype == dtype and np.isfinite(values).all(), field
    gradient = jax.grad(lambda model: jax.numpy.tanh(evaluate_on(model, densities, order=0).zk).sum())(f(name))
    assert np.isfinite(np.hstack(jax.tree.leaves(gradient))).all()


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match=r"r2scanl is a meta-GGA, so evaluate needs lapl=\(u, d\)"):
        ueg.evaluate(f("r2scanl"), 0.1, 0.1, sigma=(0.0, 0.0, 0.0), tau=(0.1, 0.1))
    with pytest.raises(ValueError, match="is a local hybrid, so evaluate needs exx"):
        ueg.evaluate(f("lh07t_svwn"), 0.1, sigma=0.0, tau=0.1)
    with pytest.raises(ValueError, match='has to list "lapl" in the `needs`'):
        ueg.evaluate(type(Curved)("Undeclared", (Curved,), {"needs": {"sigma"}})(), 0.1, sigma=0.0, lapl=0.1)
    with pytest.raises(ValueError, match="has to give the range as `omega`"):
        type(Exact)("NoRange", (Exact,), {"needs": {"lr_exx"}})()


def test_results_without_an_extra_input_keep_their_lengths_and_the_rungs_their_names():
    assert len(ueg.evaluate(f("slater"), 0.1, sigma=0.0, tau=0.1, tuned=False)) == 10
    assert {"r2scanl", "lh07t_svwn"} <= set(ueg.functional_names("extended")) - set(ueg.functional_names("all"))
