"""A correlation hole built from its constraints, on any gas.

The idea is that of Gori-Giorgi and Perdew, Phys. Rev. B 66, 165118 (2002): the scaling function at long range, a series
at short range, and the energy of a given gas. This is a reconstruction with a freedom of its own, not their model.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ueg_jax.gas import ALPHA, Spin
from ueg_jax.holes.base import Hole
from ueg_jax.holes.contact import contact_series
from ueg_jax.holes.scaling import RPA_RANGE, scaling_function
from ueg_jax.holes.shells import Shells
from ueg_jax.holes.transform import NODES, as_complex, is_long_wave, sine_transform
from ueg_jax.model import Model, parameter
from ueg_jax.numerics import polynomial, reciprocal
from ueg_jax.numerics.quadrature import node_sum
from ueg_jax.numerics.safe import removable

_KAPPA = 4 / (3 * math.pi * ALPHA)
_HALFWAY = (5.0, 10.0, 30.0)  # the rs about which the three terms of the freedom set in
_CUTOFF = 11.0  # the t beyond which e^(−t²) is negligible

# ∫ t^m tⁿ e^(−t²) dt for the energy, the sum rule and the plasmon (m = 1, 2, 4), and for each term n of the series
_ORDERS = (1, 2, 4)
_MOMENTS = np.array([[math.gamma((m + n + 1) / 2) / 2 for n in range(9)] for m in _ORDERS])
_SOLVED, _GIVEN = [3, 4, 5], [0, 1, 2, 6, 7, 8]
_INVERSE = np.linalg.inv(_MOMENTS[:, _SOLVED])
_SOLUTION = np.hstack([_INVERSE, -_INVERSE @ _MOMENTS[:, _GIVEN]])  # from the three targets and given terms

_SWITCH_SERIES = [0.0, 0.0, *((-1) ** k / (2 * math.factorial(k) * (k + 3)) for k in range(13))]  # [1 − K(y)]/y


class Tail(NamedTuple):
    """The long-range part: t² ḡ_c tends to this function of t."""

    height: Array
    reach: Array
    b: Array

    def __call__(self, t: Array) -> Array:
        return self.height * scaling_function(t * reciprocal(self.reach), self.b)


class Profile(NamedTuple):
    """ḡ_c at one (rs, ζ), as a function of t = stretch · kF r. It takes a complex t if its own numbers are complex."""

    stretch: Array
    tail: Tail
    series: tuple[Array, ...]

    def __call__(self, t: Array) -> Array:
        counts = jnp.abs(t) < _CUTOFF
        inner = jnp.where(counts, t, 0.0)  # whose powers cannot overflow
        y = inner * inner
        gaussian = jnp.where(counts, jnp.exp(-y), 0.0)
        rest = 1 - gaussian * (1 + y * (1 + 0.5 * y))  # 1 − K
        switch = removable(t * t, lambda square: rest * reciprocal(square), _SWITCH_SERIES, 0.5)
        return self.tail(t) * switch + gaussian * polynomial(inner, self.series)


@functools.cache
def _tail_rule() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Nodes t, and a row of weights at each for −∫ L (1 − K) dt/t, ∫ L K dt and ∫ L K t² dt.

    Trapezoidal in ln t and stretched at both ends, for a tail whose reach is that of any 1e-7 < rs < 1e6.
    """
    low, high = math.log(0.01), math.log(1e5)
    s, step = np.linspace(low - 3.3, high + 2.2, 160, retstep=True)
    below, above = np.exp(low - s), np.exp(s - high)
    t = np.exp(s - below + above)
    y, dt = t * t, t * (1 + below + above) * step
    kept = np.exp(-y) * (1 + y + y * y / 2)
    switch = np.where(y < 0.5, np.polynomial.polynomial.polyval(np.minimum(y, 0.5), _SWITCH_SERIES), (1 - kept) / y)
    return t, np.stack([-switch * t * dt, kept * dt, kept * y * dt], axis=1)


def _solved(tail: Tail, given: list[Array], targets: list[Any]) -> Array:
    """The terms in t³, t⁴ and t⁵ that give ∫ t ḡ_c dt its target, and move the tail's two moments by theirs."""
    energy = targets[0]
    rule = [x.astype(energy.dtype) for x in _tail_rule()]
    like = jnp.zeros((3, *tail.reach.shape), energy.dtype)
    integrals = node_sum(lambda t, weights: jnp.tensordot(weights, tail(t), 0), rule, like)
    known = jnp.stack(jnp.broadcast_arrays(*map(jnp.add, targets, integrals), *given))
    return jnp.tensordot(_SOLUTION[:, : len(known)].astype(energy.dtype), known, 1, precision="highest")


class AbstractConstrained(Hole):
    """The form of the constrained hole. A later layer, which knows functionals, gives it the energy of its `gas`."""

    gas: Model
    width: Array = parameter((0.09281, 0.045531, 0.237698))
    screening: Array = parameter(0.359684)
    sextic: Array = parameter((0.825352, -0.380826, -1.5))

    @property
    def steep(self) -> bool:
        return self.gas.steep

    @property
    def cost(self) -> int:
        return NODES

    adjustable = ("width", "screening", "sextic[:2]")

    @abc.abstractmethod
    def _energy(self, rs: Array, spin: Spin) -> Array:
        """The correlation energy of the gas."""

    def _freedom(self, rs: Array, spin: Spin) -> tuple[Array, Array, list[Array]]:
        """d0, b and the coefficients from t⁶ on. Every constraint is satisfied whatever they are."""
        early, middle = (rs * reciprocal(rs + halfway) for halfway in _HALFWAY[:2])
        late = rs**2 * reciprocal(rs**2 + _HALFWAY[2] ** 2)
        d0 = self.width[0] + self.width[1] * spin.zeta**2 + self.width[2] * early
        b = RPA_RANGE * jnp.exp(self.screening * spin.plus * spin.minus * early)
        return d0, b, [(self.sextic[0] + self.sextic[1] * spin.zeta**2) * middle**2 + self.sextic[2] * late]

    def _shells(self, rs: Array, spin: Spin) -> Shells | None:
        """A further term of ḡ_c."""
        return None

    def formula(self, q: Array, rs: Array, spin: Spin) -> Array:
        real = profile(self, rs, spin)
        unit = reciprocal(real.stretch)
        transform = sine_transform(jax.tree.map(as_complex, real), real.series[0], 2 * q * unit, real.tail.reach)
        transform = 4 / (3 * math.pi) * unit**3 * transform
        if (shells := self._shells(rs, spin)) is None:
            return transform
        return transform + 4 / (3 * math.pi) * shells.transform(2 * q, is_long_wave(2 * q * unit))

    def _contact(self, rs: Array, spin: Spin) -> Array:
        return contact_series(rs, spin)[0]

    def _depth(self, x: Array, rs: Array, spin: Spin) -> Array:
        real, shells = profile(self, rs, spin), self._shells(rs, spin)
        depth = real(0.5 * real.stretch * x)
        return depth if shells is None else depth + shells(0.5 * x)


@jax.jit
def profile(hole: AbstractConstrained, rs: Array, spin: Spin) -> Profile:
    """The hole's profile, which contains everything that depends on rs and ζ alone."""
    phi, (d0, b, last) = spin.scaling(2), hole._freedom(rs, spin)
    d = d0 * (2 * phi - 1)
    stretch = jnp.sqrt(d) * reciprocal(phi)
    unit = reciprocal(stretch)
    tail = Tail(d * phi * rs / _KAPPA, b * stretch * reciprocal(_KAPPA * phi * jnp.sqrt(rs)), b)
    on_top, cusp, curvature = contact_series(rs, spin)
    first = [on_top, cusp * unit, on_top + curvature * unit**2]
    energy = 1.5 * math.pi * ALPHA * rs * stretch**2 * hole._energy(rs, spin)
    targets = [energy, 0.0, 0.0]
    if (shells := hole._shells(rs, spin)) is not None:
        targets = [target - stretch ** (m + 1) * shells.moment(m) for target, m in zip(targets, _ORDERS, strict=True)]
    series = (*first, *_solved(tail, [*first, *last], targets), *last)
    return lax.optimization_barrier(Profile(stretch, tail, series))  # or XLA compiles all this into each of its loops
