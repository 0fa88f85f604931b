"""The thermodynamics of the gas at any temperature, from its free energy by autodiff. k_B is 1."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax import gas
from ueg_jax._names import unknown
from ueg_jax.functionals.warm.base import AtTemperature, Warm, arguments, as_warm
from ueg_jax.gas import KELVIN, Spin, fermi_temperature
from ueg_jax.limits import ideal
from ueg_jax.model import Model, on_domain
from ueg_jax.numerics.roots import slope

__all__ = ["KELVIN", "Thermodynamics", "Warm", "fermi_temperature", "ideal_gas", "thermodynamics"]

Part = Literal["total", "xc", "ideal"]


class Thermodynamics(NamedTuple):
    """Thermodynamic quantities per electron at fixed ζ, with energies in hartree and the pressure in hartree/bohr³.

    >>> import ueg_jax as ueg
    >>> hot = ueg.warm.ideal_gas(2.0, theta=1e6)
    >>> print(f"{hot.heat_capacity:.3f}")
    1.500
    """

    free_energy: Array
    internal_energy: Array
    interaction_energy: Array
    entropy: Array
    heat_capacity: Array
    """The heat capacity at constant volume."""
    pressure: Array


def _of_free_energy(f: Callable[[Array, Array], Array], rs: Array, theta: Array) -> Thermodynamics:
    """All thermodynamic quantities, from the free energy f(rs, θ). At a fixed temperature θ grows as rs²."""
    value, by_rs = jax.jvp(lambda rs: f(rs, theta), (rs,), (rs,))  # along ln rs
    by_theta, curvature = jax.jvp(slope(lambda theta: f(rs, theta)), (theta,), (theta,))  # the second is θ f_θθ
    unit = gas.reduced_temperature(rs, 1.0)
    return Thermodynamics(
        free_energy=value,
        internal_energy=value - theta * by_theta,
        interaction_energy=2 * value + by_rs,
        entropy=-unit * by_theta,
        heat_capacity=-unit * curvature,
        pressure=-gas.density(rs) / 3 * (by_rs + 2 * theta * by_theta),
    )


def _state(part: Part, model: Warm, theta: Array, rs: Array, spin: Spin) -> Thermodynamics:
    if part == "total":
        return jax.tree.map(jnp.add, *(_state(each, model, theta, rs, spin) for each in ("ideal", "xc")))
    free_energy = model.free_energy if part == "xc" else ideal.free_energy
    state = _of_free_energy(lambda rs, theta: free_energy(rs, spin, theta), rs, theta)
    return state if part == "xc" else state._replace(interaction_energy=jnp.zeros_like(state.free_energy))


_STATES = {part: functools.partial(_state, part) for part in get_args(Part)}


def ideal_gas(
    rs: ArrayLike, zeta: ArrayLike = 0.0, theta: ArrayLike | None = None, *, temperature: ArrayLike | None = None
) -> Thermodynamics:
    """The ideal Fermi gas at θ, or at a temperature in hartree.

    >>> print(f"{ideal_gas(2.0, theta=1.0).entropy:.4f}")
    2.8494
    """
    return on_domain(_STATES["ideal"], None, *arguments(rs, zeta, theta, temperature))


def thermodynamics(
    model: Model,
    rs: ArrayLike,
    zeta: ArrayLike = 0.0,
    theta: ArrayLike | None = None,
    *,
    temperature: ArrayLike | None = None,
    part: Part = "total",
) -> Thermodynamics:
    """The thermodynamics of a warm functional's gas at θ or a temperature in hartree, or of `model.at(temperature)`.

    `part` is "total", "xc" for what exchange and correlation add, or "ideal". Arguments broadcast. With f(rs, θ):

    s = −f_θ/T_F, u = f − θ f_θ, v = 2 f + rs f_rs, c_v = −θ f_θθ/T_F and P = −n (rs f_rs + 2 θ f_θ)/3.

    >>> import ueg_jax as ueg
    >>> print(f"{thermodynamics(ueg.functional('gdsmfb'), 2.0, 0.5, theta=0.5, part='xc').entropy:.5f}")
    -0.13577
    """
    if part not in _STATES:
        raise ValueError(unknown("part", str(part), _STATES))
    given: Any = model
    if isinstance(given, AtTemperature) and theta is None and temperature is None:
        model, temperature = given.warm, given.temperature
        temperature = jnp.asarray(temperature, arguments(rs, zeta, None, None)[0].dtype)  # it has no say in the type
    return on_domain(_STATES[part], as_warm(model), *arguments(rs, zeta, theta, temperature))


def _xc(field: str, model: Model, rs: ArrayLike, zeta: ArrayLike, theta: ArrayLike) -> Array:
    return getattr(thermodynamics(model, rs, zeta, theta, part="xc"), field)


PARTS = {
    "f_xc": functools.partial(_xc, "free_energy"),
    "u_xc": functools.partial(_xc, "internal_energy"),
    "interaction": functools.partial(_xc, "interaction_energy"),
}
"""(model, rs, ζ, θ) ↦ each energy that simulations give, by its name in a `Dataset`."""
