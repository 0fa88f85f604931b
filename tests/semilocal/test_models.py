"""Semilocal functionals as models: their names, gases, parts, fits and files."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.semilocal.forms import B88, PlainPBE, Whole, network, shaken
from tests.semilocal.points import CHECK_POINT, fields, filled, from_libxc, inputs, run, sample, uniform_tau
from tests.semilocal.test_against_libxc import agree
from tests.support import ROOT, close, columns, densities, difference, quick, trained_network
from ueg_jax import functional_names
from ueg_jax.functionals.base import with_exchange
from ueg_jax.semilocal import PBE, Scaled, Semilocal, SemilocalExchange, enhancement_factor, parts

named = ueg.functional
ROWS = inputs(sample())
DPI_QMC = named("dpi_qmc")


def test_names():
    assert {named(name).rung for name in functional_names()} == {"lda"}
    assert functional_names("all") == functional_names() + functional_names("gga") + functional_names("mgga")
    for family, rung in [("pbe", "gga"), ("pbesol", "gga"), ("r2scan", "mgga")]:
        for suffix, kind in [("", "both"), ("_x", "exchange"), ("_c", "correlation")]:
            model = named((family + suffix).upper())
            assert (model.name, model.kind, model.rung) == (family + suffix, kind, rung)
            assert model.name in functional_names(rung) and model.origin["reference"]
    with pytest.raises(ValueError, match="did you mean 'r2scan'"):
        named("r2scn")
    with pytest.raises(ValueError, match="rung must be"):
        functional_names("hybrid")


@pytest.mark.parametrize("name", ["pbe", "pbe_x", "pbe_c", "r2scan_c", "pbe_x+pw92", "pw92+r2scan_c"])
def test_exchange_is_added_exactly_when_it_is_missing(name):
    model = named(name)
    whole = with_exchange(model)
    assert whole is model if name in ("pbe", "pbe_x", "pbe_x+pw92") else whole.name == f"slater+{name}"
    assert whole.rung == model.rung


@pytest.mark.parametrize(
    "form, gas",
    quick(
        [
            ("pbe", "dpi_qmc"),
            ("pbe_c", "slater+vwn5"),
            ("pbe_x+pw92", "vwn5"),
            ("pbesol_x+r2scan_c", "pbe"),
            ("r2scan_c", "dpi"),
            ("pbe_c", "network"),
            ("pbe_c", "pade"),
        ],
        ("pbe", "dpi_qmc"),
    ),
)
def test_the_gas_is_the_one_given(form, gas):
    gas = trained_network() if gas == "network" else ueg.hole(gas) if gas in ueg.hole_names() else named(gas)
    model = named(form).with_gas(gas)
    assert (model.kind, model.rung) == (named(form).kind, named(form).rung)
    up, down = densities(1e-4, 1.0, count=8)
    rs, zeta = (3 / (4 * np.pi * (up + down))) ** (1 / 3), (up - down) / (up + down)
    expected = ueg.total_energy(gas, rs, zeta)
    close(ueg.total_energy(model, rs, zeta), expected, rtol=1e-13)
    out = run(model, np.array([up, down, 0 * up, 0 * up, 0 * up, uniform_tau(up), uniform_tau(down)]))
    close(out.zk, model(rs, zeta), rtol=1e-11)
    assert np.isfinite(columns(out)).all()


@pytest.mark.slow
def test_another_gas_agrees_with_libxc():
    rho = sample()
    agree(fields(run(named("pbe_c").with_gas(named("vwn5")), inputs(rho))), from_libxc("GGA_C_PBE_VWN", rho, order=1))


def test_a_new_gas_makes_a_new_name():
    pbe, vwn5 = named("pbe"), named("vwn5")
    moved = pbe.with_gas(vwn5).with_gas(DPI_QMC)
    assert moved.name == "pbe_on_dpi_qmc" and moved.gas is DPI_QMC
    assert moved.origin == {"parent": "pbe", "parent_origin": pbe.origin, "gas": "dpi_qmc"}
    assert named("pbe_x+pbe_c").with_gas(vwn5).name == "pbe_x+pbe_c_on_vwn5"
    assert named("pbe_x").with_gas(vwn5) is named("pbe_x")
    net = shaken(network("pbe_x+pw92"), 1.0)
    assert net.with_gas(vwn5).base.name == "pbe_x+vwn5" and net.with_gas(vwn5).exchange is net.exchange
    assert PlainPBE(DPI_QMC).with_gas(vwn5).gas is vwn5
    assert Whole(pbe).with_gas(vwn5).inner.gas is vwn5


def test_what_is_no_gas_or_has_none_is_refused():
    class Gasless(Semilocal):
        kind = "correlation"

        def formula(self, rs, spin, reduced):
            return -0.01 / (1 + reduced.p)

    for build in (named("pbe").with_gas, named("pbe_x").with_gas, PBE):
        with pytest.raises(ValueError, match="slater contains no correlation"):
            build(named("slater"))
    with pytest.raises(TypeError, match=r"call ueg_jax.functional\('dpi'\) first"):
        named("pbe").with_gas("dpi")
    with pytest.raises(ValueError, match="pbe and pw92 each contain correlation"):
        named("pbe+pw92").with_gas(DPI_QMC)
    with pytest.raises(ValueError, match="Gasless has no gas"):
        (B88() + Gasless()).with_gas(DPI_QMC)


@pytest.mark.slow
def test_a_steep_gas_is_bridged():
    rows = filled((0.1, 1e-9, 0.0, 0.0, 0.0, 0.0, 0.0))
    for bridge in (True, False):
        expected = ueg.evaluate(named("dpi"), rows[0], rows[1], bridge=bridge).vrho
        close(run(named("pbe_c").with_gas(named("dpi")), rows, bridge=bridge).vrho, expected, rtol=1e-10)


@pytest.mark.slow
def test_gradients_reach_the_gas():
    model = named("r2scan_c").with_gas(named("wigner"))
    key = model.adjustable[0]

    @jax.jit
    def loss(model):
        out = run(model, ROWS)
        return (out.zk + out.vrho[1] ** 2).sum()

    start = model.parameters()[key]
    expected = difference(lambda x: loss(model.replace(**{key: x})), start, 1e-4 * start)
    close(jax.grad(loss)(model).parameters()[key], expected, rtol=1e-8)


@pytest.mark.slow
def test_observables_scores_and_fits_are_those_of_the_gas():
    gas, data = named("pz81"), ueg.qmc("ceperley_alder_1980")
    model = named("r2scan").with_gas(gas)
    close(ueg.spin_susceptibility(shaken(network(model), 1.0), 5.0), ueg.spin_susceptibility(gas, 5.0), rtol=1e-13)
    close(ueg.score(model), ueg.score(gas), rtol=1e-10)
    refit = ueg.fit(model, data, free="gas.gamma").model
    close(refit.gas.gamma, ueg.fit(gas, data, free="gamma").model.gamma, rtol=1e-7)
    assert (refit.name, refit.rung) == ("r2scan_on_pz81_refit", "mgga")
    assert named("pbe").adjustable == ("gas.alpha1", "gas.beta3", "gas.beta4")


@pytest.mark.parametrize(
    "model, code",
    quick(
        [
            (B88(), "GGA_X_B88"),
            (PlainPBE(named("pw92_mod")), "GGA_C_PBE"),
            (Whole(B88() + named("r2scan_c")), "GGA_X_B88+MGGA_C_R2SCAN"),
            (Scaled(named("pbe_x"), 0.75) + named("pbe_c"), "0.75*GGA_X_PBE+GGA_C_PBE"),
        ],
    ),
    ids=lambda x: getattr(x, "label", ""),
)
def test_a_users_forms_agree_with_libxc(model, code):
    for rho in (sample(), 2 * sample(polarization=0.0)[0]):
        agree(fields(run(model, inputs(rho), order=2)), from_libxc(code, rho))


def test_a_users_form_is_its_gas_when_called():
    close(PlainPBE(DPI_QMC)([1e-9, 2.0], 0.3), DPI_QMC([1e-9, 2.0], 0.3), rtol=1e-14)
    close(B88()(2.0, 1.0), named("slater")(2.0, 1.0), rtol=1e-15)


def test_mistakes_in_a_users_form_are_named():
    class Kindless(Semilocal):
        def formula(self, rs, spin, reduced):
            return -reduced.p

    class Misspelt(Kindless):
        kind = "xc"

    class NeedsTau(SemilocalExchange):
        def enhancement(self, reduced):
            return reduced.alpha

    class Local(ueg.Functional):
        inner: ueg.Functional

        def formula(self, rs, spin):
            return self.inner.formula(rs, spin)

    with pytest.raises(TypeError, match=r"abstract.*kind"):
        Kindless()
    with pytest.raises(ValueError, match=r"Misspelt\.kind must be"):
        Misspelt()
    with pytest.raises(ValueError, match='set rung = "mgga"'):
        run(NeedsTau(), ROWS)
    with pytest.raises(ValueError, match="inner = pbe_c would see no gradient"):
        run(named("pbe_x") + Local(named("pbe_c")), ROWS)


def test_parts():
    def names(model):
        return tuple(part and part.name for part in parts(named(model)))

    assert names("r2scan") == ("r2scan_x", "r2scan_c")
    assert names("pbe+slater+dpi") == ("pbe_x+slater", "pbe_c+dpi")
    assert names("pw92") == (None, "pw92") and names("pbe_x") == ("pbe_x", None)
    assert names(network("pbe")) == ("neural_pbe_x", "neural_pbe_c")
    exchange, correlation = parts(local := trained_network("slater+pw92"))
    close(exchange(2.0) + correlation(2.0), local(2.0), rtol=1e-15)
    close(parts(Scaled(named("pbe"), 0.5)).exchange(2.0), 0.5 * exchange(2.0), rtol=1e-15)


@pytest.mark.slow
def test_enhancement_factors():
    s = np.array([0.0, 1.0, 3.0])
    close(enhancement_factor(named("pbesol_x"), s), 1.804 - 0.804 / (1 + 10 / 81 * s**2 / 0.804), rtol=1e-15)
    close(enhancement_factor(named("r2scan_x"), 0.0, 0.0, zeta=1.0), 2 ** (1 / 3) * 1.174, rtol=1e-15)
    n, slope = np.array([0.1, 0.05]), 2 * (3 * np.pi**2 * 0.15) ** (1 / 3) * 0.7
    tau = n * slope**2 / 8 + 2.0 * uniform_tau(n)
    zk = run(named("r2scan"), filled((*n, *(slope**2 * n[[0, 0, 1]] * n[[0, 1, 1]]), *tau)), order=2).zk[0]
    rs = (3 / (4 * np.pi * 0.15)) ** (1 / 3)
    close(enhancement_factor(named("r2scan"), 0.7, 2.0, rs, 1 / 3) * named("slater")(rs), zk, rtol=1e-13)


def every_form():
    """What tests/saved/v2/semilocal.json holds."""
    moved = shaken(network(named("r2scan").with_gas(DPI_QMC), width=3, depth=1), 1.0)
    others = named("pbesol") + named("r2scan_x+r2scan_c+pbe_x") + named("pbe_c").with_gas(named("slater+vwn5"))
    return moved + others + Scaled(network("pbe_x", width=2), 0.75)


@pytest.mark.slow
def test_saving_keeps_every_form(tmp_path):
    for model in (every_form(), B88() + PlainPBE(DPI_QMC)):
        ueg.save(model, tmp_path / "model.json")
        assert eqx.tree_equal(ueg.load(tmp_path / "model.json"), model)
        assert eqx.tree_equal(pickle.loads(pickle.dumps(model)), model)


@pytest.mark.slow
def test_a_saved_file_still_gives_its_energy():
    model = named(ROOT / "tests/saved/v2/semilocal.json")
    close(run(model, filled(CHECK_POINT), order=0).zk[0], -2.1190623497717054, rtol=1e-13)


def test_changed_numbers_lose_the_published_name(tmp_path):
    pbe = named("pbe")
    for model, name in [
        (pbe, "pbe"),
        (pbe.replace(kappa=1.245), "pbe_modified"),
        (eqx.tree_at(lambda m: m.gas, pbe, named("pw92")), "pbe_modified"),
    ]:
        ueg.save(model, tmp_path / "model.json")
        assert ueg.load(tmp_path / "model.json").name == name
