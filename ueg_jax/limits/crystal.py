"""The Wigner crystal to first order in anharmonicity (Carr, Coldwell-Horsfall and Fein, Phys. Rev. 124, 747 (1961)).

Everything is computed at rs = 1, in hartree; each term then scales as its own power of rs.
"""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from ueg_jax._names import unknown
from ueg_jax.limits import ewald
from ueg_jax.limits.ewald import Lattice, Values
from ueg_jax.numerics.precision import floats

_BASES = {"bcc": [[-1, 1, 1], [1, -1, 1], [1, 1, -1]], "fcc": [[0, 1, 1], [1, 0, 1], [1, 1, 0]]}
MAX_MESH = 48
PLASMA_FREQUENCY = math.sqrt(3)


@dataclasses.dataclass(frozen=True)
class WignerCrystal:
    """e = f0/rs + f1/rs^(3/2) + f2/rs²: the Madelung, zero-point and anharmonic energies, f2 = cubic + quartic.

    >>> from ueg_jax import limits
    >>> print(f"{limits.wigner_crystal(mesh=4).f0:.6f}")
    -0.895929
    """

    lattice: str
    mesh: int
    f0: float
    f1: float
    cubic: float
    quartic: float

    @property
    def f2(self) -> float:
        return self.cubic + self.quartic

    @property
    def coefficients(self) -> dict[str, float]:
        """f0, f1 and f2, as for `dpi.replace(**crystal.coefficients)`."""
        return {"f0": self.f0, "f1": self.f1, "f2": self.f2}

    def energy(self, rs: ArrayLike) -> Array:
        """The total energy per electron."""
        (x,) = floats(rs)
        return self.f0 / x + self.f1 / x**1.5 + self.f2 / x**2


def _lattice(name: str, splitting: float) -> Lattice:
    if name not in _BASES:
        raise ValueError(unknown("lattice", name, _BASES))
    if not 0.4 <= splitting <= 2.5:
        raise ValueError(f"the Ewald parameter must lie between 0.4 and 2.5, not {splitting}")
    basis = np.array(_BASES[name], float)
    return Lattice(basis * (4 * math.pi / 3 / abs(np.linalg.det(basis))) ** (1 / 3), splitting)


def _modes(lattice: Lattice, q: Values) -> tuple[Values, Values]:
    """The frequencies in rising order, and the polarizations as columns. At q = 0, their limit along any direction."""
    matrix = ewald.coulomb_sum(lattice, np.zeros((1, 3)), 2) - ewald.coulomb_sum(lattice, q, 2)
    squares, vectors = np.linalg.eigh(matrix)
    squares[squares[:, 2] < 1e-6] = 0, 0, PLASMA_FREQUENCY**2
    return np.sqrt(np.maximum(squares, 0)), vectors


def phonons(q: ArrayLike, lattice: str = "bcc", *, ewald_parameter: float = 1.0) -> Values:
    """The three frequencies in hartree at rs = 1, for wave vectors (..., 3) in units of 2π over the cube's edge.

    They scale as rs^(-3/2), and their squares sum to ω_p² = 3.

    >>> phonons([1, 0, 0]).round(6)
    array([1., 1., 1.])
    """
    cell, points = _lattice(lattice, ewald_parameter), np.asarray(q, float)
    if points.shape[-1:] != (3,) or not np.isfinite(points).all():
        raise ValueError(f"q must be finite and of shape (..., 3), but has shape {points.shape}")
    return _modes(cell, points.reshape(-1, 3) * math.pi / cell.basis.max())[0].reshape(points.shape)


def _irreducible(lattice: Lattice, indices: NDArray[np.int_], mesh: int) -> tuple[NDArray[np.int_], NDArray[np.int_]]:
    """One mesh point from each star under the cube's 48 symmetries, and the stars' sizes."""
    images = []
    for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        rotation = np.round((lattice.reciprocal[:, order] * signs) @ np.linalg.inv(lattice.reciprocal)).astype(int)
        images.append(np.ravel_multi_index((indices @ rotation).T, (mesh,) * 3, mode="wrap"))
    return np.unique(np.min(images, axis=0), return_counts=True)


def _cubic(lattice: Lattice, indices: NDArray[np.int_], mesh: int, omega: Values, amplitudes: Values) -> float:
    """Second-order perturbation theory in the cubic terms, Eq. 1: three phonons whose wave vectors sum to zero."""
    sines = ewald.coulomb_sum(lattice, indices @ lattice.reciprocal / mesh, 3)
    total = 0.0
    for first, count in zip(*_irreducible(lattice, indices, mesh), strict=True):
        third = np.ravel_multi_index((-indices[first] - indices).T, (mesh,) * 3, mode="wrap")
        vertex = sines[first] + sines + sines[third]
        vertex = np.einsum(
            "nijk,ia,njb,nkc->nabc", vertex, amplitudes[first], amplitudes, amplitudes[third], optimize=True
        )
        gap = omega[first][:, None, None] + omega[:, None, :, None] + omega[third][:, None, None, :]
        total += count * np.sum(vertex**2 / np.where(gap > 0, gap, 1.0))
    return -total / (6 * len(indices) ** 2)


def _quartic(lattice: Lattice, indices: NDArray[np.int_], mesh: int, amplitudes: Values) -> float:
    """The mean of the quartic terms, Eq. 2, over the sites of the periodic cell that the mesh stands for."""

    def on_sites(values: Values) -> Values:
        return np.fft.ifftn(values.reshape(mesh, mesh, mesh, -1), axes=(0, 1, 2)).real.reshape(values.shape)

    correlation = on_sites(amplitudes @ amplitudes.transpose(0, 2, 1))
    covariance = 2 * (correlation[0] - correlation)  # of the displacement between two electrons
    force = on_sites(ewald.coulomb_sum(lattice, indices @ lattice.reciprocal / mesh, 4))
    return float(np.einsum("nijkl,nij,nkl->", force, covariance, covariance)) / 16


@functools.lru_cache(maxsize=16)
def wigner_crystal(mesh: int = 12, lattice: str = "bcc", *, ewald_parameter: float = 1.0) -> WignerCrystal:
    """The low-density series of the "bcc" or "fcc" crystal, from phonons on a Γ-centred mesh of mesh³ wave vectors.

    The result does not depend on `ewald_parameter`, which shifts work between the two halves of the lattice sums.

    Carr, Coldwell-Horsfall and Fein, Phys. Rev. 124, 747 (1961).

    >>> print(f"{wigner_crystal(4).f0:.9f}")
    -0.895929256
    """
    if not isinstance(mesh, (int, np.integer)) or not 2 <= mesh <= MAX_MESH:
        raise ValueError(f"mesh must be a whole number from 2 to {MAX_MESH}, not {mesh!r}")
    cell = _lattice(lattice, ewald_parameter)
    indices = np.indices((mesh,) * 3).reshape(3, -1).T
    omega, vectors = _modes(cell, indices @ cell.reciprocal / mesh)
    amplitudes = np.zeros_like(vectors)  # a uniform shift, at Γ, does not strain the lattice
    amplitudes[1:] = vectors[1:] / np.sqrt(2 * omega[1:, None, :])
    cubic, quartic = _cubic(cell, indices, mesh, omega, amplitudes), _quartic(cell, indices, mesh, amplitudes)
    zero_point = float(omega.sum(axis=1).mean()) / 2
    return WignerCrystal(lattice, int(mesh), ewald.madelung_energy(cell), zero_point, float(cubic), quartic)


def carr_lattice_sums(f: ArrayLike) -> tuple[Values, Values]:
    """M and D of the paper's Eqs. A.2 and A.3 and Table II, for rows f in its unit of π/8."""
    cell, q = Lattice(np.array(_BASES["bcc"], float)), np.asarray(f, float).reshape(-1, 3) * math.pi / 8
    m = ewald.inverse_fifth_sum(cell, q)
    symmetrized = sum(np.einsum(f"n{a},{bc}->nijk", m, np.eye(3)) for a, bc in (("i", "jk"), ("j", "ik"), ("k", "ij")))
    return m, symmetrized - ewald.coulomb_sum(cell, q, 3) / 3
