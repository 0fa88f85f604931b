import tomllib

import pytest

import ueg_jax as ueg
from tests.support import ROOT, close
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.training import Recipe, run_pass

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

AS_PUBLISHED = {"pbe": -0.45945585107391734, "r2scan": -0.4529596757596407}  # zk at one point; these never change


@pytest.mark.parametrize("parent", AS_PUBLISHED)
def test_each_records_the_recipe_in_configs(parent):
    model, path = ueg.functional(f"{parent}_w4"), ROOT / f"configs/{parent}_w4.toml"
    assert model.origin["recipe"] == tomllib.loads(path.read_text("utf-8"))
    assert model.name in ueg.functional_names(ueg.functional(parent).rung) and "CC BY" in model.origin["credits"][0]


@pytest.mark.slow
@pytest.mark.parametrize("parent", AS_PUBLISHED)
def test_each_keeps_its_numbers_the_exact_conditions_and_the_gas(parent):
    model = ueg.functional(f"{parent}_w4")
    point = ueg.evaluate(model, 0.1, 0.05, sigma=(0.01, 0.004, 0.0016), tau=(0.12, 0.03), order=0, tuned=False)
    close(point.zk, AS_PUBLISHED[parent], rtol=1e-12)
    assert ueg.check_conditions(model).passed
    close(ueg.score(model), ueg.score(ueg.functional("dpi_qmc")), rtol=1e-9)
    recipe = Recipe.read(ROOT / f"configs/{parent}_w4.toml")
    assert {x.split for x in recipe.reactions} == {
        "train"
    } and recipe.model.parameters().keys() == model.parameters().keys()


@pytest.mark.slow
@pytest.mark.parametrize(("parent", "name"), [("pbe", "co"), ("r2scan", "n2")])
def test_each_is_closer_than_its_parent_on_a_hard_triple_bond(parent, name):
    reaction, shifts = next(x for x in w4.w4_17() if x.name == name), w4.shifts(parent)

    def error(functional):
        solutions = run_pass(functional, reaction.molecules)
        assert all(solution.converged for solution in solutions.values())
        return abs(sum(c * (solutions[m.name].energy + shifts[m]) for c, m in reaction.terms) - reaction.energy)

    assert error(ueg.functional(f"{parent}_w4")) < error(parent) - 0.5 * KCAL_PER_MOL
