"""Tests and doctests run in float64, with JAX's strict promotion rules."""

import atexit
import contextlib
import gc
import importlib.util
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # PySCF's threads only fight over systems this small
os.environ.setdefault("PYSCF_MAX_MEMORY", "20000")  # in MB; PySCF counts all that a long run of tests holds
os.environ.setdefault("UEG_JAX_CACHE", "0")  # no run of the tests leans on an earlier one
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # pytest's workers share a GPU
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # a run's workers and their subprocesses share what XLA compiles
    _COMPILED = tempfile.TemporaryDirectory(prefix="ueg_jax_xla_")
    atexit.register(_COMPILED.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _COMPILED.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

import jax
import pytest
from jax._src import compiler

from ueg_jax._compat import fast_compile_flags
from ueg_jax._devices import on_cpu

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

HOSTS = ["dftax", "pyscfad"]
collect_ignore = [f"ueg_jax/interop/{host}.py" for host in HOSTS if not importlib.util.find_spec(host)]


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)
            if item.path.stem in HOSTS:
                item.add_marker(pytest.mark.filterwarnings("ignore"))  # the hosts' own


@pytest.fixture(autouse=True)
def _examples_as_users_run_them(request):
    """A docstring's example runs in an empty folder. The hosts need JAX's usual promotion."""
    with contextlib.ExitStack() as stack:
        if isinstance(request.node, pytest.DoctestItem):
            stack.enter_context(contextlib.chdir(request.getfixturevalue("tmp_path")))
            if request.node.path.stem in HOSTS:
                stack.enter_context(jax.numpy_dtype_promotion("standard"))
                stack.enter_context(jax.numpy_rank_promotion("allow"))
        yield


@pytest.fixture
def on_the_cpu():
    """For a test of the CPU's kernels, on a machine that may have a GPU."""
    with on_cpu():
        yield


@pytest.fixture(autouse=True, scope="module")
def _room_for_each_file():
    free_mappings(20_000)


@pytest.fixture(autouse=True)
def _room_for_slow_tests(request):
    if request.node.get_closest_marker("slow"):
        free_mappings(35_000)


@pytest.fixture(autouse=True)
def _haste_for_slow_tests(request, monkeypatch):
    """They mostly wait for XLA, which these flags halve. Those of the fast path and of the manual keep its defaults."""
    as_users_compile = request.node.nodeid.startswith(("tests/compiler", "tests/evaluation", "tests/test_docs"))
    if request.node.get_closest_marker("slow") and not as_users_compile and jax.default_backend() == "cpu":
        usual, flags = compiler.get_compile_options, fast_compile_flags()

        def hasty(*arguments, env_options_overrides=None, **options):
            return usual(*arguments, env_options_overrides=flags | dict(env_options_overrides or {}), **options)

        monkeypatch.setattr(compiler, "get_compile_options", hasty)


def free_mappings(most):
    """XLA maps memory for every loop that it compiles, and dies at Linux's limit of 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > most:
        jax.clear_caches()
        gc.collect()
