"""Run by test_devices.py in a process of its own, with four CPU devices that stand in for cards."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp

from ueg_jax.training import workers
from ueg_jax.training.jobs import finished


def place(barrier):
    """The barrier makes every worker take one job."""
    barrier.wait(120)
    return jnp.zeros(1).device.id, jax.config.jax_platforms, os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")


def places(executor, count):
    with multiprocessing.get_context("spawn").Manager() as manager:
        job = jax.tree_util.Partial(place, manager.Barrier(count))
        return sorted(result for _, result in finished(dict.fromkeys(map(str, range(count)), job), executor))


if __name__ == "__main__":
    del os.environ["JAX_PLATFORMS"], os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
    with workers.processes(2) as executor:
        assert places(executor, 2) == [(0, "cpu", None)] * 2
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:  # a user's own, or Dask's
        assert places(executor, 1) == [(0, "cpu", None)]
    workers.devices_of = lambda kind: jax.devices()
    with workers.processes(device="gpu") as executor:
        assert places(executor, 4) == [(number, "cpu", "false") for number in range(4)]
    assert "JAX_PLATFORMS" not in os.environ
    sys.stdout.write("placed")
