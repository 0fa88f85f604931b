"""The reduced gradient and the other dimensionless variables in which semilocal forms are written."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.gas import Spin
from ueg_jax.ingredients import EXTRA_INPUTS
from ueg_jax.numerics import power, reciprocal

_T_SQUARED = (3 * math.pi**2 / 16) ** (2 / 3)
_X_SQUARED = 4 * (6 * math.pi**2) ** (2 / 3)
SLATER_PER_SPIN = 1.5 * (0.75 / math.pi) ** (1 / 3)
"""Slater's exchange is minus this times Σ n_σ^(4/3)."""


def saturated(x: Array) -> Array:
    """x/(1 + x), in the form whose derivatives keep their digits at large x."""
    return 1 - reciprocal(1 + x)


def levelled(x: Array, kappa: Array | float) -> Array:
    """1 + κ − κ/(1 + x/κ), which starts as 1 + x and levels off at 1 + κ: PBE's F_x, and that of later forms."""
    return 1 + kappa - kappa**2 * reciprocal(kappa + x)


def faint(like: Array) -> float:
    """A reduced variable too small to show in a result, and large enough for a few derivatives of its root."""
    return 1e-30 if like.dtype.itemsize >= 8 else 1e-9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reduced:
    """How far a point is from the uniform gas, where p = q = 0 and α = 1.

    With kF = (3π² n)^(1/3), the gas has the kinetic energy density τ_0 = 0.3 kF² n [(1+ζ)^(5/3) + (1−ζ)^(5/3)]/2.

    >>> import jax.numpy as jnp
    >>> print(f"{Reduced(p=jnp.array(4.0)).s:.1f}")
    2.0
    """

    p: Array
    """s² = |∇n|²/(2 kF n)²."""

    _kinetic: tuple[Array, Array] | None = None
    _channels: tuple["Reduced", "Reduced"] | None = None
    _extras: dict[str, Array] = dataclasses.field(default_factory=dict)  # by the name of their input

    @classmethod
    def of(
        cls,
        p: Array,
        tau: Array | None,
        spin: Spin | None,
        channels: tuple["Reduced", "Reduced"] | None = None,
        **extras: Array,
    ) -> "Reduced":
        """Build the variables from p, q as `lapl`, and the energy densities in units of the unpolarized gas's.

        `spin` is None if there is no spin.
        """
        if spin is None:
            return cls(p, None if tau is None else (tau, 5 / 3 * p), channels, extras)
        extras = {name: x if name == "lapl" else x * reciprocal(spin.scaling(4)) for name, x in extras.items()}
        if tau is None:
            return cls(p, None, channels, extras)
        unit = reciprocal(spin.scaling(5))
        return cls(p, (tau * unit, 5 / 3 * p * unit), channels, extras)

    @classmethod
    def along(cls, p: Array, alpha: Array, spin: Spin, **extras: Array) -> "Reduced":
        """The variables at the given p and α, where ζ does not vary in space and both spins have that α.

        By default the extra inputs have their values in the uniform gas.
        """
        extras = {"lapl": jnp.zeros((), p.dtype), "exx": jnp.ones((), p.dtype)} | extras

        def point(p: Array, unit: Array | float, channels: tuple["Reduced", "Reduced"] | None = None) -> "Reduced":
            p = p + math.sqrt(jnp.finfo(p.dtype).tiny)  # keeps a form's 1/p finite
            return cls(p, (alpha + 5 / 3 * p * unit, 5 / 3 * p * unit), channels, extras)

        up, down = (point(p * power(share, -2, 3), 1.0) for share in (spin.plus, spin.minus))
        return point(p, reciprocal(spin.scaling(5)), (up, down))

    @classmethod
    def uniform(cls, like: Array) -> "Reduced":
        """The uniform gas at any ζ, in the floating type of `like`."""
        return cls.along(jnp.zeros((), like.dtype), jnp.ones((), like.dtype), Spin.constant(0.0, like))

    @property
    def s(self) -> Array:
        """|∇n|/(2 kF n). Where a form needs s², `p` gives better derivatives near 0."""
        return jnp.sqrt(self.p)

    @property
    def x2(self) -> Array:
        """Becke's x² = |∇n_σ|²/n_σ^(8/3), for either spin of an unpolarized density."""
        return _X_SQUARED * self.p

    def t2(self, rs: Array, spin: Spin) -> Array:
        """t² = |∇n|²/(2 φ ks n)², the gradient on the scale of the screening length."""
        return _T_SQUARED * self.p * reciprocal(spin.scaling(2)) ** 2 * reciprocal(rs)

    @property
    def tau(self) -> Array:
        """τ/τ_0."""
        return self._kinetic_pair()[0]

    @property
    def tau_w(self) -> Array:
        """τ_W/τ_0, where τ_W = |∇n|²/(8n) is the τ of a single orbital."""
        return self._kinetic_pair()[1]

    @property
    def alpha(self) -> Array:
        """(τ − τ_W)/τ_0."""
        return self.tau - self.tau_w

    @property
    def q(self) -> Array:
        """∇²n/(4 kF² n), for a form that needs "lapl"."""
        return self._extra("lapl")

    @property
    def exx(self) -> Array:
        """The exact-exchange energy density over that of the gas with the same n and ζ, for a form that needs "exx"."""
        return self._extra("exx")

    @property
    def lr_exx(self) -> Array:
        """The part of `exx` that the interaction erf(ωr)/r gives, for a form that needs "lr_exx" and has an `omega`."""
        return self._extra("lr_exx")

    @property
    def up(self) -> "Reduced":
        """The variables of the unpolarized density 2n↑."""
        return self._channel_pair()[0]

    @property
    def down(self) -> "Reduced":
        """The variables of the unpolarized density 2n↓."""
        return self._channel_pair()[1]

    def _extra(self, name: str) -> Array:
        if name not in self._extras:
            raise ValueError(f'a form that uses {EXTRA_INPUTS[name]} has to list "{name}" in the `needs` of its class')
        return self._extras[name]

    def _kinetic_pair(self) -> tuple[Array, Array]:
        if self._kinetic is None:
            raise ValueError(
                'a form that uses tau, tau_w or alpha is a meta-GGA: set rung = "mgga" or needs = {"sigma", "tau"} '
                "in its class"
            )
        return self._kinetic

    def _channel_pair(self) -> tuple["Reduced", "Reduced"]:
        if self._channels is None:
            raise ValueError(
                "`up` and `down` are not available inside one spin channel, or where spin_resolved is False"
            )
        return self._channels
