"""Simple metals in the Wigner-Seitz approximation: one valence electron in a spherical cell around a screened core.

The core's potential is −[(z − 1) exp(−screening · r) + 1]/r. Energies are in hartree and lengths in bohr.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from ueg_jax.functionals.base import as_functional
from ueg_jax.limits.early import cell_self_potential, hartree_fock
from ueg_jax.model import Model
from ueg_jax.numerics.precision import floats
from ueg_jax.numerics.roots import Root, first_root, interval, require, slope
from ueg_jax.observables import correlation_energy, total_energy

__all__ = ["Cohesion", "atomic_level", "band_bottom", "cohesion", "fit_screening"]

GIGAPASCAL = 1 / 29421.015756
"""In hartree/bohr³."""

_BASIS = 96


@functools.cache
def _galerkin() -> tuple[np.ndarray, ...]:
    """Nodes and weights on [0, 1], and there the integrated Legendre polynomials (0 at 0) and their derivatives."""
    x, weights = legendre.leggauss(3 * _BASIS // 2)
    series = np.diag(np.sqrt(2 * np.arange(_BASIS) + 1.0))
    values = legendre.legval(x, legendre.legint(series, lbnd=-1)).T / 2
    return (x + 1) / 2, weights / 2, values, legendre.legval(x, series).T


@sequential_vmap  # two batched LAPACK calls at once can deadlock XLA's thread pool on a machine with few cores
def _eigenpairs(a: Array, b: Array) -> tuple[Array, Array]:
    """μ in rising order and x, for a x = μ b x with b positive definite."""
    lower = jnp.linalg.cholesky(b)
    values, vectors = jnp.linalg.eigh(solve_triangular(lower, solve_triangular(lower, a, lower=True).T, lower=True))
    return values, solve_triangular(lower.T, vectors)


def _eigenvalue(z: Array, screening: Array, rs: Array, nodes: int) -> Root:
    """An eigenvalue of −f''/2 + V f = E f with f(0) = 0 and (f/r)' = 0 at rs, by a spectral Galerkin method.

    The coordinate is stretched as r = sinh(t)/z. The boundary condition at rs is the weak form's natural one. The
    problem is solved for 1/(E − shift), so that rounding in the large kinetic eigenvalues does not reach the low ones.
    """
    t, weights, values, derivatives = (jnp.asarray(x, rs.dtype) for x in _galerkin())
    core = lax.stop_gradient(z)
    end = jnp.arcsinh(core * rs)
    r, dr = jnp.sinh(t * end) / core, jnp.cosh(t * end) * end / core

    def matrix(basis: Array, weight: Array) -> Array:
        return jnp.einsum("q,qi,qj->ij", weights * weight, basis, basis, precision="highest")

    shift = lax.stop_gradient(-(z**2) - 2 * z / rs - 1 / rs**2)  # below every eigenvalue
    potential = -((z - 1) * jnp.exp(-screening * r) + 1) / r
    shifted = matrix(derivatives, 0.5 / dr) + matrix(values, (potential - shift) * dr)
    shifted = shifted.at[0, 0].add(-0.5 / rs)  # only the first function is not 0 at rs
    overlap = matrix(values, dr)
    inverses, states = _eigenpairs(*lax.stop_gradient((overlap, shifted)))
    inverse, state = inverses[-1 - nodes], states[:, -1 - nodes]
    resolved = jnp.abs(state[-6:]).max() < max(1e-5, 1e4 * float(jnp.finfo(rs.dtype).eps)) * jnp.abs(state).max()
    # The Rayleigh quotient of the state with its first-order response has the right derivatives through third order.
    gaps = (inverse - inverses).at[-1 - nodes].set(jnp.inf)
    with jax.default_matmul_precision("highest"):
        state = state + states @ (states.T @ ((overlap - inverse * shifted) @ state) / gaps)
        energy = shift + (state @ shifted @ state) / (state @ overlap @ state)
    return Root(energy, resolved & (z >= 1) & (screening >= 0) & (rs > 0))


@functools.partial(jax.jit, static_argnums=3)
def _eigenvalues(z: Array, screening: Array, rs: Array, nodes: int) -> Root:
    return Root(
        *jnp.vectorize(lambda z, a, rs: tuple(_eigenvalue(z, a, rs, nodes)))(*jnp.broadcast_arrays(z, screening, rs))
    )


def _checked(nodes: int) -> int:
    if not isinstance(nodes, (int, np.integer)) or not 0 <= nodes <= _BASIS // 4:
        raise ValueError(f"nodes must be a whole number from 0 to {_BASIS // 4}, not {nodes!r}")
    return int(nodes)


def _atom_radius(nodes: int) -> float:
    """The radius of a cell so large that even the unscreened hydrogen state with these nodes does not feel it."""
    return 2.0 * (nodes + 1) ** 2 + 18 * (nodes + 1)


def band_bottom(z: ArrayLike, screening: ArrayLike, rs: ArrayLike, nodes: int) -> Array:
    """The energy of the s state with this many nodes that is flat at the cell's edge; differentiable in the rest.

    >>> print(f"{band_bottom(11, 2.4, 4.0, 2):.4f}")
    -0.2984
    """
    return require(
        _eigenvalues(*floats(z, screening, rs), _checked(nodes)),
        f"no state with {nodes} nodes was found: z must be at least 1, screening at least 0 and rs positive, "
        f"and the state must be smooth enough for {_BASIS} basis functions",
    )


def atomic_level(z: ArrayLike, screening: ArrayLike, nodes: int) -> Array:
    """The energy of the s state with this many nodes in the free atom: minus the ionization energy.

    >>> print(f"{atomic_level(1, 1.0, nodes=1):.4f}")  # hydrogen's 2s
    -0.1250
    """
    return band_bottom(z, screening, _atom_radius(_checked(nodes)), nodes)


@functools.partial(jax.jit, static_argnums=2)
def _screening(z: Array, ionization: Array, nodes: int) -> Root:
    radius, low, high = (jnp.full_like(z, x) for x in (_atom_radius(nodes), 0.05, 50.0))
    root = first_root(lambda a: _eigenvalues(z, a, radius, nodes).x + ionization, low, high, samples=4)
    return Root(root.x, root.found & _eigenvalues(z, root.x, radius, nodes).found)


def fit_screening(z: float, ionization_energy: ArrayLike, nodes: int) -> Array:
    """The screening that gives the free atom's state with this many nodes an ionization energy, in hartree.

    >>> print(f"{fit_screening(11, 0.188865, nodes=2):.3f}")  # sodium's 3s
    2.364
    """
    return require(
        _screening(*floats(z, ionization_energy), _checked(nodes)),
        f"no screening from 0.05 to 50 gives the state with {nodes} nodes this ionization energy (in hartree)",
    )


class Cohesion(NamedTuple):
    """The equilibrium rs, the cohesive energy per atom (positive if bound), and the bulk modulus in hartree/bohr³.

    >>> import ueg_jax as ueg
    >>> sodium = ueg.metals.cohesion(ueg.functional("wigner"), 11, 2.36402, nodes=2, rounded=True)
    >>> print(f"{27.2114 * sodium.cohesive_energy:.2f} eV")
    1.23 eV
    """

    rs: Array
    cohesive_energy: Array
    bulk_modulus: Array


@functools.partial(jax.jit, static_argnums=(5, 6))
def _cohesion(
    model: Model, z: Array, screening: Array, low: Array, high: Array, nodes: int, rounded: bool
) -> tuple[Root, Cohesion]:
    def energy(rs: Array) -> Array:
        gas = hartree_fock(rs) + correlation_energy(model, rs) if rounded else total_energy(model, rs)
        return _eigenvalues(z, screening, rs, nodes).x + cell_self_potential(rs) + gas

    rs, found = first_root(slope(energy), low, high, samples=8)
    atom, curvature = _eigenvalues(z, screening, jnp.full_like(z, _atom_radius(nodes)), nodes), slope(slope(energy))(rs)
    found &= (curvature > 0) & atom.found & _eigenvalues(z, screening, rs, nodes).found
    return Root(rs, found), Cohesion(rs, atom.x - energy(rs), curvature / (12 * math.pi * rs))


def cohesion(
    model: Model,
    z: float,
    screening: ArrayLike,
    nodes: int,
    *,
    between: tuple[float, float] = (1.0, 12.0),
    rounded: bool = False,
) -> Cohesion:
    """The minimum over rs of the band bottom, the cell's self-potential and the gas's total energy by `model`.

    `rounded` takes the kinetic and exchange energies as the early papers do, 2.21/rs² − 0.916/rs Ry.

    >>> import ueg_jax as ueg
    >>> print(f"{cohesion(ueg.functional('wigner'), 11, 2.36402, nodes=2, rounded=True).rs:.2f}")  # sodium
    4.06
    """
    root, result = _cohesion(as_functional(model), *floats(z, screening, *interval(between)), _checked(nodes), rounded)
    rs = require(root, f"the metal has no state of least energy for {between[0]:g} ≤ rs ≤ {between[1]:g}")
    return result._replace(rs=rs)
