import ctypes

import jax
import numpy as np
import pytest
from pyscf.dft import libxc

import ueg_jax as ueg
from tests.support import Homemade, close, densities, quick
from ueg_jax.interop.host import CHUNK
from ueg_jax.interop.libxc import LibXCFunctional, flags, install, util
from ueg_jax.interop.libxc.catalogue import EVERY_RUNG


@pytest.mark.parametrize("spins", [1, 2])
def test_keys_and_layout_without_64_bit_mode(spins):
    rho = np.array(densities(count=CHUNK + 3))[:spins]
    with jax.enable_x64(False):
        out = LibXCFunctional("LDA_X", spins).compute({"rho": rho.T}, do_fxc=True)
    zk, vrho, v2rho2, _ = libxc.eval_xc("LDA_X,", rho.squeeze(), spin=spins - 1, deriv=2)
    assert {key: x.shape[1] for key, x in out.items()} == {"zk": 1, "vrho": spins, "v2rho2": 2 * spins - 1}
    for ours, theirs in zip(out.values(), (zk, vrho[0], v2rho2[0]), strict=True):
        close(ours.squeeze(), theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", EVERY_RUNG)
def test_names_and_numbers_are_libxcs(name):
    theirs, number = EVERY_RUNG[name]
    assert libxc.parse_xc(theirs)[1] == ((number, 1),)
    assert {LibXCFunctional(key, "polarized").get_name() for key in (name, theirs, number)} == {name}


def test_a_transposed_array_and_unknown_names_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2, 6\).*pass rho.T"):
        LibXCFunctional(12, "polarized").compute(np.ones((2, 6)))
    with pytest.raises(ValueError, match="gga_c_am05"):
        LibXCFunctional("gga_c_am05", "polarized")
    with pytest.raises(ValueError, match="spin must be"):
        LibXCFunctional(12, 0)


@pytest.mark.parametrize("name", ["gga_c_am05", 135, -1, 1_000_000, "vwn", "slater+nothing"])
def test_an_unknown_name_is_a_key_error_and_a_value_error(name):
    with pytest.raises(KeyError) as caught:
        LibXCFunctional(name, 1)
    assert isinstance(caught.value, ValueError)
    assert util.xc_functional_get_number(str(name)) == -1
    assert util.xc_functional_get_name(name) is None


def libxcs_own(number):
    """The flags and the external parameters, from the Libxc inside PySCF."""

    def call(name, result, pointer, *indices):
        signature = ctypes.CFUNCTYPE(result, ctypes.c_void_p, *[ctypes.c_int] * len(indices))
        return signature((name, libxc._itrf))(pointer, *indices)

    functional = libxc.XCFunctionalCache(number)
    info = call("xc_func_get_info", ctypes.c_void_p, functional.xc_objs[0])
    parameters = {}
    for i in range(call("xc_func_info_get_n_ext_params", ctypes.c_int, info)):
        name = call("xc_func_info_get_ext_params_name", ctypes.c_char_p, info, i).decode()
        parameters[name] = call("xc_func_info_get_ext_params_default_value", ctypes.c_double, info, i)
    return call("xc_func_info_get_flags", ctypes.c_int, info), parameters


@pytest.mark.parametrize("name", EVERY_RUNG)
def test_what_a_functional_says_of_itself_is_libxcs(name):
    (theirs, number), ours = EVERY_RUNG[name], LibXCFunctional(name, 1)
    their_flags, parameters = libxcs_own(number)
    family = getattr(flags, f"XC_FAMILY_{libxc.xc_type(theirs)}")
    assert (ours._xc_func_name, ours._number, ours._family) == (theirs, number, family)
    their_flags |= flags.XC_FLAGS_HAVE_KXC  # which PySCF's build leaves out for r2SCAN
    their_flags &= ~(1 << 14)  # Libxc's mark on code that is still in development
    assert ours.get_flags() == their_flags & 0x1FFFF & ~flags.XC_FLAGS_HAVE_LXC
    assert bool(ours._needs_laplacian) == name.startswith("r2scanl")
    assert ours.get_ext_param_names() == list(parameters)
    assert len(ours.get_ext_param_descriptions()) == len(parameters)
    close(ours.get_ext_param_default_values(), list(parameters.values()), rtol=1e-14)
    assert f"ID: {number}" in ours.describe() and ours.get_references()[0] in ours.describe()
    ours.set_ext_params(ours.get_ext_param_default_values())
    assert ours.get_number() == number


@pytest.mark.parametrize("name", quick(["wigner", "pw92", "pz81", "chachiyo"], "wigner"))
def test_external_parameters_act_as_in_libxc(name):
    ours, number = LibXCFunctional(name, "polarized"), EVERY_RUNG[name][1]
    defaults = ours.get_ext_param_default_values()
    values = defaults * np.random.default_rng(0).uniform(0.9, 1.1, len(defaults))
    if name == "chachiyo":
        with pytest.raises(ValueError, match="one parameter for _bp and _cp"):
            ours.set_ext_params(values)
        values[[2, 5]] = values[[1, 4]]
    ours.set_ext_params(values)
    rho = np.array(densities())
    libxc.register_custom_functional_("changed", str(number), ext_params={number: values})
    zk, (vrho,), *_ = libxc.eval_xc("changed", rho, spin=1)
    libxc.unregister_custom_functional_("changed")
    out = ours.compute(rho.T)
    close(out["zk"][:, 0], zk, rtol=1e-10)
    close(out["vrho"], vrho, rtol=1e-9)
    assert ours.get_ext_param_default_values() == defaults
    assert ours.get_number() != number


def test_external_parameters_of_any_model():
    model = Homemade()
    ours = LibXCFunctional(model, 1)
    ours.set_ext_params(2 * np.array(ours.get_ext_param_default_values()))
    for changed, original in zip(jax.tree.leaves(ours.model), jax.tree.leaves(model), strict=True):
        close(changed, 2 * original)
    with pytest.raises(ValueError, match="wigner takes a list of 2"):
        LibXCFunctional("wigner", 1).set_ext_params([1.0])
    with pytest.raises(ValueError, match="_b of wigner must be finite"):
        LibXCFunctional("wigner", 1).set_ext_params([1.0, np.nan])


def test_every_model_has_a_number_and_a_name_that_lead_back_to_it(tmp_path):
    pw92 = ueg.functional("pw92")
    ueg.save(pw92.replace(a=1.2 * pw92.a), tmp_path / "Refit.json")
    others = ["slater+pw92", str(tmp_path / "Refit.json"), pw92.replace(a=1.1 * pw92.a), Homemade()]
    same_numbers_in_another_form = type(pw92)(curvature=1.7, name="pw92").replace(a=1.1 * pw92.a)
    keys = [*util.xc_available_functional_names(), *others, same_numbers_in_another_form]
    functionals = [LibXCFunctional(key, 1) for key in keys]
    numbers = [functional.get_number() for functional in functionals]
    assert len(set(numbers)) == len(numbers) and min(numbers) > 0
    assert numbers[: util.xc_number_of_functionals()] == list(util.xc_available_functional_numbers())
    for functional, number in zip(functionals, numbers, strict=True):
        name = functional._xc_func_name
        assert (util.xc_functional_get_number(name), util.xc_functional_get_name(number)) == (number, name)
        assert LibXCFunctional(number, 1).model == LibXCFunctional(name.upper(), 1).model == functional.model


def test_a_threshold_of_zeta_that_would_matter_is_not_ignored_in_silence():
    functional = LibXCFunctional("lda_x", 2)
    functional.set_zeta_threshold(1e-10)
    with pytest.warns(UserWarning, match="is ignored"):
        functional.set_zeta_threshold(0.01)
    with pytest.raises(ValueError, match="at least 0"):
        functional.set_zeta_threshold(-1)


@pytest.mark.parametrize("name", ["pw92", "LDA_C_PW", "12", "a,b", ""])
def test_a_model_cannot_take_a_published_or_unusable_name(name):
    with pytest.raises(ValueError, match=repr(name)):
        install({name: ueg.functional("dpi")})
