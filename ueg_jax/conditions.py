"""Which exact conditions a functional keeps, and which limits it really has."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ueg_jax import gas
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.model import Model
from ueg_jax.observables import correlation_energy, spin_susceptibility, tabulate, total_energy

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


class Failure(NamedTuple):
    """A condition fails at this ζ for low < rs < high. The ends of the range searched stand for 0 and ∞."""

    condition: str
    zeta: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class ConditionReport:
    """`coefficients[ζ]` holds a0, b0, a1, b1, f0, f1 and f2 at ζ = 0 and 1; NaN where there is no such expansion.

    `poles` holds each rs at which the spin susceptibility diverges.
    """

    failures: tuple[Failure, ...]
    coefficients: dict[float, dict[str, float]]
    poles: tuple[float, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    def where(self, condition: str) -> str:
        """In words: "holds", or where it fails at the lowest ζ that it does."""
        if condition not in CONDITIONS:
            raise ValueError(f"the conditions are {', '.join(CONDITIONS)}, not {condition!r}")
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
        lines = [f"{name}, {statement}: {self.where(name)}" for name, statement in CONDITIONS.items()]
        for zeta, values in self.coefficients.items():
            lines.append(f"ζ = {zeta:g}: " + ", ".join(f"{key} = {value:.5g}" for key, value in values.items()))
        return "\n".join(lines)


def in_words(spans: Sequence[Span]) -> str:
    def one(low: float, high: float) -> str:
        starts, ends = low > RS[0], high < RS[-1]
        if starts and ends:
            return f"{low:.4g} < rs < {high:.4g}"
        return f"rs > {low:.4g}" if starts else f"rs < {high:.4g}" if ends else "all rs"

    return " and ".join(one(*span) for span in spans) or "no rs"


@jax.jit
def _derivatives(model: Functional, rs: Array, zeta: Array) -> Array:
    """e_c, rs ∂e_c/∂rs, rs² ∂²e_c/∂rs², and 9 n ∂²(n e_tot)/∂n², which has the sign of the compressibility."""

    def with_slope(rs: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda rs: correlation_energy(model, rs, zeta), (rs,), (jnp.ones_like(rs),))

    (energy, first), (_, second) = jax.jvp(with_slope, (rs,), (jnp.ones_like(rs),))
    spin = gas.Spin.of(zeta)
    stiffness = 10 * gas.kinetic_energy(rs, spin) + 4 * gas.exchange_energy(rs, spin) + rs**2 * second - 2 * rs * first
    return jnp.stack([energy, rs * first, rs**2 * second, stiffness])


@np.errstate(invalid="ignore", over="ignore")
def _holds(model: Functional, condition: str, zeta: float, rs: Values) -> NDArray[np.bool_]:
    """Where a condition holds to rounding error. A NaN fails."""
    e, first, second, _ = tabulate(_derivatives, model, rs, zeta)
    if condition == "symmetry":
        margin = -np.abs(e - tabulate(_derivatives, model, rs, -zeta)[0])
    else:
        margin = -{"sign": e, "kinetic bound": e + first, "Ferrell": 2 * e + 4 * first + second}[condition]
    return margin >= -1e-9 * np.abs(e) - 1e-14 / rs


def _spans(holds: Callable[[Values], NDArray[np.bool_]], rs: Values = RS) -> list[Span]:
    """The ranges of rs in which `holds` is false."""

    def boundary(i: int) -> float:
        if i in (0, len(rs)):
            return float(rs[min(i, len(rs) - 1)])
        grid = rs[i - 1 : i + 1]
        for _ in range(3):
            fine = np.linspace(grid[0], grid[1], len(RS))
            grid = fine[np.argmax(np.diff(holds(fine))) :][:2]
        return float(grid.mean())

    changes = np.flatnonzero(np.diff(np.concatenate([[True], holds(rs), [True]])))
    return [(boundary(start), boundary(end)) for start, end in changes.reshape(-1, 2)]


def _negative_susceptibility(model: Model) -> list[Span]:
    """The grid is made finer around each peak of |χ|, which can hide two poles."""
    size = np.abs(tabulate(spin_susceptibility, model, RS))
    peaks = np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] > size[2:]))
    grid = np.unique(np.concatenate([RS, *(np.linspace(RS[i], RS[i + 2], len(RS)) for i in peaks)]))
    return _spans(lambda rs: tabulate(spin_susceptibility, model, rs) > 0, grid)


def _failures(model: Functional, condition: str) -> list[Failure]:
    if condition == "susceptibility":
        return [Failure(condition, 0.0, *span) for span in _negative_susceptibility(model)]
    return [
        Failure(condition, zeta, *span)
        for zeta in ZETAS
        for span in _spans(functools.partial(_holds, model, condition, zeta))
    ]


def susceptibility_poles(model: Model) -> tuple[float, ...]:
    """Each rs at which χ changes sign through infinity. It can also pass through 0, where e_c has a pole."""
    ends = [rs for span in _negative_susceptibility(model) for rs in span if RS[0] < rs < RS[-1]]
    return tuple(rs for rs in ends if abs(tabulate(spin_susceptibility, model, np.array([rs]))[0]) > 1e3)


def negative_compressibility(model: Model, zeta: float) -> list[Span]:
    """The ranges of rs in which κ < 0. For the true gas at ζ = 0 that is rs > 5.25."""
    return _spans(lambda rs: tabulate(_derivatives, as_functional(model), rs, zeta)[3] > 0)


def check_inequalities(model: Model) -> ConditionReport:
    """`check_conditions` without the coefficients."""
    failures = [failure for condition in CONDITIONS for failure in _failures(as_functional(model), condition)]
    return ConditionReport(tuple(failures), {}, susceptibility_poles(model))


def _leading(fit: Callable[[float], Values], ends: tuple[float, float]) -> Values:
    """Coefficients, to six decimals, on which fits over two windows agree; NaN for the rest."""
    first, second = map(fit, ends)
    return np.where(np.abs(first - second) <= 2e-5 + 1e-3 * np.abs(first), first.round(6) + 0.0, np.nan)


def _coefficients(model: Functional, zeta: float) -> dict[str, float]:
    x = (1.05 - np.cos(np.linspace(0, np.pi, len(RS)))) / 2.05

    def dense(end: float) -> Values:  # in powers of √rs, which VWN and PW92 have, and those times ln rs
        root = np.geomspace(1e-5, 1, len(RS))
        rs = end * root**2
        basis = np.stack([root**n * np.log(rs) ** m for n in range(6) for m in (1, 0) if (n, m) != (1, 1)], axis=1)
        c = np.linalg.lstsq(basis, np.asarray(correlation_energy(model, rs, zeta)), rcond=0)[0]
        return np.array([c[0], c[1], c[3] / end, c[4] / end])

    def dilute(end: float) -> Values:  # in powers of 1/√rs
        rs = end / x**2
        c = np.polynomial.polynomial.polyfit(x, rs * np.asarray(total_energy(model, rs, zeta)), 7)
        return c[:3] * end ** (np.arange(3) / 2)

    if not np.isfinite(correlation_energy(model, np.geomspace(1e-14, 1e9, len(RS)), zeta)).all():
        values = np.full(7, np.nan)
    else:
        values = np.concatenate([_leading(dense, (1e-4, 3e-4)), _leading(dilute, (1e4, 3e4))])
    return dict(zip(("a0", "b0", "a1", "b1", "f0", "f1", "f2"), values.tolist(), strict=True))


def check_conditions(model: Model) -> ConditionReport:
    """Test any functional for 1e-3 ≤ rs ≤ 1e4 at six values of ζ, and extract its limits numerically, in float64.

    >>> import ueg_jax as ueg
    >>> check_conditions(ueg.functional("gell_mann_brueckner")).where("kinetic bound")
    'fails for rs > 1.722 at ζ = 0, and at other ζ'
    >>> check_conditions(ueg.functional("dpi")).where("susceptibility")
    'fails for 75 < rs < 204.3; χ has poles at rs = 75 and 204.3'
    """
    model = as_functional(model)
    with jax.enable_x64(True):
        coefficients = {zeta: _coefficients(model, zeta) for zeta in (0.0, 1.0)}
    return dataclasses.replace(check_inequalities(model), coefficients=coefficients)
