"""What the adapters share: Libxc's layout, and `evaluate` for NumPy in float64 with one compilation for all sizes."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ueg_jax._compat import eagerly, is_traced
from ueg_jax._devices import on_cpu
from ueg_jax.evaluation import evaluate
from ueg_jax.evaluation.arguments import needs
from ueg_jax.functionals.base import off_grid
from ueg_jax.functionals.dispersion import D3BJ, VV10
from ueg_jax.functionals.hybrid import ExactExchange, LongRangeExact, Ranges, ShortRangeExact
from ueg_jax.model import Model
from ueg_jax.numerics.series import total

Grid = NDArray[np.float64]

CHUNK = 8192


def chunks(rows: Grid) -> Iterator[Grid]:
    """An array in pieces with CHUNK points on the last axis, the last piece filled up with zeros."""
    for start in range(0, max(rows.shape[-1], 1), CHUNK):
        piece = rows[..., start : start + CHUNK]
        missing = CHUNK - piece.shape[-1]
        yield np.pad(piece, [(0, 0)] * (rows.ndim - 1) + [(0, missing)]) if missing else piece


class Densities(NamedTuple):
    """Libxc's inputs on N points, each of shape (components, N). What a rung does not need has no components.

    There is one component for a total density. For two spins they are (u, d), (uu, ud, dd) and (u, d).
    """

    rho: Any
    sigma: Any
    tau: Any

    @classmethod
    def of(cls, rho: Any) -> "Densities":
        """From (spins, rows, ...) as in PySCF: n, then perhaps the three components of ∇n, then perhaps ∇²n and τ."""
        pairs = itertools.combinations_with_replacement(rho, 2) if rho.shape[1] > 1 else []
        sigma = [total(left[x] * right[x] for x in (1, 2, 3)) for left, right in pairs]
        return cls(rho[:, 0], sigma, rho[:, -1] if rho.shape[1] > 4 else [])

    def read_by(self, model: Model) -> "Densities":
        """Without what the model does not need."""
        return Densities(*(rows if name in needs(model) else rows[:0] for name, rows in self._asdict().items()))

    def chunks(self) -> Iterator["Densities"]:
        return map(Densities, chunks(self.rho), chunks(self.sigma), chunks(self.tau))

    def evaluate(self, model: Model, **options: Any) -> Any:
        """`evaluate` on these points. It can be traced."""
        for name, rows in (("sigma", self.sigma), ("tau", self.tau)):
            if len(rows):
                options[name] = tuple(rows) if len(self.rho) == 2 else rows[0]
        return evaluate(model, *self.rho, **options)


def evaluate_on_host(model: Model, densities: Densities, order: int, threshold: float = 1e-15) -> dict[str, Grid]:
    """zk and the derivatives up to `order`, under Libxc's names, as arrays of shape (N, components).

    The CPU computes them even where JAX has a GPU: the way there and back would take longer.
    """
    size = densities.rho.shape[1]
    results: dict[str, Grid] = {}
    with jax.enable_x64(True), eagerly(), on_cpu():
        for i, chunk in enumerate(densities.chunks()):
            for name, output in chunk.evaluate(model, order=order, threshold=threshold)._asdict().items():
                if output is None:
                    continue
                components = output if isinstance(output, tuple) else (output,)
                if i == 0:
                    results[name] = np.empty((size, len(components)))
                rows = results[name][i * CHUNK : (i + 1) * CHUNK]
                for k, component in enumerate(components):
                    rows[:, k] = np.asarray(component)[: len(rows)]
    return results


def check_terms(model: Model, host: str) -> None:
    """Raise ValueError for a term off the grid that no host knows, such as one of a user's own class."""
    for _, form in off_grid(model):
        if not isinstance(form, (ExactExchange, ShortRangeExact, LongRangeExact, VV10, D3BJ)):
            raise ValueError(f"{host} cannot compute the term {form.label} of {model.label}, which is not on the grid")


def fixed_ranges(model: Model, host: str) -> Ranges:
    """For a host inside JAX that takes them as plain numbers, and so would leave their derivatives out."""
    exact = [term for term in off_grid(model) if term.form.kind == "exchange"]
    if is_traced(exact):
        raise NotImplementedError(
            f"{host} takes the shares and the omega of exact exchange in {model.label} as plain numbers; keep them out "
            "of what is traced, as with model.replace or equinox.partition, or use kohn_sham.solve"
        )
    return Ranges.of(model)
