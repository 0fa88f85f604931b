"""Lattice sums of the Coulomb interaction and its derivatives, by Ewald's method. NumPy, in float64."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

Values = NDArray[np.float64]

_REACH = 6.2  # erfc and the Gaussian are below 1e-16 from here on


class Lattice(NamedTuple):
    """A Bravais lattice, by the rows of `basis`. `splitting` is Ewald's parameter in units of √π/volume^(1/3)."""

    basis: Values
    splitting: float = 1.0

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.basis)))

    @property
    def reciprocal(self) -> Values:
        return 2 * math.pi * np.linalg.inv(self.basis).T

    @property
    def eta(self) -> float:
        return self.splitting * math.sqrt(math.pi) / self.volume ** (1 / 3)

    def neighbours(self) -> Values:
        """The lattice vectors, other than 0, that the short-ranged part reaches."""
        points = _within(self.basis, _REACH / self.eta)
        return points[points.any(axis=1)]

    def images(self, q: Values) -> Iterator[Values]:
        """For wave vectors of shape (N, 3), q + G for each reciprocal vector G that the long-ranged part reaches."""
        q = q - np.round(q @ self.basis.T / (2 * math.pi)) @ self.reciprocal
        for g in _within(self.reciprocal, 2 * self.eta * _REACH + np.linalg.norm(q, axis=1).max()):
            yield q + g


def _within(basis: Values, radius: float) -> Values:
    extent = np.ceil(radius * np.linalg.norm(np.linalg.inv(basis), axis=0)).astype(int)
    points = np.array(list(itertools.product(*(range(-n, n + 1) for n in extent)))) @ basis
    return points[np.linalg.norm(points, axis=1) <= radius]


def _outer_power(vectors: Values, rank: int) -> Values:
    result = np.ones(len(vectors))
    for _ in range(rank):
        result = np.einsum("n...,ni->n...i", result, vectors)
    return result


def _radial_derivative(r: Values, ladder: list[Values], rank: int) -> Values:
    """The tensor ∂^rank f of a spherical function, given ladder[l] = (−(1/r) d/dr)^l f."""
    total = np.zeros((len(r), *[3] * rank))
    for pairs in range(rank // 2 + 1):
        term = _outer_power(r, rank - 2 * pairs)
        for _ in range(pairs):
            term = np.multiply.outer(term, np.eye(3))
        symmetric = sum(term.transpose(0, *order) for order in itertools.permutations(range(1, rank + 1)))
        repeats = 2**pairs * math.factorial(pairs) * math.factorial(rank - 2 * pairs)
        total += np.einsum("n,n...->n...", (-1) ** (rank - pairs) * ladder[rank - pairs] / repeats, symmetric)
    return total


def _nonzero(k: Values) -> tuple[Values, NDArray[np.bool_]]:
    """k², with 1 in place of 0, and where it is not 0."""
    square = np.sum(k * k, axis=1)
    return np.where(square > 1e-24, square, 1.0), square > 1e-24


def coulomb_sum(lattice: Lattice, q: Values, rank: int) -> Values:
    """Σ_{R≠0} ∂^rank(1/R) cos(q·R), or with sin for an odd rank. The background cancels the term of q + G = 0."""
    eta, points = lattice.eta, lattice.neighbours()
    r = np.linalg.norm(points, axis=1)
    ladder = [
        scipy.special.gammaincc(n + 0.5, (eta * r) ** 2) * math.prod(range(1, 2 * n, 2)) / r ** (2 * n + 1)
        for n in range(rank + 1)
    ]
    phase = (np.sin if rank % 2 else np.cos)(q @ points.T)
    total = np.tensordot(phase, _radial_derivative(points, ladder, rank), 1)
    sign = (-1) ** ((rank + 1) // 2)
    for k in lattice.images(q):
        square, kept = _nonzero(k)
        weight = sign * 4 * math.pi / lattice.volume * kept * np.exp(-square / (4 * eta**2)) / square
        total += np.einsum("n,n...->n...", weight, _outer_power(k, rank))
    at_origin = [np.array([2 * eta / math.sqrt(math.pi) * (2 * eta**2) ** n / (2 * n + 1)]) for n in range(rank + 1)]
    return total - _radial_derivative(np.zeros((1, 3)), at_origin, rank)


def madelung_energy(lattice: Lattice) -> float:
    """The electrostatic energy per electron of the lattice in its neutralizing background."""
    return float(coulomb_sum(lattice, np.zeros((1, 3)), 0)[0] - math.pi / (lattice.volume * lattice.eta**2)) / 2


def inverse_fifth_sum(lattice: Lattice, q: Values) -> Values:
    """Σ_{R≠0} R sin(q·R)/|R|⁵, the M of Carr, Coldwell-Horsfall and Fein."""
    eta, points = lattice.eta, lattice.neighbours()
    r = np.linalg.norm(points, axis=1)
    total = np.sin(q @ points.T) * (scipy.special.gammaincc(2.5, (eta * r) ** 2) / r**5) @ points
    for k in lattice.images(q):
        square, kept = _nonzero(k)
        total += 2 * math.pi / (3 * lattice.volume) * k * (kept * scipy.special.exp1(square / (4 * eta**2)))[:, None]
    return total
