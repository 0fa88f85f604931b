"""The warm gas. Check values are from 30-digit mpmath, and Libxc is the peer."""
# ruff: noqa: E501 (a row of a table stays on one line)

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import POINTS, close, columns, densities, difference, quick
from ueg_jax import gas, warm
from ueg_jax.fitting.scores import predict
from ueg_jax.functionals.warm.ksdt import Column
from ueg_jax.interop.libxc import LibXCFunctional

# f at (rs, ζ, θ) = (2, 0, 1), (10, 1, 2) and (2, 0.5, 0.5); v↑, v, s and c_v at the last; χ/χ0 at the first
CHECKS = {
    "ksdt": (-0.230838703722, -0.056068426093, -0.266375956314, -0.3801068267, -0.2994293035, -0.1311094925, -0.0006708639, 1.10706672),
    "corrksdt": (-0.228137840888, -0.056068426093, -0.266126065341, -0.3804259629, -0.2996181535, -0.1352592537, -0.0220477354, 1.11848955),
    "gdsmfb": (-0.227919866650, -0.056895892807, -0.266509437939, -0.3819612555, -0.3009382329, -0.1357661028, -0.0460598956, 1.11121818),
    "graft": (-0.227776569808, -0.056845676671, -0.265642641604, -0.3809583295, -0.3002043109, -0.1392318999, -0.0218319840, 1.10729402),
}  # fmt: skip
GRAFT = [
    Column((0.186116, 7.72231, 0.164664, 15.7384), (0.814649, 0.0962186, 1.70067), (0.431438, 12.124, 0.102707, 16.8466, 0.10769), (0.3217, 2.8804, 0.0717663, 13.9348, 0.147531)),
    Column((0.289024, 8.14318, 0.257195, 19.9141), (0.846456, 0.0644113, 2.75368), (0.523559, 0.845339, 0.0276488, 1.84736, 0.0365254), (0.215218, 0.756617, 0.148912, 19.6292, 0.485937)),
]  # fmt: skip


class Graft(type(ueg.functional("warm_qmc"))):
    """The form of warm_qmc, with columns that are rounded one by one."""

    def _column(self, i):
        return GRAFT[i]


class Screened(warm.Warm):
    """As a user would write one."""

    depth: float = 0.5

    def free_energy(self, rs, spin, theta):
        return -self.depth * (1 + spin.zeta**2 / 4) / (rs * jnp.sqrt(1 + theta**2))


def model_of(name):
    own = ueg.functional("warm_qmc")
    return Graft(own.gas, own.b, own.c, own.d, own.e, own.classical) if name == "graft" else ueg.functional(name)


@pytest.mark.parametrize("name", quick(CHECKS, "ksdt"))
def test_the_check_values_hold(name):
    model, expected, n = model_of(name), CHECKS[name], gas.density(2.0)
    close(model(np.array([2.0, 10, 2]), np.array([0, 1, 0.5]), np.array([1, 2, 0.5])), expected[:3], atol=1e-12)
    heated = model.at(temperature=0.5 * gas.fermi_temperature(2.0))
    state = warm.thermodynamics(heated, 2.0, 0.5, part="xc")
    potential = ueg.evaluate(heated, 0.75 * n, 0.25 * n, tuned=False).vrho[0]
    close([potential, state.interaction_energy, state.entropy, state.heat_capacity], expected[3:7], atol=1e-10)
    close(ueg.spin_susceptibility(model, 2.0, theta=1.0), expected[7], atol=1e-8)


def ideal_in_mpmath(theta):
    """f/T_F, s and c_v of the unpolarized gas."""

    def fermi(j, eta):
        return mpmath.re(-mpmath.polylog(j + 1, -mpmath.exp(eta)))

    target = 4 / (3 * mpmath.sqrt(mpmath.pi) * mpmath.mpf(theta) ** 1.5)
    eta = mpmath.findroot(
        lambda eta: mpmath.log(fermi(0.5, eta) / target), 1 / theta if theta < 1 else mpmath.log(target)
    )
    a, b = fermi(1.5, eta) / target, target / fermi(-0.5, eta)
    return [float(x) for x in (theta * (eta - a), 2.5 * a - eta, 3.75 * a - 2.25 * b)]


@pytest.mark.slow
def test_the_ideal_gas_has_the_values_of_mpmath_on_both_sides_of_each_switch():
    theta, unit = np.array([0.01, 0.0249, 0.0251, 0.064, 0.066, 0.1, 1.0, 30.0, 1e8]), gas.fermi_temperature(2.0)
    with mpmath.workdps(25):
        expected = np.array([ideal_in_mpmath(x) for x in theta.tolist()])
    close(expected[5], [0.57545249894, 0.48830607214, 0.47721866335], atol=1e-11)
    for dtype, rtol in [(np.float64, 1e-10), (np.float32, 2e-3)]:
        state = warm.ideal_gas(dtype(2), dtype(0), theta.astype(dtype))
        assert state.entropy.dtype == dtype
        close(np.array([state.free_energy / unit, state.entropy, state.heat_capacity]).T, expected, rtol=rtol)
        close(state.pressure, 2 / 3 * gas.density(2.0) * state.internal_energy, rtol=rtol)
    polarized = warm.ideal_gas(2.0, 1.0, 2 ** (2 / 3))
    close([polarized.entropy, polarized.heat_capacity], [2.8493596779, 1.4056263764], atol=1e-10)
    close(warm.ideal_gas(2.0, 0.3).free_energy, gas.kinetic_energy(2.0, gas.Spin.of(jnp.array(0.3))), rtol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ksdt", "corrksdt", "gdsmfb"])
def test_the_stand_in_for_pylibxc_takes_its_temperature_and_agrees_with_libxc(name):
    from pyscf.dft import libxc

    number, rho = {"ksdt": 259, "corrksdt": 318, "gdsmfb": 577}[name], np.array(densities(1e-5, 1e3))
    libxc.register_custom_functional_(f"heated_{name}", f"lda_xc_{name}", ext_params={number: [0.3]})
    zk, (vrho, *_), (v2rho2, *_), _ = libxc.eval_xc(f"heated_{name}", rho, spin=1, deriv=2)
    libxc.unregister_custom_functional_(f"heated_{name}")
    ours = LibXCFunctional(number, "polarized")
    assert (ours.get_ext_param_names(), ours.get_ext_param_default_values()) == (["T"], [0.0])
    ours.set_ext_params([0.3])
    found = ours.compute({"rho": rho.T.copy()}, do_fxc=True)
    if name == "gdsmfb":  # Libxc's has KSDT's exponent between the two polarizations
        first = ueg.functional("ksdt")
        like_libxc = ueg.functional(name).replace(h=first.h, decay=first.decay).at(0.3)
        close(found["zk"].ravel(), zk, rtol=4e-3)
        found = dict(
            zip(
                ("zk", "vrho", "v2rho2"),
                np.split(columns(ueg.evaluate(like_libxc, *rho, order=2)).T, [1, 3], 1),
                strict=True,
            )
        )
    close(found["zk"].ravel(), zk, rtol=1e-11)
    close(found["vrho"], vrho, rtol=1e-10)
    close(
        found["v2rho2"] / np.abs(v2rho2).max(axis=1, keepdims=True),
        v2rho2 / np.abs(v2rho2).max(axis=1, keepdims=True),
        atol=1e-9,
    )
    with pytest.raises(ValueError, match="at least 0 hartree"):
        ours.set_ext_params([-1.0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files
def test_a_smeared_calculation_agrees_with_libxc():
    from pyscf import dft, gto, scf

    from ueg_jax.interop.pyscf import attach

    dft.libxc.register_custom_functional_("smeared_ksdt", "lda_xc_ksdt", ext_params={259: [0.1]})
    mol, energies = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="6-31g", verbose=0), []
    for mf in (dft.RKS(mol, xc="smeared_ksdt"), attach(dft.RKS(mol), ueg.functional("ksdt").at(temperature=0.1))):
        mf = scf.addons.smearing_(mf, sigma=0.1, method="fermi").run(conv_tol=1e-12)
        assert mf.converged and mf.entropy > 1
        energies.append([mf.e_tot, mf.e_free])
    dft.libxc.unregister_custom_functional_("smeared_ksdt")
    close(*energies, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("ksdt", np.float32), ("warm_qmc", np.float32), ("ksdt", np.float64)])
def test_values_and_gradients_are_finite_from_cold_to_classical(name, dtype):
    axes = [1e-3, 1, 100, 1e5], [-1, 0, 0.5, 1], [0, 1e-30, 1e-8, 1e-3, 0.025, 1, 1e3, 1e8]
    points, model = [x.ravel().astype(dtype) for x in np.meshgrid(*axes)], ueg.functional(name)
    gradients = jax.jit(jax.grad(lambda model, *point: model(*point).sum(), (0, 1, 2, 3)))(model, *points)
    results = [gradients, warm.thermodynamics(model, *points)]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results)) and results[1].entropy.dtype == dtype


@pytest.mark.slow
def test_the_temperature_is_a_parameter_that_is_differentiated_and_batched():
    model, rho, traces = ueg.functional("ksdt"), densities(1e-30, 1e4, 1.0), []

    @jax.jit
    def energy(heated):
        traces.append(heated)
        return (rho[0] + rho[1]) @ ueg.evaluate(heated, *rho, order=0).zk

    temperatures = np.array([0.0, 0.1, 1e4])
    close(
        jax.vmap(lambda t: energy(model.at(t)))(temperatures), [energy(model.at(t)) for t in temperatures], rtol=1e-13
    )
    assert len(traces) <= 2
    slope = jax.grad(lambda t: energy(model.at(t)))(5.0)
    close(slope, difference(lambda t: energy(model.at(t)), 5.0, 1e-2), rtol=1e-7)
    for dtype in (np.float32, np.float64):
        arrays = [x.astype(dtype) for x in rho]
        assert np.isfinite(columns(ueg.evaluate(model.at(1e4), *arrays, order=2, threshold=0, tuned=False))).all()


@pytest.mark.slow
def test_the_observables_of_a_model_at_a_temperature_are_those_of_its_free_energy():
    model = Screened()
    heated, state = model.at(0.2), warm.thermodynamics(model, 2.0, temperature=0.2)
    close(ueg.total_energy(heated, 2.0), state.free_energy, rtol=1e-14)
    close(state.entropy, -difference(lambda t: ueg.total_energy(model.at(t), 2.0), 0.2, 1e-4), rtol=1e-9)
    close(ueg.spin_susceptibility(heated, 2.0), ueg.spin_susceptibility(model, 2.0, temperature=0.2), rtol=1e-13)

    def stiffness(part):
        return difference(lambda rs: warm.thermodynamics(heated, rs, part=part).pressure, 2.0, 1e-3)

    close(ueg.compressibility(heated, 2.0), stiffness("ideal") / stiffness("total"), rtol=1e-9)
    assert np.isnan([model(2.0, theta=-1.0), model(2.0, 1.5, 1.0)]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.at(-1.0), "at least 0 hartree"),
        (lambda x: x.at(np.ones(2)), "map it with jax.vmap"),
        (lambda x: warm.thermodynamics(ueg.functional("pw92"), 2.0, theta=1.0), "pw92 is for zero temperature"),
        (lambda x: warm.thermodynamics(x.at(0.1), 2.0, theta=1.0), "at a temperature already"),
        (lambda x: ueg.kinetic_correlation(x.at(0.1), 2.0), "valid only at T = 0"),
        (lambda x: ueg.density_response(x.at(0.1), 1.0, 2.0), "zero temperature only"),
        (lambda x: ueg.total_energy(0.5 * x.at(0.1) + 0.5 * x.at(0.2), 2.0), "different temperatures"),
        (lambda x: ueg.fit(ueg.functional("pw92"), ueg.qmc("groth_2017")), "groth_2017 has rows at a temperature"),
    ],
)
def test_what_a_temperature_would_make_wrong_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(ueg.functional("ksdt"))


def test_a_model_at_a_temperature_is_saved_with_it(tmp_path):
    heated = ueg.functional("warm_qmc").at(0.25)
    ueg.save(heated, tmp_path / "heated.json")
    for copy in (ueg.load(tmp_path / "heated.json"), pickle.loads(pickle.dumps(heated))):
        assert (copy.temperature, copy.warm.name, ueg.trusted_range(copy).rs) == (0.25, "warm_qmc", (0, 100))


@pytest.mark.slow
def test_warm_qmc_is_its_gas_when_cold_and_the_classical_plasma_when_hot():
    rs, zeta = np.geomspace(0.01, 500, POINTS), np.resize([0, 0.4, -1], POINTS)
    model = ueg.functional("warm_qmc")
    close(model(rs, zeta), ueg.functional("slater+dpi_qmc")(rs, zeta), rtol=2e-15)
    close(model.with_gas(ueg.functional("vwn5"))(rs, zeta), ueg.functional("slater+vwn5")(rs, zeta), rtol=2e-15)
    assert not warm.thermodynamics(model, rs, zeta, 0 * rs).entropy.any()
    close(ueg.limits.classical_plasma(np.array([1.0, 10.0])), [-0.57182741, -7.99807553], atol=1e-8)
    gamma = np.geomspace(0.1, 100, POINTS)
    rs = gamma * 1e4 * gas.fermi_temperature(1.0)
    interaction = warm.thermodynamics(model, rs, zeta, 0 * rs + 1e4).interaction_energy
    close(interaction * rs * gamma, ueg.limits.classical_plasma(gamma), rtol=0.006)


@pytest.mark.slow
def test_warm_qmc_follows_the_simulations_and_is_stable_up_to_rs_100():
    model, data = ueg.functional("warm_qmc"), ueg.qmc("groth_2017")
    assert np.mean(((predict(model, data) - data.value) / data.error) ** 2) < 1.2**2
    rs, theta = (x.ravel() for x in np.meshgrid(np.geomspace(0.1, 100, 60), np.geomspace(0.01, 100, 60)))
    assert all((warm.thermodynamics(model, rs, zeta, theta).heat_capacity > 0).all() for zeta in (0.0, 0.6, 1.0))
    assert (ueg.spin_susceptibility(model, rs, theta=theta) > 0).all()
    value, error = ueg.error_band(model.at(0.4), lambda heated: heated(2.0))
    assert 1e-4 < -error / value < 1e-2
