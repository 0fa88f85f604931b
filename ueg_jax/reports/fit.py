"""What a fit changed, in tables."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ueg_jax.data.curves import ARGUMENT
from ueg_jax.fitting import CrossValidation, FitResult, Recipe
from ueg_jax.fitting.driver import first_few
from ueg_jax.fitting.scores import default_error_floor, predict
from ueg_jax.fitting.trust import trusted_range
from ueg_jax.reports import formulas
from ueg_jax.reports.bootstrap import BootstrapReport
from ueg_jax.reports.checks import Checks, Findings
from ueg_jax.reports.curve_scores import curve_scores, is_warm, scores_of, sigma_of
from ueg_jax.reports.tables import scores
from ueg_jax.tables.report import listed
from ueg_jax.tables.text import Rows, as_markdown, by_row, markdown_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PARAMETERS = 40
_SCORES = (
    "The score is the rms of residual/hypot(error, 0.002 |e_c|) over the energies. The susceptibility score is the "
    "mean of (residual/error)² over the susceptibilities, or over Kukkonen and Chen's if the data have none."
)
_CHECKS = "For 0.001 ≤ rs ≤ 10000. The true gas has a negative compressibility at low density, from rs = 5.25 at ζ = 0."
_CURVES = " Each rms is that of model − data at one |ζ|, and each chi2 the mean of (residual/error)² over one source."


def error_floor(recipe: Recipe) -> tuple[Any, str]:
    """The floor of the fit, as one number or one for each row, and why it is that."""
    if "error_floor" in recipe.settings:
        return float(recipe.settings["error_floor"]), "as given"
    floor, reason = default_error_floor(recipe.data)
    return floor, f"since {reason}"


def statistics(result: FitResult) -> str:
    """One line on the goodness of the fit."""
    dof = f"{round(result.dof, 1):g} degree{'s' * (result.dof != 1)} of freedom"
    return f"χ² = {result.chi2:.6g} for {dof}, and AIC = {result.aic:.6g}"


def _assumptions(recipe: Recipe) -> list[str]:
    """Sentences on the error model."""
    floor, reason = error_floor(recipe)
    options, data, sentences = recipe.options, recipe.data, []
    if "e_c" in data.quantity:
        sentences.append(f"Energies had σ = hypot(error, {np.max(floor):g} |e_c|), {reason}.")
    if data.correlated.any():
        sentences.append(f"{data.correlated.sum()} rows had correlated errors.")
    if options.get("loss", "linear") != "linear":
        sentences.append(f"The loss was {options['loss']}, with a scale of {options.get('loss_scale', 1):g} σ.")
    if priors := options.get("priors"):
        on = "the parent's covariance" if priors == "parent" else listed(priors)
        sentences.append(markdown_text(f"χ² includes Gaussian priors: {on}."))
    if bounds := options.get("bounds"):
        sentences.append(markdown_text(f"There were bounds on {listed(bounds)}."))
    return sentences


def _by_source(recipe: Recipe, result: FitResult) -> Rows:
    data, sigma = recipe.data, sigma_of(recipe, result)
    before, after = ((predict(model, data) - data.value) / sigma for model in (recipe.parent, result.model))
    groups = {source: data.source == source for source in data.sources}
    return [
        {"source": source, "rows": int(rows.sum())}
        | {key: float(np.sqrt(np.mean(x[rows] ** 2))) for key, x in [("before", before), ("after", after)]}
        for source, rows in groups.items()
    ]


def _parameters(result: FitResult, profiles: Mapping[str, tuple[float, float]]) -> list[str]:
    if len(result.parameters) > _MOST_PARAMETERS:
        return [f"All {len(result.parameters):,} are in model.json."]
    errors, rows = result.errors, []
    for (key, value), start in zip(result.parameters.items(), result.model.origin["fit"]["start"], strict=True):
        row = {"parameter": key, "start": start, "fitted": value, "standard error": float(f"{errors[key]:.2g}")}
        if profiles:
            row["profile interval"] = "{:.6g} to {:.6g}".format(*profiles[key]) if key in profiles else None
        rows.append(row | {"role": formulas.role(result.model, key)})
    return [as_markdown(rows, 7), "Rounded to their errors, for a paper:", f"```latex\n{result.table('latex')}\n```"]


@dataclasses.dataclass(frozen=True)
class FitReport:
    """What `ueg-jax fit` writes about `result = recipe.fit()`, and about `recipe.cross_validate()` if that is given.

    >>> from ueg_jax.fitting import Recipe
    >>> recipe = Recipe.of({"model": "chachiyo"})
    >>> len(FitReport(recipe, recipe.fit()).residuals())
    100
    """

    recipe: Recipe
    result: FitResult
    validation: CrossValidation | None = None
    before: Findings | None = None
    """The findings for the recipe's parent, if they have been computed already."""
    bootstrap: BootstrapReport | None = None
    profiles: Mapping[str, tuple[float, float]] | None = None
    """The profile intervals from `recipe.profiles(result)`."""

    @functools.cached_property
    def checks(self) -> Checks:
        before = self.before or Findings.of(self.recipe.parent, self.recipe.data)
        return Checks(before, Findings.of(self.result.model, self.recipe.data))

    @functools.cached_property
    def summary(self) -> Rows:
        recipe, result, validation = self.recipe, self.result, self.validation
        rows: list[dict[str, Any]] = [
            {"stage": stage, "model": model.label, **scores(model, recipe.data), **curve_scores(model, recipe.data)}
            for stage, model in [("before", recipe.parent), ("after", result.model)]
        ]
        if validation is None:
            return rows
        held_out = scores_of(validation.predicted, recipe.data)
        if "e_c" in recipe.data.quantity or not held_out:
            rows[0]["cross_validated_score"], rows[1]["cross_validated_score"] = None, validation.score
            if abs(validation.fit_score - validation.score) > 1e-9 * validation.score:
                rows[0]["cross_validated_in_fit_sigma"], rows[1]["cross_validated_in_fit_sigma"] = (
                    None,
                    validation.fit_score,
                )
        if held_out:
            rows.append(dict.fromkeys(rows[1]) | {"stage": "cross-validated", "model": result.model.label} | held_out)
        return rows

    def residuals(self) -> Rows:
        """Each row of the data with the values of the model before and after."""
        recipe, result, validation, data = self.recipe, self.result, self.validation, self.recipe.data
        columns = {
            key: getattr(data, key) for key in ("source", "quantity", "rs", "zeta", "k", "r", "theta", "value", "error")
        }
        columns["sigma"] = sigma_of(recipe, result)
        columns |= {"before": predict(recipe.parent, data), "after": predict(result.model, data)}
        for key in ("k", "r", "theta"):
            if not columns[key].any():
                del columns[key]
        if validation is not None:
            columns["cross_validated"] = validation.predicted
        if result.residuals is not None:
            columns["residual"] = result.residuals
        return by_row({key: x.tolist() for key, x in columns.items()})

    def figure(self) -> "Figure":
        from ueg_jax.reports import curve_figures, figures, warm_figures  # matplotlib is slow to import

        quantities = set(self.recipe.data.quantity)
        draw = curve_figures.fit if quantities & set(ARGUMENT) and "e_c" not in quantities else figures.fit
        draw = warm_figures.fit if is_warm(self.recipe.data) else draw
        with jax.enable_x64(True):
            return draw(self.recipe, self.result)

    def markdown(self) -> str:
        recipe, result, validation = self.recipe, self.result, self.validation
        warnings = [f"**Warning:** {markdown_text(x)}." for x in (*self.checks.warnings(), *result.warnings)]
        if result.undetermined:
            warnings.append(f"The data cannot fix {markdown_text(first_few(result.undetermined))}.")
        if validation is not None and not validation.converged:
            warnings.append("Not every fold of the cross-validation converged.")
        if result.loss > 1.5:
            is_scaled = recipe.options.get("scale_errors", True)
            scaling = "are widened for that, but" if is_scaled else "are not widened for that, and"
            warnings.append(
                f"The rms residual is {result.loss**0.5:.2f} σ. The standard errors {scaling} do not cover the error "
                "of the form itself."
            )
        sections = [
            f"# Fit of {markdown_text(recipe.parent.label)} to {len(recipe.data)} rows",
            " ".join(
                [f"{markdown_text(result.message.capitalize())}.", f"{statistics(result)}.", *_assumptions(recipe)]
            ),
            markdown_text(f"It can be trusted for {trusted_range(result.model)}. The command warns outside that."),
            *warnings,
            "## Scores",
            as_markdown(self.summary, 3),
            _SCORES + _CURVES * bool(scores_of(recipe.data.value, recipe.data)),
            "## Checks",
            _CHECKS,
            as_markdown(self.checks.table()),
            "## Residuals by source",
            "Root mean square, in units of the fit's σ. Every row is in residuals.csv.",
            as_markdown(_by_source(recipe, result), 3),
            "## Formula and parameters",
            *map(markdown_text, formulas.describe(result.model)),
            *_parameters(result, self.profiles or {}),
            *(self.bootstrap.sections(result) if self.bootstrap else []),
            "![The fit](fit.png)",
        ]
        if notes := recipe.data.notes.items():
            sections += ["## Data", "\n".join(f"- {markdown_text(f'{source}: {note}')}" for source, note in notes)]
        return "\n\n".join(sections) + "\n"
