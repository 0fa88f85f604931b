"""Response functions. Each takes a local field factor, or a gas, which gets Kaplan and Kukkonen's form."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.catalogue import local_field_names
from ueg_jax.functionals.warm.base import temperature_of
from ueg_jax.model import Model
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.safe import log_or_zero, removable
from ueg_jax.response.base import Channel, LocalField
from ueg_jax.response.kaplan_kukkonen import KAPLAN_KUKKONEN

_FALL_SERIES = [0.0, *(1 / (4 * n * n - 1) for n in range(1, 13))]


def as_local_field(model: Any) -> LocalField:
    """A local field factor as it is, or Kaplan and Kukkonen's on the gas of a functional or a hole."""
    if isinstance(model, Model) and temperature_of(model) is not None:
        raise ValueError(f"the response at a wave vector is known at zero temperature only, not for {model.label}")
    if isinstance(model, LocalField):
        return model
    if isinstance(model, str) and model.lower() in local_field_names():
        raise TypeError(f"expected a model, but got str; call ueg_jax.local_field({model!r}) first")
    return KAPLAN_KUKKONEN.with_gas(model)


def gas_of(model: Model) -> Model:
    """What gives a model's energy: the gas of a local field factor, and any other model itself."""
    return model._of_the_energy() if isinstance(model, Model) else model


def lindhard(x: Array) -> Array:
    """ℓ = 1/2 + (4 − x²)/(8x) ln|(2 + x)/(2 − x)|, by way of ℓ(x) + ℓ(4/x) = 1.

    The derivative diverges as a logarithm at x = 2. At that one point the divergent term is dropped.

    >>> print(lindhard(jnp.array([0.0, 2.0])))
    [1.  0.5]
    """

    def closed(square: Array) -> Array:
        s = jnp.sqrt(square)
        return 0.5 - (1 - s) * (1 + s) / (4 * s) * (jnp.log1p(s) - log_or_zero(1 - s))

    inside = x <= 2
    s = jnp.where(inside, 0.5 * x, 2 * reciprocal(jnp.where(inside, 2.0, x)))
    fall = removable(s * s, closed, _FALL_SERIES, 0.05)
    return jnp.where(inside, 1 - fall, fall)


def _kernel(ratio: Array, x: Array, kf: Array) -> Array:
    return -4 * math.pi * ratio / kf**2


def _spin(ratio: Array, x: Array, kf: Array) -> Array:
    free = lindhard(x)
    return free * reciprocal(1 - 4 / (math.pi * kf) * free * ratio)


def _density(ratio: Array, x: Array, kf: Array) -> Array:
    free, square = lindhard(x), x * x
    return -kf / math.pi**2 * free * square * reciprocal(square + 4 / (math.pi * kf) * free * (1 - square * ratio))


def local_field_factor(model: Model, k: ArrayLike, rs: ArrayLike, channel: Channel = "spin") -> Array:
    """G−(k) for "spin", or G+(k) for "density", with k in 1/bohr.

    >>> import ueg_jax as ueg
    >>> print(f"{local_field_factor(ueg.functional('pw92'), 1.0, 2.0):.4f}")
    0.1968
    """
    return as_local_field(model)(k, rs, channel)


def xc_kernel(model: Model, k: ArrayLike, rs: ArrayLike, channel: Channel = "density") -> Array:
    """f_xc(k) = −4π G(k)/k², in hartree · bohr³. For "density" and k = 0 it is the gas's ∂²(n e_xc)/∂n².

    >>> import ueg_jax as ueg
    >>> print(f"{xc_kernel(ueg.functional('pw92'), 0.0, 2.0):.2f}")
    -3.65
    """
    return as_local_field(model)._observe(_kernel, k, rs, channel)


def density_response(model: Model, k: ArrayLike, rs: ArrayLike) -> Array:
    """χ(k) = δn/δv_ext = χ0/[1 − (4π/k² + f_xc) χ0], in 1/(hartree · bohr³). A stable gas has χ < 0 for k > 0.

    >>> import ueg_jax as ueg
    >>> print(f"{density_response(ueg.functional('pw92'), 0.01, 2.0) / 0.01**2:.4f}")  # −1/4π at small k
    -0.0796
    """
    return as_local_field(model)._observe(_density, k, rs, "density")


def spin_response(model: Model, k: ArrayLike, rs: ArrayLike) -> Array:
    """`spin_susceptibility` at k."""
    return as_local_field(model)._observe(_spin, k, rs, "spin")
