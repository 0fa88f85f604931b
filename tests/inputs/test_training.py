"""Training on the extra inputs, with a penalty and a callback, and a batch of reactions for a loop of one's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ueg_jax as ueg
from tests.inputs.forms import KINDS, f
from tests.support import check_gradient, close, quick
from ueg_jax.functionals import ConvolutionNetwork
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.reports import training as report
from ueg_jax.scf.cache import fingerprint
from ueg_jax.training import Method, ReactionBatch, Recipe, Settings, score, train, w4_17

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")

METHOD = Method("6-31g", grid=0, tolerance=1e-5, solver="pyscf")
REACTIONS = [reaction for reaction in w4_17() if reaction.name in ("h2", "hf", "nh", "h2o")]
SETTINGS = Settings(METHOD, baseline="pbe", atom_error=None, ridge=0.0, refreshes=2)
FREE = {"lapl": "terms.0.strength", "exx": "terms.0.b", "lr_exx": "terms.1.strength", "nonlocal": "terms.1.strength"}


def errors(model, reactions=REACTIONS, method=METHOD):
    return np.array(*score(model, reactions, method).errors.values())


def trained_on(reactions):
    return [dataclasses.replace(x, split="train") for x in reactions]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_training_finds_the_parameter_that_made_the_data(kind, tmp_path):
    model, key = KINDS[kind], FREE[kind]
    truth = 1.3 * model.parameters()[key]
    shifts = errors(model.replace(**{key: truth})) * KCAL_PER_MOL
    made = trained_on(dataclasses.replace(x, energy=x.energy + d) for x, d in zip(REACTIONS, shifts, strict=True))
    settings = dataclasses.replace(SETTINGS, free=[key], stretch_error=1e3, small=2)
    result = train(model, made, settings, cache=tmp_path if kind != "lapl" else None)
    close(result.model.parameters()[key], truth, rtol=2e-3)
    assert max(abs(x.trained) for x in result.outcomes) < 0.03 < max(abs(x.baseline) for x in result.outcomes)


@pytest.mark.slow
def test_the_network_on_convolutions_learns_in_minibatches():
    model = f("pbe") + ConvolutionNetwork(key=jax.random.key(0))
    settings = dataclasses.replace(SETTINGS, free=["terms.1"], batch=2, steps=30, refreshes=0)
    errors = train(model, trained_on(REACTIONS), settings, optimizer=optax.adam(0.02)).summary()[0]
    assert errors["trained"] < 0.7 * errors["baseline"]


@pytest.mark.slow
def test_a_term_with_no_uniform_gas_gets_its_report(tmp_path):
    ueg.save(KINDS["nonlocal"], tmp_path / "model.json")
    keys = {"model": "model.json", "free": FREE["nonlocal"], "max_electrons": 2, "basis": "6-31g", "grid": 0}
    recipe = Recipe.of(keys | {"baseline": "pbe", "solver": "pyscf", "atom_error": False}, tmp_path)
    result = recipe.train()
    text = report.markdown(recipe, result, report.warnings(result))
    assert "no score on the uniform gas" in text and "exact conditions were not checked" in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exx", "nonlocal"])
def test_both_solvers_give_one_score(kind):
    in_jax = errors(KINDS[kind], REACTIONS[:1], dataclasses.replace(METHOD, solver="auto"))
    close(in_jax, errors(KINDS[kind], REACTIONS[:1]), atol=1e-4)


def test_the_range_stays_fixed_and_the_cache_knows_every_input():
    model = KINDS["lr_exx"]
    assert "terms.1.omega" not in model.adjustable and "terms.1.strength" in model.adjustable
    with pytest.raises(ValueError, match="omega of the input lr_exx has to stay fixed"):
        train(model, trained_on(REACTIONS), dataclasses.replace(SETTINGS, free=["terms.1.omega"]))
    term = KINDS["nonlocal"].terms[1]
    assert fingerprint(term) != fingerprint(dataclasses.replace(term, activation=jnp.sin))


@pytest.mark.parametrize("optimizer", quick([None, "lbfgs"], None))
def test_a_penalty_joins_the_loss_and_the_callback_sees_each_step(optimizer, tmp_path):
    settings, steps = dataclasses.replace(SETTINGS, free=["mu"], refreshes=0, cell=0), []
    reactions, pbe = trained_on(REACTIONS[:2]), f("pbe")

    def run(**options):
        return train(pbe, reactions, settings, optimizer=optimizer and optax.lbfgs(), cache=tmp_path, **options)

    def pull(model):  # one function, whose strength changes between the runs and is hidden in a jit
        return jax.jit(lambda mu: jnp.sum(strength * (mu - pbe.mu) ** 2))(model.mu) - 1e4

    free, ridged = run(), train(pbe, reactions, dataclasses.replace(settings, ridge=1e4), cache=tmp_path)
    strength = np.array([50.0, 50.0])
    run(penalty=pull)
    strength = 100 * strength
    result = run(penalty=pull, callback=lambda *values: steps.append(values))
    assert abs(ridged.model.mu - free.model.mu) > 1e-2
    close(result.model.mu, ridged.model.mu, atol=1e-4)
    numbers, losses, models = zip(*steps, strict=True)
    assert numbers == tuple(range(len(steps))) and models[0].mu == pbe.mu
    close([x["train"] for x in losses], np.concatenate(result.losses))
    close(losses[0]["train"], free.losses[0][0] - 1e4, rtol=1e-12)
    with pytest.raises(ValueError, match="penalty has to return one number"):
        run(penalty=lambda model: jnp.ones(2) * model.mu)


@pytest.mark.slow
def test_a_batch_of_reactions_has_their_errors_with_gradients_and_warm_starts():
    model = KINDS["exx"]
    batch = ReactionBatch.of(REACTIONS, model, METHOD)
    first = batch.solve(model)
    assert first.converged.all() and batch.names == tuple(x.name for x in REACTIONS)
    close(first.errors, errors(model), atol=0.05)  # an open p shell may point elsewhere on the coarse grid

    @jax.jit
    def loss(model, rows):
        out = batch.solve(model, first.starts, rows, tolerance=1e-8)
        return jnp.sum(out.errors**2), out

    rows = np.array([3, 0])
    gradient, out = jax.grad(loss, has_aux=True)(model, rows)
    close(out.errors, first.errors[rows], atol=1e-6)
    check_gradient(lambda model: loss(model, rows)[0], model, gradient, 1e-4, rtol=1e-4)
    is_solved = np.isin(range(len(batch.molecules)), batch.members[rows])
    assert not is_solved.all() and (out.starts.cycles == first.starts.cycles)[~is_solved].all()
    assert out.starts.gradient[is_solved].max() < 1e-8 < first.starts.gradient[is_solved].max()
    assert np.isnan(loss(model, np.array([4, 0]))[1].errors[0])
