"""The integrals of the exact-exchange energy density, for pair densities that are fitted in the Coulomb metric.

For one spin with occupied orbitals φ, and for the interaction k(r) = 1/r or erf(ωr)/r,

    e(r) = −½ Σ_ij φ_i(r) φ_j(r) W_ij(r),        W_ij(r) = ∫ φ_i(r′) φ_j(r′) k(|r − r′|) dr′.

With φ_i φ_j as a sum of fitting functions, W_ij is the same sum of their potentials, which do not change in an SCF.
"""

import math
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, gto

from ueg_jax.interop.host import Grid

DEFAULT_BASIS = "def2-universal-jkfit"
_DEPENDENT = 1e-7  # an eigenvalue of the metric, as in PySCF


def fitting_functions(mol: Any, auxbasis: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # advice to install a package of basis sets
            return df.addons.make_auxmol(mol, auxbasis)
    except (RuntimeError, KeyError) as error:
        raise ValueError(f"PySCF has no fitting basis {auxbasis!r} for this molecule ({error}); set auxbasis") from None


def inverse_root(metric: Grid) -> Grid:
    """The rows of coefficients of orthonormal fitting functions, without those that are nearly dependent."""
    sizes, vectors = scipy.linalg.eigh(metric)
    kept = sizes > (0 if sizes[0] > 1e-3 * _DEPENDENT else _DEPENDENT)
    return (vectors[:, kept] / np.sqrt(sizes[kept])).T


def _with_charges(integral: str, fitting: Any, points: Grid, *exponent: float) -> Grid:
    charges = gto.fakemol_for_charges(points, *exponent)
    charges.cart = fitting.cart
    return gto.intor_cross(integral, fitting, charges)


def potentials(fitting: Any, points: Grid, omega: float | None = None) -> Grid:
    """The potential of each fitting function at each point. erf(ωr)/r is that of a Gaussian charge with exponent ω²."""
    return _with_charges("int2c2e", fitting, points, *([] if omega is None else [omega**2]))


def potential_slopes(fitting: Any, points: Grid, omega: float) -> Grid:
    """The derivatives of the `potentials` in ω. That of the interaction is (2/√π) exp(−ω²r²)."""
    return 2 * math.pi / omega**3 * _with_charges("int1e_ovlp", fitting, points, omega**2)
