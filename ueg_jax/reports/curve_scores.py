"""Scores and checks of curves: g(r) and S(k) for holes, G(k) for local field factors, and energies against θ."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ueg_jax import gas, warm
from ueg_jax.data import Dataset, qmc, qmc_names
from ueg_jax.data.dataset import CHANNELS, OF_HOLES, OF_WARM
from ueg_jax.fitting import FitResult, Recipe
from ueg_jax.fitting.recipe import SAME_ZETA, polarizations
from ueg_jax.fitting.scores import has_quantity, predict, predictor, uncertainties
from ueg_jax.functionals.base import HoleEnergy
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.holes import Hole
from ueg_jax.model import Model
from ueg_jax.numerics.series import total
from ueg_jax.observables import spin_susceptibility
from ueg_jax.response import LocalField, density_response
from ueg_jax.tabulation import tabulate

Values = NDArray[np.float64]

_SYMBOLS = {"pair_distribution": "g", "structure_factor": "S", "on_top": "on_top"}
_SLACK = 1e-6


def is_hole(model: Model) -> bool:
    return isinstance(model, (Hole, HoleEnergy))


def rows_of(data: Dataset, quantities: Any) -> NDArray[np.bool_]:
    return np.isin(data.quantity, list(quantities))


def bundled(subject: Any) -> Dataset:
    return total(map(qmc, qmc_names(subject)))


def pair_benchmark() -> Dataset:
    """The bundled g and S for rs ≤ 10, without the flat part of g beyond 3 rs."""
    data = bundled("pair")
    return data[(data.rs <= 10) & (data.r <= 3 * data.rs)]


def can_give(model: Model, quantity: str) -> bool:
    """Whether a model has a curve of this kind."""
    if quantity in OF_HOLES:
        return is_hole(model)
    if quantity in OF_WARM:
        return isinstance(model, Warm)
    return quantity in CHANNELS and model.kind != "exchange" and has_quantity(model, quantity)


def lacking(model: Model) -> list[str]:
    """The kinds of curve that a model cannot give."""
    return [quantity for quantity in (*OF_HOLES, *CHANNELS, *OF_WARM) if not can_give(model, quantity)]


def is_warm(data: Dataset) -> bool:
    return bool(data._is_warm.any())


def scores_of(predicted: Values, data: Dataset) -> dict[str, float]:
    """The rms error of g and S at each |ζ|, and χ² per point of each source of G(k) or warm energies."""
    miss, found = predicted - data.value, {}
    for quantity, symbol in _SYMBOLS.items():
        its = data.quantity == quantity
        for zeta in polarizations(data[its]):
            above = np.abs(data.zeta) - zeta
            rows = its & (above >= 0) & (above <= SAME_ZETA)
            found[f"rms_{symbol}_zeta_{zeta:g}"] = float(np.sqrt(np.mean(miss[rows] ** 2)))
    has_errors = rows_of(data, (*CHANNELS, *OF_WARM))
    for source in data[has_errors].sources:
        rows = has_errors & (data.source == source)
        found[f"chi2_{source}"] = float(np.mean((miss[rows] / uncertainties(data[rows])) ** 2))
    return found


def curve_scores(model: Model, data: Dataset) -> dict[str, float | None]:
    """`scores_of` a model's curves; None for one that it does not have."""
    known = rows_of(data, [quantity for quantity in set(data.quantity) if can_give(model, quantity)])
    predicted = np.zeros(len(data))
    predicted[known] = predict(model, data[known])
    return dict.fromkeys(scores_of(predicted, data)) | scores_of(predicted[known], data[known])


def _onset(rs: Values, fails: NDArray[np.bool_]) -> float:
    return float(rs[fails].min(initial=math.inf))


def _hole_onsets(hole: Model) -> dict[str, float]:
    grids = np.meshgrid(np.geomspace(0.5, 100, 40), [0, 0.5, 0.9, 1], np.linspace(0, 1.5, 25))
    rs, zeta, x = (grid.ravel() for grid in grids)
    g = tabulate(predictor("pair_distribution"), hole, rs, zeta, x * rs)
    s = tabulate(predictor("structure_factor"), hole, rs, zeta, x / (gas.ALPHA * rs))
    return {"g(r) ≥ 0": _onset(rs, ~(g >= -_SLACK)), "S(k) ≥ 0": _onset(rs, ~(s >= -_SLACK))}


def _field_onsets(model: LocalField) -> dict[str, float]:
    rs, x = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.5, 100, 100), np.linspace(0.1, 4, 40)))
    k = x / (gas.ALPHA * rs)
    stable = {
        "density": lambda: tabulate(density_response, model, k, rs) < 0,
        "spin": lambda: tabulate(spin_susceptibility, model, rs, k) > 0,
    }
    return {f"no pole in the {channel} response": _onset(rs, ~stable[channel]()) for channel in model.channels}


def _warm_onsets(model: Warm) -> dict[str, float]:
    rs, theta = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.5, 100, 64), np.geomspace(0.01, 100, 32)))

    def heat_capacity(*point: Any) -> Any:
        return warm.thermodynamics(*point).heat_capacity

    capacities = np.min([tabulate(heat_capacity, model, rs, zeta, theta) for zeta in (0, 1)], axis=0)
    return {
        "a positive heat capacity": _onset(rs, ~(capacities > 0)),
        "no pole in χ at any temperature": _onset(rs, ~(tabulate(predictor("chi"), model, rs, 0, theta) > 0)),
    }


def onsets(model: Model, data: Dataset) -> dict[str, float]:
    """For each condition on the curves that `data` concern, the first rs of a grid to 100 that fails it, or ∞."""
    if isinstance(model, LocalField):
        return _field_onsets(model)
    if isinstance(model, Warm):
        return _warm_onsets(model)
    has_curves = rows_of(data, ("pair_distribution", "structure_factor")).any()
    return _hole_onsets(model) if has_curves and is_hole(model) else {}


def onset_in_words(rs: float) -> str:
    return "holds up to rs = 100" if rs == math.inf else f"fails from about rs = {rs:.2g}".replace("1e+02", "100")


def sigma_of(recipe: Recipe, result: FitResult) -> Any:
    """The σ of each row in a fit. A result from an earlier release records only its floor."""
    return uncertainties(recipe.data, result.error_floor) if result.sigma is None else result.sigma
