"""Fitting a model to data, and cross-validating the fit."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
import optax

from ueg_jax._devices import Device, on_device
from ueg_jax._version import __version__
from ueg_jax.data import Dataset, qmc
from ueg_jax.fitting import record, trust
from ueg_jax.fitting.gas_source import GasSource, problem_of
from ueg_jax.fitting.minimize import Progress, Status, minimize
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.scores import default_error_floor, default_sources, uncertainties
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.fitting.spread import Spread, estimate
from ueg_jax.fitting.uncertainty import Observable, Uncertainty
from ueg_jax.functionals.base import as_functional
from ueg_jax.model import Model
from ueg_jax.numerics.precision import unshared, warn
from ueg_jax.numerics.series import total
from ueg_jax.response import KaplanKukkonen
from ueg_jax.response.functions import gas_of
from ueg_jax.storage import is_published

STEPS = 5000
MAX_FOLDS = 1000

_ADVICE = {
    "converged": "",
    "out of steps": "; raise `steps`, or free fewer parameters",
    "stalled": "; the loss no longer falls though its gradient is not zero, so try other starting values",
    "diverged": "; lower the learning rate, or use the default optimizer",
    "interrupted": "; the model holds the best parameters so far",
}


@dataclasses.dataclass(frozen=True)
class FitResult:
    """`model` holds the best parameters seen, whatever the `status`. `loss` is the mean of (residual/σ)².

    >>> import ueg_jax as ueg
    >>> result = ueg.fit(ueg.functional("wigner"), ueg.qmc("ceperley_alder_1980")[:7])
    >>> result.converged, result.loss < result.initial_loss
    (True, True)
    """

    model: Any
    status: Status
    steps: int
    initial_loss: float
    loss: float
    error_floor: float
    parameters: dict[str, float]
    covariance: Vector = dataclasses.field(repr=False)
    """Of the fitted parameters. For the error of anything else use `error_band`, which loses no digits."""
    undetermined: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status, and what to try next."""
        verb = {"out of steps": "ran out of steps", "interrupted": "was interrupted"}.get(self.status, self.status)
        return f"the fit {verb} after {self.steps} steps{_ADVICE[self.status]}"

    @functools.cached_property
    def spread(self) -> Spread:
        """The covariance as a square root."""
        return record.factored(self.covariance)

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each fitted parameter."""
        return dict(zip(self.parameters, self.spread.errors().tolist(), strict=True))

    @property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.model, Selection.named(self.model, list(self.parameters)), self.spread).with_its_gas()

    def error_band(self, observable: Observable) -> tuple[Vector, Vector]:
        """observable(model) and its standard error."""
        return self.uncertainty.band(observable)


class _Covariance:
    """The field of that name, which also takes a `Spread`. Then the matrix, which can be huge, is formed when read."""

    def __set__(self, result: FitResult, value: Spread | Vector) -> None:
        vars(result)["spread" if isinstance(value, Spread) else "covariance"] = value

    def __get__(self, result: FitResult | None, cls: type) -> Any:
        if result is None:
            return self
        if "covariance" not in vars(result):
            vars(result)["covariance"] = result.spread.matrix()
        return vars(result)["covariance"]


FitResult.covariance = _Covariance()  # type: ignore[assignment, misc]


@dataclasses.dataclass(frozen=True)
class CrossValidation:
    """Each row as `predicted` by a fit without its rs. `score` is that of `ueg_jax.score`; NaN without energies.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")[:7]
    >>> checked = ueg.cross_validate(ueg.functional("dpi"), data, free=["b1"])
    >>> checked.score > ueg.score(ueg.fit(ueg.functional("dpi"), data, free=["b1"]).model, data)
    True
    """

    score: float
    converged: bool
    predicted: Vector = dataclasses.field(repr=False)


def first_few(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def checked_problem(
    model: Model, data: Dataset, free: Any, steps: int, error_floor: float | None, ridge: float | None
) -> tuple[Problem, float]:
    """What `fit` minimizes for these arguments, and its error floor."""
    as_functional(gas_of(model))
    if not isinstance(data, Dataset):
        raise TypeError(f"data must be a Dataset from qmc() or read_data(), not {type(data).__name__}")
    if not len(data):
        raise ValueError("there are no rows to fit")
    if steps < 1 or not 0 <= (ridge or 0) < np.inf:
        raise ValueError(f"steps must be at least 1 and ridge at least 0, not {steps} and {ridge or 0}")
    if free is None and isinstance(model, KaplanKukkonen):  # each channel has parameters of its own
        free = [key for key in model.adjustable if key.startswith(tuple(set(data.quantity)))] or None
    floor = _announced_floor(data) if error_floor is None else float(error_floor)
    selection = Selection.of(model, free)
    return problem_of(model, data, selection, floor, _own_ridge(model, selection) if ridge is None else ridge), floor


def _own_ridge(model: Model, selection: Selection) -> Any:
    """`model.ridge` on the free parameters that it is meant for: one number if it is the same on all."""
    by_array = model.ridge * np.isin(list(model.parameters()), list(model._under_ridge()))
    ridges = np.repeat(by_array, [len(free) for free in selection.positions])
    return ridges if np.ptp(ridges) else ridges[0]


def _announced_floor(data: Dataset) -> float:
    """The default floor, with a warning where a few blank cells are all that brings it on."""
    floor, reason = default_error_floor(data)
    energies = data.quantity == "e_c"
    if floor and data.error[energies].any() and len(set(data.source[energies])) == 1:
        warn(f"every energy gets an error floor of {floor:g} |e_c|, since {reason}; `error_floor` sets another")
    return floor


def _transformation(optimizer: Any) -> optax.GradientTransformation | None:
    """Also from a wrapper that is no transformation itself but has its two methods, as `optax.MultiSteps` has."""
    if optimizer is None or isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    if isinstance(optimizer, type) or not all(callable(getattr(optimizer, key, None)) for key in ("init", "update")):
        raise TypeError(f"optimizer must be an optax transformation such as optax.adam(1e-2), not {optimizer!r}")
    keywords = inspect.signature(optimizer.update).parameters.values()
    takes_more = any(keyword.kind is keyword.VAR_KEYWORD for keyword in keywords)
    kind = optax.GradientTransformationExtraArgs if takes_more else optax.GradientTransformation
    return kind(optimizer.init, optimizer.update)


def fit(
    model: Model,
    data: Dataset | None = None,
    free: Sequence[str] | str | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = STEPS,
    error_floor: float | None = None,
    ridge: float | None = None,
    name: str | None = None,
    progress: Progress | None = None,
    device: Device | None = None,
) -> FitResult:
    """Minimize Σ (residual/σ)² over the parameters named in `free`, in float64.

    Args:
        model: a functional, a hole or a local field factor.
        data: by default the benchmark set; for the constrained hole or a local field factor, its bundled curves.
        free: names such as "b1" or "a1[1:]"; by default `model.adjustable`.
        optimizer: any optax transformation; it sees each parameter divided by its size. By default L-BFGS.
        steps: the most steps to take.
        error_floor: σ = hypot(error, error_floor · |e_c|). By default 0 if the energies come from one source and all
            have error bars, and otherwise 0.002; with a warning if one source has error bars on only some rows.
        ridge: adds ridge · Σ (change in a parameter / max(1, its size))². By default `model.ridge`, which in a
            sum holds the terms that have one.
        name: of the fitted model; by default the old one with "_refit".
        progress: called now and then with the steps taken and the loss.
        device: "cpu" or "gpu". By default a small fit of a closed form runs in NumPy, and any other on JAX's default
            device. Raises ValueError if there is no such device, and MemoryError if it is too small.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")
    >>> result = fit(ueg.functional("dpi"), data[data.zeta == 0], free=["b1"])
    >>> print(result.converged, f"{result.model.b1:.6f}")
    True -0.007574
    """
    data = total(map(qmc, default_sources(model))) if data is None else data
    if name is not None and is_published(name):
        raise ValueError(f"{name!r} names a published functional; give the refit a name of its own")
    with jax.enable_x64(True), on_device(device):
        problem, floor = checked_problem(unshared(model), data, free, steps, error_floor, ridge)
        variables = problem.variables
        x, status, taken = minimize(problem, _transformation(optimizer), steps, progress)
        (spread, loose), values = estimate(problem, x), variables.values(x)
        before, after = (float(np.mean(problem.linearized(at)[0] ** 2)) for at in (variables.origin, x))
    names, fitted = variables.selection.names(model), variables.selection.put(model, values)
    facts = {
        "parameters": names,
        "status": status,
        "steps": taken,
        "loss": after,
        "error_floor": floor,
        "ridge": float(np.max(problem.ridge)),
        "optimizer": "default" if optimizer is None else "optax",
        "start": variables.start.tolist(),
        "version": __version__,
    }
    fitted = fitted.named(
        f"{model.label}_refit" if name is None else name,
        **record.of_parent(model),
        data=record.of_data(data),
        trusted=trust.of_data(model, data),
        fit=facts | record.of_spread(fitted, spread),
    )
    undetermined = tuple(key for key, is_loose in zip(names, loose, strict=True) if is_loose)
    parameters = dict(zip(names, values.tolist(), strict=True))
    result = FitResult(fitted, status, taken, before, after, floor, parameters, spread, undetermined)  # type: ignore[arg-type]
    if not result.converged:
        warn(result.message)
    if undetermined and status != "diverged":
        warn(f"the data cannot fix {first_few(undetermined)}; leave some out of `free`, or add data")
    return result


def cross_validate(
    model: Model,
    data: Dataset | None = None,
    free: Sequence[str] | str | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = STEPS,
    error_floor: float | None = None,
    ridge: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    device: Device | None = None,
) -> CrossValidation:
    """Predict each distinct rs from a fit without it, started from `model`. The arguments are those of `fit`.

    A fold leaves rows out by giving them no weight, so all folds run the code that the first one compiled. `progress`
    is called with the number of folds done and their total.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")[:7]
    >>> checked = cross_validate(ueg.functional("dpi"), data, free=["b1"])
    >>> checked.converged, len(checked.predicted)
    (True, 7)
    """
    data = total(map(qmc, default_sources(model))) if data is None else data
    with jax.enable_x64(True), on_device(device):
        problem, _ = checked_problem(unshared(model), data, free, steps, error_floor, ridge)
        optimizer, source = _transformation(optimizer), cast(GasSource, problem.sources[0])
        radii = np.unique(data.rs)
        if not 2 <= len(radii) <= MAX_FOLDS:
            raise ValueError(f"cross-validation needs from 2 to {MAX_FOLDS} distinct rs, not {len(radii)}")
        miss, converged = np.empty(len(data)), True
        for done, rs in enumerate(radii, 1):
            held_out = data.rs[source.order] == rs
            x, status, _ = minimize(problem.without(held_out), optimizer, steps, None)
            if status == "interrupted":
                raise KeyboardInterrupt
            miss[source.order[held_out]] = source.linearized(problem.variables, x)[0][held_out]
            converged &= status == "converged"
            if progress is not None:
                progress(done, len(radii))
    scaled = (miss / uncertainties(data))[data.quantity == "e_c"]
    return CrossValidation(float(np.sqrt(np.mean(scaled**2))) if len(scaled) else np.nan, converged, data.value + miss)
