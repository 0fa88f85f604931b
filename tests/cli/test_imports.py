"""--import, and --traceback."""

import contextlib
import csv
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax import cli
from ueg_jax.cli import main
from ueg_jax.training import Method, score, w4_17

MODULE = """
import ueg_jax as ueg

class Mine(ueg.Functional):
    depth: float = 0.44

    def formula(self, rs, spin):
        return -self.depth / (rs + 7.8)
"""
NUMBERS = itertools.count()


@pytest.fixture
def module(tmp_path, monkeypatch):
    """The name of a module that is not imported, beside a saved model of its class. Classes outlive a test."""
    name = f"my_forms_{next(NUMBERS)}"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path(f"{name}.py").write_text(MODULE)
    fields = '"name": "mine", "origin": {}, "fields": {"depth": 0.44}'
    Path("mine.json").write_text(
        f'''{{"format": "ueg_jax model", "version": 1, "model": {{"form": "{name}.Mine", {fields}}}}}'''
    )
    yield name
    sys.modules.pop(name, None)


@pytest.mark.parametrize("suffix", ["", ".py"])
def test_a_class_of_the_users_needs_its_import(module, suffix, capsys):
    assert main(["eval", "mine.json"]) == 2
    assert "--import MODULE" in capsys.readouterr().err and module not in sys.modules
    assert main(["eval", "--import", "json", "--import", module + suffix, "mine.json", "--rs", "1"]) == 0
    assert capsys.readouterr().out.splitlines()[1] == "1.0,0.0,-0.05"


@pytest.mark.parametrize("line", ["eval x", "fit", "train", "score x", "compare", "plot", "export x --out x.c"])
def test_every_command_with_a_model_imports_and_names_a_failure(module, line, capsys):
    Path("broken.py").write_text("1 / 0")
    assert main([*line.split(), "--import", "broken"]) == 2
    assert capsys.readouterr().err == "error: --import broken: ZeroDivisionError: division by zero\n"


def test_a_file_with_the_name_of_another_module_is_refused(module, capsys):
    Path("csv.py").write_text(MODULE)
    assert main(["eval", "pw92", "--import", "csv.py"]) == 2
    assert "rename the file" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["processes", "dask"])
def test_the_workers_get_the_module(module, workers):
    Path("elsewhere").mkdir()
    file = Path(f"{module}.py").rename(f"elsewhere/{module}.py")
    line = f"score mine.json --import {file} --basis 6-31g --grid 0 --memory 0 --split train test"
    with contextlib.ExitStack() as stack:
        more = ["--workers", "2"]
        if workers == "dask":
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(pytest.importorskip("distributed").LocalCluster(n_workers=1, **options))
            more = ["--scheduler", cluster.scheduler_address]
        assert main([*line.split(), "--max-electrons", "2", *more]) == 0
    expected = score(ueg.load("mine.json"), [x for x in w4_17() if x.name == "h2"], Method("6-31g", 0, memory=0))
    (row,) = csv.DictReader(Path("results/scores.csv").read_text().splitlines())
    close(float(row["mine.json_error"]), expected.errors["mine"][0], atol=1e-4)


def test_a_bug_is_not_called_bad_input_and_any_error_has_a_traceback(monkeypatch, capsys):
    assert main(["eval", "pw92", "--rs", "0"]) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert main(["eval", "pw92", "--rs", "0", "--traceback"]) == 2
    assert "in check_domain" in capsys.readouterr().err
    monkeypatch.setattr(cli.tables, "check_domain", np.add)  # a ValueError in a line of ours, which has no `raise`
    assert main(["eval", "pw92", "--rs", "1", "2", "3", "--zeta", "0", "1"]) == 1
    assert "may be a bug; --traceback" in capsys.readouterr().err
