"""The benchmark's table of networks on the CPU, beside plain JAX and PyTorch."""

import os
from typing import Any
from unittest import mock

import jax

NETWORKS = ((2, 8, 100_000), (3, 64, 10_000), (4, 256, 4_000))
"""The hidden layers, their width, and the number of points."""


def networks() -> list[dict[str, Any]]:
    """A network on PW92 with its gradients in the parameters, beside tuned=False and eager PyTorch"""
    with mock.patch.dict(os.environ):  # the package's settings would leave PyTorch only one thread
        from experiments.gpu import timings

    rows = []
    for dtype in ("float64", "float32"):
        with jax.enable_x64(dtype == "float64"):
            for depth, width, points in NETWORKS:
                for row in timings.network(depth, width, points, list(timings.NETWORK_WORKS))():
                    rows.append({"type": dtype} | {key: value for key, value in row.items() if value is not None})
    return rows
