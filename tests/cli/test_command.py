import contextlib
import csv
import io
import json
import multiprocessing
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import ueg_jax as ueg
from tests.semilocal.forms import network
from tests.support import ROOT, close, python
from ueg_jax.cli import fit, main, painter
from ueg_jax.fitting import Recipe
from ueg_jax.fitting.selection import Selection
from ueg_jax.observables import tabulate
from ueg_jax.reports import formulas
from ueg_jax.reports.checks import Checks, Findings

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
    names = {row["name"] for row in rows(run("list").out)}
    assert names >= {*ueg.functional_names(), "pbe", "r2scan_c", "pade", "zong_2002"}


def test_eval_as_csv_json_and_a_table(run, monkeypatch):
    table = rows(run("eval dpi --rs 1 2 --zeta 0 -0.5 --format csv").out)
    close([float(table[i]["e_c"]) for i in (0, 3)], [-0.06017201016597, -0.04060711977861], atol=1e-14)
    first, second = json.loads(run("eval slater --rs 1 --zeta 0 1 --also potential chi total --format json").out)
    close([first["v_up"], first["chi"]], [4 / 3 * -0.45816529, 1 / (1 - 0.16585911)], rtol=1e-7)
    assert second["chi"] is None
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "─" in run("eval dpi --rs 1 2 --zeta 0 -0.5").out


def test_a_pipe_gets_the_same_columns_with_fewer_digits(run):
    assert run("eval dpi --rs 1").out == "rs,zeta,e_c\n1.0,0.0,-0.06017201017\n"
    (piped,), (whole,) = rows(run("compare pw92").out), rows(run("compare pw92 --format csv").out)
    assert list(piped) == list(whole) and piped["score"] == f"{float(whole['score']):.6g}" != whole["score"]


def test_compare_gives_the_known_scores(run):
    table = rows(run("compare dpi pz81 vwn5 pw92").out)
    assert [f"{float(row['score']):.3g}" for row in table] == ["8.51", "6.45", "3.79", "3.57"]
    assert [f"{float(row['susceptibility_score']):.3g}" for row in table] == ["12.5", "24.5", "17.8", "1.83"]


def test_compare_shows_the_conditions(run):
    table = {row["check"]: row for row in rows(run("compare gell_mann_brueckner --conditions").out)}
    assert "rs > 1.722" in table["kinetic bound"]["result"]
    assert "pole at rs = 6.029" in table["susceptibility"]["result"]
    close(float(table["a0"]["zeta_0"]), 0.0311, atol=1e-6)


def test_the_main_job(run):
    before, after = rows(run("fit --format csv").out)
    model = ueg.load("results/model.json")
    assert ueg.score(model) == float(after["score"]) < float(before["score"]) / 3
    close([float(after["score"]), float(after["susceptibility_score"])], [2.52, 3.91], atol=0.005)
    assert (tabulate(ueg.spin_susceptibility, model, np.geomspace(0.1, 300, 500)) > 0).all()
    assert model.b1.shape == (5,)
    assert len(rows(Path("results/residuals.csv").read_text())) == 105
    report = Path("results/report.md").read_text("utf-8")
    assert all(x in report for x in ("Ceperley", "multiplies arcsin ζ⁸", "rs = 75 and 204.3 | holds"))
    assert "Warning" not in report
    assert Path("results/fit.png").read_bytes().startswith(b"\x89PNG")
    same = Recipe.read(ROOT / "configs" / "dpi_b1.toml").fit()
    assert same.model.b1.tolist() == model.b1.tolist()


@pytest.mark.slow
def test_energies_alone_give_a_pole_and_a_warning_of_it(run):
    out, err = run("fit --data benchmark")
    close(float(rows(out)[1]["score"]), 2.48, atol=0.005)
    assert "pole" in err
    assert re.search(r"Warning.*poles? at rs = 19\.[56]", Path("results/report.md").read_text("utf-8"))


@pytest.mark.slow
def test_a_table_frees_the_terms_that_it_can_fix(run):
    assert "b1[3] arcsin ζ⁶;" in run("fit --data", ROOT / "tests" / "fitting" / "four_zetas.csv").err
    assert "multiplies arcsin ζ⁶" in Path("results/report.md").read_text("utf-8")
    assert ueg.load("results/model.json").b1.shape == (4,)


@pytest.mark.slow
def test_a_second_fit_keeps_the_first_and_a_failed_report_keeps_both(run, monkeypatch):
    Path("results").mkdir()
    Path("results/report.md").write_text("my own")
    assert f"kept in {Path('results/previous-1')}" in run(QUICK).err
    assert Path("results/previous-1/report.md").read_text() == "my own"
    monkeypatch.setattr("ueg_jax.reports.figures.fit", lambda *_: int("no figure"))
    run(QUICK, "--name", "second", status=2)
    assert ueg.load("results/model.json").name == "wigner_refit"
    assert ueg.load("results/model.interrupted.json").name == "second"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("mine.csv", "error floor 0 |e_c|"),
        ("mine.csv --error-floor 0.01", "error floor 0.01 |e_c|, as given"),
        ("blank.csv", "error floor 0.002 |e_c|, since 1 of the 3 energies has no error bar"),
        ("mine.csv run2/mine.csv", "error floor 0.002 |e_c|, since the energies come from 2 sources"),
        ("odd.csv --columns rs=R e_c=mine", "read odd.csv: 1 row"),
    ],
)
def test_a_fit_says_what_it_read_and_its_error_floor(run, monkeypatch, options, said):
    Path("run2").mkdir()
    Path("run2/mine.csv").write_text(MINE)
    Path("blank.csv").write_text("rs,e_c,error\n1,-0.0596,5e-4\n2,-0.0451,\n5,-0.02815,5e-5\n")
    Path("odd.csv").write_text("R,mine\n1,-0.0596\n")
    monkeypatch.setattr(Recipe, "fit", lambda *_: int("no need to fit"))
    monkeypatch.setattr(Findings, "of", lambda *_: None)
    assert said in run(f"fit --model wigner --data {options}", status=2).err


@pytest.mark.slow
def test_columns_in_compare_and_plot(run):
    Path("odd.csv").write_text("R,mine\n1,-0.0501\n")
    (row,) = rows(run("compare wigner --data odd.csv --columns rs=R e_c=mine --format csv").out)
    close(float(row["score"]), 1e-4 / (0.002 * 0.0501), rtol=1e-9)
    assert "read odd.csv" in run("plot energy wigner --data odd.csv --columns rs=R e_c=mine").err


@pytest.mark.slow
def test_a_new_negative_compressibility_is_a_caution_and_a_slight_shift_is_not():
    wigner = ueg.functional("wigner")
    for depth, expected in [(-0.45, False), (-3.0, True)]:
        warnings = Checks(Findings.of(wigner), Findings.of(wigner.replace(a=depth))).warnings()
        assert any("compressibility at ζ = 0 is negative" in warning for warning in warnings) == expected


@pytest.mark.parametrize("name", ["dpi", "dpi_exact", "dpi_qmc", "slater+pw92", "pz81", "chachiyo", "pade"])
def test_every_parameter_of_these_forms_has_a_role(name):
    model = ueg.functional(name)
    assert all(formulas.describe(model))
    assert all(formulas.role(model, key) for key in Selection.of(model, None).names(model))


@pytest.mark.slow
def test_eval_gives_errors_and_folds_no_number(run, monkeypatch):
    model = ueg.fit(ueg.functional("wigner"), ueg.read_data("mine.csv"), free="a").model
    ueg.save(model, "mine.json")
    line = "eval mine.json --rs 2 --also total potential virial"
    (row,) = rows(run(line).out)
    close(float(row["e_c_error"]), np.sqrt(model.origin["fit"]["covariance"][0][0]) / 9.8, rtol=1e-9)
    assert list(row)[:4] == ["rs", "zeta", "e_c", "e_total"]
    monkeypatch.setenv("COLUMNS", "80")
    table = run(line, "--format", "table").out
    assert all(f"{float(row[key]):.8g}" in table for key in row if not key.endswith("_error"))
    ueg.save(model.replace(a=-0.5), "mine.json")
    out, err = run("eval mine.json --rs 2")
    assert ("_error" in out, "have changed" in err) == (False, True)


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
        ("fit mine.csv", "use --data mine.csv"),
        ("fit benchmark", "use --data benchmark"),
        ("fit --b1-terms 13", "from 1 to 12 terms"),
        ("fit --model pw92 --b1-terms 2", "applies to dpi"),
        ("compare --columns rs=1", "--data"),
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


def test_eval_gives_the_uniform_gas_of_a_semilocal_functional_and_says_so(run):
    ours, gas = (run(f"eval {name} --rs 1 --zeta 0 1 --also potential") for name in ("r2scan", "slater+pw92_mod"))
    assert "the uniform gas of r2scan" in ours.err and not gas.err
    for row, expected in zip(rows(ours.out), rows(gas.out), strict=True):
        close([float(row[key]) for key in expected], [float(x) for x in expected.values()], rtol=1e-12)


@pytest.mark.slow
def test_a_fit_of_pbe_moves_its_gas_and_warns_if_the_logarithm_is_lost(run):
    Path("mine.csv").write_text(MINE.replace("-59,6", "-62,0").replace("-45,1", "-47,0"))
    assert "do not cancel the gas's a0 ln rs" in run("fit --model pbe --data mine.csv --free gas.a[0]").err
    model, pbe = ueg.load("results/model.json"), ueg.functional("pbe")
    assert model.rung == "gga" and model.beta == pbe.beta and model.gas.a[0] != pbe.gas.a[0]
    assert "multiplies the logarithm, at ζ = 0" in Path("results/report.md").read_text("utf-8")
    table = {row["check"]: row["result"] for row in rows(run("compare results/model.json --conditions").out)}
    assert table["Lieb-Oxford"] == "holds" and table["high density"].startswith("fails")


@pytest.mark.slow
def test_a_semilocal_network_is_not_fitted_to_the_gas(run):
    ueg.save(network("pbe"), "net.json")
    assert "vanish in the uniform gas" in run("fit --model net.json", status=2).err


@pytest.mark.slow
def test_plot_enhancement(run):
    run("plot enhancement pbe --out f.svg")
    assert "Lieb-Oxford" in Path("f.svg").read_text("utf-8")
    assert "--data does not apply" in run("plot enhancement --data mine.csv", status=2).err


@pytest.mark.slow
def test_a_process_of_its_own_draws_meanwhile_and_gives_the_same_files(run, tmp_path):
    run("fit")
    for out in ("cold", "second"):
        python("-m", "ueg_jax", "fit", "--out", out, folder=tmp_path, UEG_JAX_CACHE="cache")
        for file in Path("results").iterdir():
            assert Path(out, file.name).read_bytes() == file.read_bytes()


def test_the_command_draws_for_itself_if_the_other_process_is_gone(monkeypatch):
    ours, theirs = multiprocessing.Pipe()
    theirs.close()
    monkeypatch.setattr(painter, "_draw", lambda report: b"drawn here")
    with ours:
        assert painter.Painter(ours).finish(None) == b"drawn here"


@pytest.mark.slow
def test_a_bootstrap_reports_the_spread_and_the_band_of_chi(run):
    shown = run("fit --bootstrap 40")
    refits = rows(Path("results/bootstrap.csv").read_text())
    values = np.array([[float(row[f"b1[{k}]"]) for k in range(5)] for row in refits])
    assert len(refits) == 40 and "computing on cpu:0" in shown.err
    close(float(re.search(r"b1\[0\] = \S+ ± ([^,]+)", shown.err)[1]), values[:, 0].std(ddof=1), rtol=0.05)
    model = ueg.load("results/model.json")
    chi = [ueg.spin_susceptibility(model.replace(b1=b1), 10.0) for b1 in values]
    band = re.search(r"\| 10 \| (.*) \|", Path("results/report.md").read_text("utf-8").partition("## Bootstrap")[2])
    close(list(map(float, band[1].split("|"))), np.percentile(chi, [50, 15.87, 84.13]), rtol=2e-4)
    run(QUICK)
    assert Path("results/previous-1/bootstrap.csv").exists() and not Path("results/bootstrap.csv").exists()


def test_a_bootstrap_of_one_is_refused(run):
    assert "--bootstrap must be from 2" in run(QUICK, "--bootstrap", 1, status=2).err


@pytest.mark.slow
def test_a_fit_reports_its_statistics(run):
    Path("mine.csv").write_text(MINE)
    np.savetxt("c.txt", 1e-2 * (np.eye(3) + 1))
    Path("fit.toml").write_text('model = "wigner"\nfree = "a"\nprofile = "a"\ndata = "mine.csv"\n')
    assert "--covariance-unit" in run("fit fit.toml --covariance c.txt", status=2).err
    shown = run("fit fit.toml --covariance c.txt --covariance-unit mHa --cross-validate")
    report = Path("results/report.md").read_text("utf-8")
    assert "for 2 degrees of freedom" in shown.err and "profile interval of a: -0." in shown.err
    assert "cross_validated_in_fit_sigma" in shown.out and "the covariance of the energies is given" in shown.err
    assert "3 rows had correlated errors" in report and "\\texttt{a} & $-0." in report
    np.savetxt("c.txt", np.eye(2))
    assert (
        "c.txt: the covariance has the wrong size"
        in run("fit fit.toml --covariance c.txt --covariance-unit Ha", status=2).err
    )
