"""GMTKN55's WTMAD-2 on made-up sets."""

import json

import pytest

from tests.support import close
from ueg_jax.cli import main
from ueg_jax.molecules.gmtkn55 import CATEGORIES
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Reaction
from ueg_jax.training import Scores


def scores_of(rows):
    """From a group, a reference and an error in kcal/mol for each reaction."""
    reactions = [Reaction(str(i), (), x * KCAL_PER_MOL, group=group) for i, (group, x, _) in enumerate(rows)]
    return Scores(reactions, {"mine": [error for *_, error in rows]}, {"mine": []}, [])


def test_a_set_worked_by_hand():
    """The subsets' mean absolute references are 200, 8 and 2, whose mean is 70. Their MADs are 3, 2 and 0.2."""
    rows = [("G21IP", 100, 2.0), ("G21IP", 300, -4.0), ("BH76RC", -8, 2.0), ("mine", 5, 50.0), ("S22", 90, None)]
    scores = scores_of([*rows, ("s22", 1, 0.1), ("S22", -2, 0.2), ("S22", 3, -0.3)])
    table = scores.wtmad2()
    assert [(row["group"], row["rows"], row["unconverged"]) for row in table] == [
        ("WTMAD-2, small systems", 3, 0),
        ("WTMAD-2, intermolecular", 3, 1),
        ("WTMAD-2", 6, 1),
    ]
    close([row["mine"] for row in table], [(2 * 1.05 + 17.5) / 3, 7.0, (2 * 1.05 + 17.5 + 3 * 7.0) / 6], rtol=1e-13)
    (warning,) = scores.wtmad2_warnings()
    assert "missing 52 of the 55 subsets" in warning and "3 reactions for the 22 of S22" in warning


def test_only_a_part_of_the_set_gives_a_warning():
    rows = [(subset, 10, 1.5) for subsets in CATEGORIES.values() for subset, n in subsets.items() for _ in range(n)]
    whole = scores_of(rows)
    assert [row["rows"] for row in whole.wtmad2()] == [473, 243, 194, 304, 291, 1505] and not whole.wtmad2_warnings()
    assert "139 reactions for the 140 of W4-11" in scores_of(rows[1:]).wtmad2_warnings()[0]
    other = scores_of([("mine", 10, 1.5)])
    assert other.wtmad2() == other.wtmad2_warnings() == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_the_command_prints_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.csv").write_text("reaction,energy (kcal/mol),group\nh -> h+,300,G21IP\nh+ -> h,-330,BH76\n")
    options = ["--basis", "6-31g", "--grid", "0", "--workers", "1", "--memory", "0", "--format", "json"]
    assert main(["score", "pbe", "--reactions", "mine.csv", *options]) == 0
    shown = capsys.readouterr()
    errors = {row["group"]: row["pbe"] for row in json.loads(shown.out)}
    close(errors["WTMAD-2"], (errors["G21IP"] * 315 / 300 + errors["BH76"] * 315 / 330) / 2, rtol=1e-12)
    assert "WTMAD-2, barriers" in errors and "missing 53 of the 55 subsets" in shown.err
