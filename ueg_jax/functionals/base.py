"""The base class of functionals, sums of them, and holes in their role."""

import abc
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.holes.base import Hole, integrate
from ueg_jax.model import RUNGS, Kind, Model, Rung, on_domain
from ueg_jax.numerics.precision import floats
from ueg_jax.trees.pointwise import adapt_formula


class Functional(Model):
    """An energy per electron e(rs, ζ). A subclass declares its parameters and writes `formula`.

    >>> class Simple(Functional):
    ...     depth: float = 0.44
    ...
    ...     def formula(self, rs, spin):
    ...         return -self.depth * (1 - spin.zeta**2 / 2) / (rs + 7.8)
    >>> print(f"{Simple()(2.0, 1.0):.6f}")
    -0.022449
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt_formula(cls)

    @abc.abstractmethod
    def formula(self, rs: Array, spin: Spin) -> Array:
        """The energy per electron in hartree, point by point.

        Callers pass `rs` and `spin` of one shape, or either as a scalar. A user's subclass gets one point at a time: as
        scalars, or as vectors of length 1 if it cannot take scalars.
        """

    def check_computable(self) -> None:
        jax.eval_shape(Functional.__call__, self, jnp.ones(()))

    def __call__(self, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
        """The energy per electron in hartree; NaN unless rs > 0 and |ζ| ≤ 1."""
        return on_domain(type(self).formula, self, *floats(rs, zeta))

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Model):
            return NotImplemented
        return Sum.of(self, as_functional(other))

    def __radd__(self, other: Any) -> "Functional":
        if isinstance(other, Model):
            return Sum.of(as_functional(other), self)
        return self if isinstance(other, int) and other == 0 else NotImplemented  # lets sum() start


@jax.jit
def formula(model: Functional, rs: Array, spin: Spin) -> Array:
    """`model.formula`, traced once however many derivatives of it are taken."""
    return model.formula(rs, spin)


def is_semilocal(model: Model) -> bool:
    """Whether its `formula` takes the reduced variables as a third argument."""
    return model.rung in ("gga", "mgga")


def energy(model: Any, rs: Array, spin: Spin, reduced: Any) -> Array:
    """The `formula` of a functional of any rung. A local one has no use for the reduced variables."""
    return model.formula(rs, spin, reduced) if is_semilocal(model) else model.formula(rs, spin)


def highest_rung(models: Iterable[Model], least: Rung = "lda") -> Rung:
    return max([least, *(model.rung for model in models if is_semilocal(model))], key=RUNGS.index)


def held_functionals(model: Model) -> dict[str, Functional]:
    """The functionals in a model's fields, by their paths; not those that these hold in turn."""
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda node: isinstance(node, Model) and node is not model)
    found = ((path, node) for path, node in nodes if isinstance(node, Functional))
    return {jax.tree_util.keystr(path, simple=True, separator="."): node for path, node in found}


class Sum(Functional):
    """Functionals of any rungs added together."""

    terms: tuple[Functional, ...]

    @classmethod
    def of(cls, *models: Functional) -> "Sum":
        terms = tuple(term for model in models for term in (model.terms if isinstance(model, Sum) else (model,)))
        return cls(terms, name="+".join(model.label for model in models))

    @property
    def kind(self) -> Kind:
        kinds = {term.kind for term in self.terms}
        return kinds.pop() if len(kinds) == 1 else "both"

    @property
    def rung(self) -> Rung:
        return highest_rung(self.terms)

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(f"terms.{i}.{key}" for i, term in enumerate(self.terms) for key in term.adjustable)

    def formula(self, rs: Array, spin: Spin, reduced: Any = None) -> Array:
        first, *rest = (energy(term, rs, spin, reduced) for term in self.terms)
        return sum(rest, first)

    def with_gas(self, gas: Model) -> "Sum":
        """The sum with its one correlation term on another gas. A local term is a gas, and is itself replaced."""
        new = as_gas(gas)
        holders = [term.label for term in self.terms if term.kind != "exchange"]
        if len(holders) > 1:
            raise ValueError(
                f"{' and '.join(holders)} each hold correlation, so it is not clear which is the gas of {self.label}; "
                "call with_gas on a term, and add the others to it"
            )
        return Sum.of(*(on_gas(term, new) for term in self.terms)) if holders else self


class Correlation(Functional):
    """The correlation of a model's uniform gas: its energy there, less Slater exchange if it holds exchange."""

    whole: Functional

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(f"whole.{key}" for key in self.whole.adjustable)

    def formula(self, rs: Array, spin: Spin) -> Array:
        energy = self.whole.formula(rs, spin)
        return energy if self.whole.kind == "correlation" else energy - exchange_energy(rs, spin)


class HoleEnergy(Functional):
    """The energy of a hole."""

    hole: Hole

    @property
    def kind(self) -> Kind:
        return self.hole.kind

    @property
    def steep(self) -> bool:
        return self.hole.steep

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(f"hole.{key}" for key in self.hole.adjustable)

    def formula(self, rs: Array, spin: Spin) -> Array:
        return integrate(self.hole, rs, spin)


def as_functional(model: Any) -> Functional:
    """A functional as it is, or the energy of a hole as one."""
    if issubclass(type(model), Functional):  # isinstance would look up attributes, which is slow on a model
        return model
    if isinstance(model, Hole):
        return HoleEnergy(model, name=model.name, record=model.record)
    hint = f"; call ueg_jax.functional({model!r}) first" if isinstance(model, str) else ""
    hint = "; its field `gas` is one" if isinstance(getattr(model, "gas", None), Functional) else hint
    raise TypeError(f"expected a functional or a hole, but got {type(model).__name__}{hint}")


def as_gas(model: Any) -> Functional:
    """The local correlation of any functional or hole, for another form to stand on."""
    model = as_functional(model)
    if model.kind == "exchange":
        raise ValueError(f"{model.label} holds no correlation, so it cannot serve as a gas")
    if model.kind == "correlation" and not is_semilocal(model):
        return model
    return Correlation(model, name=f"gas_of_{model.label}")


def check_gas(gas: Any) -> None:
    """Raise unless this is what `as_gas` gives. For a field that has not come through it, as one from a file."""
    if not isinstance(gas, Functional) or as_gas(gas) is not gas:
        raise TypeError("the gas must be a local functional that holds correlation alone; set it with `with_gas`")


def on_gas(model: Functional, gas: Functional) -> Functional:
    """`with_gas` for a part of any rung, given the result of `as_gas`."""
    if model.kind == "exchange":
        return model
    if hasattr(model, "with_gas"):
        return model.with_gas(gas)
    if model.kind == "correlation" and not is_semilocal(model):
        return gas
    raise ValueError(f"{model.label} has no gas that can be replaced on its own")
