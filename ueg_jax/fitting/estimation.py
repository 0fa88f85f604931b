"""The covariance of the parameters at the minimum of a least-squares problem."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ueg_jax.fitting.covariance_factor import CovarianceFactor
from ueg_jax.fitting.problem import Curvature, Problem, Variables
from ueg_jax.fitting.selection import Selection, Vector

_STEP_IN_ERRORS, _STEP_IN_X = 1e-2, 1e-4  # the Hessian's difference takes the shorter of these


class Estimate(NamedTuple):
    factor: CovarianceFactor
    loose: Vector  # whether the data cannot fix each parameter
    widening: float  # the factor on the standard errors
    chi2: float
    fixed: float  # the effective number of parameters: those that the rows fix, and not the ridge
    freedom: float


def estimate(problem: Problem, x: Vector, scale_errors: bool = True) -> Estimate:
    """(JᵀJ + ridge)⁻¹, with `scale_errors` times the reduced χ² where that exceeds 1."""
    (residuals, jacobian), scale = problem.linearized(x), problem.variables.scale
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    axes, singular, pull = Curvature.of(*problem.curvature(jacobian))
    least = 1e-9 * singular[0] + 1e-100  # a direction that nothing fixes gets a huge error, but a finite one
    fixed = float(np.sum((jacobian @ axes.T / np.maximum(singular, least)) ** 2))
    fixed = round(fixed) if abs(fixed - round(fixed)) < 1e-6 else fixed
    chi2, freedom = float(residuals @ residuals), len(residuals) - fixed
    widening = float(np.sqrt(max(1.0, chi2 / freedom))) if scale_errors and freedom > 0.5 else 1.0
    if pull > least:  # axes that the data add next to nothing to can go with the rest
        axes, singular = (kept[singular > pull * (1 + 1e-12)] for kept in (axes, singular))
    root = axes * scale * (widening / np.maximum(singular, least))[:, None]
    factor = CovarianceFactor(root, scale * widening / max(pull, least) if len(axes) < len(x) else None)
    unseen = 1 - np.sum(axes[singular > least] ** 2, axis=0) if pull <= least else 0.0
    return Estimate(factor, (unseen > 1e-6) | (factor.errors() > 10 * scale), widening, chi2, fixed, freedom)


def from_full_hessian(problem: Problem, x: Vector, gauss_newton: Estimate) -> CovarianceFactor | None:
    """The covariance from the Hessian JᵀJ + ridge + Σ r ∇²r. None if that is not positive definite.

    The last term is a difference of exact Jacobians, so no second derivative has to be compiled. It is taken along
    axes in which JᵀJ + ridge is the identity, so an ill-conditioned problem keeps its digits.
    """
    root = gauss_newton.factor.square_root()
    axes = root / (problem.variables.scale * gauss_newton.widening)
    residuals, jacobian = problem.linearized(x)
    hessian = np.eye(len(x))
    for i, axis in enumerate(axes):
        step = min(_STEP_IN_ERRORS, _STEP_IN_X / np.abs(axis).max())
        hessian[i] += axes @ (residuals @ (problem.linearized(x + step * axis)[1] - jacobian)) / step
    if not np.isfinite(hessian).all():
        return None
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return CovarianceFactor(directions.T @ root / np.sqrt(curvatures)[:, None]) if curvatures[0] > 0 else None


def with_fixed_entries(
    problem: Problem, x: Vector, fitted: Estimate, fixed: Selection, of_fixed: CovarianceFactor
) -> tuple[Selection, CovarianceFactor]:
    """The joint covariance of the fitted entries and of uncertain ones that the fit kept fixed.

    Had the fixed entries been off by d, the minimum would lie −(JᵀJ)⁻¹ Jᵀ J_fixed d from where it does.
    """
    free, model = problem.variables.selection, problem.variables.model_at(x)
    others = Variables.of(model, fixed, False, centred=True)
    across = dataclasses.replace(problem, variables=others).linearized(others.origin)[1] / others.scale
    along = problem.linearized(x)[1] / problem.variables.scale
    own, inherited = fitted.factor.square_root(), of_fixed.square_root()
    shifts = -(across @ inherited.T).T @ (along @ own.T) @ own / fitted.widening**2
    both = free.joined(fixed)
    at_free, at_fixed = free.overlap(both), fixed.overlap(both)
    return both, CovarianceFactor(np.concatenate([own @ at_free, shifts @ at_free + inherited @ at_fixed]))
