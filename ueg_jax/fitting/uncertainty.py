"""Error bands: what the covariance of the fitted parameters leaves open in any observable."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.fitting.covariance_factor import CovarianceFactor
from ueg_jax.fitting.gas_source import sensitivity
from ueg_jax.fitting.problem import FEW
from ueg_jax.fitting.record import has_covariance, recorded_covariance
from ueg_jax.fitting.scores import predictor
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.base import HoleEnergy
from ueg_jax.functionals.neural import Neural
from ueg_jax.model import Model, submodels
from ueg_jax.numerics.precision import unshared
from ueg_jax.tabulation import BLOCK, tabulate, without_compiling

Observable = Callable[[Any], Array]


def _in_batches(linear: Callable[[Any], Array], like: Any) -> Iterator[Vector]:
    """The images of the unit vectors, as rows. A few at a time, to bound the memory."""
    for start in range(0, max(1, like.size), FEW):
        units = np.eye(FEW, like.size, start, like.dtype).reshape(FEW, *like.shape)
        yield np.asarray(jax.vmap(linear)(units)).reshape(FEW, -1)[: like.size - start]


def _ends_the_search(part: Any) -> bool:
    """A fitted model does, and so does a network on the gas: its base's covariance says nothing of its own energy."""
    return isinstance(part, Neural) or (isinstance(part, Model) and has_covariance(part))


class Uncertainty(NamedTuple):
    """A model, the entries of it that were fitted, and their covariance."""

    model: Model
    selection: Selection
    spread: CovarianceFactor

    @classmethod
    def of(cls, model: Model) -> "Uncertainty | None":
        """The uncertainty that the model records, or its one fitted term or gas. None if there is none."""
        parts = jax.tree.leaves(model, is_leaf=_ends_the_search)
        fitted = [part for part in parts if isinstance(part, Model) and has_covariance(part)]
        if not fitted:
            return None
        if len(fitted) > 1:
            raise ValueError(f"the terms of {model.label} were fitted apart, so their joint covariance is not known")
        _, selection, factor = cls(fitted[0], *recorded_covariance(fitted[0])).with_its_gas()
        positions: tuple[tuple[int, ...], ...] = ()
        for part in parts:
            positions += selection.positions if part is fitted[0] else ((),) * len(jax.tree.leaves(part))
        return cls(model, Selection(positions), factor)

    def with_its_gas(self) -> "Uncertainty":
        """This uncertainty joined with that of the gas under the model, if the fit kept that gas fixed."""
        owner = self.model.hole if isinstance(self.model, HoleEnergy) else self.model
        path, own = next(iter(submodels(owner).items()), ("", owner))
        count = len(jax.tree.leaves(own))
        if path != "gas" or not all(key.startswith("gas.") for key in list(owner.parameters())[:count]):
            return self
        try:
            gas = None if any(self.selection.positions[:count]) else Uncertainty.of(own)
        except ValueError:  # the gas had been changed before this fit, and has no covariance
            return self
        if gas is None:
            return self
        positions = gas.selection.positions + self.selection.positions[count:]
        return Uncertainty(self.model, Selection(positions), gas.spread.beside(self.spread))

    def error(self, observable: Observable, *, jit: bool = False) -> Vector:
        """The standard error of observable(model). `jit` is faster for a single call, if the observable allows it."""
        with jax.enable_x64(True):
            model = unshared(self.model)
            values = self.selection.take(model)
            vary = jax.jit(lambda values: self.selection.put(model, values))  # compiled once, not by operation

            def observed(values: Array) -> Array:
                return jnp.asarray(observable(vary(values)))

            if len(values) <= FEW:
                differentiate = jax.jit(jax.jacfwd(observed)) if jit else jax.jacfwd(observed)
                jacobian = np.asarray(differentiate(values))
                return self.spread.propagate(jacobian.reshape(-1, len(values))).reshape(jacobian.shape[:-1])[()]
            value, pull_back = jax.vjp(jax.jit(observed) if jit else observed, values)
            if value.size > len(values):
                jacobian = np.concatenate([*_in_batches(jax.linearize(observed, values)[1], values)])
                errors = self.spread.propagate(jacobian.T)
            else:
                batches = _in_batches(lambda pick: pull_back(pick)[0], value)
                errors = np.concatenate([self.spread.propagate(gradients) for gradients in batches])
            return errors.reshape(value.shape)[()]

    def error_at(self, observable: Callable[..., Array], *columns: ArrayLike) -> Vector | None:
        """The standard error of a pointwise observable(model, *columns), if that can be had without compiling."""
        is_few = self.selection.size <= FEW
        table = without_compiling(observable, self.model, *columns, free=self.selection.positions) if is_few else None
        return None if table is None else self.spread.propagate(table[1:].T)

    def error_of(
        self, quantity: str, rs: ArrayLike, zeta: ArrayLike = 0.0, rows: int = BLOCK, argument: ArrayLike = 0.0
    ) -> Vector:
        """The standard error of a quantity of the data, at k or r. Given a fit's `rows`, it reuses its code."""
        if (error := self.error_at(predictor(quantity), rs, zeta, argument)) is not None:
            return error
        derivatives = functools.partial(sensitivity, quantity, self.selection, self.selection.take(self.model))
        return self.spread.propagate(tabulate(derivatives, self.model, rs, zeta, argument, block=rows)[1:].T)

    def band(self, observable: Observable) -> tuple[Vector, Vector]:
        """observable(model) and its standard error."""
        with jax.enable_x64(True):
            return np.asarray(observable(unshared(self.model))), self.error(observable)


def uncertainty_of(model: Model, caller: str) -> Uncertainty:
    """`Uncertainty.of`, for a public function that cannot do without a covariance."""
    if not isinstance(model, Model):
        raise TypeError(f"{caller} takes a model as its first argument, but got {type(model).__name__}")
    uncertainty = Uncertainty.of(model)
    if uncertainty is None:
        raise ValueError(f"{model.label} records no covariance; {caller} needs a model from `fit`, or one like dpi_qmc")
    return uncertainty


def error_band(model: Model, observable: Observable) -> tuple[Vector, Vector]:
    """observable(model) and its standard error, propagated linearly from the covariance that a fitted model records.

    Raises ValueError if the model records none, or if its parameters have changed since the fit.

    >>> import ueg_jax as ueg
    >>> data = ueg.qmc("ceperley_alder_1980")
    >>> fitted = ueg.fit(ueg.functional("dpi"), data[data.zeta == 0]).model
    >>> value, error = error_band(fitted, lambda model: model(2.0))
    >>> print(f"{value:.4f} ± {error:.5f}")
    -0.0450 ± 0.00004
    """
    return uncertainty_of(model, "error_band").band(observable)
