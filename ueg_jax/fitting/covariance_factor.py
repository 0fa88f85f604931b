"""The covariance C of fitted parameters, stored as a square root.

Where some parameters are loose, C has entries so large that gᵀCg is lost in their rounding. |root @ g| is not.
"""

import base64
from typing import Any, NamedTuple

import numpy as np

from ueg_jax.fitting.selection import Vector

MOST_IN_A_SQUARE = 3000
"""The most parameters for which a square matrix is formed unasked."""

_MOST_LISTED = 20_000  # numbers that a record spells out; more are packed


def _diagonal(first: Vector, second: Vector) -> Vector:
    right, below = np.zeros((len(first), second.shape[1])), np.zeros((len(second), first.shape[1]))
    return np.block([[first, right], [below, second]])


def _triangle(root: Vector) -> Any:
    """A square root of the same covariance with no more rows than columns."""
    return np.linalg.qr(root, mode="r")


class CovarianceFactor(NamedTuple):
    """C = rootᵀ root, and for a fit with more parameters than rows a second term.

    In the parameters divided by `rest`, the rows of `root` are then orthogonal, and the variance is 1 in every
    direction across them. So neither array is larger than the Jacobian.
    """

    root: Vector
    rest: Vector | None = None

    def _axes(self) -> Vector:
        assert self.rest is not None
        scaled = self.root / self.rest
        return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)

    def propagate(self, gradients: Vector) -> Vector:
        """√(gᵀCg) for each row g."""
        error = np.linalg.norm(gradients @ self.root.T, axis=1)
        if self.rest is None:
            return error
        axes, scaled = self._axes(), gradients * self.rest
        return np.hypot(error, np.linalg.norm(scaled - scaled @ axes.T @ axes, axis=1))

    def errors(self) -> Vector:
        """The standard error of each parameter."""
        error = np.linalg.norm(self.root, axis=0)
        if self.rest is None:
            return error
        across = 1 - np.sum(self._axes() ** 2, axis=0)
        error = np.hypot(error, self.rest * np.sqrt(np.abs(across)))
        for i in np.flatnonzero(across < 1e-6).tolist():  # the difference has lost its digits
            error[i] = self.propagate(np.eye(1, len(error), i))[0]
        return error

    def _full_root(self) -> Vector:
        if self.rest is None:
            return self.root
        axes = self._axes()
        return np.concatenate([self.root, (np.eye(len(self.rest)) - axes.T @ axes) * self.rest])

    def matrix(self) -> Vector:
        """C itself."""
        root = self._full_root()
        return root.T @ root

    def square_root(self) -> Vector:
        """A square matrix R with C = RᵀR."""
        if self.root.shape[1] > MOST_IN_A_SQUARE:
            raise ValueError(f"the covariance has {self.root.shape[1]:,} parameters; the limit is {MOST_IN_A_SQUARE:,}")
        root = self._full_root()
        return root if root.shape[0] == root.shape[1] else _triangle(root)

    def whitening(self) -> Vector:
        """A square matrix W with C⁻¹ = WᵀW."""
        errors = self.errors()
        return np.linalg.inv(self.square_root() / errors).T / errors

    def marginal(self, columns: Any) -> "CovarianceFactor":
        """The covariance of some of the parameters, whatever the others are."""
        return CovarianceFactor(_triangle(self.square_root()[:, columns]))

    def draw(self, rng: np.random.Generator, count: int) -> Vector:
        """Rows of Gaussian deviations with this covariance."""
        deviations = rng.standard_normal((count, len(self.root))) @ self.root
        if self.rest is None:
            return deviations
        axes, across = self._axes(), rng.standard_normal((count, len(self.rest)))
        return deviations + (across - across @ axes.T @ axes) * self.rest

    def _with_rest(self) -> tuple[Vector, Vector]:
        """`root` and `rest` in the form with a second term, which is 0 if `root` is square."""
        if self.rest is not None:
            return self.root, self.rest
        _, singular, axes = np.linalg.svd(self.root / self.errors(), full_matrices=False)
        return singular[:, None] * axes * self.errors(), self.errors()

    def beside(self, other: "CovarianceFactor") -> "CovarianceFactor":
        """The joint covariance of these parameters and then the `other`'s, with no correlation between them."""
        if self.rest is None and other.rest is None:
            return CovarianceFactor(_diagonal(self.root, other.root))
        roots, rests = zip(self._with_rest(), other._with_rest(), strict=True)
        return CovarianceFactor(_diagonal(*roots), np.concatenate(rests))

    def record(self) -> dict[str, Any]:
        """The factor for a JSON file: lists of numbers, or a long `root` as little-endian float64 in base64."""
        packed = self.root.size > _MOST_LISTED
        root = base64.b64encode(self.root.astype("<f8").tobytes()).decode() if packed else self.root.tolist()
        return {"root": root} | ({} if self.rest is None else {"rest": self.rest.tolist()})

    @classmethod
    def read(cls, record: dict[str, Any], parameters: int) -> "CovarianceFactor":
        """The inverse of `record`."""
        root = record["root"]
        root = np.frombuffer(base64.b64decode(root), "<f8") if isinstance(root, str) else np.array(root)
        return cls(root.reshape(-1, parameters), np.array(record["rest"]) if "rest" in record else None)
