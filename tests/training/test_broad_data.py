"""Weights, a validation split, the robust loss, minibatches, and grids that stay on disk."""

import collections
import dataclasses

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import ueg_jax as ueg
from tests.support import close
from ueg_jax.fitting.problem import Variables
from ueg_jax.fitting.selection import Selection
from ueg_jax.functionals.base import off_grid
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule, molecules_in
from ueg_jax.scf.cache import grid_of
from ueg_jax.training import Method, Recipe, Scores, Settings, general, run_pass, score, train, w4_17
from ueg_jax.training.baseline import run_baseline
from ueg_jax.training.descent import Batches
from ueg_jax.training.grid_store import OnDiskBlocks
from ueg_jax.training.plan import make_plan, varying_parameters
from ueg_jax.training.rounds import first_round, problems_at
from ueg_jax.training.runner import ScfRunner
from ueg_jax.training.stored import Stored
from ueg_jax.training.targets import targets_of, with_validation

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files


def changed(reactions, name, **fields):
    return [dataclasses.replace(x, **fields) if x.name == name else x for x in reactions]


def test_the_general_set_is_whole_and_balanced():
    reactions = general()
    assert collections.Counter(x.split for x in reactions) == {"train": 557, "validation": 108, "test": 107}
    assert len(molecules_in(reactions)) == 1371 and not any(x.surplus() for x in reactions)
    for group in {x.group for x in reactions} - {"self-interaction", "proton-affinity"}:  # those had bare protons
        members = [x for x in reactions if x.group == group]
        close(members[0].weight, 56.84 * KCAL_PER_MOL / np.mean([abs(x.energy) for x in members]), rtol=0.04)
    shifted = w4.shifts("r2scan", "def2-tzvpd")
    assert all(m in shifted for x in [*w4_17(), *reactions] if x.weight in (None, 0.46) for m in x.molecules)


def test_a_recipe_names_the_general_set_and_gets_its_basis_and_credit(tmp_path):
    (tmp_path / "general").mkdir()  # such as a folder of results
    recipe = Recipe.of({"model": "pbe", "reactions": ["w4_17", "general"], "weights": {"dimer": 5}}, tmp_path)
    assert (len(recipe.reactions), len(recipe.held_back)) == (148 + 665, 52 + 107)
    assert recipe.settings.method.basis == "def2-tzvpd" and "GSCDB137" in recipe.credits[1]
    weights = {x.group: x.weight for x in recipe.reactions}
    assert (weights["dimer"], weights["barrier"], weights["multireference"]) == (5, 2.5, None)


def test_a_users_table_called_general_is_theirs(tmp_path):
    (tmp_path / "general").write_text("name,atomization (kcal/mol)\nh2,109.5\n")
    recipe = Recipe.of({"model": "pbe", "reactions": "general"}, tmp_path)
    assert (len(recipe.reactions), recipe.credits, recipe.settings.method.basis) == (1, [], "def2-tzvp")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights": {"single": 2}}, "weights: unknown group 'single'"),
        ({"weights": {"multireference": 0}}, "multireference must be a number > 0"),
        ({"shifted": ["bond"], "larger_basis": "def2-qzvp"}, "shifted: unknown group 'bond'"),
        ({"shifted": ["multireference"]}, "there is no larger_basis"),
        ({"error": {"default": 1, "multi-reference": 4}}, "error: unknown group"),
        ({"atom_error": {"default": 1, "h": 4}}, "atom_error: unknown atom"),
        ({"atom_error": {"H": 4}}, "atom_error has no entry for B"),
        ({"validation": 1}, "between 0 and 1"),
        ({"validation": 0.001}, "takes none of"),
        ({"huber": 0}, "huber must be positive"),
        ({"scored": ["valid"]}, "scored: unknown split"),
        ({"scored": ["validation"], "folds": 2}, "has to include it"),
        ({"scored": ["validation"]}, "no reaction is in the split validation"),
        ({"patience": 3}, "patience needs reactions"),
        ({"batch": 8}, "batch needs an optimizer"),
        ({"held": ["water"]}, "held: unknown molecule"),
    ],
)
def test_a_bad_setting_is_refused_before_any_scf(keys, message):
    with pytest.raises(ValueError, match=message):
        Recipe.of({"model": "pbe"} | keys).train(progress=pytest.fail)


def test_a_weight_scales_the_residual_and_gives_the_score(reactions):
    first, second, third = (dataclasses.replace(x, weight=w) for x, w in zip(reactions, (2.0, 0.5, None), strict=False))
    targets = targets_of([first, second, third], Settings(error={"default": 3.0}, atom_error=None))
    close([x.sigma / KCAL_PER_MOL for x in targets], [1.5, 6.0, 3.0], rtol=1e-14)
    rows = Scores([first, second, third], {"f": [1.0, -8.0, 100.0]}, {"f": []}, []).summary()
    assert rows[-1] == {"split": "train", "group": "weighted score", "rows": 2, "unconverged": 0, "f": 3.0}
    failed = Scores([first, second], {"f": [1.0, None]}, {"f": []}, []).summary()[-1]
    assert (failed["rows"], failed["unconverged"], failed["f"]) == (1, 1, 2.0)


def test_a_validation_split_takes_whole_formulas_from_the_groups_that_have_none():
    before = [*w4_17(), *general()]
    after = with_validation(before, 0.2)
    assert after[200:] == before[200:] and [x.split == "test" for x in after] == [x.split == "test" for x in before]
    formulas = collections.defaultdict(set)
    for reaction in after[:200]:
        formulas[reaction.split].add(tuple(sorted(reaction.molecules[0].symbols)))
    assert not formulas["train"] & formulas["validation"]
    close(len(formulas["validation"]), 0.2 * len(formulas["train"] | formulas["validation"]), atol=0.5)


def test_the_bundled_shifts_serve_the_diffuse_basis_with_no_scf():
    water, settings = w4.molecules()["h2o"], Settings(Method("def2-TZVPD"), "r2scan", "def2-qzvp")
    shift = ScfRunner(settings, None, None, pytest.fail).shifts("", "r2scan", [water]).by_name["h2o"]
    assert w4.shifts("r2scan")[water] < shift < 0  # def2-TZVPD holds def2-TZVP


def stages(model, reactions, settings, cache):
    runner = ScfRunner(settings, cache, None, None)
    plan = make_plan(model, reactions, runner)
    return plan, run_baseline(plan, runner), runner


def first_problem(plan, baseline, runner):
    return problems_at(plan, baseline, runner, baseline.solutions, plan.variables.origin).training


@pytest.mark.slow
def test_only_the_named_groups_are_shifted(pbe, reactions, settings, cache):
    two = changed([x for x in reactions if x.name in ("h2", "hf")], "h2", group="bonds")
    everywhere = dataclasses.replace(settings, larger_basis="6-31g**")
    some = dataclasses.replace(everywhere, shifted="bonds", atom_error=None, ridge=0.0, refreshes=0)
    plain, shifted, mixed = (score("pbe", two, x, cache=cache).errors["pbe"] for x in (settings, everywhere, some))
    assert mixed == [shifted[0], plain[1]] and abs(shifted[1] - plain[1]) > 1
    close(first_problem(*stages(pbe, two, some, cache)).sources[0].errors(pbe) / KCAL_PER_MOL, mixed, atol=1e-3)


@pytest.mark.slow
def test_the_robust_loss_has_scipys_minimum_and_resists_a_wrong_reference(pbe, reactions, settings, cache):
    wrong = changed(reactions, "nh", energy=115 * KCAL_PER_MOL)  # for 83
    plain = dataclasses.replace(settings, atom_error=None, ridge=0.0, free=["mu"], cell=0)
    runs = [stages(pbe, wrong, dataclasses.replace(plain, huber=huber), cache) for huber in (None, 2.0)]
    squares, robust = (first_round(*run)[0] for run in runs)
    source, variables = first_problem(*runs[0]).sources[0], runs[0][0].variables
    errors = jax.jit(lambda x: source.errors(variables.model_at(x)) / KCAL_PER_MOL)
    expected = least_squares(errors, variables.origin, loss="soft_l1", f_scale=2.0, diff_step=1e-6, jac="3-point")
    close(robust.losses.min(), 2 * expected.cost, rtol=1e-5)
    assert np.median(np.abs(errors(robust.x))) < np.median(np.abs(errors(squares.x)))


@pytest.mark.slow
def test_patience_keeps_the_model_that_is_best_on_validation(pbe, reactions, settings, cache):
    water = next(x for x in reactions if x.name == "h2o")  # which PBE binds by 205 kcal/mol in this basis
    split = [water, dataclasses.replace(water, name="unlike", split="validation", energy=170 * KCAL_PER_MOL)]
    chosen = dataclasses.replace(settings, patience=2, refreshes=0, scored=["validation"], atom_error=None)
    result = train(pbe, split, chosen, cache=cache, optimizer=optax.adam(1e-2))
    assert [len(x) for x in result.validation_losses] == [3, 3] and result.losses[0][-1] < result.losses[0][0]
    assert (result.model.mu, result.model.kappa) == (pbe.mu, pbe.kappa)
    assert [x.reaction.name for x in result.outcomes] == ["unlike"]


@pytest.mark.slow
def test_the_batches_of_an_epoch_add_up_to_the_whole_gradient(pbe, reactions, settings, cache):
    problem = first_problem(*stages(pbe, reactions, dataclasses.replace(settings, huber=1.0), cache))
    batches, x = Batches(2, seed=1), problem.variables.origin + 0.01
    gradient = jax.jit(jax.grad(lambda x, problem: problem.loss(x)))
    drawn = [batches.at(step, problem) for step in range(4, 8)]  # the second epoch of seven rows
    close(np.mean([gradient(x, batch) for batch in drawn], axis=0), gradient(x, problem), rtol=1e-9)
    assert all(0 < batch.sources[0].stored.needed.mean() < 1 for batch in drawn)


@pytest.mark.slow
def test_minibatches_from_disk_go_on_after_an_interruption_to_the_same_model(pbe, reactions, settings, cache):
    def interrupt(stage, done, total, note):
        if (stage, done) == ("round 1", 7):
            raise KeyboardInterrupt

    chosen, adam = dataclasses.replace(settings, batch=4, steps=20, refreshes=0), optax.adam(3e-3)
    whole = train(pbe, reactions, chosen, cache=cache, optimizer=adam)
    from_disk, steps = dataclasses.replace(chosen, grid_memory=0), []
    with pytest.raises(KeyboardInterrupt):
        train(pbe, reactions, from_disk, cache=cache, optimizer=adam, progress=interrupt)
    resumed = train(pbe, reactions, from_disk, cache=cache, optimizer=adam, progress=lambda *x: steps.append(x[:2]))
    assert steps[0] == ("round 1", 8)
    close(resumed.model.mu, whole.model.mu, rtol=1e-10)
    assert whole.summary()[0]["trained"] < whole.summary()[0]["baseline"]


@pytest.mark.slow
def test_grids_beyond_the_budget_give_the_same_energies_and_slopes(pbe, reactions, settings, cache):
    solutions = run_pass("pbe", molecules_in(reactions), settings.method, cache=cache, grids=False).values()
    assert not any(solution.grid.size for solution in solutions)
    grids = [grid_of(solution) for solution in solutions]
    whole, split = Stored.of(grids), Stored.of(grids, budget=4e5)
    assert {isinstance(blocks.rows, OnDiskBlocks) for blocks in split.kinds} == {False, True}
    linearized = jax.jit(lambda stored: stored.linearized(lambda x: pbe.replace(mu=x[0]), np.array([0.2])))
    (energies, slopes), expected = linearized(split), linearized(whole)
    close(energies, expected[0], rtol=1e-14)
    close(slopes, expected[1], rtol=1e-14)


def test_a_cache_that_is_emptied_during_a_run_is_named(settings, tmp_path):
    method = dataclasses.replace(settings.method, memory=0)
    solution = run_pass("pbe", [Molecule.atom("H")], method, cache=tmp_path, grids=False)["h"]
    solution.file.unlink()
    with pytest.raises(ValueError, match="was lost or damaged during the run"):
        grid_of(solution)


@pytest.mark.parametrize(
    ("name", "free", "varying"),
    [
        ("hse06", "omega", {"omega"}),
        ("hse06", "beta", set()),
        ("wb97x_v", "x", set()),
        ("vv10", "terms.2.b", {"b"}),
        ("pbe0", "share", set()),
    ],
)
def test_only_the_free_parameters_of_terms_off_the_grid_count_as_varying(name, free, varying):
    model = ueg.functional(name)
    variables = Variables.of(model, Selection.of(model, free), held=True, centred=True)
    assert varying_parameters(variables, variables.origin, off_grid) == varying
