import contextlib
import csv
import io
import json
import sys
from pathlib import Path

import pytest

import ueg_jax as ueg
from tests.support import ROOT, close
from ueg_jax.cli import fit, main

MINE = "rs;e_c (mHa)\n1;-59,6(5)\n2;-45,1(2)\n5;-28,15(5)\n"
QUICK = "fit --model wigner --data mine.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.csv").write_text(MINE)

    def run(line, *more, status=0):
        assert main([*line.split(), *map(str, more)]) == status
        return capsys.readouterr()

    return run


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_list(run):
    assert {row["name"] for row in rows(run("list").out)} >= {*ueg.functional_names(), "pade", "zong_2002"}


def test_eval_as_csv_json_and_a_table(run, monkeypatch):
    table = rows(run("eval dpi --rs 1 2 --zeta 0 -0.5").out)
    close([float(table[i]["e_c"]) for i in (0, 3)], [-0.06017201016597, -0.04060711977861], atol=1e-14)
    first, second = json.loads(run("eval slater --rs 1 --zeta 0 1 --also potential chi total --format json").out)
    close([first["v_up"], first["chi"]], [4 / 3 * -0.45816529, 1 / (1 - 0.16585911)], rtol=1e-7)
    assert second["chi"] is None
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "─" in run("eval dpi --rs 1 2 --zeta 0 -0.5").out


def test_compare_gives_the_known_scores(run):
    table = rows(run("compare dpi pz81 vwn5 pw92").out)
    assert [f"{float(row['score']):.3g}" for row in table] == ["8.51", "6.45", "3.79", "3.57"]
    assert [f"{float(row['susceptibility_score']):.3g}" for row in table] == ["12.5", "24.5", "17.8", "1.83"]


def test_compare_shows_the_conditions(run):
    table = {row["check"]: row for row in rows(run("compare gell_mann_brueckner --conditions").out)}
    assert "rs > 1.722" in table["kinetic bound"]["result"]
    close(float(table["a0"]["zeta_0"]), 0.0311, atol=1e-6)


def test_the_main_job(run):
    before, after = rows(run("fit").out)
    model = ueg.load("results/model.json")
    assert ueg.score(model) == float(after["score"]) < float(before["score"]) / 3
    assert model.b1.shape == (5,)
    assert len(rows(Path("results/residuals.csv").read_text())) == 105
    assert "Ceperley" in Path("results/report.md").read_text("utf-8")
    assert Path("results/fit.png").read_bytes().startswith(b"\x89PNG")
    assert rows(run("fit", ROOT / "configs" / "dpi_b1.toml").out)[1] == after


@pytest.mark.slow
def test_own_data_with_a_name_that_stays_text(run):
    name = "=1+1 <b>|$\\oops$ [red]"
    output = run(f"{QUICK} --cross-validate --out mine --name", name).out
    assert rows(output)[1]["model"] == f"'{name}"
    assert float(rows(output)[1]["cross_validated_score"]) > 0
    assert "=1+1 \\<b\\>\\|\\$\\\\oops\\$ \\[red\\]" in Path("mine/report.md").read_text("utf-8")
    assert ueg.load("mine/model.json").name == name


def test_a_fit_that_diverges_or_is_interrupted_keeps_the_earlier_result(run, monkeypatch):
    ueg.save(ueg.functional("pw92"), "results/model.json")
    Path("wild.toml").write_text('[optimizer]\nname = "sgd"\nlearning_rate = 1e200\n')
    assert "diverged" in run("fit wild.toml --model wigner --data mine.csv", status=1).err

    def interrupt(text):
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "status", lambda text: contextlib.nullcontext(interrupt))
    run(QUICK, status=130)
    assert ueg.load("results/model.json").name == "pw92"
    assert ueg.load("results/model.interrupted.json").origin["fit"]["status"] == "interrupted"


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "energy wigner",
        "residuals wigner",
        "susceptibility wigner",
        "hole pade",
        "structure-factor exchange",
        "pair-distribution exchange",
    ],
)
def test_plots(run, kind):
    run(f"plot {kind} --out figure.svg")
    assert kind.split()[1] in Path("figure.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate", "evaluate"),
        ("eval", "FUNCTIONAL"),
        ("eval pw29", "did you mean 'pw92'"),
        ("eval dpi --rs 0", "--rs must be positive"),
        ("eval dpi --rs one", "one"),
        ("eval dpi --zeta 2", "--zeta must lie"),
        ("eval dpi --format xml", "xml"),
        ("eval missing.json", "missing.json"),
        ("eval mine.csv", "not a ueg_jax model file"),
        ("fit missing.toml", "missing.toml"),
        ("fit --data missing.csv", "missing.csv"),
        ("fit --model dpi --free b7", "b7"),
        ("fit --model dpi --out mine.csv/results", "cannot write"),
        ("compare --data mine.csv --unit kcal", "kcal"),
        ("plot hole pw92", "pw92"),
        ("plot --out figure.doc", ".png"),
    ],
)
def test_a_bad_argument_gets_one_line(run, line, cause):
    out, err = run(line, status=2)
    assert (out, err.count("\n")) == ("", 1)
    assert cause.lower() in err.lower()
