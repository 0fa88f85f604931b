"""A functional and its derivatives on densities."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.compiler.support import fast_path_is_open
from ueg_jax.evaluation.bridge import bridged
from ueg_jax.evaluation.derivatives import derivatives
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.model import Model
from ueg_jax.numerics.precision import cast, floats

__all__ = ["Evaluation", "evaluate"]


class Evaluation(NamedTuple):
    """The energy per electron and the derivatives of n·zk, under Libxc's names; None above the order asked for.

    For two densities each derivative is a tuple of arrays; for one it is an array.
    """

    zk: Array
    vrho: Any = None  # (u, d)
    v2rho2: Any = None  # (uu, ud, dd)
    v3rho3: Any = None  # (uuu, uud, udd, ddd)


@dataclass(frozen=True)
class _Task:
    """What to compute at each point."""

    order: int
    threshold: float
    bridge: bool

    def __call__(self, model: Functional, densities: tuple[Array, ...]) -> list[Array]:
        model = bridged(model) if self.bridge and len(densities) == 2 else model
        return derivatives(model, densities, self.order, self.threshold)


@functools.partial(jax.jit, static_argnums=0)
def _plain(task: _Task, model: Functional, grids: list[Array]) -> list[Array]:
    return task(cast(model, grids[0].dtype), tuple(jnp.broadcast_arrays(*grids)))


def _run(task: _Task, model: Functional, grids: list[Array], tuned: bool) -> list[Array]:
    if not (tuned and fast_path_is_open()):
        return _plain(task, model, grids)
    from ueg_jax.compiler import dispatch  # only now is it known to import

    return dispatch.call(task, model, grids)


def evaluate(
    model: Model,
    n_up: ArrayLike,
    n_down: ArrayLike | None = None,
    *,
    order: int = 1,
    threshold: float = 1e-15,
    bridge: bool = True,
    tuned: bool = True,
) -> Evaluation:
    """Evaluate a functional on two spin densities, or on one total density, with derivatives up to `order` (0 to 3).

    A total density under `threshold` gives zeros, and a negative spin density counts as empty. With `bridge`, a form
    whose slope diverges at |ζ| = 1 is smoothed over 0.99 < |ζ| < 1. `tuned=False` gives plain JAX, for comparison.

    >>> import ueg_jax as ueg
    >>> out = ueg.evaluate(ueg.functional("pw92"), 0.1, 0.0)
    >>> print(f"{out.zk:.6f} {out.vrho[1]:.6f}")
    -0.028255 -0.223370
    """
    if order not in (0, 1, 2, 3):
        raise ValueError(f"order must be 0, 1, 2 or 3, not {order!r}")
    if not 0 <= threshold < math.inf:
        raise ValueError(f"threshold must be a finite density ≥ 0, not {threshold!r}")
    densities = floats(n_up) if n_down is None else floats(n_up, n_down)
    if densities[0].shape != densities[-1].shape:
        try:
            np.broadcast_shapes(*(n.shape for n in densities))
        except ValueError:
            raise ValueError(f"n_up has shape {densities[0].shape} and n_down {densities[1].shape}") from None
    task, model = _Task(int(order), float(threshold), bool(bridge)), as_functional(model)
    flat = _run(task, model, densities, tuned)
    if n_down is None:
        return Evaluation(*flat)
    zk, *rest = flat
    return Evaluation(zk, tuple(rest[:2]) or None, tuple(rest[2:5]) or None, tuple(rest[5:]) or None)
