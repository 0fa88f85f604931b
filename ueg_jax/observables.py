"""Properties of the gas that follow from e(rs, ζ) by autodiff. Each takes a functional or a hole.

Slater exchange is added exactly when the model holds none.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from ueg_jax import gas
from ueg_jax.functionals.base import Functional, as_functional, correlation, with_exchange
from ueg_jax.gas import Spin
from ueg_jax.limits import WignerCrystal, wigner_crystal
from ueg_jax.model import Model, nameless, on_domain
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.precision import cast, floats, unshared
from ueg_jax.numerics.roots import Root, first_root, interval, require, slope
from ueg_jax.response.functions import gas_of, spin_response

Property = Callable[[Functional, Array, Spin], Array]

BLOCK = 64
_MOST_BLOCKS = 64


def tabulate(
    observable: Callable[..., Any], model: Model, *columns: ArrayLike, block: int = BLOCK
) -> NDArray[np.float64]:
    """observable(model, *columns) in float64 on the host, for an observable that treats each point on its own.

    Short columns go in blocks of one length, so that all the scores, checks and curves of a form compile once.
    """
    if not isinstance(model, Model):
        as_functional(model)  # says what was expected
    model, table = nameless(model), np.array(np.broadcast_arrays(*columns), np.float64)
    count = table.shape[1]
    blocks = max(1, -(-count // block))
    model = unshared(model)
    with jax.enable_x64(True):
        if blocks > _MOST_BLOCKS or not count:
            return np.asarray(observable(model, *table))
        padded = np.pad(table, [(0, 0), (0, blocks * block - count)], "edge")
        parts = [np.asarray(observable(model, *part)) for part in np.split(padded, blocks, axis=1)]
    return np.concatenate(parts, axis=-1)[..., :count]


def _observe(formula: Property, model: Model, rs: ArrayLike, zeta: ArrayLike) -> Array:
    return on_domain(formula, as_functional(model), *floats(rs, zeta))


def _total(model: Functional, rs: Array, spin: Spin) -> Array:
    return gas.kinetic_energy(rs, spin) + with_exchange(model).formula(rs, spin)


def _zeta_curvature(formula: Property, model: Functional, rs: Array, spin: Spin) -> Array:
    return slope(slope(lambda zeta: formula(model, rs, Spin.of(zeta))))(spin.zeta)


def _stiffness(model: Functional, rs: Array, spin: Spin) -> Array:
    return _zeta_curvature(correlation, model, rs, spin)


def _susceptibility(model: Functional, rs: Array, spin: Spin) -> Array:
    return reciprocal(3 * (gas.ALPHA * rs) ** 2 * _zeta_curvature(_total, model, rs, spin))


def _compressibility(model: Functional, rs: Array, spin: Spin) -> Array:
    def stiffness(energy: Callable[[Array], Array]) -> Array:  # 9 n ∂²(n e)/∂n²
        return rs**2 * slope(slope(energy))(rs) - 2 * rs * slope(energy)(rs)

    return stiffness(lambda rs: gas.kinetic_energy(rs, spin)) / stiffness(lambda rs: _total(model, rs, spin))


def _kinetic(model: Functional, rs: Array, spin: Spin) -> Array:
    return -slope(lambda rs: rs * correlation(model, rs, spin))(rs)


def _potential(model: Functional, rs: Array, spin: Spin) -> Array:
    return correlation(model, rs, spin) - _kinetic(model, rs, spin)


def total_energy(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """Kinetic, exchange and correlation energy per electron, in hartree.

    >>> import ueg_jax as ueg
    >>> print(f"{total_energy(ueg.functional('dpi'), 75.0):.8f}")
    -0.00995977
    """
    return _observe(_total, model, rs, zeta)


def correlation_energy(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """That of the model's correlation terms, per electron in hartree. A term that holds both loses Slater's."""
    return _observe(correlation, model, rs, zeta)


def spin_stiffness(model: Model, rs: ArrayLike) -> Array:
    """α_c = ∂²e_c/∂ζ² at ζ = 0, in hartree."""
    return _observe(_stiffness, model, rs, 0.0)


def spin_susceptibility(model: Model, rs: ArrayLike, k: ArrayLike | None = None) -> Array:
    """χ/χ0 at ζ = 0, where 1/χ = ∂²e_tot/∂ζ² and χ0 = 3 α² rs² is the free gas's.

    With `k` in 1/bohr, it is χ(k) over that same χ0, from `local_field_factor`. The model may be a local field factor.

    >>> import ueg_jax as ueg
    >>> print(f"{spin_susceptibility(ueg.functional('dpi'), 5.0):.5f}")
    1.76029
    """
    return _observe(_susceptibility, gas_of(model), rs, 0.0) if k is None else spin_response(model, k, rs)


def compressibility(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """κ/κ0 at fixed ζ, where 1/κ = n² ∂²(n e_tot)/∂n² and κ0 is the free gas's. It has a pole near rs = 5.25."""
    return _observe(_compressibility, model, rs, zeta)


def kinetic_correlation(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """t_c = −∂(rs e_c)/∂rs, by the virial theorem."""
    return _observe(_kinetic, model, rs, zeta)


def potential_correlation(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """u_c = e_c − t_c = (1/rs) ∂(rs² e_c)/∂rs, by the virial theorem."""
    return _observe(_potential, model, rs, zeta)


@jax.jit
def _transition(model: Functional, low: Array, high: Array) -> Root:
    model = cast(model, low.dtype)

    def gain(rs: Array) -> Array:
        return _total(model, rs, Spin.constant(1.0, rs)) - _total(model, rs, Spin.constant(0.0, rs))

    return first_root(gain, low, high)


def ferromagnetic_transition(model: Model, between: tuple[float, float] = (1.0, 1000.0)) -> Array:
    """The lowest rs in `between` where the polarized and unpolarized fluids have one energy; differentiable.

    Raises ValueError if there is none (under `jax.jit`, a run-time error with the same message).

    >>> import ueg_jax as ueg
    >>> print(f"{ferromagnetic_transition(ueg.functional('slater')):.3f}")
    5.450
    """
    model = as_functional(model)
    return require(
        _transition(model, *floats(*interval(between))),
        f"{model.label} has no ferromagnetic transition for {between[0]:g} ≤ rs ≤ {between[1]:g}: "
        "the energies at ζ = 0 and ζ = 1 do not cross there",
    )


@functools.partial(jax.jit, static_argnums=1)
def _freezing(model: Functional, crystal: WignerCrystal, zeta: Array, low: Array, high: Array) -> Root:
    return first_root(lambda rs: total_energy(model, rs, zeta) - crystal.energy(rs), low, high)


def crystallization(
    model: Model, zeta: float = 0.0, crystal: WignerCrystal | None = None, between: tuple[float, float] = (20.0, 1000.0)
) -> Array:
    """The lowest rs in `between` where the fluid's energy meets the series of `crystal`, by default bcc on a 12³ mesh.

    Differentiable. Raises ValueError if they do not meet. The two differ by microhartrees there, so the answer is as
    uncertain as the functional's tail.
    """
    model = as_functional(model)
    return require(
        _freezing(model, wigner_crystal() if crystal is None else crystal, *floats(zeta, *interval(between))),
        f"the fluid of {model.label} does not meet the crystal for {between[0]:g} ≤ rs ≤ {between[1]:g}",
    )
