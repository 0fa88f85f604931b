"""Screening for semilocal forms: turns σ and τ, whatever they are, into reduced variables that every form can take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.evaluation.screening import Point, occupied, screen
from ueg_jax.functionals.variables import faint
from ueg_jax.gas import ALPHA
from ueg_jax.numerics.safe import at_most


class Inputs(NamedTuple):
    """Libxc's inputs: one of each for a total density, or (u, d), (uu, ud, dd) and (u, d). Empty where not given."""

    rho: tuple[Array, ...]
    sigma: tuple[Array, ...]
    tau: tuple[Array, ...]

    def channel(self, spin: int) -> "Inputs":
        """The unpolarized density that is twice one spin's."""
        taus = (2 * self.tau[spin],) if self.tau else ()
        return Inputs((2 * self.rho[spin],), (4 * self.sigma[2 * spin],), taus)

    def total(self) -> "Inputs":
        """Both spins as one density."""
        if len(self.rho) == 1:
            return self
        uu, ud, dd = self.sigma
        taus = (self.tau[0] + self.tau[1],) if self.tau else ()
        return Inputs((self.rho[0] + self.rho[1],), ((uu + dd) + 2 * ud,), taus)


class Limits(NamedTuple):
    """What a floating type leaves room for, with the powers of n that derivatives bring."""

    least_density: float
    least_share: float  # of the density, in a spin channel that does not count as empty
    largest_reduced: float


def limits(like: Array) -> Limits:
    return Limits(1e-50, 1e-15, 1e40) if like.dtype.itemsize >= 8 else Limits(1e-18, 1e-9, 1e12)


def largest(like: Array) -> float:
    """Leaves room to add a few such numbers."""
    return float(jnp.finfo(like.dtype).max) / 256


def _moved(x: Array, condition: Array, target: Array | float) -> Array:
    """x, but `target` where the condition holds. The slope stays 1, so derivatives are those at the target."""
    return jnp.where(condition, lax.stop_gradient(target) + (x - lax.stop_gradient(x)), x)


def physical(inputs: Inputs) -> Inputs:
    """The nearest inputs that orbitals could give, as in Libxc: σ ≥ 0, τ ≥ 0, σ ≤ 8nτ, and 2|σ_ud| ≤ σ_uu + σ_dd."""
    top = largest(inputs.rho[0])
    rho = tuple(map(occupied, inputs.rho))
    tau = tuple(occupied(x, top) for x in inputs.tau)
    own = [occupied(x, top) for x in inputs.sigma[::2]]
    if tau:
        ceilings = [8 * n * t for n, t in zip(rho, tau, strict=True)]
        own = [_moved(x, x > ceiling, ceiling) for x, ceiling in zip(own, ceilings, strict=True)]
    if len(rho) == 1:
        return Inputs(rho, tuple(own), tau)
    mean, mixed = 0.5 * (own[0] + own[1]), jnp.clip(inputs.sigma[1], -top, top)
    mixed = _moved(mixed, jnp.abs(mixed) > mean, jnp.where(mixed < 0, -mean, mean))
    return Inputs(rho, (own[0], mixed, own[1]), tau)


def screen_densities(rho: tuple[Array, ...], threshold: float) -> Point:
    """`screen`, with the floor under which a channel counts as empty, since φ(ζ) has no slope at |ζ| = 1."""
    limit = limits(rho[0])
    if len(rho) == 2:
        least = limit.least_share * (rho[0] + rho[1])
        rho = tuple(_moved(n, n < least, 0.0) for n in rho)
    return screen(rho, max(threshold, limit.least_density))


class Variable(NamedTuple):
    """σ or τ made dimensionless: the input times both `factors`, whose product is a constant times n^(−exponent).

    The product itself can be out of range. The factors are 0 where the density counts as empty.
    """

    value: Array
    factors: tuple[Array, Array]
    exponent: float


def reduce(inputs: Inputs, point: Point, empty: Array) -> list[Variable]:
    """p and, if τ is given, τ over that of the unpolarized gas, for a single density."""
    inverse_density = jnp.where(empty, 0.0, point.inverse_density)
    length = ALPHA * point.rs  # 1/kF

    def variable(x: Array, factors: tuple[Array, Array], exponent: float, floor: float) -> Variable:
        halfway = at_most(x * factors[0], largest(x))
        return Variable(at_most(halfway * factors[1], limits(x).largest_reduced) + floor, factors, exponent)

    gradient, floor = 0.5 * length * inverse_density, faint(length)
    variables = [variable(inputs.sigma[0], (gradient, gradient), 8 / 3, floor)]
    if inputs.tau:
        variables.append(variable(inputs.tau[0], (inverse_density, length**2 * (1 / 0.3)), 5 / 3, 5 / 3 * floor))
    return variables
