"""DPI of Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010): as published, and on the exact coefficients."""

import abc
import dataclasses
import functools
from typing import Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.local.interpolation import Limits, degenerate_b1, interpolate
from ueg_jax.gas import Spin
from ueg_jax.limits import high_density
from ueg_jax.model import on_domain, parameter
from ueg_jax.numerics import arcsin, polynomial
from ueg_jax.numerics.precision import floats
from ueg_jax.tabulation import tabulate

B1_GRID = np.sin(np.linspace(0, np.pi / 2, 101))
"""Values of ζ that resolve b1(ζ): denser where it is steep."""

_LOOS_GILL = "Loos and Gill, Phys. Rev. B 84, 033103 (2011)"
_traced_once = functools.cache(jax.jit)


def _arcsine_series(spin: Spin, coefficients: Array) -> Array:
    """c0 + c1 arcsin ζ² + c2 arcsin ζ⁴ + ..., the basis of Table II, which is infinitely steep at |ζ| = 1."""
    square, first_gap = spin.zeta**2, spin.plus * spin.minus
    total, x, gap = coefficients[0], square, first_gap
    for k in range(1, len(coefficients)):
        total = total + coefficients[k] * arcsin(x, gap)
        x, gap = x * square, gap + x * first_gap
    return total


class AbstractDPI(Functional):
    """Eq. 7 on given a0(ζ), b0(ζ) and a1(ζ).

    With a `transition`, `b1` is b1(0), and b1(ζ) makes the total energy at that rs independent of ζ. Without one, `b1`
    lists the coefficients of b1(ζ) = b1[0] + b1[1] arcsin ζ² + b1[2] arcsin ζ⁴ + ...
    """

    b1: Array = parameter(-0.010)
    f0: Array = parameter(-0.9)
    f1: Array = parameter(1.5)
    f2: Array = parameter(0.0)
    transition: Array | None = parameter(75.0)

    def __check_init__(self) -> None:
        if np.ndim(self.b1) != (self.transition is None):
            raise ValueError("b1 must be one number if there is a transition, and a list of coefficients if it is None")

    steep = True
    adjustable = ("b1",)

    @abc.abstractmethod
    def _high_density(self, spin: Spin) -> tuple[Array, Array, Array]:
        """a0, b0 and a1."""

    def _limits(self, spin: Spin) -> Limits:
        def with_b1(spin: Spin, b1: Array) -> Limits:
            a0, b0, a1 = _traced_once(type(self)._high_density)(self, spin)
            return Limits(a0, b0, a1, b1, self.f0, self.f1, self.f2)

        if self.transition is None:
            return with_b1(spin, _arcsine_series(spin, self.b1))
        limits, unpolarized = with_b1(spin, self.b1), with_b1(Spin.constant(0.0, self.b1), self.b1)
        return limits._replace(b1=degenerate_b1(self.transition, spin, limits, unpolarized))

    def formula(self, rs: Array, spin: Spin) -> Array:
        return interpolate(rs, spin, self._limits(spin))

    def b1_of(self, zeta: ArrayLike) -> Array:
        """b1(ζ), the coefficient of rs at high density."""
        return on_domain(_b1, self, *floats(1.0, zeta))

    def with_free_b1(self, terms: int = 5) -> Self:
        """This model with b1(ζ) as a free expansion, started from a least-squares fit to the present b1(ζ)."""
        if not 1 <= terms <= 12:
            raise ValueError(f"b1(ζ) takes from 1 to 12 terms, not {terms}")
        basis = np.stack([np.ones_like(B1_GRID)] + [np.arcsin(B1_GRID ** (2 * k)) for k in range(1, terms)], axis=1)
        coefficients = np.linalg.lstsq(basis, tabulate(AbstractDPI.b1_of, self, B1_GRID))[0]
        free = dataclasses.replace(self, b1=coefficients, transition=None)  # type: ignore[arg-type]
        return free.named(f"{self.label}_free_b1", parent=self.label)


def _b1(model: AbstractDPI, rs: Array, spin: Spin) -> Array:
    return model._limits(spin).b1


class DPI(AbstractDPI):
    """DPI on the fits of Table II: a0 and b0 are polynomials in ζ², and a1 is a series in arcsin ζ², arcsin ζ⁴, ...

    Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010).

    >>> print(f"{DPI()(2.0, 0.5):.8f}")
    -0.04060712
    """

    a0: Array = parameter((31.09e-3, -5.66e-3, -24.76e-3, 50.44e-3, -35.57e-3))
    b0: Array = parameter((-46.92e-3, 19.69e-3, -13.58e-3, 36.43e-3, -21.36e-3))
    a1: Array = parameter((9.229e-3, 0.2263e-3, -17.61e-3, 36.70e-3, -23.20e-3))

    def _high_density(self, spin: Spin) -> tuple[Array, Array, Array]:
        return polynomial(spin.zeta**2, self.a0), polynomial(spin.zeta**2, self.b0), _arcsine_series(spin, self.a1)


class DPIExact(AbstractDPI):
    """DPI on the exact a0(ζ), b0(ζ) and a1(ζ) of `ueg_jax.limits`.

    Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010), with a1 of Loos and Gill, Phys. Rev. B 84, 033103 (2011).

    >>> print(f"{DPIExact()(2.0, 1.0):.7f}")
    -0.0238862
    """

    def _high_density(self, spin: Spin) -> tuple[Array, Array, Array]:
        return high_density.a0(spin), high_density.b0(spin), high_density.a1(spin)


ENTRIES = [
    Entry(DPI().named("dpi", reference="Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010)")),
    Entry(DPIExact().named("dpi_exact", reference=f"DPI on the coefficients of {_LOOS_GILL}")),
]
