"""A model's energy, and the arrays on the grid, at a given density matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax import storage
from ueg_jax._compat import is_traced
from ueg_jax._files import PathLike
from ueg_jax.evaluation.potentials import META_GGA_ROWS
from ueg_jax.functionals.base import with_exchange
from ueg_jax.functionals.whole_grid import GridDensity
from ueg_jax.kohn_sham.fock import Hamiltonian, check_system
from ueg_jax.kohn_sham.grid import OccupiedOrbitals, orbital_densities
from ueg_jax.kohn_sham.operators import operators_for
from ueg_jax.kohn_sham.results import Energies
from ueg_jax.kohn_sham.systems import System, check_single, for_model, uncounted
from ueg_jax.model import Model, nameless
from ueg_jax.numerics.precision import cast

_NEGLIGIBLE = 1e-14  # an eigenvalue of a density matrix, relative to the largest


def _orbitals(system: System, density_matrix: Any) -> OccupiedOrbitals:
    """The natural orbitals of a density matrix. Under a transformation, every basis function counts as an orbital."""
    matrices = system.by_spin(density_matrix)
    matrices = (matrices + matrices.mT) / 2
    if is_traced(matrices) or not np.isfinite(matrices).all():
        return OccupiedOrbitals(jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape), matrices)
    occupations, orbitals = np.linalg.eigh(matrices)
    count = np.sum(np.abs(occupations) > _NEGLIGIBLE * np.abs(occupations).max(), axis=1).max()
    kept = np.argsort(-np.abs(occupations))[:, : system.width * max(1, -(-count // system.width))]
    orbitals, occupations = np.take_along_axis(orbitals, kept[:, None], 2), np.take_along_axis(occupations, kept, 1)
    return OccupiedOrbitals(jnp.asarray(orbitals), jnp.asarray(occupations))


@jax.jit
def _energy(model: Model, system: System, occupied: OccupiedOrbitals) -> Energies:
    hamiltonian = Hamiltonian(cast(model, float), uncounted(system))
    is_other_problem = hamiltonian.has_other_omega()
    return Energies(*(x * jnp.where(is_other_problem, jnp.nan, 1.0) for x in hamiltonian.energies(occupied)))


def energy(model: Model | PathLike, system: System, density_matrix: Any) -> Energies:
    """A model's energy and its parts at a density matrix, with no SCF. It can be differentiated in every argument.

    Args:
        model: any functional, or its name or path. Slater exchange is added if it has none.
        system: from `kohn_sham.system`. If its integrals are for another ω than the model's, the result is NaN.
        density_matrix: as in PySCF, of all electrons or of each spin. It need not be idempotent.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1)
    >>> print(f"{energy('pbe', helium, kohn_sham.solve('hf', helium).density_matrix).total:.3f}")
    -2.884
    """
    check_single(system, "jax.vmap(kohn_sham.energy, (None, 0, 0))(model, batch, matrices)")
    model = with_exchange(storage.functional(model))
    check_system(model, system)
    return _energy(nameless(model), for_model(system, model), _orbitals(system, density_matrix))


@jax.jit
def _ingredients(system: System, occupied: OccupiedOrbitals) -> GridDensity:
    system = uncounted(system)
    grid, needs = system.grid, system.grid.extra_inputs
    rho = orbital_densities(grid, occupied, META_GGA_ROWS, operators_for(needs, system, occupied))
    return system.points.with_density(grid.joined(rho), needs)


def ingredients(system: System, density_matrix: Any) -> GridDensity:
    """The arrays on a system's grid, as a `Nonlocal` term gets them, with the extra inputs that it was built for.

    >>> import ueg_jax as ueg
    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> helium = kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1, model="lh07t_svwn")
    >>> grid = ingredients(helium, kohn_sham.solve("hf", helium).density_matrix)
    >>> print(f"{grid.exx.sum(axis=0) @ grid.weights:.3f}")
    -1.027
    """
    check_single(system, "jax.vmap(kohn_sham.ingredients)(batch, matrices)")
    return _ingredients(system, _orbitals(system, density_matrix))
