"""Direct minimization of the energy over rotations of the orbitals, for the cases in which DIIS fails.

It is L-BFGS with the orbital energies as its preconditioner, after Van Voorhis and Head-Gordon, Mol. Phys. 100, 1713
(2002), with Powell's damping and a trust radius. A rotation is an antisymmetric matrix κ for each spin in the system's
orthonormal basis, and the energy's gradient in κ is the commutator FD − DF.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ueg_jax.kohn_sham.orbitals import MolecularOrbitals, differences

_DEPTH = 24
_LEAST_GAP = 0.1  # hartree: what the preconditioner assumes
_LARGEST_STEP = 1.0
_LEAST_CURVATURE = 0.2  # of that which was expected, in Powell's damping


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Choose one of two pytrees of the same structure."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


class Point(NamedTuple):
    """A state with canonical orbitals, its energy and its gradient."""

    mos: MolecularOrbitals
    energy: Array
    gradient: Array


class Descent(NamedTuple):
    """The lowest point so far, and the rotation that is being tried from there."""

    point: Point
    step: Array
    expected: Array  # the change of the gradient along the step, by the quasi-Newton model
    radius: Array
    steps: Array  # the latest first; those that are not in use are 0
    changes: Array  # of the gradient along them

    @classmethod
    def like(cls, mos: MolecularOrbitals) -> "Descent":
        """The state before the first point, in which any point is accepted."""
        zero = jnp.zeros_like(mos.coefficients)
        history = jnp.zeros_like(zero, shape=(_DEPTH, *zero.shape))
        return cls(Point(mos, jnp.float64(jnp.inf), zero), zero, zero, jnp.float64(_LARGEST_STEP), history, history)

    def after(self, trial: Point, noise: float) -> "Descent":
        """Take in the result of the last step, and choose the next. `noise` is the rounding error of an energy."""
        change = trial.gradient - self.point.gradient
        found, expected = jnp.vdot(self.step, change), jnp.vdot(self.step, self.expected)
        share = jnp.where(
            found < _LEAST_CURVATURE * expected, (1 - _LEAST_CURVATURE) * expected / (expected - found), 1
        )
        steps = jnp.concatenate([self.step[None], self.steps[:-1]])
        changes = jnp.concatenate([(share * change + (1 - share) * self.expected)[None], self.changes[:-1]])

        is_accepted = trial.energy < self.point.energy + noise
        point = select(is_accepted, trial, self.point)
        radius = jnp.where(is_accepted, jnp.minimum(2 * self.radius, _LARGEST_STEP), 0.4 * _length(self.step))
        direction = -_inverse_hessian_times(point.mos, steps, changes, point.gradient)
        length = jnp.minimum(1, radius / (_length(direction) + 1e-300))
        return Descent(point, length * direction, -length * point.gradient, radius, steps, changes)


def _length(rotation: Array) -> Array:
    """The norm of a rotation. For a closed shell it is the same with one spin as with two."""
    return jnp.sqrt(jnp.vdot(rotation, rotation) / len(rotation))


def _preconditioned(mos: MolecularOrbitals, gradient: Array) -> Array:
    drop, rise = -differences(mos.occupations), differences(mos.energies)
    curvature = jnp.abs(drop) * jnp.maximum(jnp.sign(drop) * rise, _LEAST_GAP)
    own = mos.coefficients.mT @ gradient @ mos.coefficients
    return mos.coefficients @ jnp.where(drop == 0, 0, own / curvature) @ mos.coefficients.mT


def _inverse_hessian_times(mos: MolecularOrbitals, steps: Array, changes: Array, gradient: Array) -> Array:
    """Nocedal's two loops."""
    curvatures = jnp.sum(steps * changes, axis=(1, 2, 3))
    weights = jnp.where(curvatures > 0, 1 / curvatures, 0)

    def first_loop(x: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, weight = pair
        alpha = weight * jnp.vdot(step, x)
        return x - alpha * change, alpha

    def second_loop(x: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, weight, alpha = pair
        return x + (alpha - weight * jnp.vdot(change, x)) * step, None

    x, alphas = lax.scan(first_loop, gradient, (steps, changes, weights))
    return lax.scan(second_loop, _preconditioned(mos, x), (steps, changes, weights, alphas), reverse=True)[0]


def rotated(mos: MolecularOrbitals, rotation: Array) -> Array:
    """A matrix whose lowest eigenvectors are the occupied orbitals after a rotation, in Cayley's form."""
    unit = jnp.eye(rotation.shape[-1])[None]
    orbitals = jnp.linalg.solve(unit - rotation / 2, (unit + rotation / 2) @ mos.coefficients)
    return (orbitals * mos.ranks[:, None]) @ orbitals.mT
