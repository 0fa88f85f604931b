"""The result of a fit, with its statistics."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ueg_jax._names import unknown
from ueg_jax._warnings import warn
from ueg_jax.fitting import profile, record
from ueg_jax.fitting.constraints import Prior
from ueg_jax.fitting.covariance_factor import CovarianceFactor
from ueg_jax.fitting.minimize import Status
from ueg_jax.fitting.problem import Problem, Source
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.fitting.uncertainty import Observable, Uncertainty
from ueg_jax.tables.paper import Style, parameter_table

_ADVICE = {
    "converged": "",
    "out of steps": "; raise `steps`, or free fewer parameters",
    "stalled": "; the loss no longer falls though its gradient is not zero, so try other starting values",
    "diverged": "; lower the learning rate, or use the default optimizer",
    "interrupted": "; the model has the best parameters so far",
}


class Minimum(NamedTuple):
    """What a result keeps of its fit, for profiles and bands."""

    problem: Problem
    x: Vector
    widening: float
    joint: (
        tuple[Selection, CovarianceFactor] | None
    )  # of the fitted parameters and of the uncertain ones that stayed fixed


@dataclasses.dataclass(frozen=True)
class FitResult:
    """`model` has the best parameters seen, whatever the `status`. `loss` is the mean of (residual/σ)².

    >>> import ueg_jax as ueg
    >>> result = ueg.fit(ueg.functional("wigner"), ueg.qmc("ceperley_alder_1980")[:7])
    >>> result.converged, result.loss < result.initial_loss, result.dof
    (True, True, 5)
    """

    model: Any
    status: Status
    steps: int
    initial_loss: float
    loss: float
    error_floor: float
    parameters: dict[str, float]
    covariance: Vector = dataclasses.field(repr=False)
    """The covariance of the fitted parameters; all others count as exact. For other errors use `error_band`."""
    undetermined: tuple[str, ...]
    chi2: float = math.nan
    """The sum that the fit minimized, with the priors and any robust loss, and without the ridge."""
    dof: float = math.nan
    """The degrees of freedom: rows and priors, less the parameters. A parameter under a ridge counts only in part."""
    aic: float = math.nan
    """Akaike's information criterion, χ² plus twice the number of parameters. It compares fits to the same data."""
    residuals: Any = dataclasses.field(default=None, repr=False)
    """(model − data)/σ for each row, in the order of the data. Those of correlated rows are decorrelated."""
    sigma: Any = dataclasses.field(default=None, repr=False)
    """The σ of each row, with its floor and its offsets."""
    warnings: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    """What the fit has warned of regarding its standard errors."""
    _minimum: Minimum | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status, and what to try next."""
        verb = {"out of steps": "ran out of steps", "interrupted": "was interrupted"}.get(self.status, self.status)
        return f"the fit {verb} after {self.steps} steps{_ADVICE[self.status]}"

    @functools.cached_property
    def spread(self) -> CovarianceFactor:
        """The covariance as a square root."""
        return record.factored(self.covariance)

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each fitted parameter."""
        return dict(zip(self.parameters, self.spread.errors().tolist(), strict=True))

    @property
    def uncertainty(self) -> Uncertainty:
        joint = self._minimum and self._minimum.joint
        selection, factor = joint or (Selection.named(self.model, list(self.parameters)), self.spread)
        return Uncertainty(self.model, selection, factor).with_its_gas()

    def error_band(self, observable: Observable) -> tuple[Vector, Vector]:
        """observable(model) and its standard error."""
        return self.uncertainty.band(observable)

    def profile(self, of: str | Observable, sigmas: float = 1.0) -> tuple[float, float]:
        """The ends of the profile interval of a free parameter, or of an observable that works under `jax.vmap`.

        At either end χ², minimized over the free parameters, has risen by `sigmas`², times the reduced χ² if the errors
        are scaled by that. An end is a bound if one comes first, and infinite, with a warning, if there is no limit.
        """
        if self._minimum is None or not self.converged:
            raise ValueError("a profile needs a result of `fit` that has converged")
        if not 0 < sigmas < math.inf:
            raise ValueError(f"sigmas must be a finite number > 0, not {sigmas}")
        problem, x, widening, _ = self._minimum
        variables, names = problem.variables, list(self.parameters)
        quantity: Source
        if callable(of):
            name, quantity = "the observable", profile.Observed(observable=of, weight=np.ones(1))
            if fixed := self.uncertainty.selection.size - len(names):
                warn(f"a profile takes the {fixed} uncertain parameters that stayed fixed as exact, unlike a band")
        elif (name := str(of).replace(" ", "")) in names:
            quantity = Prior.of(variables.selection.subset(np.array([names.index(name)])), np.zeros(1), np.eye(1))
        else:
            raise ValueError(unknown("free parameter", str(of), names))

        def error(gradients: Vector) -> Vector:
            return sigmas * self.spread.propagate(gradients / variables.scale)

        with jax.enable_x64(True):
            ends = profile.interval(problem, x, quantity, name, error, (sigmas * widening) ** 2)
        if variables.bounds is not None and not callable(of):  # exactly, where the search stops within rounding
            bounds = variables.bounds[:, names.index(name)]
            ends = np.where(np.abs(ends - bounds) < 1e-9 * self.errors[name], bounds, ends).tolist()
        return ends[0], ends[1]

    def table(self, style: Style = "markdown") -> str:
        """The fitted parameters, rounded to their errors as in −0.00641(21), as "markdown" or as a "latex" tabular."""
        return parameter_table(self.parameters, self.errors, style)


class _Covariance:
    """The field `covariance`. Given a `CovarianceFactor`, it forms the matrix, which can be huge, only when read."""

    def __set__(self, result: FitResult, value: CovarianceFactor | Vector) -> None:
        vars(result)["spread" if isinstance(value, CovarianceFactor) else "covariance"] = value

    def __get__(self, result: FitResult | None, cls: type) -> Any:
        if result is None:
            return self
        if "covariance" not in vars(result):
            vars(result)["covariance"] = result.spread.matrix()
        return vars(result)["covariance"]


FitResult.covariance = _Covariance()  # type: ignore[assignment, misc]
