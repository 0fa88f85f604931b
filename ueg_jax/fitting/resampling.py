"""The bootstrap: refits of one model to resampled rows, side by side under `vmap`.

A row that is drawn k times gets k times its weight in the loss, so all refits have one shape. Each runs the
Levenberg-Marquardt method on the triangular factor of its Jacobian, since a GPU batches QR decompositions but takes
singular value decompositions one by one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from ueg_jax._devices import Device, current_device, on_device
from ueg_jax._warnings import warn
from ueg_jax.data import Dataset, qmc
from ueg_jax.data.dataset import SHORTFALLS
from ueg_jax.fitting.constraints import Pairs, Priors
from ueg_jax.fitting.draws import ONE_SIGMA, observed, percentiles
from ueg_jax.fitting.driver import STEPS, checked_problem
from ueg_jax.fitting.gas_source import GasSource
from ueg_jax.fitting.minimize import TOLERANCE, minimize
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.robust import Loss
from ueg_jax.fitting.scores import default_sources
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.fitting.uncertainty import Observable
from ueg_jax.model import Model, within
from ueg_jax.numerics.precision import unshared
from ueg_jax.numerics.series import total

MAX_SAMPLES = 10**6

_FIRST_DAMPING = 1e-7  # of the Jacobian's norm: next to none, since a refit starts near its minimum
_FLATTEST = 1e-7  # of that norm; as in `minimize`, flatter directions are lost in rounding
_MOST_DAMPING = 1e4  # at which no step has gained, so that the loss has no digits left
_ENTRIES_AT_ONCE = {"cpu": 10**6, "accelerator": 3 * 10**7}  # of the refits' Jacobians
_QUADRATURE_POINTS = 1000  # behind each row of a model that is no closed form, roughly


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """Refits to resampled data. The errors and bands count only the refits that have `converged`.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")[:7]
    >>> refits = ueg.bootstrap(ueg.functional("dpi"), data, free=["b1"], samples=50)
    >>> low, median, high = refits.band(lambda model: model(2.0))
    >>> print(refits.parameters["b1"].shape, low < median < high)
    (50,) True
    """

    model: Any
    """The fit to all rows."""
    parameters: dict[str, Vector] = dataclasses.field(repr=False)
    """Each free parameter's value in each refit."""
    converged: NDArray[np.bool_] = dataclasses.field(repr=False)
    """Whether each refit has reached a minimum that its rows determine."""
    rows: NDArray[np.integer] = dataclasses.field(repr=False)
    """Refit i was to `data[rows[i]]`. Correlated rows are decorrelated before they are drawn."""

    @property
    def errors(self) -> dict[str, float]:
        """The standard deviation of each free parameter."""
        return {key: float(np.std(values[self.converged], ddof=1)) for key, values in self.parameters.items()}

    def values(self, observable: Observable) -> Vector:
        """observable(model) of each refit, along a first axis. The observable has to work under `jax.vmap`."""
        table = np.stack(list(self.parameters.values()), axis=1)
        return observed(self.model, Selection.named(self.model, list(self.parameters)), table, observable)

    def band(self, observable: Observable, coverage: float = ONE_SIGMA) -> tuple[Vector, Vector, Vector]:
        """The low end, the median and the high end of the central interval that contains this share of the refits."""
        return percentiles(self.values(observable)[self.converged], coverage)


def _damped_step(triangle: Array, damping: Array) -> tuple[Array, Array]:
    """The step s that minimizes |J s + r|² + |damping · |J| · s|², and its length in standard errors.

    `triangle` is the triangular factor of [J r].
    """
    size = triangle.shape[1] - 1
    penalty = (damping * jnp.linalg.norm(triangle[:, :size]) + 1e-100) * jnp.eye(size, size + 1)
    damped = jnp.linalg.qr(jnp.concatenate([triangle, penalty]), mode="r")[:size]
    return -jax.scipy.linalg.solve_triangular(damped[:, :size], damped[:, size]), jnp.linalg.norm(damped[:, size])


class _Search(NamedTuple):
    x: Array  # the best so far
    loss: Array
    triangle: Array  # at x
    distance: Array  # from x to the minimum, in standard errors
    trial: Array
    damping: Array
    steps: Array


def _refit(problem: Problem, start: Array, steps: Array, counts: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The minimum with each row counted so many times, whether it was reached, and the triangular factor there.

    The residuals of the priors, which follow those of the rows, are counted once and shifted by `noise`.
    """
    variables, root = problem.variables, jnp.sqrt(problem.ridge) * jnp.ones_like(start)
    weights, shifts = jnp.append(counts**0.5, jnp.ones_like(noise)), jnp.append(jnp.zeros_like(counts), noise)

    def advance(search: _Search) -> _Search:
        residuals, jacobian = problem.linearized(search.trial)
        residuals, jacobian = weights * residuals + shifts, weights[:, None] * jacobian
        loss, pull = problem.loss(search.trial, residuals), root * (search.trial - variables.origin)
        triangle = jnp.linalg.qr(jnp.block([[jacobian, residuals[:, None]], [jnp.diag(root), pull[:, None]]]), mode="r")
        if variables.bounds is not None:  # a parameter that a bound stops gets a column that nothing else involves
            blocked = variables.blocked(search.trial, problem.gradient(search.trial, residuals, jacobian))
            alone = jnp.eye(len(start), len(start) + 1) * jnp.where(blocked, jnp.linalg.norm(jacobian), 0.0)[:, None]
            others = jnp.where(jnp.append(blocked, False)[None], 0.0, triangle)
            triangle = jnp.linalg.qr(jnp.concatenate([others, alone]), mode="r")
        gains = (loss < search.loss) & jnp.isfinite(triangle).all()
        x, loss, triangle = jax.tree.map(
            functools.partial(jnp.where, gains), (search.trial, loss, triangle), search[:3]
        )
        damping = search.damping * jnp.where(gains, 0.5, 4.0)
        changes, lengths = jax.vmap(_damped_step, (None, 0))(triangle, jnp.array([damping, _FLATTEST]))
        distance = jnp.where(jnp.isfinite(loss), lengths[1] / jnp.sqrt(jnp.maximum(1.0, loss)), jnp.inf)
        return _Search(x, loss, triangle, distance, variables.inside(x + changes[0]), damping, search.steps + 1)

    def continues(search: _Search) -> Array:
        return (search.distance > TOLERANCE) & (search.damping < _MOST_DAMPING) & (search.steps <= steps)

    far, square = jnp.float64(jnp.inf), jnp.zeros((len(start) + 1,) * 2)
    first = _Search(start, far, square, far, start, jnp.float64(_FIRST_DAMPING), jnp.zeros_like(steps))
    end = lax.while_loop(continues, advance, first)
    return end.x, end.distance < jnp.where(end.damping < _MOST_DAMPING, 1, 100) * TOLERANCE, end.triangle


_refits = jax.jit(jax.vmap(_refit, (None, None, None, 0, 0)))


def _batch_size(model: Model, samples: int, rows: int, parameters: int) -> int:
    """Equal batches, so that they share their compiled code, and as few as bounded memory allows."""
    entries = (rows + parameters) * (parameters + 1)
    if not all(part._closed_form for part in within(model)):
        entries *= _QUADRATURE_POINTS
    most = max(1, _ENTRIES_AT_ONCE["cpu" if current_device().platform == "cpu" else "accelerator"] // entries)
    return -(-samples // -(-samples // most))


def _drawn_rows(data: Dataset, samples: int, seed: int) -> NDArray[np.integer]:
    """A row that states an exact condition is no measurement, so every sample has it once."""
    is_condition = np.isin(data.quantity, SHORTFALLS)
    measured, rows = np.flatnonzero(~is_condition), np.tile(np.arange(len(data), dtype=np.int32), (samples, 1))
    rows[:, measured] = np.random.default_rng(seed).choice(measured, (samples, len(measured)))
    return rows


def _rank(jacobians: Vector) -> Any:
    """The number of directions that the data fix, counted as `estimation.estimate` counts them."""
    return np.linalg.matrix_rank(np.nan_to_num(jacobians, posinf=0, neginf=0), rtol=1e-9)


def _report_failures(reached: NDArray[np.bool_], determined: NDArray[np.bool_]) -> None:
    causes = {
        "did not converge (raise `steps`, or free fewer parameters)": ~reached,
        "drew no rows that fix some parameter (add data, or free fewer parameters)": reached & ~determined,
    }
    failures = " and ".join(f"{failed.sum():,} {cause}" for cause, failed in causes.items() if failed.any())
    if np.sum(reached & determined) < 2:
        raise ValueError(f"of the bootstrap's {len(reached):,} refits, {failures}")
    if failures:
        warn(f"of the bootstrap's {len(reached):,} refits, {failures}; its errors and bands leave those out")


def bootstrap(
    model: Model,
    data: Dataset | None = None,
    free: Sequence[str] | str | None = None,
    *,
    samples: int = 200,
    seed: int = 0,
    steps: int = STEPS,
    error_floor: ArrayLike | None = None,
    ridge: float | None = None,
    bounds: Pairs | None = None,
    priors: Priors | None = None,
    loss: Loss = "linear",
    loss_scale: float = 1.0,
    device: Device | None = None,
) -> Bootstrap:
    """Refit a model to `samples` data sets, each drawn with replacement from the rows of `data`.

    All refits run as one `jax.vmap`, from the fit to all rows. The same `seed` draws the same rows on every device.
    The other arguments are those of `fit`; each refit draws the means of the priors anew from the priors. A refit that
    finds no unique minimum is left out with a warning, and if fewer than two are left it raises ValueError.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")[:7]
    >>> refits = bootstrap(ueg.functional("dpi"), data, free=["b1"], samples=50)
    >>> print(refits.converged.all(), f"{refits.errors['b1']:.0e}")
    True 3e-04
    """
    if not (isinstance(samples, (int, np.integer)) and 2 <= samples <= MAX_SAMPLES):
        raise ValueError(f"a bootstrap takes a whole number of samples from 2 to {MAX_SAMPLES:,}, not {samples!r}")
    data = total(map(qmc, default_sources(model))) if data is None else data
    with jax.enable_x64(True), on_device(device):
        problem, _ = checked_problem(
            unshared(model), data, free, steps, error_floor, ridge, bounds, priors, loss, loss_scale
        )
        variables, order = problem.variables, cast(GasSource, problem.sources[0]).order
        start, status, _ = minimize(problem, None, steps, None)
        if status == "interrupted":
            raise KeyboardInterrupt
        rows, full_rank = _drawn_rows(data, samples, seed), _rank(problem.curvature(problem.linearized(start)[1])[0])
        size, results = _batch_size(model, samples, len(data), len(start)), []
        rng, prior_rows = np.random.default_rng([seed, 1]), sum(len(prior.weight) for prior in problem.sources[1:])
        for first in range(0, samples, size):
            batch = rows[np.arange(first, first + size) % samples]  # the last one is padded from the start
            counts = np.array([np.bincount(drawn, minlength=len(data))[order] for drawn in batch], float)
            noise = rng.standard_normal((size, prior_rows))
            x, reached, triangles = jax.device_get(_refits(problem, start, np.int64(steps), counts, noise))
            results.append((x, reached, _rank(triangles[..., :-1]) >= full_rank))
    x, reached, determined = (np.concatenate(parts)[:samples] for parts in zip(*results, strict=True))
    _report_failures(reached, determined)
    fitted = variables.selection.put(model, variables.final_values(start)).named(f"{model.label}_refit")
    parameters = dict(zip(variables.selection.names(model), variables.values(x).T, strict=True))
    return Bootstrap(fitted, parameters, reached & determined, rows)
