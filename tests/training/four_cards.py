"""Run by test_devices.py in a process of its own, with four CPU devices that stand in for cards."""

import functools
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp

from ueg_jax.scf import workers
from ueg_jax.scf.jobs import finished


def place(folder, count):
    """It waits for the others, so that every worker takes one job."""
    Path(folder, str(os.getpid())).touch()
    while len(os.listdir(folder)) < count:
        time.sleep(0.05)
    return jnp.zeros(1).device.id, jax.config.jax_platforms, os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")


def places(executor, count):
    with tempfile.TemporaryDirectory() as folder:
        jobs = dict.fromkeys(map(str, range(count)), functools.partial(place, folder, count))
        return sorted(result for _, result in finished(jobs, executor))


if __name__ == "__main__":
    del os.environ["JAX_PLATFORMS"], os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
    with workers.processes(2) as executor:
        assert executor.submit(os.getenv, "JAX_PLATFORMS").result() == "cpu"
        assert places(executor, 1) == [(0, "cpu", None)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:  # a user's own, or Dask's
        assert places(executor, 1) == [(0, "cpu", None)]
    workers.devices_of = lambda kind: jax.devices()
    with workers.processes(device="gpu") as executor:
        assert places(executor, 4) == [(number, "cpu", "false") for number in range(4)]
    assert "JAX_PLATFORMS" not in os.environ
    sys.stdout.write("placed")
