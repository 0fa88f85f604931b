"""The ideal Fermi gas at any temperature. All of its thermodynamics follows from `free_energy` by autodiff.

F_j(η) = ∫ x^j/(1 + e^(x − η)) dx/j! are the Fermi-Dirac integrals, η = μ/T, and t is the temperature over T_F.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ueg_jax import gas
from ueg_jax.gas import Spin
from ueg_jax.numerics import polynomial, power, reciprocal
from ueg_jax.numerics.safe import at_least, at_most

_STEP = 0.04
_NODES = _STEP * np.arange(256)  # in √x. The trapezoid rule on them is exact to rounding for η ≤ 40
_NEWTON_STEPS = 4


def _sommerfeld(j: float) -> list[float]:
    """F_j is η^(j+1)/(j+1)! times this series in 1/η²."""
    falling = [math.prod(j + 1 - i for i in range(2 * k)) for k in range(9)]
    return [
        2 * (1 - 2.0 ** (1 - 2 * k)) * float(scipy.special.zeta(2 * k)) * factor for k, factor in enumerate(falling)
    ]


def _degenerate(t: Array) -> Array:
    """f/T_F from Sommerfeld's series. It is stationary in μ, which here is in units of T_F."""
    mu = jnp.ones_like(t)
    for _ in range(3):
        mu = polynomial((t / mu) ** 2, _sommerfeld(0.5)) ** (-2 / 3)
    return mu - 0.4 * mu**2.5 * polynomial((t / mu) ** 2, _sommerfeld(1.5))


def _integral(j: float, eta: Array) -> Array:
    """F_j e^(−η), which stays near 1 in a hot gas."""
    weights = _STEP * np.where(_NODES, 2, 1) * _NODES ** (2 * j + 1) * np.exp(-(_NODES**2)) / math.gamma(j + 1)
    x, dx = (jnp.array(column, eta.dtype, ndmin=eta.ndim + 1) for column in (_NODES**2, weights))
    return jnp.sum(dx * jax.nn.sigmoid(x - eta[..., None]), axis=-1)


@jax.custom_jvp
def _eta(t: Array) -> Array:
    """Solve F_1/2(η) = 4/(3 √π t^(3/2)) for η."""
    target = math.log(4 / (3 * math.sqrt(math.pi))) - 1.5 * jnp.log(t)
    eta = jnp.where(t < 1, reciprocal(t), target)
    for _ in range(_NEWTON_STEPS):
        half = _integral(0.5, eta)
        eta -= (eta + jnp.log(half) - target) * half / _integral(-0.5, eta)
    return eta


@_eta.defjvp
def _eta_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    eta = _eta(*primals)
    return eta, -1.5 * _ratio(0.5, eta) * (reciprocal(*primals) * tangents[0])


@functools.partial(jax.jit, static_argnums=0)
def _ratio(j: float, eta: Array) -> Array:
    """F_j/F_(j−1)."""
    return _integral(j, eta) * reciprocal(_integral(j - 1, eta))


@jax.custom_jvp
def _warm(t: Array) -> Array:
    """f/T_F = t (η − F_3/2/F_1/2)."""
    eta = _eta(t)
    return t * (eta - _ratio(1.5, eta))


@_warm.defjvp
def _warm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    eta = _eta(*primals)
    return _warm(*primals), (eta - 2.5 * _ratio(1.5, eta)) * tangents[0]  # less the entropy


@jax.jit
def _reduced(t: Array) -> Array:
    """f/T_F of one spin. The series is used wherever it is exact to rounding, since its derivatives do not cancel."""
    limit = 0.025 if t.dtype.itemsize >= 8 else 0.065
    return jnp.where(t < limit, _degenerate(at_most(t, limit)), _warm(at_least(t, limit)))


def free_energy(rs: Array, spin: Spin, theta: Array) -> Array:
    """The free energy per electron in hartree. Each spin is a gas of its own, at the same temperature."""
    shares = [power(x, 5, 3) * _reduced(theta * power(x, -2, 3)) for x in (spin.plus, spin.minus)]
    return gas.fermi_temperature(rs) * 0.5 * (shares[0] + shares[1])
