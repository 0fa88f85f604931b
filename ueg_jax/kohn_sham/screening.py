"""Which points of a grid matter, and which basis functions matter on each block of points."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from ueg_jax.interop.host import Grid as Floats

_RADII = np.geomspace(1e-5, 1e3, 200)  # bohr
_FUNCTION_MARGIN = 100  # a function's bound on a block overestimates its effect by far more than this factor


def _shell_squares(mol: Any) -> Floats:
    """The square of each shell's largest primitive Gaussian at `_RADII`."""
    squares = np.zeros((mol.nbas, len(_RADII)))
    for shell in range(mol.nbas):
        momentum, exponents = mol.bas_angular(shell), mol.bas_exp(shell)[:, None]
        gaussians = gto.gto_norm(momentum, exponents) * _RADII**momentum * np.exp(-exponents * _RADII**2)
        squares[shell] = (2 * momentum + 1) / (4 * np.pi) * gaussians.max(axis=0) ** 2
    return squares


def _envelope(mol: Any, points: Floats) -> Floats:
    """The square of the largest primitive Gaussian at each point, roughly."""
    squares, largest = _shell_squares(mol), np.zeros(len(points))
    for atom, centre in enumerate(mol.atom_coords()):
        own = squares[mol.atom_shell_ids(atom)].max(axis=0, initial=0)
        largest = np.maximum(largest, np.interp(np.linalg.norm(points - centre, axis=1), _RADII, own))
    return largest


def _compact_order(coordinates: Floats, size: int) -> Any:
    """An order of the points in which each `size` in a row lie close together, by bisection of the longest axis."""
    if len(coordinates) <= size:
        return np.arange(len(coordinates))
    middle = size * (math.ceil(len(coordinates) / size) // 2)
    order = np.argpartition(coordinates[:, coordinates.std(axis=0).argmax()], middle)
    return np.concatenate([half[_compact_order(coordinates[half], size)] for half in np.split(order, [middle])])


class KeptPoints(NamedTuple):
    """The points of a grid that are not negligible."""

    weights: Floats
    coordinates: Floats
    envelope: Floats
    negligible: float

    @classmethod
    def of(cls, mol: Any, grids: Any, negligible: float) -> "KeptPoints":
        """Leave out each point whose share in every matrix element is negligible."""
        envelope = _envelope(mol, grids.coords)
        kept = np.abs(grids.weights) * envelope > negligible
        return cls(grids.weights[kept], grids.coords[kept], envelope[kept], negligible)

    def in_compact_blocks(self, size: int) -> "KeptPoints":
        order = _compact_order(self.coordinates, size)
        return KeptPoints(self.weights[order], self.coordinates[order], self.envelope[order], self.negligible)

    def significance(self, mol: Any, size: int) -> Floats:
        """For each block and function μ, a bound on Σ |w φ_μ φ_ν| over the block, in units of the negligible."""
        starts = np.arange(0, len(self.weights), size)
        weighted_envelope = np.add.reduceat(np.abs(self.weights) * np.sqrt(self.envelope), starts)
        distances = [
            np.minimum.reduceat(np.linalg.norm(self.coordinates - x, axis=1), starts) for x in mol.atom_coords()
        ]
        largest_outside = np.maximum.accumulate(_shell_squares(mol)[:, ::-1], axis=1)[:, ::-1]
        squares = [
            np.interp(distances[mol.bas_atom(shell)], _RADII, largest_outside[shell]) for shell in range(mol.nbas)
        ]
        bounds = np.repeat(np.sqrt(squares).T * weighted_envelope[:, None], np.diff(mol.ao_loc_nr()), axis=1)
        return bounds / (_FUNCTION_MARGIN * self.negligible)
