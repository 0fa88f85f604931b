"""What a bootstrap says of a fit's parameters and of the spin susceptibility."""

import dataclasses
import math

import numpy as np

from ueg_jax.data import Dataset
from ueg_jax.fitting import Bootstrap, FitResult
from ueg_jax.observables import spin_susceptibility
from ueg_jax.tables.report import listed
from ueg_jax.tables.text import Rows, as_markdown, by_row

_RADII = np.array([0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0])
_MOST_PARAMETERS = 40


def _susceptibility_band(refits: Bootstrap, data: Dataset) -> Rows:
    """The 68 % band of χ/χ0 in the data's range of rs, from percentiles of χ0/χ, which has no pole if χ diverges."""
    rs = _RADII[(data.rs.min() <= _RADII) & (data.rs.max() >= _RADII)]
    rs = rs if len(rs) else np.unique(data.rs)[:1]
    inverses = refits.band(lambda model: 1 / spin_susceptibility(model, rs))
    high, median, low = ([1 / x if not x <= 0 else math.inf for x in row.tolist()] for row in inverses)
    return by_row({"rs": rs.tolist(), "median χ/χ0": median, "low": low, "high": high})


@dataclasses.dataclass(frozen=True)
class BootstrapReport:
    bootstrap: Bootstrap
    susceptibility: Rows
    """The band of χ/χ0. Empty unless the data contain energies or susceptibilities at zero temperature."""

    @classmethod
    def of(cls, refits: Bootstrap, data: Dataset) -> "BootstrapReport":
        bears_on_chi = np.isin(data.quantity, ["e_c", "chi"]).any() and not data.theta.any()
        return cls(refits, _susceptibility_band(refits, data) if bears_on_chi else [])

    def refits(self) -> Rows:
        """The parameters of each refit."""
        converged, parameters = self.bootstrap.converged, self.bootstrap.parameters
        columns = {"refit number": range(len(converged)), "has converged": converged.tolist()}
        return by_row(columns | {key: values.tolist() for key, values in parameters.items()})

    def _count(self) -> str:
        converged = self.bootstrap.converged
        return f"{converged.sum():,}" + f" of {len(converged):,}" * (not converged.all()) + " refits"

    def lines(self, result: FitResult) -> list[str]:
        """A summary for the terminal."""
        spreads = [f"{key} = {result.parameters[key]:.5g} ± {x:.2g}" for key, x in self.bootstrap.errors.items()]
        bands = [f"{row['low']:.4g} to {row['high']:.4g} at rs = {row['rs']:g}" for row in self.susceptibility]
        lines = [f"bootstrap of {self._count()}: {listed(spreads)}"]
        return lines + [f"in 68 % of them χ/χ0 is {listed(bands, most=len(_RADII))}"] * bool(bands)

    def sections(self, result: FitResult) -> list[str]:
        """Paragraphs of Markdown."""
        sections = [
            "## Bootstrap",
            f"From {self._count()} to rows drawn with replacement. Every refit is in bootstrap.csv.",
        ]
        if len(result.parameters) <= _MOST_PARAMETERS:
            errors = result.errors
            rows = [
                {"parameter": key, "standard deviation of the refits": x, "standard error of the fit": errors[key]}
                for key, x in self.bootstrap.errors.items()
            ]
            sections.append(as_markdown(rows, 2))
        if self.susceptibility:
            meaning = "The spin susceptibility of the central 68 % of the refits. It is inf where the gas is unstable."
            sections += [meaning, as_markdown(self.susceptibility, 5)]
        return sections
