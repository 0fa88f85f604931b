"""The conditions, the range in which they are tested, and the report on them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Span = tuple[float, float]

RS = np.geomspace(1e-3, 1e4, 281)
ZETAS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)
CONDITIONS = {
    "sign": "e_c ≤ 0",
    "kinetic bound": "t_c = −∂(rs e_c)/∂rs ≥ 0",
    "Ferrell": "∂(rs u_c)/∂rs ≤ 0",
    "symmetry": "e_c(−ζ) = e_c(ζ)",
    "susceptibility": "χ > 0, with no pole",
}
SEMILOCAL_CONDITIONS = {
    "spin symmetry": "e(↑, ↓) = e(↓, ↑)",
    "uniform limit": "F_x = 1 and the gas's e_c at s = 0, α = 1",
    "exchange sign": "F_x ≥ 0",
    "exchange scaling": "F_x does not depend on rs",
    "spin scaling": "E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2",
    "Lieb-Oxford": "F_x, F_xc ≤ 2.273",
    "one electron": "e_c = 0 at ζ = 1, α = 0",
    "high density": "e_c levels off as rs → 0 at s > 0",
}


class Failure(NamedTuple):
    """A condition fails at this ζ for low < rs < high. The ends of the range searched stand for 0 and ∞.

    >>> import ueg_jax as ueg
    >>> failure = ueg.check_conditions(ueg.functional("gell_mann_brueckner")).failures[0]
    >>> print(failure.condition, failure.zeta, f"{failure.low:.1f}")
    sign 0.0 4.7
    """

    condition: str
    zeta: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class ConditionReport:
    """The exact conditions that a functional fails, and its high- and low-density coefficients.

    `coefficients[ζ]` contains a0, b0, a1, b1, f0, f1 and f2 at ζ = 0 and 1; NaN where there is no such expansion.
    `poles` lists each rs at which the spin susceptibility diverges. Of a semilocal functional, all of that concerns its
    uniform gas, and `semilocal` gives the verdict on each further condition. One that does not apply is no failure.

    >>> import ueg_jax as ueg
    >>> report = ueg.check_conditions(ueg.functional("pw92"))
    >>> print(f"{report.coefficients[0]['a0']:.5f}")
    0.03109
    """

    failures: tuple[Failure, ...]
    coefficients: dict[float, dict[str, float]]
    poles: tuple[float, ...] = ()
    semilocal: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def conditions(self) -> dict[str, str]:
        """The name and the statement of each condition in this report."""
        return CONDITIONS | {name: SEMILOCAL_CONDITIONS[name] for name in self.semilocal}

    @property
    def passed(self) -> bool:
        return not self.failures

    def where(self, condition: str) -> str:
        """The verdict on a condition in words: "holds", where it fails, or why it does not apply."""
        if condition in SEMILOCAL_CONDITIONS:
            return self.semilocal.get(condition, "does not apply to a local functional")
        if condition not in CONDITIONS:
            raise ValueError(f"the conditions are {', '.join(CONDITIONS | SEMILOCAL_CONDITIONS)}, not {condition!r}")
        failures = [failure for failure in self.failures if failure.condition == condition]
        if not failures:
            return "holds"
        first = [(failure.low, failure.high) for failure in failures if failure.zeta == failures[0].zeta]
        if condition == "susceptibility":
            poles = " and ".join(f"{rs:.4g}" for rs in self.poles)
            some = "a pole" if len(self.poles) == 1 else "poles"
            return f"fails for {in_words(first)}" + (f"; χ has {some} at rs = {poles}" if poles else "")
        others = ", and at other ζ" if len(first) < len(failures) else ""
        return f"fails for {in_words(first)} at ζ = {failures[0].zeta:g}{others}"

    def __str__(self) -> str:
        lines = [f"{name}, {statement}: {self.where(name)}" for name, statement in self.conditions.items()]
        for zeta, values in self.coefficients.items():
            lines.append(f"ζ = {zeta:g}: " + ", ".join(f"{key} = {value:.5g}" for key, value in values.items()))
        return "\n".join(lines)


def in_words(spans: Sequence[Span]) -> str:
    """Ranges of rs as text. An end of the range searched stands for 0 or ∞.

    >>> in_words([(5.25, 1e4)])
    'rs > 5.25'
    """

    def one(low: float, high: float) -> str:
        starts, ends = low > RS[0], high < RS[-1]
        if starts and ends:
            return f"{low:.4g} < rs < {high:.4g}"
        return f"rs > {low:.4g}" if starts else f"rs < {high:.4g}" if ends else "all rs"

    return " and ".join(one(*span) for span in spans) or "no rs"
