"""A functional and its derivatives on densities."""

import collections
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.compiler.support import fast_path_is_open
from ueg_jax.evaluation.arguments import Components, check_needs, gather, outputs
from ueg_jax.evaluation.bridge import bridged
from ueg_jax.evaluation.derivatives import derivatives
from ueg_jax.evaluation.partials import Request
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.ingredients import INGREDIENTS, Densities, Layout, extra_inputs
from ueg_jax.model import Model
from ueg_jax.numerics.precision import cast

__all__ = ["Evaluation", "SemilocalEvaluation", "evaluate"]


class Evaluation(NamedTuple):
    """The energy per electron and the derivatives of n·zk, under Libxc's names; None above the order asked for.

    For two densities each derivative is a tuple of arrays; for one it is an array.

    >>> import ueg_jax as ueg
    >>> out = ueg.evaluate(ueg.functional("slater"), 1.0)
    >>> print(f"{out.zk:.5f} {out.vrho:.5f}", out.v2rho2)
    -0.73856 -0.98475 None
    """

    zk: Array
    vrho: Any = None  # (u, d)
    v2rho2: Any = None  # (uu, ud, dd)
    v3rho3: Any = None  # (uuu, uud, udd, ddd)


class SemilocalEvaluation(NamedTuple):
    """Like `Evaluation`, with the derivatives in σ and τ. A field is None above the order asked for, or without its τ.

    A derivative in an input that the model ignores is 0. In a mixed derivative, the second input's index runs fastest.

    >>> import ueg_jax as ueg
    >>> out = ueg.evaluate(ueg.functional("pbe"), 0.1, 0.05, sigma=(0.01, 0.004, 0.0016))
    >>> len(out.vrho), len(out.vsigma), out.vtau
    (2, 3, None)
    """

    zk: Array
    vrho: Any = None  # (u, d)
    vsigma: Any = None  # (uu, ud, dd)
    vtau: Any = None  # (u, d)
    v2rho2: Any = None  # (u_u, u_d, d_d)
    v2rhosigma: Any = None  # (u_uu, u_ud, u_dd, d_uu, d_ud, d_dd)
    v2rhotau: Any = None  # (u_u, u_d, d_u, d_d)
    v2sigma2: Any = None  # (uu_uu, uu_ud, uu_dd, ud_ud, ud_dd, dd_dd)
    v2sigmatau: Any = None  # (uu_u, uu_d, ud_u, ud_d, dd_u, dd_d)
    v2tau2: Any = None  # (u_u, u_d, d_d)


_ALL_OUTPUTS = list(outputs(3, **Layout(1).sizes))
ThirdOrderEvaluation: Any = collections.namedtuple("ThirdOrderEvaluation", _ALL_OUTPUTS, defaults=[None] * 19)  # type: ignore
"""The fields of `SemilocalEvaluation`, and after them v3rho3, v3rho2sigma, v3rho2tau, ..., v3tau3."""

_WITH_EXTRA_INPUTS = list(outputs(3, **dict.fromkeys(INGREDIENTS, 1)))
_NONES = [None] * (len(_WITH_EXTRA_INPUTS) - 1)
ExtendedEvaluation: Any = collections.namedtuple("ExtendedEvaluation", _WITH_EXTRA_INPUTS, defaults=_NONES)  # type: ignore
"""The derivatives in every input, such as vlapl, vexx and v2rholapl. Those in an input that was not given are None."""


@dataclasses.dataclass(frozen=True)
class Task:
    """What to compute at each point."""

    order: int
    threshold: float
    bridge: bool
    layout: Layout
    in_program: bool = False  # whether the compiler is tracing it, and so can be asked for derivatives

    def __call__(self, model: Functional, grids: tuple[Array, ...]) -> list[Array]:
        check_needs(model, self.layout)  # here it is paid for once, not in every call
        model = bridged(model) if self.bridge and self.layout.spins == 2 else model
        table: dict[Any, Array] = derivatives(
            model, self.layout.split(grids), Request(self.order, self.threshold, self.in_program)
        )
        zero = jnp.zeros_like(grids[0])
        return [table.get(key, zero) for keys in outputs(self.order, **self.layout.sizes).values() for key in keys]


@functools.partial(jax.jit, static_argnums=0)
def _plain(task: Task, model: Functional, grids: list[Array]) -> list[Array]:
    return task(cast(model, grids[0].dtype), tuple(jnp.broadcast_arrays(*grids)))


@functools.lru_cache(maxsize=256)
def _in_program(task: Task) -> Task:
    return dataclasses.replace(task, in_program=True)


def _run(task: Task, model: Functional, grids: list[Array], tuned: bool) -> list[Array]:
    if not (tuned and fast_path_is_open()):
        return _plain(task, model, grids)
    from ueg_jax.compiler import dispatch  # only now is it known to import

    return dispatch.call(task, model, grids, _in_program(task))


def evaluate(
    model: Model,
    n_up: ArrayLike,
    n_down: ArrayLike | None = None,
    *,
    sigma: Components | None = None,
    tau: Components | None = None,
    lapl: Components | None = None,
    exx: Components | None = None,
    lr_exx: Components | None = None,
    order: int = 1,
    threshold: float = 1e-15,
    bridge: bool = True,
    tuned: bool = True,
) -> Any:
    """Evaluate a functional on two spin densities, or on one total density, with derivatives up to `order` (0 to 3).

    A GGA needs `sigma` = |∇n|², and a meta-GGA `tau` = ½ Σ |∇ψ|² too; for two densities they are (uu, ud, dd) and
    (u, d). The result is an `Evaluation`, or with `sigma` a `SemilocalEvaluation`, which at order 3 has ten fields
    more. As in Libxc, exact exchange and non-local terms are left to the caller.

    A model may also need `lapl` = ∇²n, or the exact-exchange energy per volume at full range (`exx`) or at long range
    (`lr_exx`), each as (u, d) for two densities. With any of these, the result has their derivatives too, under such
    names as `vlapl` and `v2rhoexx`.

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
    model = as_functional(model)
    grids, layout = gather(n_up, n_down, sigma=sigma, lapl=lapl, tau=tau, exx=exx, lr_exx=lr_exx)
    zk, *rest = _run(Task(int(order), float(threshold), bool(bridge), layout), model, grids, tuned)
    values, named = iter(rest), list(outputs(order, **layout.sizes).items())[1:]
    fields = {name: next(values) if n_down is None else tuple(next(values) for _ in keys) for name, keys in named}
    result: Any = Evaluation if sigma is None else ThirdOrderEvaluation if order == 3 else SemilocalEvaluation
    result = ExtendedEvaluation if extra_inputs(layout.inputs) else result
    return result(zk, **fields)


def evaluate_on(model: Model, densities: Densities, **options: Any) -> Any:
    """`evaluate`, with the inputs in one container. It can be traced."""
    rho, others = densities.rho, densities._replace(rho=()).given
    options |= {name: tuple(x) if len(rho) == 2 else x[0] for name, x in others.items()}
    return evaluate(model, *rho, **options)
