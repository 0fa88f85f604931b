import csv
import io
from pathlib import Path

import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax import gas
from ueg_jax.cli import main
from ueg_jax.reports import curve_figures, curve_scores


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return list(csv.DictReader(io.StringIO(out))), err

    return run


@pytest.mark.slow
def test_compare_scores_holes(run):
    (row,), _ = run("compare constrained")
    found = [float(row[f"rms_{curve}_zeta_{zeta}"]) for curve in "gS" for zeta in (0, 1)]
    close(found, [0.0055, 0.0041, 0.0075, 0.0058], atol=6e-5)  # as from a separate program in NumPy


@pytest.mark.slow
def test_compare_leaves_blank_what_a_model_lacks(run):
    Path("mine.csv").write_text("rs,k,S\n2,0.5,0.2\n")
    rows, err = run("compare kaplan_kukkonen corradini --data kukkonen_chen_2021_g_minus mine.csv")
    assert [row["chi2_kukkonen_chen_2021_g_minus"][:4] for row in rows] == ["0.24", ""]
    assert [row["rms_S_zeta_0"] for row in rows] == ["", ""]
    assert "there is no hole" in err


@pytest.mark.slow
def test_a_local_field_factor_is_fitted_saved_and_drawn(run):
    rows, _ = run("fit --model corradini --data moroni_1995_g_plus --cross-validate")
    before, after, held_out = (float(row["chi2_moroni_1995_g_plus"]) for row in rows)
    assert after < min(before, held_out)
    assert "no pole in the density response" in Path("results/report.md").read_text("utf-8")
    for kind in ("local-field", "response"):
        run(f"plot {kind} results/model.json --out figure.svg")
        assert "corradini_refit ± 1 standard error" in Path("figure.svg").read_text("utf-8")


@pytest.mark.slow
def test_data_are_drawn_beside_a_hole():
    data = ueg.qmc("ballone_structure_factor")
    figure, drawn = curve_figures.against_data(["structure_factor"], [ueg.hole("exchange")], [2.0, 7.0], [1.0], data)
    rows = data[(data.rs == 2) & (data.zeta == 1)]
    (points,) = figure.axes[0].containers
    assert drawn == len(rows) == 32
    close(np.array(points[0].get_data(), float), [rows.k / gas.fermi_wave_vector(2.0), rows.value])


@pytest.mark.slow
def test_the_checks_find_a_negative_g():
    assert 1 < curve_scores.onsets(ueg.hole("constrained"), curve_scores.pair_benchmark())["g(r) ≥ 0"] / 30 < 1.35


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("plot pair-distribution --data benchmark", "no rows of pair_distribution"),
        ("plot local-field --zeta 1", "--zeta does not apply"),
        ("plot response slater", "no correlation"),
        ("plot structure-factor corradini", "no hole"),
        ("eval corradini", "not a functional"),
        ("fit --model pw92 --gas dpi", "stands on none"),
    ],
)
def test_a_bad_argument_gets_one_line(run, line, cause):
    assert cause in run(line, status=2)[1]
