import dataclasses
import os
import signal
import subprocess
import sys

import numpy as np
import optax
import pytest
from pyscf import dft

import ueg_jax as ueg
from tests.support import ROOT, close
from ueg_jax.cli import main
from ueg_jax.interop.pyscf import attach
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.scf import passes
from ueg_jax.scf.single_point import build, solve
from ueg_jax.training import Recipe, Settings, run_pass, train, w4_17
from ueg_jax.training.targets import folds_of, targets_of

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

RECIPE = """
model = "pbe"
free = ["mu", "kappa"]
baseline = "pbe"
basis = "6-31g"
grid = 0
reactions = "mine.csv"
steps = 30
optimizer = { name = "adam", learning_rate = 1e-3 }
"""
TABLE = "name,atomization (kcal/mol),split\nh2,109.5,train\nh2o,232.98,train\nhf,141.64,test\n"

# Dies without any clean-up in the middle of the second round, having saved after every step.
KILLED = """
import os, signal
from ueg_jax.training import Recipe, descent
descent._SAVE_EVERY = 0
def progress(stage, done, total, note):
    if (stage, done) == ("round 2", 10):
        os.kill(os.getpid(), signal.SIGKILL)
Recipe.read("recipe.toml").train("killed", progress=progress)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "recipe.toml").write_text(RECIPE)
    (tmp_path / "mine.csv").write_text(TABLE)
    return tmp_path


@pytest.mark.slow
def test_known_parameters_are_recovered_and_hold_in_plain_pyscf(pbe, reactions, settings, cache):
    molecules = {molecule for reaction in reactions for molecule in reaction.molecules}
    truth = run_pass("gga_x_pbe_r,gga_c_pbe", molecules, settings.method)  # revPBE: κ = 1.245

    def remade(reaction):
        return dataclasses.replace(reaction, energy=sum(c * truth[m.name].energy for c, m in reaction.terms))

    settings = dataclasses.replace(settings, ridge=0.0, atom_error=None, refreshes=2, folds=2)
    result = train(pbe, list(map(remade, reactions)), settings, cache=cache)
    close([result.model.kappa, result.model.mu], [1.245, pbe.mu], rtol=2e-3)
    assert [row["split"] for row in result.summary()] == ["train", "test"]
    assert all(abs(x.trained) < 0.005 and abs(x.baseline) > 0.3 for x in result.outcomes)
    assert [x.cross_validated is None for x in result.outcomes] == [x.split == "test" for x in reactions]

    mf = attach(dft.RKS(build(reactions[1].molecules[0], "6-31g"), xc="pbe").density_fit(), result.model)
    mf.grids.level = 0
    close(mf.kernel(), truth["h2o"].energy, atol=1e-3)


@pytest.mark.slow
def test_the_test_split_has_no_say(pbe, reactions, settings, cache):
    changed = [dataclasses.replace(x, energy=x.energy + 0.02 * (x.split == "test")) for x in reactions]
    first, second = (train(pbe, table, settings, cache=cache).model for table in (reactions, changed))
    assert (first.mu, first.kappa) == (second.mu, second.kappa) != (pbe.mu, pbe.kappa)


@pytest.mark.slow
def test_an_optimizer_with_a_line_search_finds_the_same_minimum(pbe, reactions, settings, cache):
    settings = dataclasses.replace(settings, refreshes=0)
    ours, theirs = (train(pbe, reactions, settings, optimizer=x, cache=cache) for x in (None, optax.lbfgs()))
    close(theirs.losses[-1].min(), ours.losses[-1].min(), rtol=1e-4)


@pytest.mark.slow
def test_atoms_ions_and_a_larger_basis_enter_as_stated(pbe, reactions, settings, cache):
    more = {"larger_basis": "cc-pvdz", "atoms": ["O"], "atom_error": 1e-3, "ion_error": 5.0, "small": 2}
    result = train(pbe, reactions, dataclasses.replace(settings, **more), cache=cache)
    outcomes = {outcome.reaction.name: outcome for outcome in result.outcomes}
    assert list(outcomes)[len(reactions) :] == ["total energy of O", "ionization of o", "ionization of h2"]
    assert abs(outcomes["total energy of O"].trained) < 0.05 and outcomes["ionization of o"].baseline == 0

    water = outcomes["h2o"]
    large = run_pass("pbe", water.reaction.molecules, dataclasses.replace(settings.method, basis="cc-pvdz"))
    expected = sum(c * large[m.name].energy for c, m in water.reaction.terms) - water.reaction.energy
    close(water.baseline, expected / KCAL_PER_MOL, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("key", "grid", "scale"), [("grid_error", 2, 1.0), ("stretch_error", 0, 1.02)])
def test_what_a_finer_grid_or_a_stretch_adds_can_be_held(pbe, reactions, settings, cache, key, grid, scale):
    water = reactions[1].molecules[0]

    def added(functional):
        changed = solve(water.scaled(scale), functional, dataclasses.replace(settings.method, grid=grid))
        return changed.energy - solve(water, functional, settings.method).energy

    held = dataclasses.replace(settings, refreshes=0, cell=0, **{key: 1e-3})
    first = added("pbe")
    free, kept = (added(train(pbe, reactions, x, cache=cache).model) for x in (settings, held))
    assert abs(kept - first) < 0.1 * abs(free - first)


@pytest.mark.slow
def test_a_local_model_shares_its_loss_with_the_gas(reactions, settings):
    model, data = ueg.functional("wigner"), ueg.qmc("ceperley_alder_1980")
    settings = dataclasses.replace(settings, baseline=None, free=None, ridge=0.0, refreshes=0, atom_error=None)

    def trained(error):
        weighted = dataclasses.replace(settings, error=error)
        return train(model, reactions[:1], weighted, gas=data)

    on_gas, on_both = trained(1e6), trained(1e-3)
    alone = ueg.fit(model, data, error_floor=0.002).model
    close(list(on_gas.model.parameters().values()), list(alone.parameters().values()), rtol=1e-3)
    assert abs(on_both.outcomes[0].trained) < 0.3 and abs(on_gas.outcomes[0].trained) > 3


@pytest.mark.slow
def test_an_scf_that_fails_is_named_and_left_out(pbe, reactions, settings, monkeypatch):
    def fails_on_water(molecule, *rest):
        solution = solve(molecule, *rest)
        return dataclasses.replace(solution, converged=False, energy=0.0) if molecule.name == "h2o" else solution

    settings = dataclasses.replace(settings, refreshes=0)
    without = train(pbe, [x for x in reactions if x.name != "h2o"], settings)
    monkeypatch.setattr(passes, "solve", fails_on_water)
    with pytest.warns(UserWarning, match="the SCF of h2o did not converge"):
        result = train(pbe, reactions, settings)
    assert result.unconverged == ["h2o"] and result.summary()[0]["unconverged"] == 1
    close(result.model.mu, without.model.mu, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.oldest
def test_a_run_that_is_killed_goes_on_to_the_same_model(folder):
    run = subprocess.run([sys.executable, "-c", KILLED], env=os.environ | {"PYTHONPATH": str(ROOT)}, timeout=300)
    assert run.returncode == -signal.SIGKILL

    recipe, calls = Recipe.read("recipe.toml"), []
    resumed = recipe.train("killed", progress=lambda *call: calls.append(call))
    assert calls[0][:2] == ("round 2", 11)
    whole = recipe.train("whole")
    assert (resumed.model.mu, resumed.model.kappa) == (whole.model.mu, whole.model.kappa) != (recipe.model.mu, 0.804)
    assert np.array_equal(resumed.losses[1], whole.losses[1])

    def interrupt(stage, *_):
        raise KeyboardInterrupt(stage)

    with pytest.raises(KeyboardInterrupt, match="round 1"):  # another optimizer finds the SCFs, but not the steps
        dataclasses.replace(recipe, optimizer=optax.adam(2e-3)).train("whole", progress=interrupt)


@pytest.mark.slow
def test_the_command_writes_a_model_a_report_and_a_figure(folder, capsys):
    assert main(["train", "recipe.toml", "--workers", "1", "--name", "<b>mine</b>"]) == 0
    shown = capsys.readouterr()
    assert "1 held out until --test" in shown.err and "refresh 1: 1 of" in shown.err
    assert shown.out.startswith("split,group,rows,unconverged,baseline,trained\ntrain,reactions,2,0,")
    assert ueg.load("results/model.json").origin["recipe"]["free"] == ["mu", "kappa"]
    assert r"\<b\>mine" in (folder / "results/report.md").read_text("utf-8")
    assert (folder / "results/training.png").read_bytes().startswith(b"\x89PNG")
    assert "varying kappa and mu;" in shown.err
    assert f"| mu | 0.219515 | {ueg.load('results/model.json').mu:.6g} |" in (folder / "results/report.md").read_text(
        "utf-8"
    )
    assert "\nh2o,trained,0,0,-76." in (folder / "results/species.csv").read_text()
    assert "hf" not in (folder / "results/errors.csv").read_text()


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ("ridg = 1", "did you mean 'ridge'"),
        ("grid = 12", "from 0 to 9"),
        ("error = 0", "error must be positive"),
        ("folds = 1", "folds must be at least 2"),
        ("error = { multireference = 2 }", "no entry for the group 'single-reference'"),
        ('atoms = ["Fe"]', "unknown atom with an exact energy 'Fe'"),
        ('unit = "eV"', "a table of your own"),
        ('name = "pbe"', "names a published functional"),
        ('basis = "def3"', "no basis 'def3'"),
        pytest.param(f"atoms = {'[' * 5000}{']' * 5000}", "nested more than 20 deep", id="nested lists"),
        pytest.param(f"error{'.a' * 2000} = 1", "nested more than 20 deep", id="nested tables"),
        ("[neural]\nwidth = 1000\ndepth = 100", "99,103,001 parameters would need about"),
        ('basis = "lanl2dz"\nlarger_basis = "def2-svp"\natom_error = false', "leave different electrons of"),
        ("max_electrons = 1", "no reaction is in the split 'train'"),
    ],
)
def test_a_faulty_recipe_is_refused_before_any_scf(folder, capsys, recipe, message):
    (folder / "recipe.toml").write_text(f'model = "pw92"\n{recipe}')
    assert main(["train", "recipe.toml", "--workers", "1"]) == 2
    assert message in capsys.readouterr().err


def test_folds_keep_isomers_and_their_ions_together(settings):
    targets = targets_of([x for x in w4_17() if x.split == "train"], dataclasses.replace(settings, ion_error=1.0))
    fold = dict(zip((x.reaction.name for x in targets), folds_of(targets, 4), strict=True))
    assert fold["hcn"] == fold["hnc"] == fold["ionization of hcn"] >= 0
    assert fold["total energy of O"] == fold["ionization of o"] == -1
    assert set(fold.values()) == {-1, 0, 1, 2, 3}


def test_any_network_gets_the_same_defaults(pbe):
    class Mine(ueg.Functional):
        weights: np.ndarray = ueg.parameter(np.eye(2))

        def formula(self, rs, spin):
            return -self.weights.sum() / rs

    networks = [ueg.functional("pbe_w4"), ueg.functional("pbe_x") + Mine()]
    assert [Settings().for_model(x).grid_error for x in (*networks, pbe, ueg.functional("dpi_qmc"))] == [
        0.05,
        0.05,
        None,
        None,
    ]
    assert Settings(grid_error=None).for_model(networks[0]).grid_error is None
    recipes = [{"model": "pbe_w4"}, {}, {"model": "pbe_w4", "grid_error": False}]
    assert [Recipe.of(keys).settings.grid_error for keys in recipes] == [0.05, 0.05, None]


@pytest.mark.slow
def test_a_fit_that_is_spent_on_the_atoms_basis_error_says_so(folder):
    keys = {"reactions": "mine.csv", "basis": "sto-3g", "grid": 0, "steps": 5}
    spent, free = (Recipe.of(keys | {"atom_error": x}).train("cache") for x in (1.0, False))
    assert "raise atom_error" in spent.cautions[0] and not free.cautions


@pytest.mark.slow
def test_a_bare_proton_and_a_core_potential_can_be_trained_with(folder):
    (folder / "mine.csv").write_text("reaction,energy (kcal/mol)\nhcl -> h+ + cl-,337.5\n")
    with pytest.warns(UserWarning, match="does not constrain the total energy of Cl"):
        result = Recipe.read("recipe.toml", basis="lanl2dz", optimizer="lbfgs", atom_error=1e3, ridge=0).train()
    assert [x.reaction.name for x in result.outcomes[1:]] == ["total energy of H"]
    assert abs(result.outcomes[0].trained) < 0.1 < abs(result.outcomes[0].baseline)


@pytest.mark.slow
def test_the_baselines_error_for_copper_hydride(folder):
    (folder / "cuh.xyz").write_text("1\nname=cu mult=2\nCu 0 0 0\n2\nname=cuh mult=1\nCu 0 0 0\nH 0 0 1.463\n")
    (folder / "mine.csv").write_text("name,atomization (kcal/mol)\ncuh,63.0\n")
    result = Recipe.read("recipe.toml", geometries="cuh.xyz", basis="def2-svp", grid=1, steps=3).train()
    close(result.outcomes[0].baseline, 5.2, atol=0.1)
    assert abs(result.outcomes[0].trained) < 5.2
