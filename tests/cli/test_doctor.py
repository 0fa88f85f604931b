import jax
import pytest

from tests.support import python
from ueg_jax.cli import main
from ueg_jax.compiler import support
from ueg_jax.reports import doctor


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "MODELS", ("wigner",))
    monkeypatch.setattr(doctor, "all_devices", lambda: jax.devices("cpu")[:1])
    return lambda: (main(["doctor", "--points", "100"]), capsys.readouterr().out)


def test_a_healthy_machine(run):
    status, out = run()
    assert status == 0 and out.count("| ok |") == 2
    assert "- fast path: on" in out and "- devices: cpu:0" in out and "- cache: off" in out


def test_it_says_why_the_fast_path_is_off(run, monkeypatch):
    monkeypatch.setenv("UEG_JAX_TUNED", "0")
    assert "- fast path: off, because UEG_JAX_TUNED=0" in run()[1]
    monkeypatch.delenv("UEG_JAX_TUNED")
    monkeypatch.setattr(support, "_FLAGS_AT_IMPORT", "--xla_cpu_enable_fast_math=true")
    assert (
        "off, because the fast path has not been tested with --xla_cpu_enable_fast_math" in doctor.facts()["fast path"]
    )


def test_a_wrong_result_and_an_error_both_fail(run, monkeypatch):
    monkeypatch.setattr(doctor, "_values", lambda model, grid, tuned: [grid["n_up"] * (1 + 1e-7 * tuned)])
    monkeypatch.setattr(doctor, "_gradient", lambda *_: int("out of memory"))
    status, out = run()
    assert status == 1 and "| FAILED | 1e-07 |" in out and "FAILED ValueError" in out and "2 of 2 checks failed" in out


def test_an_empty_grid_is_refused(capsys):
    assert main(["doctor", "--points", "0"]) == 2
    assert "--points must be at least 1" in capsys.readouterr().err


@pytest.mark.slow
def test_every_device_is_checked():
    flags = "--xla_force_host_platform_device_count=2 --xla_cpu_max_isa=AVX2"
    out = python("-m", "ueg_jax", "doctor", "--points", "1001", XLA_FLAGS=flags, JAX_PLATFORMS="cpu")
    assert out.count("| cpu:0 |") == out.count("| cpu:1 |") == 6 and "FAILED" not in out and "512 bits" not in out
