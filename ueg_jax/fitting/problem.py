"""The least-squares problem behind every fit: free parameters, sources of residuals, and a ridge."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax._devices import current_device, fast_compile_options
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.model import Model, nameless

FEW = 32
"""Up to this many parameters are differentiated in forward mode, and more in reverse mode."""
AT_ONCE = 10**5
"""Entries of a Jacobian that are computed side by side."""

_ROUNDING = 1e-15  # x keeps this far from a bound, so that rounding cannot put a parameter beyond it
_ON_BOUND = 1e-12


class Variables(eqx.Module):
    """The free parameters of a model as the vector x that an optimizer sees: a unit of x is a parameter's `scale`."""

    model: Model  # as it was before the fit
    start: Any
    scale: Any
    origin: Any  # x at the start
    selection: Selection = eqx.field(static=True)
    bounds: Any = None  # the least and the greatest value of each parameter, as two rows

    @classmethod
    def of(cls, model: Model, selection: Selection, held: Any, centred: bool, bounds: Any = None) -> "Variables":
        """Scale each parameter by its array's size, or by at least 1 if a ridge restrains it, which `held` says.

        With `centred`, x starts at 0.
        """
        start, size = selection.take(model), selection.sizes(model)
        scale = np.where((size == 0) | held, np.maximum(size, 1.0), size)
        origin = np.zeros_like(start) if centred else start / scale
        return cls(nameless(model), start, scale, origin, selection, bounds)

    def values(self, x: Any) -> Any:
        return self.start + self.scale * (x - self.origin)

    def model_at(self, x: Any) -> Any:
        return self.selection.put(self.model, self.values(x))

    def _limits(self, margin: float) -> tuple[Any, Any]:
        """The bounds on x, moved inwards by this share of their sizes."""
        low, high = (self.origin + (bound - self.start) / self.scale for bound in self.bounds)
        xp = low.__array_namespace__()
        low_gap, high_gap = (margin * xp.where(xp.isfinite(x), 1 + abs(x), 0.0) for x in (low, high))
        return low + low_gap, high - high_gap

    def inside(self, x: Any) -> Any:
        """The nearest x within the bounds. On a bound, its derivative is the one from the inside."""
        if self.bounds is None:
            return x
        xp, (low, high) = x.__array_namespace__(), self._limits(_ROUNDING)
        return xp.where(x < low, low, xp.where(x > high, high, x))

    def on_bounds(self, x: Any) -> tuple[Any, Any]:
        """Whether each variable is on its lower bound, and whether it is on its upper one."""
        if self.bounds is None:
            return np.zeros(len(x), bool), np.zeros(len(x), bool)
        low, high = self._limits(_ON_BOUND)
        return x <= low, x >= high

    def blocked(self, x: Any, gradient: Any) -> Any:
        """The active set: whether each variable is on a bound, with the loss falling outwards."""
        on_lower, on_upper = self.on_bounds(x)
        return (on_lower & (gradient > 0)) | (on_upper & (gradient < 0))

    def final_values(self, x: Vector) -> Vector:
        """`values`, with those on a bound set exactly to it."""
        return self.values(x) if self.bounds is None else np.select(self.on_bounds(x), self.bounds, self.values(x))


class Source(eqx.Module):
    """Rows of residuals. A subclass stores its data and a `weight`, which is each row's 1/σ, and writes `errors`."""

    weight: eqx.AbstractVar[Any]
    runs_scf: ClassVar[bool] = False
    """Whether `errors` calls `kohn_sham.solve`, which XLA takes long to compile."""

    @abc.abstractmethod
    def errors(self, model: Any) -> Any:
        """The model's value less the reference, for each row."""

    def linearized(self, variables: Variables, x: Any) -> tuple[Any, Any]:
        """The errors, and their Jacobian in x as a new array. Override it where the data's structure is of help."""
        return self.errors(variables.model_at(x)), jax.jacrev(lambda x: self.errors(variables.model_at(x)))(x)

    def decorrelated(self, errors: Any) -> Any:
        """Combinations of the errors, or of the rows of their Jacobian, that are statistically independent."""
        return errors

    def residuals(self, errors: Any) -> tuple[Any, Any]:
        """The numbers whose squares the loss adds up, and the derivative of each in its error."""
        return self.weight * errors, self.weight

    def for_accelerator(self) -> Self:
        """The same rows, with their data on the current device and laid out for it. Override it for large data."""
        return self

    def for_device(self) -> Self:
        """This source, ready for the current device."""
        return self if current_device().platform == "cpu" else self.for_accelerator()

    def without(self, rows: Any) -> Self:
        """These rows get no weight. The shapes stay, so the folds of a cross-validation share their compiled code."""
        weight = self.weight.copy()
        weight[rows] = 0.0
        return dataclasses.replace(self, weight=weight)  # type: ignore[type-var]


class Curvature(NamedTuple):
    """The root of JᵀJ + ridge, with no square matrix: `singular[i]` along `axes[i]`, and `rest` across them all."""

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
        along, xp = self.axes @ vector, vector.__array_namespace__()
        divided = (along / xp.hypot(self.singular, damping)) @ self.axes
        if len(along) < len(vector):
            divided += (vector - along @ self.axes) / xp.hypot(self.rest, damping)
        return divided


@functools.cache
def _jitted(f: Callable[..., Any], static_argnums: tuple[int, ...], **compiler_options: Any) -> Any:
    return jax.jit(f, static_argnums=static_argnums, compiler_options=compiler_options)


class Problem(eqx.Module):
    """Minimize (Σ residual² + Σ ridge · (x − origin)²)/divisor. A pytree: problems of one shape share their code."""

    variables: Variables
    sources: Sequence[Source]
    ridge: Any  # one number, or one for each variable
    divisor: Any = 1.0
    penalty: Callable[[Any], Any] | None = eqx.field(static=True, default=None)
    """A function of the model that is added to the loss. `gradient` and `curvature` leave it to the caller."""

    def jitted(self, f: Callable[..., Any], *static_argnums: int) -> Any:
        """A function of this problem under `jax.jit`, with the options that suit its sources."""
        runs_scf = any(source.runs_scf for source in self.sources)
        return _jitted(f, static_argnums, **(fast_compile_options() if runs_scf else {}))

    def penalty_at(self, x: Any) -> Any:
        return 0.0 if self.penalty is None else jnp.asarray(self.penalty(self.variables.model_at(x)), float)

    def without(self, rows: Any) -> "Problem":
        """The problem with no weight on these rows of the first source."""
        return dataclasses.replace(self, sources=(self.sources[0].without(rows), *self.sources[1:]))

    def for_device(self) -> "Problem":
        """The problem with its sources ready for the current device."""
        return dataclasses.replace(self, sources=tuple(source.for_device() for source in self.sources))

    def loss(self, x: Any, residuals: Any = None) -> Any:
        """Pass the `residuals` at x, if they are at hand."""
        if residuals is None:
            model = self.variables.model_at(x)
            parts = [source.residuals(source.decorrelated(source.errors(model)))[0] for source in self.sources]
            residuals = jnp.concatenate(parts)
        change = x - self.variables.origin
        loss = (residuals @ residuals + change @ (self.ridge * change)) / self.divisor
        return loss if self.penalty is None else loss + self.penalty_at(x)

    @np.errstate(over="ignore", invalid="ignore")  # a search may try anything
    def linearized(self, x: Any) -> tuple[Any, Any]:
        """The residuals in units of σ, and their Jacobian. For a NumPy `x` they are put together on the host."""
        xp, residuals, jacobians = x.__array_namespace__(), [], []
        for source in self.sources:
            errors, slopes = (source.decorrelated(xp.asarray(part)) for part in source.linearized(self.variables, x))
            own, gains = source.residuals(errors)
            residuals.append(own)
            jacobians.append(gains[:, None] * slopes)
        return xp.concatenate(residuals), xp.concatenate(jacobians) if len(jacobians) > 1 else jacobians[0]

    def gradient(self, x: Any, residuals: Any, jacobian: Any) -> Any:
        """The gradient of the loss, from what `linearized` gives."""
        return 2 * (residuals @ jacobian + self.ridge * (x - self.variables.origin)) / self.divisor

    def curvature(self, jacobian: Any) -> tuple[Any, Any]:
        """A matrix A and a number r with AᵀA + r = JᵀJ + ridge."""
        if not np.ndim(self.ridge):
            return jacobian, self.ridge
        xp = jacobian.__array_namespace__()
        return xp.concatenate([jacobian, xp.diag(xp.sqrt(self.ridge))]), 0.0
