"""The one place that turns the inputs, whatever they are, into a point where every formula is finite."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.functionals.variables import faint
from ueg_jax.gas import ALPHA, Spin, seitz_radius
from ueg_jax.ingredients import EXTRA_INPUTS, INGREDIENTS, Densities
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import at_least, at_most, inverse_root, negligible


class Limits(NamedTuple):
    """The ranges that a floating type can represent, given the powers of n that derivatives in σ and τ bring."""

    least_density: float
    least_share: float  # of the density, in a spin channel that does not count as empty
    largest_reduced: float


def limits(like: Array) -> Limits:
    return Limits(1e-50, 1e-15, 1e40) if like.dtype.itemsize >= 8 else Limits(1e-18, 1e-9, 1e12)


def largest(like: Array) -> float:
    """A bound just short of overflow, so that a few such numbers can still be added."""
    return float(jnp.finfo(like.dtype).max) / 256


def _projected(x: Array, condition: Array, target: Array | float) -> Array:
    """Replace x by `target` where the condition is true. The derivative stays 1, so it is taken at the target."""
    return jnp.where(condition, lax.stop_gradient(target) + (x - lax.stop_gradient(x)), x)


def nonnegative(n: Array, largest: float = 1e60) -> Array:
    """max(n, 0), short of overflow. Its derivative is 1 in an empty channel, so that autodiff finds the potential."""
    largest = min(float(jnp.finfo(n.dtype).max) / 256, largest)
    n = jnp.where(n > largest, largest, n)
    finite = jnp.where(n > -largest, n, 0.0)
    return jnp.where(n < 0, finite - lax.stop_gradient(finite), n)


def physical(inputs: Densities) -> Densities:
    """The nearest inputs that orbitals could give, as in Libxc: σ ≥ 0, τ ≥ 0, σ ≤ 8nτ, and 2|σ_ud| ≤ σ_uu + σ_dd."""
    if not inputs.sigma:
        return inputs
    top = largest(inputs.rho[0])
    rho = tuple(map(nonnegative, inputs.rho))
    tau = tuple(nonnegative(x, top) for x in inputs.tau)
    own = [nonnegative(x, top) for x in inputs.sigma[::2]]
    inputs = inputs._replace(
        **{name: tuple(jnp.clip(x, -top, top) for x in getattr(inputs, name)) for name in EXTRA_INPUTS}
    )
    if tau:
        ceilings = [8 * n * t for n, t in zip(rho, tau, strict=True)]
        own = [_projected(x, x > ceiling, ceiling) for x, ceiling in zip(own, ceilings, strict=True)]
    if len(rho) == 1:
        return inputs._replace(rho=rho, sigma=tuple(own), tau=tau)
    mean, mixed = 0.5 * (own[0] + own[1]), jnp.clip(inputs.sigma[1], -top, top)
    mixed = _projected(mixed, jnp.abs(mixed) > mean, jnp.where(mixed < 0, -mean, mean))
    return inputs._replace(rho=rho, sigma=(own[0], mixed, own[1]), tau=tau)


class Point(NamedTuple):
    """Where `vacuum` is true, the rest is a harmless stand-in and the caller has to return zeros."""

    vacuum: Array
    inverse_density: Array
    rs: Array
    spin: Spin

    @property
    def inverse_or_zero(self) -> Array:
        return jnp.where(self.vacuum, 0.0, self.inverse_density)

    def of_a_channel(self, share: Array) -> "Point":
        """This point as a spin channel, which also counts as vacuum where its share of the density is negligible."""
        return self._replace(vacuum=self.vacuum | (share < limits(share).least_share))


def screen(inputs: Densities, threshold: float) -> Point:
    """Screen one total density, or the two spin densities. NaN passes through.

    With σ there is a floor under which a channel counts as empty, since φ(ζ) has no slope at |ζ| = 1.
    """
    densities, limit = inputs.rho, limits(inputs.rho[0])
    if inputs.sigma:
        threshold = max(threshold, limit.least_density)
    if inputs.sigma and len(densities) == 2:
        least = limit.least_share * (densities[0] + densities[1])
        densities = tuple(_projected(n, n < least, 0.0) for n in densities)
    first, *rest = channels = [nonnegative(n) for n in densities]
    info = jnp.finfo(first.dtype)
    total = sum(rest, first)
    vacuum = total < max(threshold, float(info.tiny))
    total = jnp.where(vacuum, 1.0, total)
    rs, inverse = seitz_radius(1.0) * inverse_root(total, 3), reciprocal(total)
    if not rest:
        return Point(vacuum, inverse, rs, Spin.constant(0.0, total))
    up, down = (jnp.where(vacuum, 0.5, n) for n in channels)
    # Neither nudge shows in a result. They keep a user's (1 − ζ)**p and spin.minus**p off their singular point.
    zeta, floor = (up - down) * inverse, negligible(total) / 2
    zeta = jnp.where(jnp.abs(zeta) < 1, zeta, zeta * (1 - 2 * float(info.eps)))
    return Point(vacuum, inverse, rs, Spin(zeta, 2 * up * inverse + floor, 2 * down * inverse + floor))


class Variable(NamedTuple):
    """An input made dimensionless: the input times both `factors`, whose product is a constant times n^(−exponent).

    The product itself can be out of range. The factors are 0 where the density counts as empty.
    """

    value: Array
    factors: tuple[Array, Array]
    exponent: float


def reduce(inputs: Densities, point: Point) -> list[Variable]:
    """The reduced variable of each input of one density: p, q, and the energy densities over the unpolarized gas's."""
    if not inputs.sigma:
        return []
    inverse_density, length = point.inverse_or_zero, ALPHA * point.rs  # 1/kF

    gradient, floors = 0.5 * length * inverse_density, {"sigma": faint(length), "tau": 5 / 3 * faint(length)}

    def factors_of(name: str) -> tuple[Array, Array]:
        if name == "sigma":
            return gradient, gradient
        if name in ("lapl", "tau"):
            return inverse_density, length**2 * (1 / 0.3 if name == "tau" else 0.25)
        return inverse_density, length * (-4 * math.pi / 3)

    def variable(name: str) -> Variable:
        def bounded(x: Array, bound: float) -> Array:
            """σ and τ have been made nonnegative. The other inputs may have either sign."""
            return at_most(x if name in floors else at_least(x, -bound), bound)

        x, factors = getattr(inputs, name)[0], factors_of(name)
        value = bounded(bounded(x * factors[0], largest(x)) * factors[1], limits(x).largest_reduced)
        return Variable(value + floors[name] if name in floors else value, factors, INGREDIENTS[name].power)

    return list(map(variable, inputs.layout.inputs[1:]))
