"""Temperatures on the command line, and the warnings outside a model's range."""

from pathlib import Path

import numpy as np
import pytest

import ueg_jax as ueg
from tests.cli.test_command import rows, run  # noqa: F401
from tests.support import ROOT, close
from ueg_jax.cli.arguments import parse_temperatures
from ueg_jax.fitting.trust import warn_outside_data

# ruff: noqa: F811 (the fixture is imported)


def test_temperatures_take_units():
    close(parse_temperatures(["315775.02K", "27.211386", "54.422772", "eV", "1e-1"]), [1, 1, 2, 0.1], rtol=1e-7)
    for words, message in [
        (["K"], "no number"),
        (["1", "2eV"], "unclear"),
        (["3C"], "unknown unit"),
        (["1..K"], "a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            parse_temperatures(words)


@pytest.mark.slow
def test_a_table_at_a_temperature(run):
    (row,) = rows(run("eval ksdt --rs 2 --zeta 0.5 --temperature 6.264eV --also potential thermodynamics").out)
    found = [float(row[key]) for key in ("theta", "f_xc", "v_up", "interaction", "s_xc")]
    close(found, [0.5, -0.266376, -0.380107, -0.299429, -0.131109], atol=2e-6)
    assert "pw92 is for zero temperature" in run("eval pw92 --theta 1", status=2).err
    assert "not both" in run("eval ksdt --theta 1 --temperature 1", status=2).err
    assert "does not apply to the hole plot" in run("plot hole --theta 1", status=2).err


@pytest.mark.slow
def test_a_users_warm_table_is_fitted_reported_and_drawn(run):
    data = ueg.qmc("groth_2017")[::2]
    kelvin = data.theta * ueg.warm.fermi_temperature(data.rs) / ueg.warm.KELVIN
    table = np.transpose([data.rs, kelvin, 2 * data.value, 2 * data.error])
    np.savetxt("warm.csv", table, delimiter=",", header="rs,T (K),v (Ry),error", comments="")
    before, after = rows(run("fit --model ksdt --data warm.csv --free b[0,1:3] d[0,2] e[0,2]").out)
    assert float(after["chi2_warm.csv"]) < float(before["chi2_warm.csv"]) / 2
    report = Path("results/report.md").read_text("utf-8")
    assert "a positive heat capacity" in report and "0.1 ≤ rs ≤ 20" in report
    assert "but is used at θ = 20" in run("eval results/model.json --rs 2 --theta 20").err
    assert "drew 2 of the 16 rows" in run("plot warm ksdt --data warm.csv --rs 1").err
    assert "wrote energy.png" in run("plot energy ksdt --temperature 1eV 50000K").err


def test_the_command_warns_outside_the_range_of_a_fitted_model(run):
    assert not run("eval corrksdt --rs 2 20").err
    assert (
        "trusted for rs ≤ 20 and |ζ| = 0, but is used at rs = 50 and |ζ| = 1"
        in run("eval corrksdt --rs 2 50 --zeta 1").err
    )


def test_a_model_knows_its_range_and_that_of_its_gas():
    hole, far = ueg.hole("constrained"), ueg.Dataset(rs=[10, 50, 90], value=0.0)
    assert ueg.trusted_range(hole.with_gas(ueg.functional("pw92"))).rs == (0, 20)
    assert ueg.trusted_range(ueg.functional("pbe_w4")).rs == (0, 200)
    warn_outside_data(hole, far)  # its energy is that of its gas
    with pytest.warns(UserWarning, match="constrained can be trusted for rs ≤ 20, but is used at 50 ≤ rs ≤ 90"):
        warn_outside_data(hole, far.replace(quantity="on_top"))
    warn_outside_data(ueg.local_field("kaplan_kukkonen_qmc"), far.replace(quantity="g_plus"))
    with pytest.warns(UserWarning, match="the spin channel of kaplan_kukkonen_qmc can be trusted for rs ≤ 10"):
        warn_outside_data(ueg.local_field("kaplan_kukkonen_qmc"), far.replace(quantity="g_minus"))


def test_a_fit_from_an_earlier_release_has_the_range_of_its_data():
    model = ueg.load(ROOT / "tests/saved/v1/fitted.json")
    radii = model.origin["data"]["columns"]["rs"]
    assert ueg.trusted_range(model).rs == (min(radii), max(radii))
