"""The Coulomb and exchange matrices from density-fitted integrals, (μν|λσ) = Σ_P B_Pμν B_Pλσ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.functionals.hybrid import ShortRangeExact, exact_share, is_hybrid, long_range_omega, ranged_terms
from ueg_jax.kohn_sham.grid import OccupiedOrbitals
from ueg_jax.kohn_sham.sweeps import sweep
from ueg_jax.model import Model

OMEGA_REACH = 1e-3
"""How far a model's ω may lie from that of the integrals, which are taken as linear in it."""


class Fitted(NamedTuple):
    """B as (blocks, fitting functions, pairs μ ≥ ν), in PySCF's order of the pairs."""

    factors: Any
    count: Any
    """The number of blocks in use, or None if the loop takes all of them."""


class Ranged(NamedTuple):
    """B for erf(ωr)/r, or for erfc(ωr)/r if `is_short`, with its derivative in ω as `slope`."""

    factors: Any
    slope: Any
    count: Any
    omega: Any
    is_short: Any


def pair_numbers(functions: int) -> Array:
    rows, columns = (lax.broadcasted_iota(int, (functions, functions), axis) for axis in (0, 1))
    larger = jnp.maximum(rows, columns)
    return larger * (larger + 1) // 2 + jnp.minimum(rows, columns)


def coulomb_matrix(fitted: Fitted, density_matrix: Array) -> Array:
    """J, of the density matrix of all electrons."""
    pairs = pair_numbers(len(density_matrix))
    packed = jnp.zeros(fitted.factors.shape[-1]).at[pairs].add(density_matrix)
    return sweep(lambda block: ((block @ packed) @ block, None), fitted.factors, fitted.count)[0][pairs]


def _exchange(factors: Array, occupied: OccupiedOrbitals) -> Array:
    """K of each spin, from one block."""
    spins, functions, _ = occupied.orbitals.shape
    half = jnp.einsum("Pmn,sni->smPi", factors[:, pair_numbers(functions)], occupied.orbitals)
    weighted = occupied.times_electrons(half) * (spins / 2)
    return weighted.reshape(spins, functions, -1) @ half.reshape(spins, functions, -1).mT


def half_transformed(fitted: Fitted, orbitals: Array, size: int) -> Array:
    """Σ_μ B_Pμν C_μi with the axes (spins, i, ν, P), for the first `size` fitting functions P."""

    def on_block(factors: Array) -> tuple[None, Array]:
        return None, jnp.einsum("Pmn,sni->Psim", factors[:, pair_numbers(orbitals.shape[1])], orbitals)

    half = sweep(on_block, fitted.factors, fitted.count)[1]
    half = jnp.moveaxis(half.reshape(-1, *half.shape[2:])[:size], 0, -1)
    return jnp.pad(half, [(0, 0)] * 3 + [(0, size - half.shape[-1])])


def exact_exchange(model: Model, fitted: Fitted, ranged: Any, occupied: OccupiedOrbitals) -> Any:
    """The matrix of a model's exact exchange: −α K − β K_short. As PySCF does, only one range is fitted."""
    if not is_hybrid(model):
        return 0.0
    whole = sweep(lambda block: (_exchange(block, occupied), None), fitted.factors, fitted.count)[0]
    if not (terms := ranged_terms(model)):
        return -exact_share(model) * whole
    weights = [term.weight * (1 if isinstance(term.form, ShortRangeExact) else -1) for term in terms]
    beta = sum(weights)
    moved = sum(weight * (term.form.omega - ranged.omega) for weight, term in zip(weights, terms, strict=True))
    step = moved / jnp.where(beta == 0, 1, beta)  # so each term's ω gets its own share of the derivative

    def on_block(block: tuple[Array, Any]) -> tuple[Array, None]:
        return _exchange(block[0] + step * block[1], occupied), None

    part = sweep(on_block, (ranged.factors, ranged.slope), ranged.count)[0]
    return -exact_share(model) * whole - beta * jnp.where(ranged.is_short, part, whole - part)


def has_other_omega(model: Model, ranged: Any, omega_on_grid: Any) -> Array:
    """Whether the integrals, or the potentials for "lr_exx", are not those of the model's ω."""
    steps = [x.form.omega - ranged.omega for x in ranged_terms(model)]
    steps += [long_range_omega(model) - omega_on_grid] if "lr_exx" in model.needs else []
    return jnp.array([abs(step) > OMEGA_REACH for step in steps], bool).any()
