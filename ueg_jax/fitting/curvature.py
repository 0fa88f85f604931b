"""The curvature JᵀJ + ridge of a least-squares problem, held without a matrix of parameters by parameters."""

from typing import NamedTuple

import numpy as np

from ueg_jax.fitting.selection import Vector


class Curvature(NamedTuple):
    """Its square root is `singular[i]` along `axes[i]`, and `rest` along every direction across them."""

    axes: Vector  # orthonormal rows, no more of them than the data have
    singular: Vector
    rest: float

    @classmethod
    def of(cls, jacobian: Vector, ridge: float) -> "Curvature":
        rows, parameters = jacobian.shape
        square = np.linalg.qr(jacobian, mode="r") if rows > parameters else jacobian
        _, singular, axes = np.linalg.svd(square, full_matrices=False)
        return cls(axes, np.hypot(singular, np.sqrt(ridge)), float(np.sqrt(ridge)))

    def divide(self, vector: Vector, damping: float) -> Vector:
        """(JᵀJ + ridge + damping²)^(-1/2) @ vector."""
        along = self.axes @ vector
        divided = (along / np.hypot(self.singular, damping)) @ self.axes
        if len(along) < len(vector):
            divided += (vector - along @ self.axes) / np.hypot(self.rest, damping)
        return divided
