"""Saving and pickling functionals that hold networks, and finding users' classes and functions again."""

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
from tests.support import ROOT, close, quick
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
