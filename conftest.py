"""Tests and doctests run in float64, with JAX's strict promotion rules."""

import atexit
import contextlib
import gc
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # PySCF's threads only fight over systems this small
os.environ.setdefault("PYSCF_MAX_MEMORY", "20000")  # in MB; PySCF counts all that a long run of tests holds
os.environ.setdefault("UEG_JAX_CACHE", "0")  # no run of the tests leans on an earlier one
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # pytest's deep stacks are slow to write into XLA's code
os.environ.setdefault("MALLOC_TOP_PAD_", str(2**28))  # glibc would otherwise return and fetch the same pages again
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # pytest's workers share a GPU
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # a run's workers and their subprocesses share what XLA compiles
    _COMPILED = tempfile.TemporaryDirectory(prefix="ueg_jax_xla_")
    atexit.register(_COMPILED.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _COMPILED.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

import jax
import pytest

from ueg_jax._devices import on_cpu

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

gc.set_threshold(200_000, 20, 100)  # tracing makes many objects, and few cycles

FAST_COMPILE_FLAGS = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
WITH_DEFAULT_XLA = (
    "tests/compiler/",
    "tests/evaluation/test_accuracy.py",
    "tests/evaluation/test_edge_cases.py",
    "tests/numerics/",
    "tests/test_docs.py::test_examples[README]",
    "tests/test_docs.py::test_examples[tutorials/own_architecture]",
)
HOSTS = ["dftax", "pyscfad"]
collect_ignore = [f"ueg_jax/interop/{host}.py" for host in HOSTS if not importlib.util.find_spec(host)]
NEED_PROGRAMS = ["tests/programs", *(f"ueg_jax/interop/{name}.py" for name in ("skala", "torch", "torchscript"))]
collect_ignore += ["ueg_jax/interop/gpaw.py", "tests/export/libxc_caller.py"]  # other processes run these


def pytest_ignore_collect(collection_path, config):
    """What needs other programs or PyTorch is collected only with --programs."""
    if not config.getoption("programs") and any(collection_path == config.rootpath / x for x in NEED_PROGRAMS):
        return True
    return None


def pytest_addoption(parser):
    parser.addoption("--programs", type=Path, help="the folder that `make programs` has filled")
    parser.addoption(
        "--fast-compile", action="store_true", help="have XLA optimize less, which halves most tests' time"
    )


def xla_accepts(*flags):
    """XLA ends the process at a flag that it does not know, so another process has to try."""
    environment = os.environ | {"XLA_FLAGS": " ".join(flags), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


def pytest_configure(config):
    if config.getoption("fast_compile") and not hasattr(config, "workerinput"):  # workers inherit the environment
        flags = FAST_COMPILE_FLAGS if xla_accepts(*FAST_COMPILE_FLAGS) else filter(xla_accepts, FAST_COMPILE_FLAGS)
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(WITH_DEFAULT_XLA):
            item.add_marker(pytest.mark.default_xla)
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


def free_mappings(most):
    """XLA maps memory for every loop that it compiles, and dies at Linux's limit of 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > most:
        jax.clear_caches()
        gc.collect()
