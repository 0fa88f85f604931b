"""A model's name and origin, and what its class declares."""

import equinox as eqx
import jax
import optax
import pytest

import ueg_jax as ueg
from tests.support import close, trained_network
from ueg_jax.functionals.neural import networks_off_the_gas
from ueg_jax.functionals.parts import parts

PBE = ueg.functional("pbe")


def test_the_name_and_the_origin_are_no_part_of_the_structure():
    first, traces = PBE + ueg.functional("hf"), []
    second = (PBE.named("inner", note=1).replace(kappa=1.0) + ueg.functional("hf")).named("step15", step=15)
    mean = jax.tree.map(lambda x, y: (x + y) / 2, second, first)
    assert (mean.name, mean.origin, mean.terms[0].name) == ("step15", {"step": 15}, "inner")
    assert type(mean.name) is str
    close(mean.terms[0].kappa, 0.902, rtol=1e-15)

    @jax.jit
    def kappa(model):
        traces.append(model.name)
        return model.terms[0].kappa

    assert (kappa(first), kappa(second), traces) == (0.804, 1.0, ["pbe+hf"])
    optimizer = optax.sgd(1.0, momentum=0.9)
    close(optimizer.update(second, optimizer.init(first))[0].terms[0].kappa, -1.0)


def test_equal_models_have_equal_names():
    assert PBE.named("pbe") == PBE and PBE.named("other") != PBE and PBE.named("pbe", note=1) != PBE


def test_a_class_can_have_a_default_name():
    class Named(ueg.Functional):
        name: str = eqx.field(static=True, default="mine", kw_only=True)

        def formula(self, rs, spin):
            return -0.1 / rs

    assert [x.name for x in (Named(), Named().named("other"), Named().replace())] == ["mine", "other", "mine"]


@pytest.mark.parametrize("declared", [{"kind": "Correlation"}, {"kind": "xc"}, {"kind": None}, {"rung": "GGA"}])
def test_a_misspelt_kind_or_rung_is_refused(declared):
    local = type("Local", (ueg.Functional,), declared | {"formula": lambda self, rs, spin: -0.1 / rs})
    hole = type("Hollow", (ueg.Hole,), declared | {"formula": lambda self, q, rs, spin: -1 / (1 + q**4)})
    for build in (local, lambda: ueg.functional(hole())):
        with pytest.raises(ValueError, match=rf"\.{next(iter(declared))} must be '"):
            build()


def test_a_network_that_vanishes_in_the_gas_is_found_at_any_depth():
    net = trained_network("pbe")
    for model in (1.0 * net, 0.5 * (net + PBE) + PBE, ueg.semilocal.Hybrid(net, 0.25), parts(net).correlation):
        assert len(networks_off_the_gas(model)) == 1
    on_its_gas = ueg.neural(ueg.functionals.base.as_gas(net), key=jax.random.key(0))
    assert not networks_off_the_gas(on_its_gas)
