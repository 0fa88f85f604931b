"""Whether a fit has made a model unphysical."""

from typing import NamedTuple

from ueg_jax import conditions
from ueg_jax.cli.output import Rows
from ueg_jax.conditions import ConditionReport, Span, in_words
from ueg_jax.model import Model

_SLACK = 1.05  # every fit moves the onset of a negative compressibility a little


class Findings(NamedTuple):
    """Where one model is unphysical."""

    report: ConditionReport
    unstable: dict[float, list[Span]]  # by ζ: where the compressibility is negative

    @classmethod
    def of(cls, model: Model) -> "Findings":
        unstable = {zeta: conditions.negative_compressibility(model, zeta) for zeta in conditions.ZETAS}
        return cls(conditions.check_inequalities(model), unstable)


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
        return [{"check": check, "before": before, "after": after} for check, (before, after) in results.items()]

    def cautions(self) -> list[str]:
        """Each condition that the fitted model fails, and a negative compressibility that its parent does not have."""
        before, after = self.before.report, self.after.report
        rules = after.conditions | {"susceptibility": "χ > 0"}
        found = [
            f"the condition {rule} {after.where(key)} (the parent: {before.where(key).partition(';')[0]})"
            for key, rule in rules.items()
            if after.where(key).startswith("fails")
        ]
        for zeta, spans in self.after.unstable.items():
            if new := _beyond(spans, self.before.unstable[zeta]):
                found.append(
                    f"the compressibility at ζ = {zeta:g} is negative for {in_words(new)} "
                    f"(the parent: for {in_words(self.before.unstable[zeta])})"
                )
                break
        return found
