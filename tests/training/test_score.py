import csv
import dataclasses
import json
import logging
import os
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor

import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.support import close, quick
from ueg_jax.cli import main
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.scf import passes, workers
from ueg_jax.training import Method, score, train
from ueg_jax.training.recipe_data import ScoringRecipe

pytestmark = [  # PySCF's temporary files
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]

TINY = ["--basis", "6-31g", "--grid", "0", "--workers", "1"]


def plain(molecule, xc, basis="6-31g"):
    atoms = list(zip(molecule.symbols, molecule.positions, strict=True))
    mf = dft.KS(gto.M(atom=atoms, spin=molecule.unpaired, basis=basis, verbose=0), xc=xc).density_fit()
    mf.grids.level = 0
    return mf.run()


def plain_error(reaction, xc, basis="6-31g"):
    return (sum(c * plain(m, xc, basis).e_tot for c, m in reaction.terms) - reaction.energy) / KCAL_PER_MOL


@pytest.fixture
def imidogen(reactions):
    return next(x for x in reactions if x.name == "nh")


@pytest.mark.parametrize(
    ("name", "xc"), quick([("pbe", "pbe"), ("pw92", "slater,pw"), ("b3lyp",) * 2, ("hf",) * 2], "pbe")
)
def test_errors_and_states_are_plain_pyscfs(name, xc, imidogen):
    scores = score(name, [imidogen], Method("6-31g", 0))
    close(scores.errors[name], [plain_error(imidogen, xc)], atol=0.001)
    mf, species = plain(imidogen.molecules[0], xc), scores.species[name][0]
    gap = min(levels[filled == 0].min() - levels[filled > 0].max() for levels, filled in zip(mf.mo_energy, mf.mo_occ))  # noqa: B905
    close([species.energy, species.spin_square, species.gap], [mf.e_tot, mf.spin_square()[0], gap], atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [None, "blyp"])
def test_a_larger_basis_shifts_by_the_baseline_or_else_by_each_functional(imidogen, settings, baseline):
    scores = score("pbe", [imidogen], dataclasses.replace(settings, baseline=baseline, larger_basis="cc-pvdz"))
    large, small = (plain_error(imidogen, baseline or "pbe", basis) for basis in ("cc-pvdz", "6-31g"))
    close(scores.errors["pbe"], [plain_error(imidogen, "pbe") + large - small], atol=0.02)


@pytest.mark.slow
def test_it_shares_the_scfs_and_the_figures_of_training(pbe, reactions, settings, cache, tmp_path, monkeypatch):
    result = train(pbe, reactions, settings, cache=cache)
    ueg.save(result.model, tmp_path / "model.json")
    monkeypatch.setattr(passes, "solve", lambda *_: pytest.fail("computed again"))
    scores = score({"baseline": "pbe", "trained": tmp_path / "model.json"}, reactions, settings, cache=cache)
    assert scores.summary() == [row for row in result.summary() if "atoms" not in row["group"]]


@pytest.mark.slow
@pytest.mark.oldest
def test_a_failed_scf_is_left_out_for_all_and_labels_stay_apart(reactions, monkeypatch):
    def fails_once(molecule, functional, *rest):
        return dataclasses.replace(
            solve(molecule, functional, *rest), converged=(molecule.name, functional) != ("hf", "xlyp")
        )

    solve = passes.solve
    monkeypatch.setattr(passes, "solve", fails_once)
    chosen = [dataclasses.replace(x, split="train") for x in reactions if x.name in ("h2", "hf")]
    with pytest.warns(UserWarning, match="the SCF of hf did not converge"):
        scores = score({"rows": "xlyp", "other": "bp86"}, chosen, Method("6-31g", 0))
    (row,) = scores.summary()
    assert (row["rows"], row["unconverged"], row["other"]) == (1, 1, abs(scores.errors["other"][0]))
    assert scores.unconverged == ["hf"] and scores.errors["rows (2)"][1] is None


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "=a,h2 -> 2 h,109.5,$x^$,validation\nb,h -> h+,313.8,ions,\nc,hf -> h + f,141.6,bonds,test\n"
    (tmp_path / "mine.csv").write_text("name,reaction,energy (kcal/mol),group,split\n" + rows)
    return tmp_path


@pytest.mark.slow
@pytest.mark.oldest
def test_the_command_writes_its_files_and_resumes(folder, capsys):
    command = ["score", "pbe", "blyp", "--reactions", "mine.csv", *TINY, "--format", "json"]
    assert main(command) == 0
    shown = capsys.readouterr()
    assert "1 held out until --test" in shown.err and "blyp: 1 of 3" in shown.err
    assert [list(row.values())[:2] for row in json.loads(shown.out)] == [["train", "ions"], ["validation", "$x^$"]]
    errors, species = (
        list(csv.DictReader((folder / "results" / x).read_text().splitlines()))
        for x in ("scores.csv", "scores_species.csv")
    )
    assert [row["name"] for row in errors] == ["'=a", "b"]
    energies = {row["name"]: float(row["total energy (Ha)"]) for row in species if row["functional"] == "blyp"}
    close(float(errors[1]["blyp_error"]), -energies["h"] / KCAL_PER_MOL - 313.8, atol=1e-9)
    assert (folder / "results/scores.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 0
    again = capsys.readouterr()
    assert again.out == shown.out and " of 3" not in again.err


def test_scoring_reads_a_recipe_without_loading_its_model(folder):
    (folder / "mine.toml").write_text('reactions = "mine.csv"\nmodel = "not_trained_yet.json"\nbasis = "6-31g"\n')
    recipe = ScoringRecipe.read("mine.toml")
    assert [x.name for x in recipe.reactions] == ["=a", "b"] and recipe.settings.method.basis == "6-31g"
    with pytest.raises(ValueError, match="unknown key 'bases'"):
        ScoringRecipe.read("mine.toml", bases="6-31g")


def test_groups_and_splits_are_chosen_and_subsets_keep_their_own_molecules(folder, capsys):
    for subset, length in (("A", 0.74), ("B", 0.8)):
        (folder / subset / "h2").mkdir(parents=True)
        (folder / subset / "h2/struc.xyz").write_text(f"2\n\nH 0 0 0\nH 0 0 {length}\n")
        (folder / subset / ".res").write_text("$tmer {h2,h}/$f x -1 2 $w 109.5\n")
    (folder / "mine.toml").write_text('reactions = ["A", "B", "mine.csv"]\n')
    assert main(["score", "mine.toml", "pbe", "--group", "a", "b", "bonds", "--split", "train", "test", *TINY]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["group"] for row in rows] == ["A", "B", "bonds"] and rows[0]["pbe"] != rows[1]["pbe"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name at least one functional"),
        (["pbe_w5"], "did you mean 'pbe_w4'"),
        (["vwn"], "different functionals in different programs"),
        (["pbe", "--group", "multi-reference"], "did you mean 'multireference'"),
        (["pbe", "--reactions", "mine.csv", "--group", "bonds"], "needs --test"),
        (["pbe", "--reactions", "."], "contains no .res as in GMTKN55"),
        (["pbe", "--basis", "gth-dzvp"], "the recipe key ecp"),
    ],
)
def test_bad_input_is_refused_before_any_scf(folder, capsys, arguments, message):
    assert main(["score", *arguments, "--workers", "1"]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.mark.slow
def test_an_empty_cluster_is_announced_and_a_killed_worker_ends_the_run(cluster):
    waiting = threading.Event()
    cluster.scheduler.allowed_failures = 0
    with pytest.raises(BrokenExecutor, match="a worker died"):  # noqa: SIM117
        with workers.dask_cluster(cluster.scheduler_address, waiting.set) as executor:
            assert waiting.wait(30)
            cluster.scale(1)
            executor.submit(os._exit, 1).result(120)


@pytest.mark.slow
def test_a_scheduler_that_goes_away_gives_one_line(cluster, folder):
    """The command has a process of its own, since the scheduler logs to this one."""

    def close_it():
        while not cluster.scheduler.tasks and not finished.wait(0.05):
            pass
        cluster.close()

    finished = threading.Event()
    closer = threading.Thread(target=close_it)
    closer.start()
    command = ["-m", "ueg_jax", "score", "pbe", "--reactions", "mine.csv", "--scheduler", cluster.scheduler_address]
    run = subprocess.run([sys.executable, *command], capture_output=True, text=True, timeout=300)
    finished.set()
    closer.join()
    assert run.returncode == 1 and "has gone away" in run.stderr and "the same command resumes" in run.stderr
    assert "Traceback" not in run.stderr
