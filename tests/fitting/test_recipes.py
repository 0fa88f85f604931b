import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, close, difference
from ueg_jax import catalogue
from ueg_jax.fitting import Recipe
from ueg_jax.fitting.record import recorded_covariance
from ueg_jax.fitting.scores import predict, uncertainties
from ueg_jax.holes import accurate_on_top


def shipped(name):
    return Recipe.read(ROOT / "configs" / f"{name}.toml")


@pytest.mark.slow
def test_dpi_qmc_is_regenerated_and_cross_validated():
    recipe = shipped("dpi_qmc")
    result, published = recipe.fit(), ueg.functional("dpi_qmc")
    assert result.converged
    assert len(result.parameters) <= 14
    close(result.model.b1, published.b1, atol=1e-7)
    close(result.model.correction, published.correction, rtol=1e-4)
    assert result.model.origin["recipe"] == recipe.settings
    assert result.model.origin["data"]["sha256"] == recipe.data.digest()
    assert recipe.cross_validate().score <= 1.65


@pytest.mark.slow
def test_dpi_spin_is_regenerated_and_its_band_covers_the_fit_that_treats_all_sources_alike():
    recipe, published = shipped("dpi_spin"), ueg.functional("dpi_spin")
    result = recipe.fit()
    assert result.converged and len(result.parameters) == 11 and published.origin["recipe"] == recipe.settings
    close(result.model.b1, published.b1, atol=1e-7)
    close(result.model.correction, published.correction, rtol=1e-4)

    def inverse(gas):
        return 1 / ueg.spin_susceptibility(gas, np.array([20.0, 70.0, 100.0]))

    value, error = ueg.error_band(published, inverse)
    data = [x | {"offsets": recipe.settings["data"][0]["offsets"]} for x in recipe.settings["data"][:-1]]
    alike = Recipe.of(recipe.settings | {"data": [*data, "kukkonen_chen_2021"]}).fit().model
    assert (result.error_band(inverse)[1] < np.abs(inverse(alike) - value)).all()
    assert (np.abs(inverse(alike) - value) < error).all()


@pytest.mark.slow
def test_dpi_qmcs_covariance_is_that_of_all_eleven_parameters():
    model, data = ueg.functional("dpi_qmc"), shipped("dpi_qmc").data
    selection, spread = recorded_covariance(model)
    start, sigma = selection.take(model), uncertainties(data)

    def residuals(values):
        return (predict(selection.put(model, values), data) - data.value) / sigma

    jacobian = np.array([difference(lambda t, x=x: residuals(start + t * x), 0, 1e-4) for x in np.eye(11)]).T
    whitened = spread.root @ jacobian.T / np.sqrt(np.sum(residuals(start) ** 2) / (len(data) - 11))
    close(whitened @ whitened.T, np.eye(11), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warm_qmc", "constrained_qmc", "kaplan_kukkonen_qmc"])
def test_the_shipped_numbers_are_the_minimum_of_their_recipe(name):
    """By differences along the axes of the covariance, which share the compiled code of the scores."""
    recipe, model = shipped(name), catalogue.every_model()[name]
    assert model.origin["recipe"] == recipe.settings
    (selection, spread), data = recorded_covariance(model), recipe.data
    values, start, sigma = selection.take(model), selection.take(recipe.model), uncertainties(data)
    scale = np.maximum(selection.sizes(recipe.model), 1)

    def loss(step):
        residuals = (predict(selection.put(model, values + step), data) - data.value) / sigma
        return residuals @ residuals + recipe.options.get("ridge", 0) * np.sum(((values + step - start) / scale) ** 2)

    for step in 1e-3 * np.random.default_rng(0).normal(size=(2, len(spread.root))) @ spread.root:
        assert min(loss(step), loss(-step)) > loss(0.0)


@pytest.mark.slow
def test_pw92s_form_refitted_lies_between_pw92_and_dpi_qmc():
    assert 1.45 < ueg.score(shipped("pw92_qmc").fit().model) < 3.57 / 2


@pytest.mark.slow
def test_neural_recipe_beats_its_base():
    assert ueg.score(shipped("neural").fit().model) < 3.57 / 2


@pytest.mark.slow
def test_pade_refit_halves_the_score_and_keeps_its_constraints():
    published, fitted = ueg.hole("pade"), shipped("pade_qmc").fit().model
    assert ueg.score(fitted) < ueg.score(published) / 2
    close(fitted(1e-4, 2.0, 0.5), published(1e-4, 2.0, 0.5), rtol=1e-6)
    close(np.diff(fitted.energy(np.array([1e-17, 1e-16]), 0.5)) / np.log(10), ueg.limits.a0(0.5), rtol=1e-4)


@pytest.mark.slow
def test_on_top_targets_lift_the_contact_value():
    rs = np.array([1.0, 2, 4, 6, 10])
    before, after = (ueg.on_top(hole, rs) for hole in (ueg.hole("pade"), shipped("pade_on_top").fit().model))
    assert (np.abs(after - accurate_on_top(rs)) < np.abs(before - accurate_on_top(rs)))[1:].all()


@pytest.mark.slow
def test_pade_to_exact_rpa_energies():
    result = shipped("pade_rpa").fit()
    assert result.loss < result.initial_loss / 4


def test_paths_are_taken_from_the_recipes_folder(tmp_path):
    (tmp_path / "mine.csv").write_text("rs,e_c\n1,-59.6\n")
    ueg.save(ueg.functional("pz81").named("mine"), tmp_path / "mine.json")
    text = 'model = "mine.json"\ndata = ["ruggeri_2018", {source = "mine.csv", unit = "mHa"}]\noptimizer = "adam"\n'
    (tmp_path / "fit.toml").write_text(text, "utf-16", newline="\r\n")
    recipe = Recipe.read(tmp_path / "fit.toml")
    assert recipe.model.name == "mine"
    close(recipe.data.value, [-0.04044, -0.0317, -0.0596], rtol=1e-14)


@pytest.mark.parametrize(
    ("zetas", "settings", "shape"),
    [
        ([0], {}, ()),
        ([0, 1, -1], {}, (2,)),
        ([0, 0.339, 0.34, 1], {}, (3,)),
        (np.linspace(0, 1, 9), {}, (5,)),
        ([0, 1], {"b1_terms": 4}, (4,)),
        ([0, 1], {"model": "dpi"}, ()),
        ([0, 1], {"free": ["b1", "transition"]}, ()),
        ([0, 1], {"start": {"b1": -0.008}}, ()),
    ],
)
def test_b1_gets_a_term_for_each_polarization(zetas, settings, shape):
    data = {"functional": "wigner", "rs": 2, "zeta": [float(x) for x in np.resize(zetas, 9)]}
    assert Recipe.of({"data": data} | settings).model.b1.shape == shape


def test_a_named_model_is_fitted_to_the_energies_alone():
    assert set(Recipe.of({"model": "wigner"}).data.quantity) == {"e_c"}


def test_momentum_reaches_the_optimizer():
    optimizer = Recipe.of({"model": "wigner", "optimizer": {"name": "sgd", "momentum": 0.5}}).options["optimizer"]
    one = np.float64(1)
    _, state = optimizer.update(one, optimizer.init(one))
    close(optimizer.update(one, state)[0], -0.015, rtol=1e-12)


def test_columns_of_all_files_or_of_one(tmp_path):
    (tmp_path / "mine.csv").write_text("rs,first,second\n1,-0.0596,-0.06\n")
    own = {"source": "mine.csv", "columns": {"e_c": "second", "ignore": "first"}}
    settings = {"model": "wigner", "data": ["mine.csv", own], "columns": {"e_c": 2, "ignore": "second"}}
    assert Recipe.of(settings, tmp_path).data.value.tolist() == [-0.0596, -0.06]


@pytest.mark.parametrize(("name", "encoding"), [("Łódź", "cp1250"), ("газ", "cp1251"), ("電子", "shift_jis")])
def test_a_name_in_a_legacy_code_page_is_not_guessed(tmp_path, name, encoding):
    (tmp_path / "fit.toml").write_text(f'model = "wigner"  # {name}\nname = "plain"\n', encoding)
    assert Recipe.read(tmp_path / "fit.toml").settings["name"] == "plain"
    (tmp_path / "fit.toml").write_text(f'name = "{name}"\n', encoding)
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        Recipe.read(tmp_path / "fit.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("eror_floor = 0.1", "did you mean 'error_floor'"),
        ("error_floor = -1", "error_floor"),
        ('steps = "many"', "steps"),
        ('data = "zong"', "zong_2002"),
        ('model = "pw92"\nb1_terms = 3', "b1_terms applies to"),
        ('model = "dpi"\nfree = ["b11"]', "did you mean 'b1'"),
        ('model = "dpi"\n[optimizer]\nname = "adam"\nlearningrate = 1', "did you mean 'learning_rate'"),
        ('model = "dpi"\n[neural]\nwidht = 3', "did you mean 'width'"),
        ('model = "dpi"\n[start]\na0 = [1, 2]', "shape"),
        ('model = "pbe"\n[neural]', "use `ueg-jax train`"),
        ("[neural]\nwidth = 100000", "10,000,500,001 parameters to 100 rows is too large"),
        ("[neural]\nwidth = 1\ndepth = 50000", "depth must be at most"),
        ("model = dpi", "line 1"),
        ("", "empty"),
    ],
)
def test_a_bad_recipe_names_its_file_and_fault(tmp_path, text, cause):
    (tmp_path / "fit.toml").write_text(text)
    with pytest.raises(ValueError, match=f"fit.toml: .*{cause}"):
        Recipe.read(tmp_path / "fit.toml")
