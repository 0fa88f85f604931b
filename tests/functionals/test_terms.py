"""Every functional is a list of weighted terms, from which all else follows."""

import collections
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.release import pins
from tests.semilocal.points import fields, from_libxc, inputs, run, sample
from tests.support import close, python
from ueg_jax.model import Model
from ueg_jax.semilocal import Scaled, exact_share, parts

f, KEY = ueg.functional, jax.random.key(0)
PBE0 = 0.75 * f("pbe_x") + 0.25 * f("hf") + f("pbe_c")


def test_a_new_gas_keeps_the_weight_of_the_old():
    close((f("slater") + Scaled(f("vwn5"), 0.19)).with_gas(f("vwn5"))(2.0), -0.23759, atol=5e-6)
    close((0.19 * f("vwn5")).with_gas(f("pw92"))(2.0), 0.19 * -0.04476, atol=1e-6)


def test_the_correlation_energy_is_that_of_the_correlation_terms():
    for model in (Scaled(f("pbe_x"), 0.75) + f("pbe_c"), PBE0, f("pbe0"), 2 * f("pbe") - f("pbe_c")):
        close(ueg.correlation_energy(model, 2.0), -0.04476, atol=5e-6)


def test_a_network_in_a_sum_keeps_its_ridge_and_its_mask():
    model = f("slater") + ueg.neural(f("pw92"), key=KEY)
    own, _ = eqx.partition(model, model.trainable())
    assert model.ridge == 30
    assert {key.split(".")[2] for key in own.parameters()} == {"weights", "biases"}


def test_a_network_moves_to_another_gas():
    moved = ueg.neural(f("pw92"), key=KEY).with_gas(f("vwn5"))
    assert eqx.tree_equal(moved.named("x", x=1), ueg.neural(f("vwn5"), key=KEY).named("x", x=1))


@pytest.mark.parametrize("model", [PBE0, f("pbe0")], ids=["written out", "by name"])
def test_a_hybrid_is_one_object(model, tmp_path):
    rho = sample()
    close(fields(run(model, inputs(rho)))["zk"], from_libxc("pbe0", rho, order=1)["zk"], rtol=1e-10)
    close(model(2.0, 0.3), f("pbe")(2.0, 0.3), rtol=1e-14)
    ueg.save(model, tmp_path / "model.json")
    for copy in (ueg.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert eqx.tree_equal(copy, model) and exact_share(copy) == 0.25
    assert exact_share(ueg.neural(model, key=KEY)) == exact_share(model.with_gas(f("dpi_qmc"))) == 0.25
    assert exact_share(parts(model).exchange) == 0.25 and ueg.check_conditions(model).passed


def test_weights_of_any_numeric_type_and_nothing_else():
    for weight in (2, 2.0, np.float64(2), np.array(2.0), jax.numpy.asarray(2.0)):
        close([(weight * f("pw92"))(1.0), (f("pw92") * weight)(1.0)], 2 * f("pw92")(1.0), rtol=1e-15)
    close(jax.grad(lambda weight: (weight * f("pw92"))(1.0))(0.3), f("pw92")(1.0), rtol=1e-15)
    for wrong in ("2", [1, 2], f("pw92"), None, np.ones(2)):
        with pytest.raises(TypeError):
            f("pw92") * wrong


def test_no_two_classes_of_models_share_a_name():
    pins.modules()
    classes, found = [Model], set()
    while classes:
        found.add(cls := classes.pop())
        classes += cls.__subclasses__()
    names = collections.Counter(cls.__name__ for cls in found if cls.__module__.startswith("ueg_jax."))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.slow
def test_files_open_after_their_class_has_gained_a_field(tmp_path):
    """Its default is the former constant. With another, `load` would say that the values have changed."""
    form = """
import pickle, sys, ueg_jax as ueg
class Grown(ueg.Functional):
    depth: float = 0.4
    {}
    def formula(self, rs, spin):
        return -self.depth / (rs + getattr(self, "width", 3.0))
"""
    write = "ueg.save(Grown(0.5), 'old.json'); open('old.pickle', 'wb').write(pickle.dumps(Grown(0.5)))"
    read = "print(*(f'{x(2.0):.6f} {x.width}' for x in (ueg.load('old.json'), pickle.load(open('old.pickle', 'rb')))))"
    python("-c", form.format("") + write, folder=tmp_path)
    printed = python("-c", form.format("width: float = ueg.parameter(3.0)") + read, folder=tmp_path)
    assert printed.split() == ["-0.100000", "3.0"] * 2
