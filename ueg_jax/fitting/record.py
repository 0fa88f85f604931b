"""What a fitted model records of its data and its covariance, and how that is read back.

`origin["fit"]` names the `parameters`, and has their `spread` with the `fingerprint` of the numbers it belongs to.
The first release wrote neither, only the matrix `covariance`. If the fit kept uncertain parameters fixed, `joint` has
the `parameters` and the `spread` of those and the fitted ones together.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from ueg_jax._warnings import warn
from ueg_jax.data import Dataset
from ueg_jax.fitting.covariance_factor import CovarianceFactor
from ueg_jax.fitting.estimation import estimate
from ueg_jax.fitting.gas_source import problem_of
from ueg_jax.fitting.selection import Selection, Vector, is_real
from ueg_jax.model import Model, submodels
from ueg_jax.trees.origin import check_origin, recorded_columns

_MOST_ROWS = 2000
_MOST_CORRELATED_ROWS = 500
_MOST_IN_A_MATRIX = 300  # parameters whose covariance is also written out, for other programs to read
_LARGEST_ROOT = 10**7  # a larger one would make a file that `load` refuses


def fingerprint(model: Model) -> str:
    """A SHA-256 of the real parameters in float32, so that a pass through JAX's 32-bit mode is no change."""
    digest = hashlib.sha256()
    with np.errstate(over="ignore"):
        for leaf in filter(is_real, jax.tree.leaves(model)):
            digest.update(np.asarray(leaf).astype("<f4").tobytes())
    return digest.hexdigest()


def of_data(data: Dataset) -> dict[str, Any]:
    record: dict[str, Any] = {"rows": len(data), "sha256": data.digest()}
    record["sources"] = {source: data.notes.get(source, "") for source in data.sources}
    if len(data) <= _MOST_ROWS:
        keys = ["quantity", "rs", "zeta", "k", "value", "error"] + [
            key for key in ("r", "theta") if getattr(data, key).any()
        ]
        record["columns"] = {key: getattr(data, key).tolist() for key in keys}
    if data.correlated.any() and len(data) <= _MOST_CORRELATED_ROWS:
        record["covariance"] = data.covariance.tolist()
    return record


def of_covariance(
    model: Model, factor: CovarianceFactor, joint: tuple[Selection, CovarianceFactor] | None = None
) -> dict[str, Any]:
    if factor.root.size > _LARGEST_ROOT:
        warn("the covariance is too large to go with the model; only the result of `fit` gives its error bands")
        return {}
    record = {"fingerprint": fingerprint(model), "spread": factor.record()}
    if factor.root.shape[1] <= _MOST_IN_A_MATRIX:
        record["covariance"] = factor.matrix().tolist()
    if joint is not None:
        record["joint"] = {"parameters": joint[0].names(model), "spread": joint[1].record()}
    return record


def of_choices(
    names: list[str], bounds: Vector | None, priors: Any, loss: str, loss_scale: float, scale_errors: bool
) -> dict[str, Any]:
    """The statistical choices of a fit that are not the defaults. JSON has no infinity, so an open bound is None."""
    choices: dict[str, Any] = {} if scale_errors else {"scale_errors": False}
    if bounds is not None:
        pairs = np.where(np.isfinite(bounds), bounds.astype(object), np.array(None)).T.tolist()
        choices["bounds"] = {name: pair for name, pair in zip(names, pairs, strict=True) if pair != [None, None]}
    if isinstance(priors, str):
        choices["priors"] = priors
    elif priors:
        choices["priors"] = {name: [np.asarray(x, float).tolist() for x in pair] for name, pair in priors.items()}
    if loss != "linear":
        choices["robust_loss"] = {"name": loss, "scale": float(loss_scale)}
    return choices


def recorded_bounds(model: Model, selection: Selection) -> Vector:
    """The lower and the upper bounds that the fits of the model and of its parts put on the selected entries."""
    limits = np.repeat([[-np.inf], [np.inf]], selection.size, axis=1)
    index_of = {name.removeprefix("hole."): i for i, name in enumerate(selection.names(model))}

    def narrow(part: Model, prefix: str) -> None:
        bounds = part.origin["fit"].get("bounds", {}) if has_covariance(part) else {}
        for name, pair in bounds.items():
            if (i := index_of.get((prefix + name).removeprefix("hole."))) is not None:
                limits[:, i] = np.where([end is None for end in pair], limits[:, i], pair)
        for path, inner in submodels(part).items():
            if not has_covariance(part) or path == "gas":
                narrow(inner, f"{prefix}{path}.")

    narrow(model, "")
    return limits


def of_parent(model: Model) -> dict[str, Any]:
    """The parent's name and origin, less its largest arrays, or a chain of fits would outgrow a file."""
    origin = model.origin
    for section, key in (("fit", "spread"), ("fit", "joint"), ("data", "covariance")):
        if isinstance(origin.get(section), dict):
            origin[section].pop(key, None)
    return {"parent": model.label, "parent_origin": origin}


def has_covariance(model: Model) -> bool:
    fit = model.origin.get("fit")
    return isinstance(fit, dict) and ("spread" in fit or "covariance" in fit)


def _stale(model: Model) -> ValueError:
    return ValueError(
        f"the parameters of {model.label} have changed since it was fitted, so its covariance no longer applies; "
        "fit it again"
    )


def _recomputed(model: Model, selection: Selection, fit: dict[str, Any], data: Dataset) -> CovarianceFactor:
    """The covariance, computed again from the recorded rows. Their loss stands in for a fingerprint."""
    start, values = selection.put(model, np.array(fit["start"])), selection.take(model)
    with jax.enable_x64(True):
        problem = problem_of(start, data, selection, fit["error_floor"], fit["ridge"])
        x = values / problem.variables.scale
        if not np.isclose(np.mean(problem.linearized(x)[0] ** 2), fit["loss"], rtol=1e-7, atol=1e-10):
            raise _stale(model)
        return estimate(problem, x).factor


def factored(covariance: Any) -> CovarianceFactor:
    """Factor a covariance matrix. Variances that its rounding has lost are raised to that rounding, never to 0."""
    errors = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    rounding = np.finfo(float).eps * len(errors) * variances[-1]
    return CovarianceFactor(np.sqrt(np.maximum(variances, rounding))[:, None] * axes.T * errors)


def recorded_covariance(model: Model) -> tuple[Selection, CovarianceFactor]:
    """The fitted parameters and their covariance. Raises ValueError if the model's numbers are no longer those."""
    origin = model.origin
    check_origin(origin, model.label, "fit", "data")
    fit = origin["fit"] | origin["fit"].get("joint", {})
    selection = Selection.named(model, fit["parameters"])
    if selection.size != len(fit["parameters"]):
        raise _stale(model)
    if "spread" in fit:
        if fingerprint(model) != fit["fingerprint"]:
            raise _stale(model)
        return selection, CovarianceFactor.read(fit["spread"], selection.size)
    if columns := recorded_columns(origin):
        return selection, _recomputed(model, selection, fit, Dataset(**columns))
    return selection, factored(np.array(fit["covariance"]))
