"""The fit command."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from ueg_jax._devices import Device, describe, devices_of, on_cpu
from ueg_jax.cli.arguments import Columns, Imports, Names, announced, from_here, import_modules, parse_columns
from ueg_jax.cli.output import Format, check_writable, out_of_memory, say, show, status, write_results
from ueg_jax.cli.painter import Painter, painter
from ueg_jax.data import qmc_names
from ueg_jax.fitting import CrossValidation, Recipe
from ueg_jax.fitting.reading import NotARecipe
from ueg_jax.fitting.resampling import MAX_SAMPLES
from ueg_jax.functionals.base import is_local
from ueg_jax.functionals.local.dpi import AbstractDPI
from ueg_jax.functionals.neural import networks_off_the_gas
from ueg_jax.model import Model
from ueg_jax.reports import fit as fit_report
from ueg_jax.reports.bootstrap import BootstrapReport
from ueg_jax.reports.fit import FitReport
from ueg_jax.reports.formulas import b1_formula
from ueg_jax.storage import model_file
from ueg_jax.tables.report import listed
from ueg_jax.tables.text import as_csv

Extra = TypeVar("Extra")


def _optional(what: str, work: Callable[[Recipe, Device], Extra], recipe: Recipe, device: Device) -> Extra | None:
    """Run an optional step. If it cannot be done or is interrupted, warn and return None, so the fit is not lost."""
    try:
        return work(recipe, device)
    except MemoryError as error:
        say(f"warning: no {what}: {out_of_memory(error)}")
    except (KeyboardInterrupt, ValueError) as error:
        say(f"warning: no {what}: {str(error) or 'interrupted'}")
    return None


def _cross_validate(recipe: Recipe, device: Device) -> CrossValidation:
    with status("cross-validating") as update:
        return recipe.cross_validate(lambda done, folds: update(f"cross-validating: fold {done} of {folds}"), device)


def _bootstrap(recipe: Recipe, device: Device) -> BootstrapReport:
    samples = recipe.settings["bootstrap"]
    with status(f"refitting {samples:,} resampled data sets"):
        return BootstrapReport.of(recipe.bootstrap(samples, device), recipe.data)


def _recipe(config: Path | None, given: dict[str, Any]) -> Recipe:
    if config is None:
        return Recipe.of(given)
    pointer = f"{config} is not a TOML recipe; to fit data, use --data {config}"
    if str(config) in qmc_names("all") and not config.exists():
        raise ValueError(pointer)
    try:
        return Recipe.read(config, **given)
    except NotARecipe as error:
        if config.suffix.lower() == ".toml":
            raise
        raise ValueError(f"{pointer} (as TOML: {str(error).removeprefix(f'{config}: ')})") from None


def _announced(recipe: Recipe) -> Recipe:
    """Say what was read and what was chosen for the user. The recipe comes back with its error floor settled."""
    data, model = recipe.data, recipe.model
    if networks_off_the_gas(model) and "free" not in recipe.settings:
        raise ValueError(
            f"the networks of {model.label} vanish in the uniform gas, so these data cannot train them; "
            "to refit the underlying gas, name its parameters with --free"
        )
    if not is_local(model):
        say(f"the data concern only the uniform gas of {model.label}, and not its gradient terms")
    announced(data)
    floor, reason = fit_report.error_floor(recipe)
    if "e_c" in data.quantity:
        say(f"error floor {np.max(floor):g} |e_c|, {reason}")
    if isinstance(model, AbstractDPI):
        say(f"{b1_formula(model)}; --b1-terms sets the number of free terms")
    return dataclasses.replace(recipe, options=recipe.options | {"error_floor": floor})


def _save_interrupted(model: Model, folder: Path) -> None:
    write_results(folder, {"model.interrupted.json": model_file(model)})
    say(f"the best parameters so far are in {folder / 'model.interrupted.json'}; resume from them with --model")


def _files(report: FitReport, figure: Painter) -> dict[str, str | bytes]:
    with status("writing the report"):
        figure.begin(report)
        files: dict[str, str | bytes] = {"report.md": report.markdown(), "residuals.csv": as_csv(report.residuals())}
        if report.bootstrap is not None:
            files["bootstrap.csv"] = as_csv(report.bootstrap.refits())
        return files | {"fit.png": figure.finish(report), "model.json": model_file(report.result.model)}


def _run(recipe: Recipe, out: Path, format: Format, figure: Painter, device: Device) -> int:
    check_writable(out)
    recipe = _announced(recipe)
    say(f"computing on {describe(devices_of(device)[0])}")
    with status("compiling") as update:
        result = recipe.fit(
            lambda steps, loss: update(f"fitting: step {steps}, rms residual {loss**0.5:.4g} σ"), device
        )
    if result.status == "diverged":
        say("error: the fit diverged, so nothing was written")
        return 1
    if result.status == "interrupted":
        _save_interrupted(result.model, out)
        return 130
    try:
        wants = recipe.settings.get
        validation = _optional("cross-validation", _cross_validate, recipe, device) if wants("cross_validate") else None
        refits = _optional("bootstrap", _bootstrap, recipe, device) if wants("bootstrap") else None
        profiles = _optional("profile intervals", lambda recipe, _: recipe.profiles(result), recipe, device)
        report = FitReport(recipe, result, validation, bootstrap=refits, profiles=profiles)
        write_results(out, _files(report, figure), outdated=["bootstrap.csv"])
    except BaseException:  # whatever stops the report should not cost the fit
        with contextlib.suppress(OSError, ValueError):
            _save_interrupted(result.model, out)
        raise
    show(report.summary, format, digits=3, keys=2)
    say(fit_report.statistics(result))
    for key, (low, high) in (profiles or {}).items():
        say(f"profile interval of {key}: {low:.6g} to {high:.6g}")
    if refits:
        for line in refits.lines(result):
            say(line)
    for warning in report.checks.warnings():
        say(f"warning: {warning}")
    written = ["model.json", "report.md", "residuals.csv", *(["bootstrap.csv"] if refits else []), "fit.png"]
    say(f"{result.message.partition(';')[0]}; wrote {listed(written)} to {out}")
    return 0


def fit(
    config: Path | None = None,
    /,
    *,
    data: Names = None,
    unit: str | None = None,
    columns: Columns = None,
    model: str | None = None,
    gas: str | None = None,
    free: Names = None,
    b1_terms: int | None = None,
    name: str | None = None,
    error_floor: float | None = None,
    covariance: str | None = None,
    covariance_unit: str | None = None,
    priors: Literal["parent"] | None = None,
    cross_validate: bool = False,
    bootstrap: int | None = None,
    device: Device = "cpu",
    out: Path = Path("results"),
    format: Format = None,
    imports: Imports = None,
) -> int:
    """Fit a model, and write model.json, report.md, residuals.csv and fit.png. By default: DPI's b1(ζ) to QMC data.

    Parameters
    ----------
    config
        A TOML recipe. The options below replace its keys.
    data
        Files or bundled sets. By default the benchmark energies, and without --model the susceptibilities too.
        For the constrained hole or a local field factor, its bundled curves.
    unit
        The unit of energy in files whose header gives none: Ha, mHa, Ry, mRy, eV or meV.
    model
        A functional, a hole, a local field factor or the path of a saved model.
    gas
        A uniform-gas functional to replace the one that the model is built on.
    free
        The parameters to vary, such as b1 or 'a1[1:]'.
    b1_terms
        The number of free terms in DPI's b1(ζ). By default one for each polarization in the data, up to 5.
    name
        The name of the fitted model.
    error_floor
        The relative uncertainty added to each energy's error.
    covariance
        A CSV or .npy file with the covariance of all the rows.
    covariance_unit
        The unit of energy whose square the covariance is in. By default that of --unit, or else Ha.
    priors
        Give parent to use the covariance of the model's earlier fit as the prior of this fit.
    cross_validate
        Also predict each rs from a fit without it.
    bootstrap
        Also refit this many resampled data sets, and report the spread of the parameters and of χ.
    device
        Where the fits are computed.
    out
        The folder for the results. Files that they replace are kept in a subfolder.
    format
        The summary's format. By default a table on a terminal, rounded CSV in a pipe. csv and json keep every digit.
    """
    import_modules(imports)
    if unit and not data:
        raise ValueError("--unit applies to the files of --data, as in --data mine.csv --unit Ry")
    if columns and not (data or config):
        raise ValueError("--columns applies to the files of --data or of a recipe")
    if b1_terms is not None and b1_terms < 1:
        raise ValueError(f"--b1-terms must be at least 1, not {b1_terms}")
    if bootstrap is not None and not 2 <= bootstrap <= MAX_SAMPLES:
        raise ValueError(f"--bootstrap must be from 2 to {MAX_SAMPLES:,}, not {bootstrap}")
    if error_floor is not None and not 0 <= error_floor < math.inf:
        raise ValueError(f"--error-floor must be a finite number ≥ 0, not {error_floor:g}")
    given: dict[str, Any] = {
        "data": data and [{"source": from_here(x, config)} | ({"unit": unit} if unit else {}) for x in data],
        "model": model and from_here(model, config),
        "gas": gas and from_here(gas, config),
        "columns": parse_columns(columns),
        "free": free,
        "b1_terms": b1_terms,
        "name": name,
        "error_floor": error_floor,
        "covariance": covariance and from_here(covariance, config),
        "covariance_unit": covariance_unit or (covariance and unit),
        "priors": priors,
        "cross_validate": cross_validate or None,
        "bootstrap": bootstrap,
    }
    with painter() as figure, on_cpu():  # the report's few points are not worth compiling for a GPU
        devices_of(device)  # a missing device is reported before anything else
        recipe = _recipe(config, {key: value for key, value in given.items() if value is not None})
        return _run(recipe, out, format, figure, device)
