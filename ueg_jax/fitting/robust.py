"""Robust losses ρ(r²), written as residuals of least squares: the square of r · shrink(r²) is ρ(r²).

The names and definitions are those of `scipy.optimize.least_squares`.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

from ueg_jax._names import unknown

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]

_TINY = 1e-30  # below this r², ρ(r²)/r² is 1 to rounding


def _soft_l1(xp: Any, z: Any) -> tuple[Any, Any]:
    root = xp.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root


def _huber(xp: Any, z: Any) -> tuple[Any, Any]:
    root = xp.sqrt(xp.maximum(z, 1.0))
    return xp.where(z > 1, 2 * root - 1, z), 1 / root


LOSSES: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "linear": lambda xp, z: (z, xp.ones_like(z)),
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda xp, z: (xp.log1p(z), 1 / (1 + z)),
    "arctan": lambda xp, z: (xp.arctan(z), 1 / (1 + z * z)),
}
"""z ↦ ρ(z) and its derivative, in NumPy or in JAX."""


def check_loss(loss: str, scale: float) -> None:
    if loss not in LOSSES:
        raise ValueError(unknown("loss", str(loss), LOSSES))
    if not 0 < scale < math.inf:
        raise ValueError(f"loss_scale must be a finite number > 0, not {scale}")


def softened(loss: str, softness: Any, residuals: Any, gains: Any) -> tuple[Any, Any]:
    """Residuals whose squares are δ² ρ(r²/δ²) for `softness` = 1/δ, and their derivatives, given r's as `gains`."""
    square = (softness * residuals) ** 2
    xp = square.__array_namespace__()
    z = xp.maximum(square, _TINY)
    rho, slope = LOSSES[loss](xp, z)
    shrink = xp.sqrt(rho / z)
    return residuals * shrink, gains * slope / shrink
