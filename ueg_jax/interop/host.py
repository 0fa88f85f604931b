"""What the adapters share: `evaluate` for NumPy in float64 with one compilation for all sizes."""

from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import NDArray

from ueg_jax._compat import eagerly, is_traced
from ueg_jax._devices import on_cpu
from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.hybrid import Ranges
from ueg_jax.ingredients import Densities
from ueg_jax.interop.terms import Host, split_terms
from ueg_jax.model import Model

Grid = NDArray[np.float64]

CHUNK = 8192


def chunks(rows: Grid) -> Iterator[Grid]:
    """An array in pieces with CHUNK points on the last axis, the last piece padded with zeros."""
    for start in range(0, max(rows.shape[-1], 1), CHUNK):
        piece = rows[..., start : start + CHUNK]
        missing = CHUNK - piece.shape[-1]
        yield np.pad(piece, [(0, 0)] * (rows.ndim - 1) + [(0, missing)]) if missing else piece


def rounded_size(size: int) -> int:
    """Round up to one of four sizes in each octave, so that arrays of similar sizes share their compiled code."""
    step = max(1, 2 ** (size - 1).bit_length() // 8)
    return size + -size % step


def density_chunks(densities: Densities) -> Iterator[Densities]:
    """`chunks` of each input."""
    for pieces in zip(*map(chunks, densities.given.values()), strict=True):
        yield Densities(**dict(zip(densities.given, pieces, strict=True)))


def evaluate_on_host(model: Model, densities: Densities, order: int, threshold: float = 1e-15) -> dict[str, Grid]:
    """zk and the derivatives up to `order`, under Libxc's names, as arrays of shape (N, components).

    The CPU computes them even where JAX has a GPU: the way there and back would take longer.
    """
    size = densities.rho.shape[1]
    results: dict[str, Grid] = {}
    with jax.enable_x64(True), eagerly(), on_cpu():
        for i, chunk in enumerate(density_chunks(densities)):
            for name, output in evaluate_on(model, chunk, order=order, threshold=threshold)._asdict().items():
                if output is None:
                    continue
                components = output if isinstance(output, tuple) else (output,)
                if i == 0:
                    results[name] = np.empty((size, len(components)))
                rows = results[name][i * CHUNK : (i + 1) * CHUNK]
                for k, component in enumerate(components):
                    rows[:, k] = np.asarray(component)[: len(rows)]
    return results


def fixed_ranges(model: Model, host: Host) -> Ranges:
    """The shares and ω of exact exchange, for a host in JAX that would leave their derivatives out."""
    if is_traced(split_terms(model, host).exact_exchange):
        raise NotImplementedError(
            f"{host.name} takes the shares and the omega of exact exchange in {model.label} as plain numbers; "
            "keep them out of what is traced, as with model.replace or equinox.partition, or use kohn_sham.solve"
        )
    return Ranges.of(model)
