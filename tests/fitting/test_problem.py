"""The least-squares core that the gas and molecules share."""

import itertools
import pickle
from typing import Any

import jax
import numpy as np
import optax
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax import fitting, training
from ueg_jax.fitting.lbfgs import LBFGS
from ueg_jax.fitting.minimize import minimize
from ueg_jax.fitting.problem import Problem, Source, Variables
from ueg_jax.fitting.selection import Selection

f = ueg.functional
RS = np.array([1.0, 2.0, 5.0, 10.0])


class Energies(Source):
    target: Any
    weight: Any

    def errors(self, model):
        return model(RS) - self.target


@pytest.mark.parametrize("optimizer", [None, LBFGS, optax.lbfgs()], ids=["default", "preconditioned", "optax"])
@pytest.mark.parametrize("ridge", [0.0, 4.0, np.array([0.0, 4.0])], ids=str)
def test_a_source_of_ones_own_gives_the_linear_solution(optimizer, ridge):
    model, target = 1.0 * f("wigner") + 1.0 * f("chachiyo"), np.asarray(f("pw92")(RS))
    variables = Variables.of(model, Selection.of(model, "factor"), held=True, centred=True)
    x, status, _ = minimize(Problem(variables, (Energies(target, np.full(4, 1e3)),), ridge), optimizer, 200, None)

    basis = 1e3 * np.array([f("wigner")(RS), f("chachiyo")(RS)]).T
    expected = np.linalg.solve(basis.T @ basis + ridge * np.eye(2), basis.T @ (1e3 * target - basis.sum(axis=1)))
    assert status == "converged"
    close(x, expected, atol=1e-4)


@pytest.mark.slow
def test_lbfgs_finds_the_default_fit_of_the_gas():
    usual, other = (fitting.Recipe.of({"model": "pw92"} | x).fit() for x in ({}, {"optimizer": "lbfgs"}))
    assert other.converged
    for key, error in usual.errors.items():
        close(other.parameters[key], usual.parameters[key], atol=0.02 * error)


@pytest.mark.slow
def test_the_ridge_of_a_sum_holds_its_network_alone():
    network = ueg.neural(f("chachiyo"), key=jax.random.key(0), width=2, depth=1)
    model, data = f("wigner").replace(a=-0.01) + network, ueg.qmc()
    wanted = (f("wigner").replace(a=-0.2) + f("chachiyo"))(data.rs, data.zeta)
    result = ueg.fit(model, data.replace(value=wanted), free=["terms.0.a", "weights", "biases"])
    assert result.converged and result.model.origin["fit"]["ridge"] == 30
    close(result.parameters["terms.0.a"], -0.2, atol=1e-6)


@pytest.mark.parametrize("reader", [fitting.Recipe, training.Recipe], ids=["fit", "train"])
def test_both_recipes_read_a_model_alike(reader):
    with pytest.raises(ValueError, match="gas does not apply to pw92, which stands on none"):
        reader.of({"model": "pw92", "gas": "vwn5"})
    with pytest.warns(UserWarning, match="gas has no effect on pbe_x"):
        assert reader.of({"model": "pbe_x", "gas": "vwn5", "free": "mu"}).model.name == "pbe_x"
    with pytest.raises(ValueError, match="parameters"):
        reader.of({"model": "pw92", "neural": {"width": 10**7}})
    keys = {"model": "slater+pw92", "gas": "vwn5", "neural": {"width": 3, "window": [0.5, 50]}}
    model = reader.of(keys | {"optimizer": "levenberg_marquardt"}).model
    assert (model.base.name, model.window, model.weights[0].shape) == ("slater+vwn5", (0.5, 50), (2, 3))


@pytest.mark.parametrize("entry", ["lbfgs", {"name": "lbfgs"}, "levenberg_marquardt"], ids=str)
def test_a_recipe_keeps_its_named_optimizer_through_pickling(entry):
    recipe = pickle.loads(pickle.dumps(fitting.Recipe.of({"model": "wigner", "optimizer": entry})))
    assert recipe.options["optimizer"] == (entry if isinstance(entry, str) else entry["name"])


def test_an_interrupted_search_keeps_the_steps_that_it_has_taken():
    calls = itertools.count()

    class Interrupted(Energies):
        def linearized(self, variables, x):
            if next(calls) == 3:
                raise KeyboardInterrupt
            return super().linearized(variables, x)

    model = f("wigner")
    variables = Variables.of(model, Selection.of(model, None), held=False, centred=True)
    problem = Problem(variables, (Interrupted(np.asarray(f("pw92")(RS)), np.full(4, 1e3)),), 0.0)
    x, status, steps = minimize(problem, None, 200, None)
    assert status == "interrupted" and steps > 0 and problem.loss(x) < problem.loss(variables.origin)
