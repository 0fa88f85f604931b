"""The scripts of experiments/ that take too long to run whole, each on a tiny input in this process."""

import contextlib
import functools
import importlib
import json
import re
import runpy
import sys
import types

import jax
import mpmath
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, close
from ueg_jax.catalogue import SHIPPED
from ueg_jax.limits import high_density
from ueg_jax.limits.b0_expansion import COEFFICIENTS
from ueg_jax.molecules import w4
from ueg_jax.numerics import special
from ueg_jax.scf import workers
from ueg_jax.training import Method, Recipe, run_pass
from ueg_jax.training.results import SCORE

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning"),
]

TINY = Method("6-31g", 0, memory=0)  # PySCF takes the cycles, so no solver is compiled


@pytest.fixture
def script(monkeypatch):
    """A function that imports a script, and replaces some of its names."""
    monkeypatch.syspath_prepend(ROOT / "experiments")

    def imported(name, **replaced):
        module = importlib.import_module(name)
        for key, value in replaced.items():
            monkeypatch.setattr(module, key, value)
        return module

    return imported


@pytest.fixture
def as_main(monkeypatch, capsys):
    """A function that runs a script with some arguments, and returns what it prints."""

    def output(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / f"experiments/{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return output


def no_workers(_):
    return contextlib.nullcontext()


def bond_of_hydrogen(output):
    """The parent's, in ångström. The experimental one is 0.741."""
    return float(re.search(r"h2: ([\d.]+) Å", output)[1])


def test_atom_states(script, tmp_path):
    species = script("atom_states").species()
    assert len(species) == 2 * 54 - 1
    assert script("atom_states", METHOD=TINY, ALLOWED=0.01, species=lambda: species[:3]).main(tmp_path)


def test_b0_expansion_gives_the_series_of_the_package(script):
    written, spin = {}, ueg.Spin.of(jax.numpy.linspace(0, 1, 11))
    script("b0_expansion", write_atomically=lambda _, text: exec(text, written)).main()
    close(high_density.b0_series(spin, written["COEFFICIENTS"]), high_density.b0_series(spin, COEFFICIENTS), atol=1e-10)


def test_special_functions_gives_the_polynomials_of_the_package(as_main):
    with mpmath.workdps(15):  # which puts the precision back
        lines = re.findall(r"(\w+) = \((.*)\)", as_main("special_functions"))
    assert len(lines) == 4
    for name, numbers in lines:
        close(json.loads(f"[{numbers}]"), getattr(special, name), atol=1e-15)


def test_publish_gives_a_shipped_file_and_keeps_published_names(script, as_main):
    shipped = json.loads((SHIPPED / "r2scan_chem.json").read_text("utf-8"))
    assert (
        json.loads(script("publish").content(ueg.functional("r2scan_chem"), shipped["origin"]["reference"])) == shipped
    )
    with pytest.raises(SystemExit, match="pbe is published"):
        as_main("publish", "model.json", "pbe", "Mine")


@pytest.mark.parametrize("table, basis", [("w4_17", "def2-tzvp"), ("general", "def2-tzvpd")])
def test_shifts_gives_the_bundled_row_of_hydrogen(script, tmp_path, table, basis):
    h2 = w4.molecules()["h2"]
    only_h2 = {"molecules": lambda: {"h2": h2}, "shifts": lambda name: {h2: w4.shifts(name)[h2]}}
    only_h2["SHIFTS_FROM"] = {basis: tmp_path / "shifts.csv"}
    replaced = {"w4": types.SimpleNamespace(**vars(w4) | only_h2), "Method": functools.partial(Method, memory=0)}
    script("shifts", general=list, processes=no_workers, **replaced).main(tmp_path, table)
    ours, bundled = (
        re.search(r"^h2,(.*)", file.read_text("utf-8"), re.MULTILINE)[1]
        for file in (tmp_path / "shifts.csv", w4.SHIFTS_FROM[basis])
    )
    close(json.loads(f"[{ours}]"), json.loads(f"[{bundled}]"), atol=2e-6)


def test_w4_checks(script, tmp_path, capsys):
    def tiny_pass(functional, molecules, _=None, **options):
        return run_pass(functional, molecules, TINY, **options)

    keys = 'model = "pbe"\nfree = "beta"\nmax_electrons = 2\nbasis = "6-31g"\ngrid = 0\nmemory = 0\natom_error = false'
    (tmp_path / "recipe.toml").write_text(keys)
    checks = script("w4_checks", SMALL=("h2",), run_pass=tiny_pass).Checks(tmp_path / "recipe.toml", "pbe", tmp_path)
    for check in (checks.bonds, checks.grid, checks.epoch):
        check()
    output = capsys.readouterr().out
    close(bond_of_hydrogen(output), 0.741, atol=0.02)
    merged, all_points = (int(x.replace(",", "")) for x in re.findall(r"([\d,]+) points", output))
    assert 0 < merged < all_points and "h2: grid level 5 adds" in output


def test_chem_checks(script, tmp_path, capsys):
    module = script("chem_checks", UNSEEN=("h2",), Method=lambda *_: TINY)
    checks = module.Checks("pbe", cache=tmp_path)
    checks.bonds()
    close(bond_of_hydrogen(capsys.readouterr().out), 0.741, atol=0.02)
    assert {x.split for x in checks.validation} == {"validation"}
    oxygens = np.array(module.water_dimer(3.5).positions)[[0, 3]]
    close(np.linalg.norm(oxygens[0] - oxygens[1]), 3.5, rtol=1e-14)


def test_every_design_of_chem_designs_is_a_valid_recipe(as_main, monkeypatch, tmp_path):
    def untrained(recipe, *_):
        largest = max(molecule.electrons for x in recipe.reactions for molecule in x.molecules)
        return types.SimpleNamespace(summary=lambda: [{"group": SCORE, "electrons": largest}])

    monkeypatch.setattr(Recipe, "train", untrained)
    monkeypatch.setattr(workers, "processes", no_workers)
    assert as_main("chem_designs", tmp_path).count("'electrons': 18") == 6


def test_warm_checks_gives_a_row_of_the_manual(script):
    row = script("warm_checks").row("ksdt")
    (line,) = re.findall(r"^\| `?ksdt`? \|.*", (ROOT / "docs/physics/warm.md").read_text("utf-8"), re.MULTILINE)[-1:]
    assert f"{row['Simulations']:.3g}" in line and row["c_v > 0 up to rs (ζ = 0 / 1)"] in line


def test_benchmark_makes_tables_and_its_figure(script, tmp_path):
    def once(calls, **_):
        return {name: workloads.seconds(call) for name, call in calls.items()}

    workloads = script("workloads")
    benchmark = script("benchmark", best=once, PRIME=101, densities=lambda _: workloads.densities(101))
    rows = benchmark.sizes()
    benchmark.plot(rows, tmp_path / "speed.png")
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")
    for table in (rows, benchmark.headline()):
        assert all(row["evaluate"] > 0 and row["plain JAX"] > 0 for row in table)
    assert benchmark.ranges([[{"time": x}] for x in (1.0, 4.0, 2.0)]) == [{"time": "2 (1 to 4)"}]


def test_releases_times_a_workload_in_another_process(script):
    with script("releases").timer(ROOT) as seconds:
        assert 0 < seconds("evaluate slater") < 60


def test_gpu_report_counts_the_launches_of_a_compiled_program(script, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")  # as importing the script does; this is undone after the test
    report, cpu = script("gpu_report", POINTS=64), jax.sharding.SingleDeviceSharding(jax.devices("cpu")[0])
    counts = report.measure(functools.partial(report.workloads.evaluate, tuned=False), ueg.functional("slater"), cpu)
    assert counts["in all"] == counts["launches"] > 0 and counts["and for a block"] == 0
