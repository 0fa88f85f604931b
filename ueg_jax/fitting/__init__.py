"""Fitting models to data with optax, with uncertainties."""

from ueg_jax.fitting.draws import percentile_band, sample
from ueg_jax.fitting.driver import CrossValidation, cross_validate, fit
from ueg_jax.fitting.recipe import Recipe
from ueg_jax.fitting.resampling import Bootstrap, bootstrap
from ueg_jax.fitting.result import FitResult
from ueg_jax.fitting.scores import score, susceptibility_score
from ueg_jax.fitting.uncertainty import error_band

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "FitResult",
    "Recipe",
    "bootstrap",
    "cross_validate",
    "error_band",
    "fit",
    "percentile_band",
    "sample",
    "score",
    "susceptibility_score",
]
