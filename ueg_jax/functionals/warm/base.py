"""The base class of functionals with a temperature, and the ordinary functional that one is at a given temperature."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax import gas
from ueg_jax._compat import is_tracer
from ueg_jax.functionals.base import Functional, HasSubmodels
from ueg_jax.gas import Spin
from ueg_jax.model import Model, on_domain, parameter, within
from ueg_jax.numerics.precision import floats
from ueg_jax.trees.pointwise import adapt_formula


def arguments(rs: ArrayLike, zeta: ArrayLike, theta: ArrayLike | None, temperature: ArrayLike | None) -> list[Any]:
    """rs, ζ and θ as arrays of one type, from θ or from a temperature in hartree. With neither, θ is 0."""
    if temperature is None:
        return floats(rs, zeta, 0.0 if theta is None else theta)
    if theta is not None:
        raise TypeError("give theta or temperature, not both")
    radius, zeta, temperature = floats(rs, zeta, temperature)
    with jax.numpy_rank_promotion("allow"):
        return [radius, zeta, gas.reduced_temperature(radius, temperature)]


def _free_energy(model: "Warm", theta: Array, rs: Array, spin: Spin) -> Array:
    return model.free_energy(rs, spin, theta)


class Warm(Functional):
    """An exchange-correlation free energy per electron. A subclass declares its parameters and writes `free_energy`.

    θ is the temperature over the Fermi temperature of the unpolarized gas, at every ζ. As a plain functional, the model
    is at T = 0.

    >>> import ueg_jax as ueg
    >>> ksdt = ueg.functional("ksdt")
    >>> print(f"{ksdt(2.0, theta=1.0):.6f} {ksdt.at(temperature=0.4604)(2.0):.6f}")
    -0.230839 -0.230838
    """

    kind = "both"
    _closed_form = False  # the ideal gas is an integral

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt_formula(cls, "free_energy")

    @abc.abstractmethod
    def free_energy(self, rs: Array, spin: Spin, theta: Array) -> Array:
        """The exchange-correlation free energy per electron in hartree, point by point."""

    def formula(self, rs: Array, spin: Spin) -> Array:
        return self.free_energy(rs, spin, jnp.zeros((), rs.dtype))

    def __call__(
        self,
        rs: ArrayLike,
        zeta: ArrayLike = 0.0,
        theta: ArrayLike | None = None,
        *,
        temperature: ArrayLike | None = None,
    ) -> Array:
        """The free energy at θ, or at a temperature in hartree. NaN unless rs > 0, |ζ| ≤ 1 and θ ≥ 0."""
        return on_domain(_free_energy, self, *arguments(rs, zeta, theta, temperature))

    def at(self, temperature: ArrayLike) -> "AtTemperature":
        """This model as an ordinary local functional. The temperature, in hartree, is a parameter and may be traced."""
        if np.ndim(temperature):
            raise ValueError(f"at takes one temperature, not the shape {np.shape(temperature)}; map it with jax.vmap")
        if not is_tracer(temperature) and not 0 <= temperature < math.inf:  # type: ignore[operator]
            raise ValueError(f"the temperature must be finite and at least 0 hartree, not {temperature}")
        credit = {key: x for key, x in self.origin.items() if key == "reference"}
        return AtTemperature(self, temperature).named(f"{self.label}_at_t", parent=self.label, **credit)  # type: ignore[arg-type]


class AtTemperature(HasSubmodels):
    """The free energy of `warm` at a `temperature` in hartree, as a function of the density."""

    warm: Warm
    temperature: Array = parameter()

    kind = "both"

    @property
    def steep(self) -> bool:
        return self.warm.steep

    def formula(self, rs: Array, spin: Spin) -> Array:
        return self.warm.free_energy(rs, spin, gas.reduced_temperature(rs, self.temperature))

    def at(self, temperature: ArrayLike) -> "AtTemperature":
        """The same warm functional at another temperature."""
        return self.warm.at(temperature)


def as_warm(model: Any) -> Warm:
    """Return the model as a `Warm`. Raises ValueError if it is for T = 0, or is already fixed at a temperature."""
    if isinstance(model, AtTemperature):
        raise ValueError(f"{model.label} is at a temperature already; its field `warm` takes another")
    if isinstance(model, Warm):
        return model
    if not isinstance(model, Model):
        raise TypeError(f"expected a model such as ueg_jax.functional('warm_qmc'), but got {type(model).__name__}")
    raise ValueError(f"{model.label} is for zero temperature; use ksdt, gdsmfb, or warm_qmc with it as the gas")


def temperature_of(model: Model) -> Any:
    """The temperature at which a model's terms are fixed, or None if no term has one."""
    terms = [part for part in within(model) if isinstance(part, AtTemperature)]
    known = {float(x.temperature) for x in terms if not is_tracer(x.temperature)}
    if len(known) > 1:
        raise ValueError(f"the terms of {model.label} are at different temperatures, so its gas has none")
    return terms[0].temperature if terms else None
