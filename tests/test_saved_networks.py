"""Saving and pickling functionals that hold networks, and finding users' classes and functions again."""

import contextlib
import copy
import functools
import json
import pickle
import sys
import types

import equinox as eqx
import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests import networks
from tests.networks import NAMES, Holder, build
from tests.support import ROOT, close, model_of, quick, trained_network
from ueg_jax.model import Model

SCRIPT = """
import equinox as eqx, ueg_jax as ueg

def squash(x):
    return x / (1 + x * x)

class Mine(ueg.Functional):
    layer: eqx.Module = eqx.nn.Lambda(squash)

    def formula(self, rs, spin):
        return -self.layer(rs)
"""


@pytest.fixture(autouse=True)
def as_flax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture
def define(monkeypatch, request):
    """Runs SCRIPT as a module. Classes outlive a test, so each test's has a name of its own."""
    own = "Mine" + "".join(filter(str.isalnum, request.node.name))

    def run(name):
        module = types.ModuleType(name)
        module.__file__ = f"{name}.py"
        monkeypatch.setitem(sys.modules, name, module)
        exec(SCRIPT.replace("Mine", own), vars(module))
        return getattr(module, own)

    return run


def edit(path, old, new):
    document = json.loads(path.read_text().replace(old, new))
    del document["sha256"]
    path.write_text(json.dumps(document))


@pytest.mark.parametrize("name", quick(NAMES, "mlp"))
def test_a_network_comes_back(name, path):
    model = build(name)
    ueg.save(model, path)
    for twin in ueg.load(path), pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert list(twin.parameters()) == list(model.parameters())
        assert all(map(np.array_equal, jax.tree.leaves(twin), jax.tree.leaves(model)))
        assert twin(2.0, 0.5) == model(2.0, 0.5)
        if name != "linen":  # whose initializer is a new closure
            assert jax.tree.structure(twin) == jax.tree.structure(model)


@pytest.mark.parametrize("name", quick(NAMES, "mlp"))
def test_files_of_version_2_still_open(name):
    """tests/saved/v2 is never rewritten. Each file's origin holds the energy that the model had when it was saved."""
    build(name)  # imports its classes
    model = ueg.load(ROOT / "tests" / "saved" / "v2" / f"{name}.json")
    close(model(2.0, 0.5), model.origin["energy at rs = 2, zeta = 0.5"], rtol=1e-12)


def test_a_pickled_mask_keeps_its_leaves():
    mask = jax.tree.map(lambda _: True, build("mlp"))
    assert jax.tree.flatten(pickle.loads(pickle.dumps(mask))) == jax.tree.flatten(mask)


def test_version_2_is_written_only_where_needed(path):
    for model, version in (ueg.functional("pw92"), 1), (build("mlp"), 2):
        ueg.save(model, path)
        assert json.loads(path.read_text())["version"] == version


@pytest.mark.parametrize("function", [lambda x: x, np.save, functools.partial(networks.ripple, x="text")])
def test_a_function_with_no_safe_name_is_refused(function, path):
    with pytest.raises(ValueError, match=r"cannot save Holder.net.fn: .*`def`"):
        ueg.save(Holder(eqx.nn.Lambda(function)), path)


@pytest.mark.parametrize("name", ["os.getcwd", "jax.numpy.save", "tests.support.Path", "pytest.skip"])
def test_a_file_cannot_name_just_any_function(name, path):
    for model, known in (build("mlp"), "jax.nn.softplus"), (Holder(networks.ripple), "tests.networks.ripple"):
        ueg.save(model, path)
        edit(path, known, name)
        with pytest.raises(ValueError, match=f"unknown function {name}"):
            ueg.load(path)


def test_another_function_of_the_same_name_is_noticed(path, monkeypatch):
    ueg.save(Holder(networks.ripple), path)
    monkeypatch.setattr(networks.ripple, "__code__", (lambda x: 1.01 * x).__code__)
    with pytest.raises(ValueError, match="ripple gives other values"):
        ueg.load(path)


@pytest.mark.parametrize(("saved", "running"), [("__main__", "train"), ("train", "__main__")])
def test_a_script_is_main_only_to_itself(saved, running, define, path):
    cls = define(running)
    ueg.save(cls(), path)
    edit(path, f'"{running}.', f'"{saved}.')
    assert type(ueg.load(path)) is cls
    assert ueg.load(path)(2.0) == -0.4


def test_an_ambiguous_class_is_an_error(define, path):
    both = define("train"), define("other")
    ueg.save(both[0](), path)
    assert type(ueg.load(path)) is both[0]
    edit(path, '"train.', '"__main__.')
    with pytest.raises(ValueError, match=r"ambiguous: it could be other\.Mine\w+ or train\.Mine"):
        ueg.load(path)


def test_any_class_of_model_supplies_its_own_check(path):
    class Pair(Model):
        values: jax.Array = ueg.parameter()

        def check_computable(self):
            if self.values.shape != (2,):
                raise ValueError("two values")

    ueg.save(Pair([1, 2]), path)
    close(ueg.load(path).values, [1, 2])
    ueg.save(Pair([1]), path)
    with pytest.raises(ValueError, match=r"intact, but .*two values"):
        ueg.load(path)


class Switched(eqx.Module):
    """Its activation is no field, so a file does not name it."""

    weight: jax.Array
    activation = staticmethod(jax.nn.silu)

    def __call__(self, x):
        return self.activation(self.weight @ x)


def test_a_change_to_the_code_of_a_network_is_noticed(path, monkeypatch):
    model = ueg.functional("slater") + Holder(Switched(np.array([[0.3, -0.2]])))
    ueg.save(model, path)
    assert ueg.load(path) == model
    monkeypatch.setattr(Switched, "activation", staticmethod(jax.nn.gelu))
    with pytest.raises(ValueError, match="Holder gives other values than when it was saved"):
        ueg.load(path)
    edit(path, "", "")  # as the message advises
    assert ueg.load(path) == model


def test_a_change_off_the_cold_uniform_gas_or_of_the_kind_is_noticed(path):
    slope = 1.0

    class Gradient(ueg.SemilocalExchange):
        def enhancement(self, reduced):
            return 1 + slope * reduced.p

    class Heated(ueg.warm.Warm):
        def free_energy(self, rs, spin, theta):
            return -1 / (rs + slope * theta)

    class Hollow(ueg.Hole):
        def formula(self, q, rs, spin):
            return -1 / (1 + slope * q**4)

    for cls in Gradient, Heated, Hollow:
        ueg.save(cls(), path)
        slope *= 1.001
        with pytest.raises(ValueError, match=f"{cls.__name__} gives other values"):
            ueg.load(path)
    ueg.save(Heated(), path)
    Heated.kind = "correlation"
    with pytest.raises(ValueError, match="kind of Heated has changed from 'both' to 'correlation'"):
        ueg.load(path)


def test_a_file_with_samples_still_opens():
    """It is never rewritten, so the points of the samples have to stay."""
    file = ROOT / "tests" / "saved" / "v2" / "sampled.json"
    assert json.loads(file.read_text())["samples"][0]["kind"] == "correlation"
    close(ueg.load(file)(np.full(3, 2.0)), -np.exp(0.1 * (np.log(2) + 0.1 * np.sin(np.log(2)))) / 9.8, rtol=1e-14)


def test_an_older_file_notices_another_function_of_the_same_name(path, monkeypatch):
    ueg.save(Holder(networks.ripple), path)
    edit(path, '"samples"', '"unknown"')
    monkeypatch.setattr(networks.ripple, "__code__", (lambda x: 1.01 * x).__code__)
    with pytest.raises(ValueError, match="ripple gives other values"):
        ueg.load(path)


@pytest.mark.parametrize(
    ("model", "field"),
    [("pw92", "a"), ("neural", "exchange"), ("homemade", "depth"), ("holder", "damped"), ("holder", "surplus")],
)
def test_loading_calls_no_function_that_the_formula_of_a_users_class_does_not(model, field, path, monkeypatch):
    calls = []

    def tidy(*arguments):
        calls.append(arguments)
        return 0.0

    tidy.__module__ = networks.__name__
    monkeypatch.setattr(networks, "tidy", tidy, raising=False)
    models = {"holder": lambda: Holder(jax.nn.silu), "neural": lambda: trained_network("pbe")}
    ueg.save(models[model]() if model in models else model_of(model), path)
    document = json.loads(path.read_text())
    del document["sha256"]
    document["model"]["fields"][field] = {"users_function": "tests.networks.tidy", "values": [1]}
    path.write_text(json.dumps(document))
    with contextlib.nullcontext() if field == "damped" else pytest.raises(ValueError, match="damaged"):
        ueg.load(path)
    assert not calls
