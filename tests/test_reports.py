"""The command's tables, figures and reports, called as a notebook would."""

import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax import reports
from ueg_jax.fitting import Recipe

f = ueg.functional


def test_values_take_a_model_and_its_terms_potentials():
    def potential(model):
        (row,) = reports.values(model, 2.0, also=["potential"])
        return row["v_up"]

    exchange = 4 / 3 * f("slater")(2.0)
    close(potential(0.5 * f("pbe_x") + 0.25 * f("hf")), 0.75 * exchange, rtol=1e-12)
    close(potential("r2scan0"), exchange + potential("pw92_mod"), rtol=1e-9)
    with pytest.raises(ValueError, match="did you mean 'potential'"):
        reports.values("pw92", also=["potentials"])


def test_names_and_scores_are_rows():
    assert {row["name"]: row["type"] for row in reports.names()}.items() >= {("pbe0", "hybrid GGA"), ("b88", "GGA")}
    notes = []
    rows = reports.compare(f("pw92"), "pbe", data=ueg.qmc(), note=notes.append)
    assert "| pw92 | 3.57 |" in reports.as_markdown(rows, 3) and "the uniform gas of pbe" in notes[-1]


def test_a_figure_takes_models_and_names():
    legend = reports.plot("energy", 0.5 * f("wigner"), "pw92", zeta=0).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["scaled_wigner", "pw92", "ζ = 0"]
    with pytest.raises(ValueError, match="did you mean 'energy'"):
        reports.plot("energies")


@pytest.mark.slow
def test_the_report_of_a_fit():
    recipe = Recipe.of({"model": "wigner"})
    report = reports.FitReport(recipe, recipe.fit())
    assert report.summary[1]["score"] < report.summary[0]["score"]
    assert len(report.residuals()) == 100 and len(report.figure().axes) == 4
    assert report.markdown().startswith("# Fit of wigner to 100 rows")
