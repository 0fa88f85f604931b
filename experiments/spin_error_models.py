"""Choose the error model of dpi_spin by leaving out whole simulations, and print the table of docs/physics/gas.md.

An error model is judged by the probability p that it gives to the rows left out, with the uncertainty of the fit
included. A root mean square could not judge it, since that says nothing of the size of the error bars. With a path as
its argument, the script also saves the chosen fit there, with a covariance that covers all the models that the data
allow; experiments/publish.py takes that file.
"""

import copy
import itertools
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import ueg_jax as ueg
from ueg_jax.fitting import Recipe, record
from ueg_jax.fitting.covariance_factor import CovarianceFactor
from ueg_jax.fitting.gas_source import problem_of
from ueg_jax.fitting.selection import Selection
from ueg_jax.tables.paper import with_error
from ueg_jax.tables.text import as_markdown

RADII = np.array([20.0, 50.0, 70.0, 100.0])
ALLOWED = 20.0  # the most by which −2 ln p may exceed the least, with either grouping
HOLZMANN, AZADI, ZONG = "holzmann_moroni_2020", "azadi_drummond_2022", "zong_2002"
SHIPPED = Recipe.read(Path(__file__).parents[1] / "configs" / "dpi_spin.toml")


class ErrorModel(NamedTuple):
    """Each error is a share of |e_c|, and adds to the published error bars."""

    each_row: float
    each_bare_row: float  # of the tables that have no error bars
    each_zeta: float  # common to the rows of one source at one ζ
    each_rs: float
    each_source: float
    unbiased: str | None  # the source, if any, that gets no offset by ζ

    def data(self) -> ueg.Dataset:
        settings = copy.deepcopy(SHIPPED.settings)
        for entry in settings["data"]:
            if "offsets" in entry:
                has_bars = ueg.qmc(entry["source"]).error.all()
                shares = {"zeta": self.each_zeta * (entry["source"] != self.unbiased)}
                shares |= {"rs": self.each_rs, "source": self.each_source}
                entry["relative_error"] = self.each_row if has_bars else self.each_bare_row
                entry["offsets"] = [{"share": share, "by": by} for by, share in shares.items()]
        return Recipe.of(settings).data


CANDIDATES = [
    ErrorModel(*shares, unbiased)
    for shares in itertools.product([5e-5, 2e-4], [2e-4, 5e-4], [0, 5e-4, 1e-3], [2e-3, 3e-3], [0, 2e-3])
    for unbiased in ([HOLZMANN, None, AZADI, ZONG] if shares[2] else [None])
]
FAMILIES = {
    "Holzmann and Moroni have no bias in ζ": lambda errors: errors.unbiased == HOLZMANN,
    "All sources alike": lambda errors: errors.unbiased is None and errors.each_zeta,
    "Azadi and Drummond have no bias in ζ": lambda errors: errors.unbiased == AZADI,
    "Zong, Lin and Ceperley have no bias in ζ": lambda errors: errors.unbiased == ZONG,
    "No source has a bias in ζ": lambda errors: not errors.each_zeta,
    "No offset for a whole source": lambda errors: not errors.each_source,
}
AS_FOR_DPI_QMC = ErrorModel(2e-3, 2e-3, 0, 0, 0, None)


def fitted(errors: ErrorModel) -> tuple[ueg.FitResult, np.ndarray]:
    """The fit, and Σ −2 ln p(group | all other rows) with whole sources left out and with one rs of a source."""
    data, starts = errors.data(), [SHIPPED.model.replace(b1=[-0.01, -0.006, x]) for x in (0.0, -0.01)]
    with warnings.catch_warnings():  # under some error models χ² has a second minimum, or leaves a parameter open
        warnings.filterwarnings("ignore", "the data cannot fix|the full Hessian")
        results = [ueg.fit(start, data, SHIPPED.options["free"], error_floor=0) for start in starts]
    result = min(results, key=lambda result: result.chi2)
    assert result.converged
    problem = problem_of(result.model, data, Selection.of(result.model, SHIPPED.options["free"]), 0.0, 0.0)
    (source,), covariance = problem.sources, data.covariance
    misses, slopes = source.linearized(problem.variables, problem.variables.origin)
    table = np.column_stack([slopes, misses])[np.argsort(source.order)]

    def evidence(rows: np.ndarray) -> float:
        """−2 ln of the likelihood of these rows, integrated over the parameters of the linearized model."""
        root = np.linalg.cholesky(covariance[np.ix_(rows, rows)])
        *curvatures, chi = np.abs(np.diag(np.linalg.qr(np.linalg.solve(root, table[rows]), mode="r")))
        return chi**2 + 2 * np.log(curvatures).sum() + 2 * np.log(np.diag(root)).sum()

    whole, losses = evidence(np.ones(len(data), bool)), []
    for groups in (data.groups("source"), data.groups(["source", "rs"])):
        losses.append(sum(whole - evidence(groups != group) for group in set(groups[data.quantity == "e_c"])))
    return result, np.array(losses)


def inverse_susceptibility(model: ueg.Functional) -> jax.Array:
    return 1 / ueg.spin_susceptibility(model, RADII)


def widened(best: ueg.FitResult, allowed: list[ueg.FitResult]) -> ueg.Functional:
    """The chosen model, with the shifts to the allowed fits in its covariance, enough to put their χ within one σ."""
    shifts = np.array([[other.parameters[key] - x for key, x in best.parameters.items()] for other in allowed])
    value, error = best.error_band(inverse_susceptibility)
    changes = np.array([inverse_susceptibility(other.model) - value for other in allowed])
    weight = max(1 / len(allowed), np.max((np.max(changes**2, axis=0) - error**2) / np.sum(changes**2, axis=0)))
    spread = CovarianceFactor(np.concatenate([best.spread.root, np.sqrt(weight) * shifts]))
    origin = best.model.origin
    origin["fit"] |= record.of_covariance(best.model, CovarianceFactor(spread.square_root()))
    return best.model.named(best.model.name, **origin)


def row(name: str, model: ueg.Functional, losses: np.ndarray) -> dict:
    cells = {"Error model": name, "Δ(−2 ln p), by source": f"{losses[0]:.0f}", "By source and rs": f"{losses[1]:.0f}"}
    cells["Score"] = f"{ueg.score(model):.2f}"
    bands = zip(RADII, *ueg.error_band(model, inverse_susceptibility), strict=True)
    return cells | {f"χ0/χ at rs = {rs:g}": with_error(value, error) for rs, value, error in bands}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    fits = {errors: fitted(errors) for errors in CANDIDATES}
    ranked = sorted(CANDIDATES, key=lambda errors: fits[errors][1][0])
    least = np.min([losses for _, losses in fits.values()], axis=0)
    best = SHIPPED.fit()
    if not np.isclose(best.chi2, fits[ranked[0]][0].chi2, rtol=1e-7):
        raise SystemExit(f"configs/dpi_spin.toml does not reach the fit of the best error model, {ranked[0]}")
    allowed = [result for result, losses in fits.values() if np.any(losses < least + ALLOWED)]
    model = widened(best, allowed)
    shown = {name: fits[next(filter(belongs, ranked))] for name, belongs in FAMILIES.items()}
    shown["No offsets, and 0.2 % on each row"] = fitted(AS_FOR_DPI_QMC)
    rows = [row(name, result.model, losses - least) for name, (result, losses) in shown.items()]
    rows.append(row("dpi_spin, with its wider band", model, fits[ranked[0]][1] - least))
    print(as_markdown(rows))
    value, error = ueg.error_band(model, inverse_susceptibility)
    farthest = max(np.max(np.abs(inverse_susceptibility(other.model) - value) / error) for other in allowed)
    print(f"\nχ² = {best.chi2:.1f} for {best.dof} degrees of freedom.")
    print(f"The data allow {len(allowed)} of {len(CANDIDATES)} models, whose χ0/χ lie within {farthest:.2f} σ.")
    passing = min(
        (losses - least).min() for result, losses in [*fits.values(), *shown.values()] if ueg.score(result.model) <= 1.5
    )
    print(f"A score of 1.5 costs at least {passing:.0f} in −2 ln p.")
    print(f"The scores of the allowed models are {min(ueg.score(other.model) for other in allowed):.2f} or more.")
    if len(sys.argv) > 1:
        ueg.save(model, sys.argv[1])


if __name__ == "__main__":
    main()
