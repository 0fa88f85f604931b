"""Names and formulas mean what they mean in PySCF."""

import re

import numpy as np
import pytest
from dftd3.parameters import get_damping_param
from pyscf.dft import libxc

import ueg_jax as ueg
from tests.semilocal.points import inputs, run, sample
from tests.support import close, python
from ueg_jax import catalogue
from ueg_jax.functionals.base import terms_of
from ueg_jax.functionals.dispersion import DAMPING
from ueg_jax.functionals.hybrid import Ranges, left_to_the_host
from ueg_jax.functionals.spelling import parse

f, RHO = ueg.functional, sample(1e-2, 10)
FORMULAS = [
    "RSH(0.33,0.65,-0.46) + 0.46*ITYH + 0.35*B88, 0.19*VWN5 + 0.81*LYP",
    "RSH(0.65;-0.46;0.33) + 0.46*ITYH + 0.35*B88, 0.19*VWN5 + 0.81*LYP",
    "RSH(0.2;0.4;0.3) + 0.4*B88, LYP",
    "RSH(0,0.25,0) + 0.75*PBE, PBE",
    "RSH(0.25;0;0) + 0.75*B88, LYP",
    "0.2*SR_HF(0) + 0.3*LR_HF(0.4) + RSH(0,0.25,0.15), PBE",
    "0.25*HF + 0.75*B88 + 0.2*VWN5, 0.8*LYP",
    "LR_HF(0.4) + lda_x_erf, vwn",
    "0.5*SR_HF(0.2) + LR_HF, pbe",
    "hf*.2 + 1e-1*lda + .7*b88 - .1*pbe, lyp*.81 + vwn3*.19",
    "0.25*HF + 0.75*PBE, PBE",
    ".5*b3lyp",
    "101,130",
    ",lyp",
]
LAPLACIAN_FORMS = {"r2scanl_x": 718, "r2scanl_c": 719}
OURS = {
    ",rpa",
    ",chachiyo",
    "lda_c_pmgb06",
    ",pmgb06",
    "lda_c_pmgb06,",
    ",lda_c_pmgb06",
    *(place % name for name in ("gdsmfb", "lda_xc_gdsmfb") for place in ("%s", "%s,", ",%s")),
}  # the manual says why these differ


def check_against_pyscf(text, model):
    rows = {"HF": 0, "LDA": 1, "GGA": 4, "MGGA": 5}[libxc.xc_type(text)]
    expected = libxc.eval_xc(text, RHO[:, :rows], spin=1, deriv=0)[0] if rows else 0.0
    on_grid = (x.weight * run(x.form.named("", of="test"), inputs(RHO), order=0).zk for x in terms_of(model))
    assert np.allclose(sum(on_grid), expected, rtol=2e-5, atol=1e-12), text  # which tells any two forms apart
    omega, alpha, beta = libxc.rsh_coeff(text)
    close(Ranges.of(model), (omega if beta else 0, alpha, beta), atol=1e-15)


@pytest.mark.parametrize("text", FORMULAS)
def test_formulas(text):
    check_against_pyscf(text, f(text))
    assert f(text).kind == "both"  # so nothing adds Slater's exchange


@pytest.mark.slow
def test_no_name_of_pyscfs_means_something_else_here():
    names = {name.lower() for name in (*libxc.XC_CODES, *libxc.XC_ALIAS, *catalogue.with_energy())}
    names |= {re.sub(r".*?_(xc|x|c)_", "", name, count=1) for name in names}
    names |= {name for name in map(str.lower, libxc._NAME_WITH_DASH) if "hf" not in name[:5] or "m06" in name}
    shared = 0
    for text in sorted({place % name for name in names for place in ("%s", "%s,", ",%s")} - OURS):
        try:
            model, _ = f(text), libxc.parse_xc(text)
        except (ValueError, KeyError, NotImplementedError):
            continue
        if "lapl" in model.needs:  # which PySCF refuses to evaluate; tests/inputs compares the values with Libxc's
            ours = {(LAPLACIAN_FORMS[x.form.name], x.weight) for x in terms_of(model) if x.weight}
            assert ours == set(libxc.parse_xc(text)[1]), text
        else:
            check_against_pyscf(text, model)
        shared += 1
    assert shared > 400


def test_spellings():
    spellings = {"ωB97M-V": "wb97m_v", "M062X": "m06_2x", "LC-ωPBE": "lc_wpbe", "XC_HYB_GGA_XC_B3LYP": "b3lyp"}
    assert {text: f(text).name for text in spellings} == spellings
    close(f("sr_hf(0.11)")(2.0) + f("lr_hf(0.11)")(2.0), f("slater")(2.0), rtol=1e-15)
    close(f("pbe - pbe_x")(2.0), f("pbe_c")(2.0), rtol=1e-14)
    assert [text.split()[2] for text in left_to_the_host(f("wb97m-d3bj"))] == ["exact", "short-range", "D3(BJ)"]


@pytest.mark.parametrize("name", DAMPING)
def test_damping_is_that_of_dftd3(name):
    theirs = get_damping_param({"bp86": "bp", "b3lyp5": "b3lyp"}.get(name, name.replace("_", "")), ["bj"])
    ours = terms_of(f(f"{name}-D3BJ"))[-1].form.parameters()
    assert ours == {key: theirs[key] for key in ours}


@pytest.mark.parametrize(
    "text, message",
    [
        ("b3lpy", "did you mean 'b3lyp'"),
        ("m06-hf", "unknown functional 'm06-hf'"),
        ("b3lyp-d4", "not -d4"),
        ("m06-d3bj", "no published D3"),
        ("hyb_gga_xc_wb97x-d3bj", "no published D3"),  # that of wb97x-d3bj is for another series
        ("sr_hf", "takes omega in brackets"),
        ("lr_hf(-1)", "must be positive"),
        ("rsh(0,0.25,0.1)", "must be positive, not 0"),
        ("rsh(0.3,0.25;0.1)", r"\(alpha; beta; omega\)"),
        ("rsh(0.3,1e999,0)", "must be finite"),
        ("chachiyo,", "belongs after the comma"),
        ("1e999*pbe", "not finite"),
        ("a,b,c", "one comma"),
        ("pbe+", "cannot read"),
        ("__import__('os').getcwd()", "cannot read"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        f(text)


@pytest.mark.parametrize(
    "text, message",
    [
        ("1/4*hf+3/4*pbe,pbe", "as a decimal number"),
        ("hf+" * 2999 + "hf", "limit of 1,000 terms"),
        ("1" * 20_000 + "*pbe", "limit of 10,000 characters"),
        ("1" * 9000 + "*pbe", "not finite"),
        ("1" * 9000 + "!", "cannot read"),
        ("pbe" + "-d3bj" * 2000, "limit of 10,000 characters"),
        ("pbe" + "-d3bj" * 1500, "would add a second"),
        ("pbe" + "," * 9000, "one comma"),
        ("pbe-d3" + "x" * 9000, "only dispersion"),
    ],
    ids=lambda text: text[:20],
)
def test_an_absurd_formula_gets_a_short_message(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        parse(text)
    assert len(str(caught.value)) < 250


def test_a_changed_formula_is_saved_under_another_name(tmp_path):
    ueg.save(f("b3lyp-d3bj").replace(**{"terms.0.a0": 0.3}), tmp_path / "model.json")
    assert ueg.load(tmp_path / "model.json").name == "b3lyp-d3bj_modified"


@pytest.mark.slow
def test_reading_needs_neither_pyscf_nor_dftd3():
    program = "import sys; sys.modules.update(pyscf=None, dftd3=None); import ueg_jax; "
    program += "print(ueg_jax.functional('B3LYP-D3BJ').name)"
    assert python("-c", program).strip() == "b3lyp-d3bj"
