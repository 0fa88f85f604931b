"""D3(BJ) for a molecule or a cell of PySCF's, by the package dftd3."""

from typing import Any

import numpy as np
from pyscf import gto

from ueg_jax import catalogue
from ueg_jax.functionals.base import Term
from ueg_jax.functionals.dispersion import D3BJ, Pairs
from ueg_jax.interop.host import Grid
from ueg_jax.interop.terms import PYSCF, split_terms
from ueg_jax.model import Model
from ueg_jax.numerics.series import total
from ueg_jax.storage import truthfully_named


def d3_terms(model: Model) -> list[Term]:
    return split_terms(model, PYSCF).pairwise


def damping_name(model: Model) -> str | None:
    """The name of an unchanged published functional in the tables of D3 and D4. None for any other model."""
    if model.name not in catalogue.models("functional", "hybrid", "term") or truthfully_named(model) is not model:
        return None
    if model.name == "wb97x":  # the tables' wb97x is wb97x_v without its VV10
        return None
    return "b3lyp" if model.name == "b3lyp5" else model.name.removesuffix("_v").replace("_", "")


def package() -> Any:
    try:
        from dftd3 import interface
    except ImportError:
        raise ValueError("D3(BJ) needs the extra ueg-jax[d3]: in a clone, pip install '.[d3]'") from None
    return interface


def _damping(form: D3BJ) -> Any:
    return package().RationalDampingParam(s9=0.0, **{key: float(x) for key, x in form.parameters().items()})


class Nuclei:
    """The nuclei of a molecule or a cell, without its ghost atoms."""

    def __init__(self, mol: Any) -> None:
        self.count, self.real = mol.natm, np.flatnonzero(mol.atom_charges())
        numbers = np.array([gto.charge(mol.atom_pure_symbol(i)) for i in self.real])  # with the core's electrons
        self.positions = mol.atom_coords()[self.real]
        cell = (mol.lattice_vectors(), np.arange(3) < mol.dimension) if hasattr(mol, "lattice_vectors") else ()
        self.model = package().DispersionModel(numbers, self.positions, *cell)

    def derivative(self, terms: list[Term], order: int) -> Grid:
        """The energy, its gradient or its Hessian, laid out as in PySCF."""
        result = np.zeros((self.count,) * order + (3,) * order)
        for weight, form in terms:
            damping = _damping(form)
            if order == 2:
                hessian = self.model.get_hessian(damping)["hessian"].reshape(len(self.real), 3, -1, 3)
                result[np.ix_(self.real, self.real)] += weight * hessian.transpose(0, 2, 1, 3)
            elif order == 1:
                result[self.real] += weight * self.model.get_dispersion(damping, grad=True)["gradient"]
            else:
                result += weight * self.model.get_dispersion(damping, grad=False)["energy"]
        return result

    def virial(self, terms: list[Term]) -> Grid:
        """The derivative of the energy in a strain of the cell."""
        return total(weight * self.model.get_dispersion(_damping(form), grad=True)["virial"] for weight, form in terms)

    def pairs(self) -> Pairs:
        """The argument of `D3BJ.of_pairs`. dftd3 gives no coefficients, so they are read off its undamped energies."""

        def undamped(s6: float, s8: float) -> Grid:
            damping = package().RationalDampingParam(s6=s6, s8=s8, a1=0.0, a2=0.0, s9=0.0)
            return -2 * self.model.get_pairwise_dispersion(damping)["additive pairwise energy"]

        sixth, eighth = undamped(1.0, 0.0), undamped(0.0, 1.0)
        first, second = kept = np.nonzero(np.triu(sixth, 1))
        distance = np.linalg.norm(self.positions[first] - self.positions[second], axis=1)
        return Pairs(distance, sixth[kept] * distance**6, distance * np.sqrt(eighth[kept] / sixth[kept]))
