"""Fitting a model to data, and cross-validating the fit."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from ueg_jax._devices import Device, on_device
from ueg_jax._version import __version__
from ueg_jax._warnings import warn
from ueg_jax.data import Dataset, qmc, qmc_names
from ueg_jax.fitting import record, trust
from ueg_jax.fitting.constraints import Pairs, Priors, checked_bounds, checked_prior
from ueg_jax.fitting.error_analysis import analyse
from ueg_jax.fitting.estimation import estimate
from ueg_jax.fitting.gas_source import GasSource, problem_of
from ueg_jax.fitting.minimize import Progress, minimize
from ueg_jax.fitting.problem import Problem
from ueg_jax.fitting.reading import named_optimizer
from ueg_jax.fitting.result import FitResult, Minimum
from ueg_jax.fitting.robust import Loss, check_loss
from ueg_jax.fitting.scores import default_error_floor, default_sources, total_uncertainties, uncertainties
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.base import as_functional
from ueg_jax.model import Model
from ueg_jax.numerics.precision import unshared
from ueg_jax.numerics.series import total
from ueg_jax.response import KaplanKukkonen
from ueg_jax.response.functions import gas_of
from ueg_jax.storage import is_published

STEPS = 5000
MAX_FOLDS = 1000

Optimizer: TypeAlias = optax.GradientTransformation | str | None


@dataclasses.dataclass(frozen=True)
class CrossValidation:
    """Each row as `predicted` by a fit without its group. `score` is that of `ueg_jax.score`; NaN without energies.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")[:7]
    >>> checked = ueg.cross_validate(ueg.functional("dpi"), data, free=["b1"])
    >>> checked.score > ueg.score(ueg.fit(ueg.functional("dpi"), data, free=["b1"]).model, data)
    True
    """

    score: float
    converged: bool
    predicted: Vector = dataclasses.field(repr=False)
    fit_score: float = np.nan
    """The same root mean square in units of the fit's own `sigma`, where `score` always has the floor 0.002."""
    sigma: Any = dataclasses.field(default=None, repr=False)
    """The σ that the fit gives each row."""


def first_few(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def checked_problem(
    model: Model,
    data: Dataset,
    free: Any,
    steps: int,
    error_floor: Any,
    ridge: float | None,
    bounds: Pairs | None,
    priors: Priors | None,
    loss: Loss,
    loss_scale: float,
) -> tuple[Problem, Any]:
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
    check_loss(loss, loss_scale)
    floor = _announced_floor(data) if error_floor is None else np.asarray(error_floor, float)
    selection = Selection.of(model, free)
    limits, prior = checked_bounds(model, selection, bounds), checked_prior(model, selection, priors)
    if ridge is None:
        ridge = _own_ridge(model, selection, set(prior.selection.entries if prior else ()))
    problem = problem_of(model, data, selection, floor, ridge, limits, loss, loss_scale)
    return problem if prior is None else dataclasses.replace(problem, sources=(*problem.sources, prior)), floor


def _own_ridge(model: Model, selection: Selection, with_prior: set[tuple[int, int]]) -> Any:
    """`model.ridge` on the free parameters that it is meant for and that have no prior. One number if all are alike."""
    by_array = model.ridge * np.isin(list(model.parameters()), list(model._under_ridge()))
    ridges = np.array([by_array[leaf] * ((leaf, at) not in with_prior) for leaf, at in selection.entries])
    return ridges if np.ptp(ridges) else ridges[0]


def _announced_floor(data: Dataset) -> Vector:
    """The default floor, with a warning where it widens error bars that a user has given."""
    floor, reason = default_error_floor(data)
    widened, sources = (floor > 0) & (data.quantity == "e_c") & (data.error > 0), data.source[data.quantity == "e_c"]
    if set(data.source[widened]) - set(qmc_names("all")) or (widened.any() and len(set(sources)) == 1):
        warn(f"the energies get an error floor of {floor.max():g} |e_c|, since {reason}; `error_floor` sets another")
    return floor


def _transformation(optimizer: Any) -> optax.GradientTransformation | None:
    """The optax transformation of a name, or of a wrapper with only `init` and `update`, such as `MultiSteps`."""
    if isinstance(optimizer, str):
        return named_optimizer(optimizer)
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
    optimizer: Optimizer = None,
    steps: int = STEPS,
    error_floor: ArrayLike | None = None,
    ridge: float | None = None,
    bounds: Pairs | None = None,
    priors: Priors | None = None,
    loss: Loss = "linear",
    loss_scale: float = 1.0,
    scale_errors: bool = True,
    name: str | None = None,
    progress: Progress | None = None,
    device: Device | None = None,
) -> FitResult:
    """Minimize χ² = rᵀ C⁻¹ r over the parameters named in `free`, in float64. C is the covariance of the data.

    Args:
        model: a functional, a hole or a local field factor.
        data: by default the benchmark set; for the constrained hole or a local field factor, its bundled curves.
        free: names such as "b1" or "a1[1:]"; by default `model.adjustable`.
        optimizer: any optax transformation, which sees each parameter divided by its size; or a name that recipes
            take, such as "lbfgs". By default the Levenberg-Marquardt method, and L-BFGS for a large network.
        steps: the most steps to take.
        error_floor: σ = hypot(error, error_floor · |e_c|); one number, or one for each row. By default 0 if the
            energies come from one source and all have error bars, and otherwise 0.002 on each row that lacks an error
            bar or a covariance. A warning says when the default widens your own error bars.
        ridge: adds ridge · Σ (change in a parameter / max(1, its size))². By default `model.ridge`, on the parameters
            that have no prior, and in a sum on the terms that have a ridge.
        bounds: (low, high) by name, as in {"transition": (50, 120)}. None or an infinity leaves an end open.
        priors: Gaussians as (mean, σ) by name; or "parent", for the covariance that `model` records.
        loss: "soft_l1", "huber", "cauchy" or "arctan" limit the pull of outliers, as in SciPy's `least_squares`.
        loss_scale: the residual, in units of σ, at which a robust loss departs from r².
        scale_errors: whether the covariance is multiplied by χ²/dof where that exceeds 1.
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
        model = unshared(model)
        problem, floor = checked_problem(model, data, free, steps, error_floor, ridge, bounds, priors, loss, loss_scale)
        variables, source = problem.variables, cast(GasSource, problem.sources[0])
        transformation = _transformation(optimizer)
        x, status, taken = minimize(problem, transformation, steps, progress)
        found, values = estimate(problem, x, scale_errors), variables.final_values(x)
        factor, joint, warnings = analyse(model, problem, x, found, status == "converged", loss != "linear")
        before, residuals = (source.standardized(variables, at) for at in (variables.origin, x))
    names, fitted = variables.selection.names(model), variables.selection.put(model, values)
    facts = {
        "parameters": names,
        "status": status,
        "steps": taken,
        "loss": float(np.mean(residuals**2)),
        "chi2": found.chi2,
        "dof": found.freedom,
        "error_floor": float(np.max(floor)),
        "ridge": float(np.max(problem.ridge)),
        "optimizer": "default" if transformation is None else "optax",
        "start": variables.start.tolist(),
        "version": __version__,
    }
    facts |= record.of_choices(names, variables.bounds, priors, loss, loss_scale, scale_errors)
    fitted = fitted.named(
        f"{model.label}_refit" if name is None else name,
        **record.of_parent(model),
        data=record.of_data(data),
        trusted=trust.of_data(model, data, keeps_parent=isinstance(priors, str)),
        fit=facts | record.of_covariance(fitted, factor, joint),
    )
    result = FitResult(
        model=fitted,
        status=status,
        steps=taken,
        initial_loss=float(np.mean(before**2)),
        loss=float(np.mean(residuals**2)),
        error_floor=float(np.max(floor)),
        parameters=dict(zip(names, values.tolist(), strict=True)),
        covariance=factor,  # type: ignore[arg-type]
        undetermined=tuple(key for key, is_loose in zip(names, found.loose, strict=True) if is_loose),
        chi2=found.chi2,
        dof=found.freedom,
        aic=found.chi2 + 2 * found.fixed,
        residuals=residuals,
        sigma=total_uncertainties(data, floor),
        warnings=tuple(warnings),
        _minimum=Minimum(problem, x, found.widening, joint),
    )
    _warn_of(result)
    return result


def _warn_of(result: FitResult) -> None:
    if not result.converged:
        warn(result.message)
    if result.status == "diverged":
        return
    if result.undetermined:
        warn(f"the data cannot fix {first_few(result.undetermined)}; leave some out of `free`, or add data")
    for message in result.warnings:
        warn(message)


def cross_validate(
    model: Model,
    data: Dataset | None = None,
    free: Sequence[str] | str | None = None,
    *,
    by: str | Sequence[str] = "rs",
    optimizer: Optimizer = None,
    steps: int = STEPS,
    error_floor: ArrayLike | None = None,
    ridge: float | None = None,
    bounds: Pairs | None = None,
    priors: Priors | None = None,
    loss: Loss = "linear",
    loss_scale: float = 1.0,
    scale_errors: bool = True,
    progress: Callable[[int, int], None] | None = None,
    device: Device | None = None,
) -> CrossValidation:
    """Predict each group of rows from a fit without that group, started from `model`.

    A group is the rows that agree in the columns `by`, such as "source" or ("source", "rs"). The other arguments are
    those of `fit`; `scale_errors` changes no prediction. A fold leaves rows out by giving them no weight, so all folds
    run the code that the first one compiled. `progress` is called with the number of folds done and their total.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")[:7]
    >>> checked = cross_validate(ueg.functional("dpi"), data, free=["b1"])
    >>> checked.converged, len(checked.predicted)
    (True, 7)
    """
    data = total(map(qmc, default_sources(model))) if data is None else data
    with jax.enable_x64(True), on_device(device):
        problem, floor = checked_problem(
            unshared(model), data, free, steps, error_floor, ridge, bounds, priors, loss, loss_scale
        )
        optimizer, source = _transformation(optimizer), cast(GasSource, problem.sources[0])
        groups = data.groups(by)
        folds = int(groups.max()) + 1
        if not 2 <= folds <= MAX_FOLDS:
            what = by if isinstance(by, str) else f"groups by {' and '.join(by)}"
            raise ValueError(f"cross-validation needs from 2 to {MAX_FOLDS} distinct {what}, not {folds}")
        miss, converged = np.empty(len(data)), True
        for fold in range(folds):
            held_out = groups[source.order] == fold
            x, status, _ = minimize(problem.without(held_out), optimizer, steps, None)
            if status == "interrupted":
                raise KeyboardInterrupt
            miss[source.order[held_out]] = source.linearized(problem.variables, x)[0][held_out]
            converged &= status == "converged"
            if progress is not None:
                progress(fold + 1, folds)
    sigma, energies = total_uncertainties(data, floor), data.quantity == "e_c"
    score, fit_score = (
        float(np.sqrt(np.mean((miss / unit)[energies] ** 2))) if energies.any() else np.nan
        for unit in (uncertainties(data), sigma)
    )
    return CrossValidation(score, converged, data.value + miss, fit_score, sigma)
