"""Which covariance a fit reports, and the warnings where its standard errors would mislead."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ueg_jax import catalogue
from ueg_jax.fitting.covariance_factor import MOST_IN_A_SQUARE, CovarianceFactor
from ueg_jax.fitting.estimation import Estimate, from_full_hessian, with_fixed_entries
from ueg_jax.fitting.problem import FEW, Problem
from ueg_jax.fitting.record import has_covariance
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.fitting.uncertainty import Uncertainty
from ueg_jax.model import Model
from ueg_jax.tables.report import listed

_DISAGREEMENT = 2.0  # the factor between the errors from JᵀJ and from the Hessian at which the Hessian is used
_FORGOTTEN = 10.0  # the factor between a refit's errors and its parent's at which the refit warns


class Analysis(NamedTuple):
    factor: CovarianceFactor
    joint: tuple[Selection, CovarianceFactor] | None
    warnings: list[str]


def _checked_curvature(
    problem: Problem, x: Vector, estimate: Estimate, names: Sequence[str], is_robust: bool
) -> tuple[CovarianceFactor, list[str]]:
    """The covariance from JᵀJ, unless the full Hessian disagrees. With a robust loss, only the Hessian is meant."""
    full = from_full_hessian(problem, x, estimate)
    if full is None:
        cause = "the full Hessian of χ² is not positive definite, so the fit may have ended at a saddle point"
        return estimate.factor, [f"{cause}; try other starting values, and check the errors with `profile`"]
    if is_robust:
        return full, []
    errors, linear = full.errors(), estimate.factor.errors()
    i = int(np.argmax(np.abs(np.log(errors / linear))))
    if 1 / _DISAGREEMENT < errors[i] / linear[i] < _DISAGREEMENT:
        return estimate.factor, []
    return full, [
        f"the full Hessian of χ² disagrees with JᵀJ: the error of {names[i]} is {errors[i]:.3g} by the Hessian and "
        f"{linear[i]:.3g} by JᵀJ. The errors given are the Hessian's; `profile` gives intervals that assume no parabola"
    ]


def _parent(model: Model, free: Selection) -> Uncertainty | None:
    """The uncertainty of the model before the fit. A published model keeps it, whatever its free entries start from."""
    published = catalogue.every_model().get(model.name) if has_covariance(model) else None
    if published is not None and _shapes(published) == _shapes(model):
        model = free.put(model, free.take(published))
    try:
        return Uncertainty.of(model)
    except ValueError:  # its parameters have been changed, or its terms were fitted apart
        return None


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    return {key: np.shape(value) for key, value in model.parameters().items()}


def _lost_uncertainty(model: Model, free: Selection) -> list[str]:
    """A warning if a model whose covariance is void has fitted entries that now stay fixed."""
    fitted = model.origin["fit"].get("parameters", []) if has_covariance(model) else []
    if not (fixed := Selection.named(model, fitted).without(free).names(model)):
        return []
    cause = f"the parameters of {model.label} have changed since it was fitted"
    return [f"{cause}, so the error bands of this fit take {listed(fixed)} as exact"]


def _forgets_parent(parent: Uncertainty, free: Selection, factor: CovarianceFactor) -> bool:
    """Whether some combination of the refitted parameters has a far larger error than it had in the parent."""
    overlap = parent.selection.overlap(free)
    if not overlap.any() or max(overlap.shape) > MOST_IN_A_SQUARE:
        return False
    before, after = parent.spread.marginal(overlap.any(axis=1)), factor.marginal(overlap.any(axis=0))
    return bool(np.linalg.norm(after.root @ before.whitening().T, 2) > _FORGOTTEN)


def analyse(
    model: Model, problem: Problem, x: Vector, estimate: Estimate, converged: bool, is_robust: bool
) -> Analysis:
    """The covariances at the end x of a fit that started from `model`."""
    free, factor, warnings = problem.variables.selection, estimate.factor, []
    names, on_bounds = free.names(model), np.logical_or(*problem.variables.on_bounds(x))
    if on_bounds.any():
        warnings.append(
            f"the fit ended on a bound of {listed(np.array(names)[on_bounds])}; the standard errors ignore the bounds, "
            "and `profile` gives intervals within them"
        )
    elif converged and len(x) <= FEW and not estimate.loose.any():
        factor, warnings = _checked_curvature(problem, x, estimate, names, is_robust)
    if (parent := _parent(model, free)) is None:
        return Analysis(factor, None, warnings + _lost_uncertainty(model, free))

    rests_on_ridge = np.any(problem.ridge) and estimate.fixed < len(x) - 1
    if rests_on_ridge and len(problem.sources) == 1 and _forgets_parent(parent, free, factor):
        warnings.append(
            f"the data fix only {estimate.fixed:.0f} of the {len(x)} free parameters, and the ridge fixes the rest, so "
            f'the errors are far wider than those of {model.label}; priors="parent" keeps what its own fit had found'
        )
    fixed = parent.selection.without(Uncertainty(model, free, factor).with_its_gas().selection)
    if not fixed.size:
        return Analysis(factor, None, warnings)
    if parent.selection.joined(free).size > MOST_IN_A_SQUARE:
        warnings.append(f"the error bands leave out the uncertainty of {fixed.size:,} parameters that stayed fixed")
        return Analysis(factor, None, warnings)
    of_fixed = parent.spread.marginal(parent.selection.overlap(fixed).any(axis=1))
    return Analysis(factor, with_fixed_entries(problem, x, estimate._replace(factor=factor), fixed, of_fixed), warnings)
