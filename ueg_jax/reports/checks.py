"""Whether a fit has made a model unphysical."""

from typing import NamedTuple

from ueg_jax import conditions
from ueg_jax.conditions import ConditionReport, Span, in_words
from ueg_jax.data import Dataset
from ueg_jax.model import Model
from ueg_jax.reports import curve_scores
from ueg_jax.reports.curve_scores import onset_in_words
from ueg_jax.response.functions import gas_of
from ueg_jax.tables.text import Rows

_SLACK = 1.05  # every fit moves the onset of a negative compressibility a little


class Findings(NamedTuple):
    """Where one model is unphysical."""

    report: ConditionReport
    unstable: dict[float, list[Span]]  # by ζ: where the compressibility is negative
    onsets: dict[str, float]  # by condition on its curves: the rs from which that fails

    @classmethod
    def of(cls, model: Model, data: Dataset | None = None) -> "Findings":
        """Check a model's gas and, given the `data` of a fit, the curves that those data concern."""
        gas = gas_of(model)
        unstable = {zeta: conditions.negative_compressibility(gas, zeta) for zeta in conditions.ZETAS}
        onsets = {} if data is None else curve_scores.onsets(model, data)
        return cls(conditions.check_inequalities(gas), unstable, onsets)


def _beyond(spans: list[Span], known: list[Span]) -> list[Span]:
    """The spans that lie within none of the `known`."""
    return [(a, b) for a, b in spans if not any(low <= a * _SLACK and b <= high * _SLACK for low, high in known)]


class Checks(NamedTuple):
    before: Findings
    after: Findings

    def table(self) -> Rows:
        rules = self.after.report.conditions
        results = {f"{key}: {rule}": [side.report.where(key) for side in self] for key, rule in rules.items()}
        for zeta in (0.0, 1.0):
            results[f"negative compressibility at ζ = {zeta:g}"] = [in_words(side.unstable[zeta]) for side in self]
        results |= {rule: [onset_in_words(side.onsets[rule]) for side in self] for rule in self.after.onsets}
        return [{"check": check, "before": before, "after": after} for check, (before, after) in results.items()]

    def warnings(self) -> list[str]:
        """Each condition that the fitted model fails, and what its compressibility and curves do worse than before."""
        before, after = self.before.report, self.after.report
        rules = after.conditions | {"susceptibility": "χ > 0"}
        found = [
            f"the condition {rule} {after.where(key)} (the parent: {before.where(key).partition(';')[0]})"
            for key, rule in rules.items()
            if after.where(key).startswith("fails")
        ]
        found += [
            f"the condition '{rule}' {onset_in_words(rs)} (the parent: {onset_in_words(self.before.onsets[rule])})"
            for rule, rs in self.after.onsets.items()
            if rs < self.before.onsets[rule]
        ]
        for zeta, spans in self.after.unstable.items():
            if new := _beyond(spans, self.before.unstable[zeta]):
                found.append(
                    f"the compressibility at ζ = {zeta:g} is negative for {in_words(new)} "
                    f"(the parent: for {in_words(self.before.unstable[zeta])})"
                )
                break
        return found
