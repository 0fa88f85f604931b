"""XLA's programs in the cache, and the notice of a long compilation."""

import json
import threading
import time

import jax
import pytest

from tests.support import python
from ueg_jax import _compiling
from ueg_jax.compiler import cache
from ueg_jax.scf.workers import processes

A_USERS_FUNCTION = """
import json
import jax, jax.numpy as jnp
import ueg_jax as ueg

hits = []
jax.monitoring.register_event_listener(lambda event: hits.append(event.endswith("cache_hits")))
jnp.ones(2) + 1  # after which JAX has already looked for a cache
ueg.enable_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(json.dumps([float(jax.jit(lambda x: jnp.sin(x) ** 2 + 1)(0.0)), any(hits)]))
"""


def run(folder, jax_folder=""):
    environment = {"UEG_JAX_CACHE": str(folder), "JAX_COMPILATION_CACHE_DIR": str(jax_folder)}
    return json.loads(python("-W", "error", "-c", A_USERS_FUNCTION, **environment))


@pytest.mark.slow
def test_a_users_function_is_kept_and_a_damaged_file_is_replaced(tmp_path):
    assert run(tmp_path) == [1, False] and run(tmp_path) == [1, True]
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:100])
    assert run(tmp_path) == [1, False] and run(tmp_path) == [1, True]
    for file in tmp_path.iterdir():
        file.chmod(0o666)
    assert run(tmp_path) == [1, False]


@pytest.mark.slow
def test_the_cache_can_be_off_or_unwritable_or_the_users_own(tmp_path):
    (tmp_path / "file").write_text("")
    assert run(0) == run(0) == run(tmp_path / "file") == [1, False]
    run(tmp_path / "ours", tmp_path / "theirs")
    assert any((tmp_path / "theirs").iterdir()) and not (tmp_path / "ours").exists()


def test_a_vast_program_does_not_empty_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("UEG_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_BYTES", 1000)
    cache.store("small", b"1")
    cache.store("vast", bytes(2000))
    assert cache.load("small") == b"1" and cache.load("vast") is None


def test_a_long_compilation_is_reported_once_while_it_runs(monkeypatch):
    reports = threading.Semaphore(0)

    def slow_to_trace(x):
        assert reports.acquire(timeout=30)
        time.sleep(0.3)
        return x

    monkeypatch.setattr(_compiling, "PATIENCE", 0.05)
    with _compiling.reported(reports.release):
        assert not reports.acquire(timeout=0.3)
        jax.make_jaxpr(slow_to_trace)(1.0)
    assert not reports.acquire(timeout=0.3) and not _compiling.reporters


def trace_for_three_seconds():
    jax.make_jaxpr(lambda x: time.sleep(3))(1.0)


@pytest.mark.slow
def test_a_workers_compilation_is_reported_in_the_main_process():
    is_reported = threading.Event()
    with _compiling.reported(is_reported.set), processes(2) as pool:
        pool.submit(trace_for_three_seconds).result()
        assert is_reported.wait(30)


@pytest.mark.slow
def test_the_command_says_that_it_is_compiling():
    script = """if True:
        import sys, time, jax
        from ueg_jax import cli
        sys.stderr, sys.argv = sys.stdout, ["ueg-jax", "list"]
        cli._COMMANDS["list"] = lambda: jax.make_jaxpr(lambda x: time.sleep(3))(1.0) and None
        cli.main()"""
    assert python("-c", script).startswith("compiling")
