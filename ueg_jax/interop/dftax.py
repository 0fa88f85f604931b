"""Any functional inside dftax, with derivatives of its energies, densities and forces in the model's parameters."""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import storage
from ueg_jax._files import PathLike
from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.base import with_exchange
from ueg_jax.ingredients import Densities, xc_type
from ueg_jax.interop.host import fixed_ranges
from ueg_jax.interop.terms import DFTAX, split_terms
from ueg_jax.model import Model

try:
    import dftax
    from dftax.basis.loader import build_basis_data
    from dftax.energy.xc import XCFunctional
    from dftax.grid import becke_grid
    from dftax.ks.terms import XCTerm
except ImportError as error:
    raise ImportError(
        "ueg_jax.interop.dftax needs dftax, which is the extra ueg-jax[dftax]: in a clone, pip install '.[dftax]'"
    ) from error

__all__ = ["calculation", "forces", "functional"]


@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """dftax keeps its functional in static fields, where arrays have no place."""

    model: Any


_NO_MODEL = _Static(None)  # one object, so that calculations share their compiled code


class _Functional(XCFunctional):
    wrapped: _Static = eqx.field(static=True, kw_only=True)
    name: str = eqx.field(static=True, kw_only=True)
    xc_type: str = eqx.field(static=True, kw_only=True)
    hf_coeff: float = eqx.field(static=True, default=0.0)
    hf_coeff_lr: float = eqx.field(static=True, default=0.0)
    omega: float = eqx.field(static=True, default=0.0)
    nlc_b: float = eqx.field(static=True, default=0.0)
    nlc_c: float = eqx.field(static=True, default=0.0)

    exchange = correlation = None  # the model is called whole

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"wrapped" if key == "held" else key: x for key, x in state.items()})  # for older pickles

    def __call__(self, rho: Array, gradient: Array | None = None, tau: Array | None = None) -> Array:
        """The energy per electron at one point. For two spins, each argument has a last axis for them."""
        rows = [rho] if gradient is None else [rho, *gradient] if tau is None else [rho, *gradient, tau]
        densities = Densities.from_pyscf(jnp.stack(rows).reshape(len(rows), -1).T)
        return evaluate_on(self.wrapped.model, densities, order=0).zk


def functional(model: Model | PathLike) -> Any:
    """What dftax takes as `xc`, for a model with fixed parameters. Slater exchange is added if the model has none.

    >>> import dftax
    >>> import numpy as np
    >>> hydrogen = dftax.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]), "6-31g")
    >>> ks = dftax.KS(hydrogen, functional("pbe"), grid=dftax.becke(20, 50), coulomb=dftax.exact())
    >>> print(f"{dftax.scf(ks).e_tot:.2f}")
    -1.16
    """
    whole = with_exchange(storage.functional(model))
    omega, alpha, beta = fixed_ranges(whole, DFTAX)
    numbers = {"hf_coeff": alpha + beta, "hf_coeff_lr": -beta, "omega": omega}
    if terms := split_terms(whole, DFTAX).vv10:
        numbers |= {"nlc_b": float(terms[0].form.b), "nlc_c": float(terms[0].form.c)}
    return _Functional(wrapped=_Static(whole), name=whole.label, xc_type=xc_type(whole.needs), **numbers)


class _Term(XCTerm):
    """dftax's own term, with the parameters as leaves beside it."""

    own: Any
    model: Any

    def _bound(self) -> Any:
        own = copy.copy(self.own)
        object.__setattr__(own, "xc", dataclasses.replace(own.xc, wrapped=_Static(self.model)))
        return own

    def energy(self, P: Array) -> Array:
        return self._bound().energy(P)

    def energy_and_potential(self, P: Array) -> Any:
        return self._bound().energy_and_potential(P)


def calculation(model: Model | PathLike, mol: Any, **options: Any) -> Any:
    """`dftax.KS(mol, xc, **options)`, whose energy and `implicit_density` have derivatives in the model's parameters.

    dftax takes exact exchange and VV10 as plain numbers, so those have to be fixed.

    >>> import dftax
    >>> import numpy as np
    >>> hydrogen = dftax.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]), "6-31g")
    >>> ks = calculation("pbe", hydrogen, grid=dftax.becke(20, 50), coulomb=dftax.exact())
    >>> print(f"{dftax.scf(ks).e_tot:.2f}")
    -1.16
    """
    xc = functional(model)
    ks = dftax.KS(mol, dataclasses.replace(xc, wrapped=_NO_MODEL), **options)
    if not hasattr(ks.xc_term, "xc"):
        raise ValueError("with a mesh of devices, dftax takes only a model with fixed parameters: use `functional`")
    return eqx.tree_at(lambda ks: ks.xc_term, ks, _Term(ks.xc_term, xc.wrapped.model))


def forces(model: Model | PathLike, mol: Any, grid: Any = None) -> Array:
    """The forces on the nuclei of a closed-shell `dftax.Molecule`, in hartree/bohr, with exact Coulomb integrals.

    `jax.grad` of a loss on them works on the model. `dftax.forces` would leave the density's response out of that.
    `grid` is a `dftax.becke(...)`, which follows the nuclei.

    >>> import dftax
    >>> import numpy as np
    >>> stretched = dftax.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.8]]), "6-31g")
    >>> print(forces("pbe", stretched, dftax.becke(20, 50))[0, 2] > 0)
    True
    """
    grid, places = dftax.becke() if grid is None else grid, jnp.asarray(mol.atom_coords())
    basis, owners = build_basis_data(
        mol.symbols, mol.atom_coords(), mol.basis, return_atom_index=True, spherical=mol.spherical
    )
    if mol.spin:
        raise NotImplementedError("dftax differentiates the densities of closed shells only")

    def at(places: Array) -> Any:
        settings = grid.n_radial, grid.lebedev, grid.prune, grid.r_max, grid.radial, grid.radii_adjust, grid.partition
        moved = eqx.tree_at(lambda basis: basis.centers, basis, places[jnp.asarray(owners)])
        nuclei = dftax.System(basis=moved, coords=places, charges=jnp.asarray(mol.atom_charges()), nelec=mol.nelectron)
        points = dftax.points(*becke_grid(mol.symbols, places, *settings), chunk=None)
        return calculation(model, nuclei, grid=points, coulomb=dftax.exact())

    ks = at(places)
    density = dftax.implicit_density(ks)
    fock = jax.grad(ks.total)(density[None])[0]

    def lagrangian(places: Array) -> Array:
        """The second term keeps the orbitals orthonormal."""
        moved = at(places)
        return moved.total(density[None]) - 0.5 * jnp.vdot(density @ fock @ density, moved.S)

    return -jax.grad(lagrangian)(places)
