"""Properties of the gas that follow from e(rs, ζ) by autodiff. Each takes a functional or a hole.

Slater exchange is added exactly when the model contains none.
"""

import functools
from collections.abc import Callable

import jax
from jax import Array
from jax.typing import ArrayLike

from ueg_jax import gas
from ueg_jax.functionals.base import Functional, as_functional, correlation, with_exchange
from ueg_jax.functionals.warm.base import Warm, arguments, as_warm, temperature_of
from ueg_jax.gas import Spin
from ueg_jax.limits import WignerCrystal, ideal, wigner_crystal
from ueg_jax.model import Model, on_domain
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.precision import cast, floats
from ueg_jax.numerics.roots import Root, first_root, interval, require, slope
from ueg_jax.response.functions import gas_of, spin_response
from ueg_jax.tabulation import BLOCK, tabulate  # noqa: F401 (programs import them from here)

Property = Callable[[Functional, Array, Spin], Array]


def _observe(formula: Property, model: Model, rs: ArrayLike, zeta: ArrayLike) -> Array:
    functional = as_functional(model)
    temperature_of(functional)  # which refuses terms that disagree, while their numbers can be seen
    return on_domain(formula, functional, *floats(rs, zeta))


def _ideal(model: Functional, rs: Array, spin: Spin) -> Array:
    """The energy without interaction; for a model at a temperature, the free energy."""
    if (temperature := temperature_of(model)) is None:
        return gas.kinetic_energy(rs, spin)
    return ideal.free_energy(rs, spin, gas.reduced_temperature(rs, temperature))


def _total(model: Functional, rs: Array, spin: Spin) -> Array:
    return _ideal(model, rs, spin) + with_exchange(model).formula(rs, spin)


def _zeta_curvature(formula: Property, model: Functional, rs: Array, spin: Spin) -> Array:
    return slope(slope(lambda zeta: formula(model, rs, Spin.of(zeta))))(spin.zeta)


def _stiffness(model: Functional, rs: Array, spin: Spin) -> Array:
    return _zeta_curvature(correlation, model, rs, spin)


def _susceptibility(model: Functional, rs: Array, spin: Spin) -> Array:
    if (temperature := temperature_of(model)) is None:
        return reciprocal(3 * (gas.ALPHA * rs) ** 2 * _zeta_curvature(_total, model, rs, spin))
    interacting = _zeta_curvature(lambda model, *point: model.formula(*point), model, rs, spin)
    return _enhancement(interacting, gas.reduced_temperature(rs, temperature), rs, spin)


def _warm_susceptibility(model: Warm, theta: Array, rs: Array, spin: Spin) -> Array:
    interacting = slope(slope(lambda zeta: model.free_energy(rs, Spin.of(zeta), theta)))(spin.zeta)
    return _enhancement(interacting, theta, rs, spin)


def _enhancement(interacting: Array, theta: Array, rs: Array, spin: Spin) -> Array:
    """χ/χ0 at a temperature, from the curvature in ζ that the interaction adds to the free energy."""
    free = slope(slope(lambda zeta: ideal.free_energy(rs, Spin.of(zeta), theta)))(spin.zeta)
    return reciprocal(1 + interacting * reciprocal(free))


def _compressibility(model: Functional, rs: Array, spin: Spin) -> Array:
    def stiffness(energy: Callable[[Array], Array]) -> Array:  # 9 n ∂²(n e)/∂n²
        return rs**2 * slope(slope(energy))(rs) - 2 * rs * slope(energy)(rs)

    return stiffness(lambda rs: _ideal(model, rs, spin)) / stiffness(lambda rs: _total(model, rs, spin))


def _kinetic(model: Functional, rs: Array, spin: Spin) -> Array:
    if temperature_of(model) is not None:
        raise ValueError(
            f"this virial relation is valid only at T = 0; for {model.label}, see ueg_jax.warm.thermodynamics"
        )
    return -slope(lambda rs: rs * correlation(model, rs, spin))(rs)


def _potential(model: Functional, rs: Array, spin: Spin) -> Array:
    return correlation(model, rs, spin) - _kinetic(model, rs, spin)


def total_energy(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """Kinetic, exchange and correlation energy per electron, in hartree. At a temperature, the free energy.

    >>> import ueg_jax as ueg
    >>> print(f"{total_energy(ueg.functional('dpi'), 75.0):.8f}")
    -0.00995977
    """
    return _observe(_total, model, rs, zeta)


def correlation_energy(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """The correlation energy per electron in hartree. From a term with exchange too, Slater's is subtracted.

    >>> import ueg_jax as ueg
    >>> print(f"{correlation_energy(ueg.functional('slater+pw92'), 2.0):.5f}")
    -0.04476
    """
    return _observe(correlation, model, rs, zeta)


def spin_stiffness(model: Model, rs: ArrayLike) -> Array:
    """α_c = ∂²e_c/∂ζ² at ζ = 0, in hartree.

    >>> import ueg_jax as ueg
    >>> print(f"{spin_stiffness(ueg.functional('pw92'), 2.0):.4f}")
    0.0311
    """
    return _observe(_stiffness, model, rs, 0.0)


def spin_susceptibility(
    model: Model,
    rs: ArrayLike,
    k: ArrayLike | None = None,
    *,
    theta: ArrayLike | None = None,
    temperature: ArrayLike | None = None,
) -> Array:
    """χ/χ0 at ζ = 0, where 1/χ = ∂²e_tot/∂ζ² and χ0 = 3 α² rs² is the free gas's.

    With `k` in 1/bohr, it is χ(k) over that same χ0, from `local_field_factor`. The model may be a local field factor.
    For a warm functional at θ, or at a temperature in hartree, χ0 is the free gas's at that temperature.

    >>> import ueg_jax as ueg
    >>> print(f"{spin_susceptibility(ueg.functional('dpi'), 5.0):.5f}")
    1.76029
    """
    if theta is not None or temperature is not None:
        if k is not None:
            raise ValueError("the response at a wave vector is known at zero temperature only")
        return on_domain(_warm_susceptibility, as_warm(model), *arguments(rs, 0.0, theta, temperature))
    return _observe(_susceptibility, gas_of(model), rs, 0.0) if k is None else spin_response(model, k, rs)


def compressibility(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """κ/κ0 at fixed ζ, where 1/κ = n² ∂²(n e_tot)/∂n² and κ0 is the free gas's. It has a pole near rs = 5.25.

    >>> import ueg_jax as ueg
    >>> print(f"{compressibility(ueg.functional('pw92'), 2.0):.2f}")
    1.55
    """
    return _observe(_compressibility, model, rs, zeta)


def kinetic_correlation(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """t_c = −∂(rs e_c)/∂rs, by the virial theorem.

    >>> import ueg_jax as ueg
    >>> print(f"{kinetic_correlation(ueg.functional('pw92'), 2.0):.4f}")
    0.0246
    """
    return _observe(_kinetic, model, rs, zeta)


def potential_correlation(model: Model, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
    """u_c = e_c − t_c = (1/rs) ∂(rs² e_c)/∂rs, by the virial theorem.

    >>> import ueg_jax as ueg
    >>> print(f"{potential_correlation(ueg.functional('pw92'), 2.0):.4f}")
    -0.0693
    """
    return _observe(_potential, model, rs, zeta)


@jax.jit
def _transition(model: Functional, low: Array, high: Array) -> Root:
    model = cast(model, low.dtype)

    def gain(rs: Array) -> Array:
        return _total(model, rs, Spin.constant(1.0, rs)) - _total(model, rs, Spin.constant(0.0, rs))

    return first_root(gain, low, high)


def ferromagnetic_transition(model: Model, between: tuple[float, float] = (1.0, 1000.0)) -> Array:
    """The lowest rs in `between` where the polarized and unpolarized fluids have one energy; differentiable.

    Raises ValueError if there is none; under `jax.jit` that is a run-time error. Under `jax.vmap`, a member that has
    none gets NaN.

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

    >>> import ueg_jax as ueg
    >>> print(f"{crystallization(ueg.functional('pw92')):.0f}")
    95
    """
    model = as_functional(model)
    if temperature_of(model) is not None:
        raise ValueError(f"the crystal's energy is known at zero temperature only, and {model.label} is at another")
    return require(
        _freezing(model, wigner_crystal() if crystal is None else crystal, *floats(zeta, *interval(between))),
        f"the fluid of {model.label} does not meet the crystal for {between[0]:g} ≤ rs ≤ {between[1]:g}",
    )
