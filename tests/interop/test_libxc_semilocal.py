"""The stand-in's GGAs, meta-GGAs and hybrids, against the Libxc inside PySCF."""

import numpy as np
import pytest
from pyscf.dft import libxc

import ueg_jax as ueg
from tests.interop.test_libxc import libxcs_own
from tests.support import close, quick
from ueg_jax.interop.libxc import LibXCFunctional, flags, util
from ueg_jax.interop.libxc.catalogue import EVERY_RUNG, HYBRIDS

# As PySCF's eval_xc returns them.
FIRST = ["vrho", "vsigma", "vlapl", "vtau"]
SECOND = ["v2rho2", "v2rhosigma", "v2sigma2", "v2lapl2", "v2tau2"]
SECOND += ["v2rholapl", "v2rhotau", "v2lapltau", "v2sigmalapl", "v2sigmatau"]


def points(spins, count=7):
    """The same seeded points as PySCF's rows and as pylibxc's input."""
    rng = np.random.default_rng(0)
    n, gradient = rng.uniform(0.05, 2, (spins, count)), rng.normal(size=(spins, 3, count))
    sigma = np.array([np.sum(gradient[a] * gradient[b], axis=0) for a in range(spins) for b in range(a, spins)])
    tau = sigma[::2] / (8 * n) + rng.uniform(0.1, 3, n.shape)
    rows = np.concatenate([n[:, None], gradient, tau[:, None]], axis=1)
    return rows, {"rho": n.T, "sigma": sigma.T, "tau": tau.T}


def check_against_libxc(functional, code, spins, order=1):
    rows, inp = points(spins)
    ours = functional.compute(inp, do_fxc=order == 2)
    rows = rows if libxc.is_meta_gga(code) else rows[:, :4]
    zk, first, second, _ = libxc.eval_xc(code, rows if spins == 2 else rows[0], spin=spins - 1, deriv=order)
    theirs = {"zk": zk} | dict(zip(FIRST, first, strict=False)) | dict(zip(SECOND, second or (), strict=False))
    assert ours.keys() == theirs.keys()
    for key, value in theirs.items():
        like_tau = theirs[key.replace("lapl", "tau").replace("tautau", "tau2")] if "lapl" in key else value
        shape = (len(zk), 4 if (key, spins) == ("v2lapltau", 2) else like_tau.size // len(zk))
        assert ours[key].shape == shape
        close(ours[key], 0 if value is None else value.reshape(shape), rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "spins"),
    quick([("gga_x_pbe", 1), ("gga_c_pbe_sol", 2), ("mgga_x_r2scan", 2), ("mgga_c_r2scan", 1)], "gga_x_pbe"),
)
def test_keys_layouts_and_values(name, spins):
    check_against_libxc(LibXCFunctional(name, spins), name, spins, order=2)


@pytest.mark.parametrize(("name", "number"), HYBRIDS.values())
def test_what_a_hybrid_says_of_itself_is_libxcs(name, number):
    ours = LibXCFunctional(number, 1)
    assert libxc.XC_CODES[name.upper()] == util.xc_functional_get_number(name) == number
    assert (ours._xc_func_name, ours.get_hyb_exx_coef()) == (name, libxc.hybrid_coeff(name))
    assert ours.get_family() == getattr(flags, f"XC_FAMILY_HYB_{libxc.xc_type(name)}")
    parameters = dict(zip(ours.get_ext_param_names(), ours.get_ext_param_default_values(), strict=True))
    assert parameters == libxcs_own(number)[1]


@pytest.mark.slow
def test_a_hybrid_leaves_out_its_share_of_exchange():
    pbe0 = LibXCFunctional("pbe", 1, exact_exchange=0.25)
    assert pbe0.get_number() == 406
    check_against_libxc(pbe0, "pbe0", 1)
    for share in (0.0, 0.4):
        pbe0.set_ext_params([share])
        check_against_libxc(pbe0, f"{1 - share}*pbe,pbe", 1)
    again = LibXCFunctional(pbe0.get_number(), 1)
    assert (again.get_hyb_exx_coef(), again.model) == (0.4, ueg.functional("pbe"))


def test_what_is_no_hybrid_says_so():
    with pytest.raises(ValueError, match="pbe is not a hybrid"):
        LibXCFunctional("pbe", 1).get_hyb_exx_coef()
    with pytest.raises(ValueError, match="pbe_c contains no exchange"):
        LibXCFunctional("gga_c_pbe", 1, exact_exchange=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "varied"), [("pbe_x", [0, 1]), ("pbe_c", [0]), ("r2scan_x", [3, 4, 5]), ("r2scan_c", [0])]
)
def test_external_parameters_act_as_in_libxc(name, varied):
    ours, number = LibXCFunctional(name, 1), EVERY_RUNG[name][1]
    values = np.array(ours.get_ext_param_default_values())
    values[varied] *= 1.2
    ours.set_ext_params(values)
    libxc.register_custom_functional_("changed", str(number), ext_params={number: values})
    try:
        check_against_libxc(ours, "changed", 1)
    finally:
        libxc.unregister_custom_functional_("changed")


def test_a_parameter_that_our_form_keeps_fixed_is_refused():
    with pytest.raises(ValueError, match="pbe_c keeps _gamma at"):
        LibXCFunctional("gga_c_pbe", 1).set_ext_params([0.06, 0.03, 1, 1])


def test_faults_of_the_input_are_named():
    functional, (_, inp) = LibXCFunctional("mgga_c_r2scan", 2), points(2)
    with pytest.raises(KeyError, match="'sigma' and 'tau'"):
        functional.compute(inp["rho"])
    with pytest.raises(ValueError, match=r"sigma has shape \(3, 7\).*pass sigma.T"):
        functional.compute(inp | {"sigma": inp["sigma"].T})
    with pytest.raises(ValueError, match="rho has 7 points, but tau has 1"):
        functional.compute(inp | {"tau": inp["tau"][:1]})
    with pytest.raises(ValueError, match="fourth derivatives"):
        functional.compute(inp, do_lxc=True)
