"""Tests and doctests run in float64, with JAX's strict promotion rules."""

import gc
import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # PySCF's threads only fight over systems this small
os.environ.setdefault("PYSCF_MAX_MEMORY", "20000")  # in MB; PySCF counts all that a long run of tests holds
os.environ.setdefault("UEG_JAX_CACHE", "0")  # no run of the tests leans on an earlier one

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# They have no doctests, and their hosts may be missing.
collect_ignore = ["ueg_jax/interop/dftax.py", "ueg_jax/interop/pyscfad.py"]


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
