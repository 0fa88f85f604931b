"""The exact conditions on a functional's uniform gas, and the limits that it really has."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ueg_jax import gas
from ueg_jax.conditions.report import RS, ZETAS, Failure, Span, Values
from ueg_jax.functionals.base import Functional, as_functional
from ueg_jax.functionals.parts import parts
from ueg_jax.model import Model
from ueg_jax.observables import correlation_energy, spin_susceptibility, total_energy
from ueg_jax.tabulation import tabulate


@jax.jit
def _derivatives(model: Functional, rs: Array, zeta: Array) -> Array:
    """e_c, rs ∂e_c/∂rs, rs² ∂²e_c/∂rs², and 9 n ∂²(n e_tot)/∂n², which has the sign of the compressibility."""

    def with_derivative(rs: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda rs: correlation_energy(model, rs, zeta), (rs,), (jnp.ones_like(rs),))

    (energy, first), (_, second) = jax.jvp(with_derivative, (rs,), (jnp.ones_like(rs),))
    spin = gas.Spin.of(zeta)
    stiffness = 10 * gas.kinetic_energy(rs, spin) + 4 * gas.exchange_energy(rs, spin) + rs**2 * second - 2 * rs * first
    return jnp.stack([energy, rs * first, rs**2 * second, stiffness])


@np.errstate(invalid="ignore", over="ignore")
def _is_satisfied(model: Functional, condition: str, zeta: float, rs: Values) -> NDArray[np.bool_]:
    """Where a condition is satisfied to rounding error. A NaN fails."""
    e, first, second, _ = tabulate(_derivatives, model, rs, zeta)
    if condition == "symmetry":
        margin = -np.abs(e - tabulate(_derivatives, model, rs, -zeta)[0])
    else:
        margin = -{"sign": e, "kinetic bound": e + first, "Ferrell": 2 * e + 4 * first + second}[condition]
    return margin >= -1e-9 * np.abs(e) - 1e-14 / rs


def _spans(is_satisfied: Callable[[Values], NDArray[np.bool_]], rs: Values = RS) -> list[Span]:
    """The ranges of rs in which `is_satisfied` is false."""

    def boundary(i: int) -> float:
        if i in (0, len(rs)):
            return float(rs[min(i, len(rs) - 1)])
        grid = rs[i - 1 : i + 1]
        for _ in range(3):
            fine = np.linspace(grid[0], grid[1], len(RS))
            grid = fine[np.argmax(np.diff(is_satisfied(fine))) :][:2]
        return float(grid.mean())

    changes = np.flatnonzero(np.diff(np.concatenate([[True], is_satisfied(rs), [True]])))
    return [(boundary(start), boundary(end)) for start, end in changes.reshape(-1, 2)]


def _negative_susceptibility(model: Model) -> list[Span]:
    """The ranges of rs in which χ is not positive. The grid is refined at peaks of |χ|, which can hide two poles."""
    size = np.abs(tabulate(spin_susceptibility, model, RS))
    peaks = np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] > size[2:]))
    grid = np.unique(np.concatenate([RS, *(np.linspace(RS[i], RS[i + 2], len(RS)) for i in peaks)]))
    return _spans(lambda rs: tabulate(spin_susceptibility, model, rs) > 0, grid)


def failures_of(model: Functional, condition: str) -> list[Failure]:
    if condition == "susceptibility":
        return [Failure(condition, 0.0, *span) for span in _negative_susceptibility(model)]
    return [
        Failure(condition, zeta, *span)
        for zeta in ZETAS
        for span in _spans(functools.partial(_is_satisfied, model, condition, zeta))
    ]


def susceptibility_poles(model: Model) -> tuple[float, ...]:
    """Each rs at which χ changes sign through infinity. It can also pass through 0, where e_c has a pole.

    >>> import ueg_jax as ueg
    >>> [round(rs) for rs in susceptibility_poles(ueg.functional("dpi"))]
    [75, 204]
    """
    ends = [rs for span in _negative_susceptibility(model) for rs in span if RS[0] < rs < RS[-1]]
    return tuple(rs for rs in ends if abs(tabulate(spin_susceptibility, model, np.array([rs]))[0]) > 1e3)


def negative_compressibility(model: Model, zeta: float) -> list[Span]:
    """The ranges of rs in which κ < 0. For the true gas at ζ = 0 that is rs > 5.25.

    >>> import ueg_jax as ueg
    >>> print(f"{negative_compressibility(ueg.functional('pw92'), 0.0)[0][0]:.2f}")
    5.25
    """
    return _spans(lambda rs: tabulate(_derivatives, as_functional(model), rs, zeta)[3] > 0)


def _leading(fit: Callable[[float], Values], ends: tuple[float, float]) -> Values:
    """Coefficients, to six decimals, on which fits over two windows agree; NaN for the rest."""
    first, second = map(fit, ends)
    return np.where(np.abs(first - second) <= 2e-5 + 1e-3 * np.abs(first), first.round(6) + 0.0, np.nan)


def pieces(model: Functional) -> list[Functional]:
    """A model's exchange and then its correlation, or the whole model if one formula contains both."""
    try:
        return [part for part in parts(model) if part is not None]
    except ValueError:
        return [model]


def coefficients_of(model: Functional, zeta: float) -> dict[str, float]:
    """The coefficients a0 to f2 of the two limits, by fitting; NaN where there is no such expansion."""
    correlation = pieces(model)[-1]  # at high density, the rounding error of exchange would swamp it
    x = (1.05 - np.cos(np.linspace(0, np.pi, len(RS)))) / 2.05

    def dense(end: float) -> Values:  # in powers of √rs, which VWN and PW92 have, and those times ln rs
        root = np.geomspace(1e-5, 1, len(RS))
        rs = end * root**2
        basis = np.stack([root**n * np.log(rs) ** m for n in range(6) for m in (1, 0) if (n, m) != (1, 1)], axis=1)
        c = np.linalg.lstsq(basis, np.asarray(correlation_energy(correlation, rs, zeta)), rcond=0)[0]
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
