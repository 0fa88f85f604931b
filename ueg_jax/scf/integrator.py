"""PySCF's numerical integration, made cheap for the cycles of one small molecule.

The values of the basis functions stay in memory, in float32. That leaves relative errors of 1e-7 in the Fock matrix,
whose square is what reaches a variational energy. `densities` gives the final density in float64.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf.dft import numint

from ueg_jax.ingredients import needs_of_rung, pyscf_rows
from ueg_jax.interop.pyscf.integrator import natural_orbitals

Floats = NDArray[Any]  # float32 or float64

_BLOCK = 448  # points: a multiple of PySCF's 56, and few enough for the processor's cache
_NEGLIGIBLE = 1e-10  # of a basis function; smaller values would give subnormal products, which are slow


def _basis_values(mol: Any, grids: Any) -> Iterator[Floats]:
    """Block by block, the basis functions and their gradients, with the shape (4, functions, points)."""
    for start in range(0, grids.weights.size, _BLOCK):
        yield numint.eval_ao(mol, grids.coords[start : start + _BLOCK], deriv=1, cutoff=grids.cutoff).transpose(0, 2, 1)


def _natural_orbitals(dm: Floats, dtype: type) -> tuple[Floats, Floats]:
    """The occupations and rows of coefficients that make up a density matrix."""
    occupations, vectors = natural_orbitals(dm, 1e-11)
    return occupations.astype(dtype), np.ascontiguousarray(vectors.T, dtype)


def _density(values: Floats, occupations: Floats, coefficients: Floats) -> Floats:
    """n, the three components of ∇n, and τ on one block."""
    orbitals = coefficients @ values
    rho = np.empty((5, values.shape[-1]))
    rho[:4] = occupations @ (orbitals * orbitals[0])
    rho[1:4] *= 2
    rho[4] = 0.5 * np.sum(occupations @ orbitals[1:] ** 2, axis=0)
    return rho


def _densities(blocks: Any, dms: Floats, dtype: type) -> Floats:
    channels = [_natural_orbitals(dm, dtype) for dm in dms]
    pieces = []
    for values in blocks:
        pieces.append([_density(values, *channel) for channel in channels])
    return np.concatenate(pieces, axis=-1)


def densities(mol: Any, grids: Any, dms: Floats) -> Floats:
    """n, ∇n and τ of each density matrix in float64, with the shape (matrices, 5, points)."""
    return _densities(_basis_values(mol, grids), dms, np.float64)


def _matrix(blocks: list[Floats], potential: Floats) -> Floats:
    """The matrix of a potential, given as the energy's weighted derivatives in n, ∇n and τ."""
    factors = potential.astype(np.float32)
    factors[0] *= 0.5  # the transpose is added at the end
    factors[4:] *= 0.25
    half = np.zeros((blocks[0].shape[1],) * 2)
    for index, values in enumerate(blocks):
        local = factors[:, index * _BLOCK : (index + 1) * _BLOCK]
        product = values[0] @ np.einsum("xfp,xp->fp", values[: len(local)], local[:4]).T
        if len(local) == 5:
            for gradient in values[1:]:
                product += gradient @ (gradient * local[4]).T
        half += product
    return half + half.T


class StoredNumInt(numint.NumInt):
    """An integrator for one molecule on one grid."""

    def __init__(self, mol: Any, grids: Any) -> None:
        super().__init__()
        self.blocks = []
        for values in _basis_values(mol, grids):
            single = values.astype(np.float32, order="C")
            single *= np.abs(single) > _NEGLIGIBLE
            self.blocks.append(single)

    @staticmethod
    def megabytes(mol: Any, grids: Any) -> float:
        return float(16e-6 * mol.nao * grids.weights.size)

    def _integrate(self, grids: Any, xc: str, dms: Floats) -> tuple[Floats, float, Floats]:
        rho = _densities(self.blocks, dms, np.float32)
        energy, potentials = exchange_correlation(self, xc, rho, grids.weights)
        return rho[:, 0] @ grids.weights, energy, np.array([_matrix(self.blocks, v) for v in potentials])

    def nr_rks(self, mol: Any, grids: Any, xc_code: str, dms: Any, *_: Any, **__: Any) -> tuple[Any, float, Floats]:
        electrons, energy, matrices = self._integrate(grids, xc_code, np.asarray(dms)[None])
        return electrons[0], energy, matrices[0]

    def nr_uks(self, mol: Any, grids: Any, xc_code: str, dms: Any, *_: Any, **__: Any) -> tuple[Any, float, Floats]:
        return self._integrate(grids, xc_code, np.asarray(dms))


def exchange_correlation(integrator: Any, xc: str, rho: Floats, weights: Floats) -> tuple[float, Floats]:
    """The energy, and its weighted derivatives in those rows of `rho` that the functional reads."""
    xc_type = integrator._xc_type(xc)
    if xc_type == "HF":
        return 0.0, np.zeros((len(rho), 0, len(weights)))
    rows, spin = len(pyscf_rows(needs_of_rung(xc_type))), len(rho) - 1
    read = rho[:, 0] if rows == 1 else rho[:, :rows]
    zk, potential, *_ = integrator.eval_xc_eff(xc, read if spin else read[0], deriv=1, xctype=xc_type, spin=spin)
    energy = float(np.sum(weights * rho[:, 0] * zk))
    return energy, potential.reshape(len(rho), rows, -1) * weights
