"""The base class of functionals, and their algebra: every functional is a list of weighted terms.

`terms_of` gives that list. `+` and `*` build a `Sum` and a `Scaled`, which keep the parameters where a user put them.
What a combination contains, what it needs and what it gives all follow from the list.
"""

import abc
import contextlib
from collections.abc import Collection, Iterable
from typing import Any, ClassVar, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax import catalogue
from ueg_jax.gas import Spin, exchange_energy
from ueg_jax.holes.base import Hole, integrate
from ueg_jax.ingredients import INGREDIENTS, RUNGS, Needs, Rung, rung_of
from ueg_jax.model import Kind, Model, assemble, is_users, on_domain, parameter, submodels, within
from ueg_jax.numerics.precision import floats
from ueg_jax.numerics.series import total
from ueg_jax.trees.pointwise import adapt_formula


class NoUniformGas(ValueError):
    """Raised by a term off the grid whose energy in the uniform gas is not known."""


class Term(NamedTuple):
    """A form that is no combination, and its weight: the float 1.0 unless it was scaled."""

    weight: Any
    form: Any

    @property
    def is_scaled(self) -> bool:
        return not (type(self.weight) is float and self.weight == 1)

    def times(self, value: Any) -> Any:
        return self.weight * value if self.is_scaled else value


def check_declared(model: Model, rungs: tuple[Rung, ...] = RUNGS) -> None:
    """Raise ValueError for a misspelt `kind`, `needs` or `rung`, which would silently drop a term or an input."""
    cls, needs = type(model).__name__, model.needs
    if isinstance(needs, str) or not isinstance(needs, Collection) or not set(needs) <= INGREDIENTS.keys():
        raise ValueError(f"{cls}.needs must be a set of names from {', '.join(INGREDIENTS)}, not {needs!r}")
    for name, allowed in (("kind", get_args(Kind)), ("rung", rungs)):
        if getattr(model, name) not in allowed:
            raise ValueError(f"{cls}.{name} must be {' or '.join(map(repr, allowed))}, not {getattr(model, name)!r}")
    if model.rung != rung_of(needs):
        raise ValueError(f"the rung of {cls} is not that of its needs, {sorted(needs)}; declare only one of the two")
    if "lr_exx" in needs and not long_range_forms(model):
        raise ValueError(f'{cls} needs "lr_exx", so it has to give the range as `omega`, in 1/bohr')


def long_range_forms(model: Model) -> list[Any]:
    """The parts of a model whose `omega` is the range of the input "lr_exx"."""
    return [part for part in within(model) if "lr_exx" in part.needs and hasattr(part, "omega")]


def _has_correlation(model: "Functional") -> bool:
    return any(term.form.on_grid and term.form.kind != "exchange" for term in terms_of(model))


def with_gas(self: Any, gas: Model) -> Any:
    """The same model on another uniform gas, of which it takes the correlation.

    That replaces a field named `gas`, or else the gas of the one part that contains correlation. A local correlation
    with no such part is a gas, and is itself replaced. Exchange alone stays as it is, and so does dispersion.
    """
    new, parts = as_gas(gas), sub_functionals(self)
    if "gas" in parts:
        return self._on_gas(new, gas=with_exchange(new) if parts["gas"].kind == "both" else new)
    if not _has_correlation(self):
        return self
    correlated = [key for key, part in parts.items() if _has_correlation(part)]
    if len(correlated) == 1 and correlated[0] in vars(self):
        return self._on_gas(new, **{correlated[0]: parts[correlated[0]].with_gas(new)})
    if as_gas(self) is self:
        return new
    raise ValueError(f"{self.label} has no gas to replace; keep its gas in a field named `gas`")


class Functional(Model):
    """An energy per electron e(rs, ζ). A subclass declares its parameters and writes `formula`.

    >>> class Simple(Functional):
    ...     depth: float = 0.44
    ...
    ...     def formula(self, rs, spin):
    ...         return -self.depth * (1 - spin.zeta**2 / 2) / (rs + 7.8)
    >>> print(f"{(0.5 * Simple() + Simple())(2.0, 1.0):.6f}")
    -0.033673
    """

    on_grid: ClassVar[bool] = True
    """False for a term that the host computes from the orbitals. Its `formula` is then for the uniform gas alone."""

    _closed_form: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adapt_formula(cls)

    def __check_init__(self) -> None:
        if is_users(self):
            check_declared(self)

    @abc.abstractmethod
    def formula(self, rs: Array, spin: Spin) -> Array:
        """The energy per electron in hartree, point by point.

        Callers pass `rs` and `spin` of one shape, or either as a scalar. A user's subclass gets one point at a time: as
        scalars, or as vectors of length 1 if it cannot take scalars.
        """

    @property
    def spin_resolved(self) -> bool:
        """Whether `formula` may read `reduced.up` and `reduced.down`. Without them, derivatives cost less."""
        return not is_local(self)

    with_gas = with_gas

    @property
    def adjustable(self) -> tuple[str, ...]:
        """The parameters that `fit` varies unless told otherwise. The range of the input "lr_exx" is not among them."""
        return tuple(key for key in self.parameters() if key != "omega" or "lr_exx" not in self.needs)

    def _terms(self) -> list[Term]:
        return [Term(1.0, self)]

    def check_computable(self) -> None:
        with contextlib.suppress(NoUniformGas):
            jax.eval_shape(Functional.__call__, self, jnp.ones(()))

    def __call__(self, rs: ArrayLike, zeta: ArrayLike = 0.0) -> Array:
        """The energy per electron in hartree; NaN unless rs > 0 and |ζ| ≤ 1."""
        return on_domain(type(self).formula, self, *floats(rs, zeta))

    def __add__(self, other: Any) -> "Sum":
        return Sum.of(self, as_functional(other)) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: Any) -> "Functional":
        if isinstance(other, Model):
            return Sum.of(as_functional(other), self)
        return self if isinstance(other, int) and other == 0 else NotImplemented  # lets sum() start

    def __sub__(self, other: Any) -> "Sum":
        return self + -1 * as_functional(other) if isinstance(other, Model) else NotImplemented

    def __mul__(self, weight: Any) -> "Scaled":
        if not isinstance(weight, (int, float, np.number, np.ndarray, jax.Array)) or np.ndim(weight):
            return NotImplemented
        return Scaled(self, weight, name=f"scaled_{self.label}")  # type: ignore[arg-type]

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy leaves `weight * model` to us


def terms_of(model: Functional) -> list[Term]:
    """The flat list of weighted terms that add up to a model."""
    return model._terms()


def off_grid(model: Model) -> list[Term]:
    """The terms that `evaluate` leaves to the host."""
    return [term for term in terms_of(as_functional(model)) if not term.form.on_grid]


def joined(terms: Iterable[Term]) -> Any:
    """The inverse of `terms_of`; None for no terms."""
    models = [scaled(term.form, term.weight) if term.is_scaled else term.form for term in terms]
    return Sum.of(*models) if len(models) > 1 else next(iter(models), None)


def scaled(form: Functional, weight: Any) -> "Scaled":
    """`weight * form` for a weight that is a parameter already, and keeps its floating type."""
    return assemble(Scaled, {"form": form, "factor": weight, "name": f"scaled_{form.label}", "record": "{}"})


def is_local(model: Model) -> bool:
    """Whether its `formula` takes no reduced variables."""
    return all(name == "rho" for name in model.needs)


def energy(model: Any, rs: Array, spin: Spin, reduced: Any = None) -> Array:
    """The way to call any form: its `formula`, which without the reduced variables gives its uniform gas.

    >>> import jax.numpy as jnp
    >>> import ueg_jax as ueg
    >>> point = jnp.array(2.0), ueg.Spin.of(0.0), ueg.semilocal.Reduced(p=jnp.array(1.0))
    >>> print(f"{energy(ueg.functional('pw92'), *point):.5f}")  # a local form ignores the gradient
    -0.04476
    """
    is_uniform = reduced is None or is_local(model) or not model.on_grid
    return model.formula(rs, spin) if is_uniform else model.formula(rs, spin, reduced)


formula = jax.jit(energy)
"""`energy`, traced once however many derivatives of it are taken."""


def correlation(model: Functional, rs: Array, spin: Spin) -> Array:
    """The correlation energy of a model's uniform gas. A term that contains both parts has Slater's subtracted."""
    energies = []
    for term in terms_of(model):
        if term.form.kind != "exchange":
            whole = term.form.formula(rs, spin)
            energies.append(term.times(whole - exchange_energy(rs, spin) if term.form.kind == "both" else whole))
    return total(energies) if energies else 0 * exchange_energy(rs, spin)


def combined_needs(models: Iterable[Model]) -> frozenset[str]:
    """The inputs that any of these models reads."""
    return frozenset(name for model in models for name in model.needs)


def sub_functionals(model: Model) -> dict[str, Functional]:
    return {key: part for key, part in submodels(model).items() if isinstance(part, Functional)}


class HasSubmodels(Functional):
    """One of our functionals whose adjustable parameters are those of the models that it contains, with their ridge."""

    @property
    def adjustable(self) -> tuple[str, ...]:
        return tuple(f"{path}.{key}" for path, part in submodels(self).items() for key in part.adjustable)

    @property
    def ridge(self) -> float:  # type: ignore[override]
        return max((part.ridge for part in submodels(self).values()), default=0.0)

    def _under_ridge(self) -> set[str]:
        own = {f"{path}.{key}" for path, part in submodels(self).items() for key in part._under_ridge()}
        return own or super()._under_ridge()


class Combination(HasSubmodels):
    """A functional that is the sum of its `terms`: a field, or a property that makes them of its own parameters."""

    terms: ClassVar[tuple[Functional, ...]]

    def _parts(self) -> list[Term]:
        return [term for part in self.terms for term in terms_of(part)]

    def _terms(self) -> list[Term]:
        return self._parts() if type(self).formula is Combination.formula else super()._terms()  # unless overridden

    @property
    def kind(self) -> Kind:
        kinds = {term.form.kind for term in self._parts()}
        return kinds.pop() if len(kinds) == 1 else "both"

    @property
    def needs(self) -> Needs:
        return combined_needs(term.form for term in self._parts())

    def formula(self, rs: Array, spin: Spin, reduced: Any = None) -> Array:
        return total(term.times(energy(term.form, rs, spin, reduced)) for term in self._parts())


def _has_gas(model: Functional) -> bool:
    """Whether a model is a gas or is built on one, as all correlation but LYP's is."""
    return _has_correlation(model) and any(
        _has_correlation(x) and is_local(x) for x in within(model) if isinstance(x, Functional)
    )


class Sum(Combination):
    """Functionals of any rungs added together.

    >>> import ueg_jax as ueg
    >>> lda = ueg.functional("slater") + ueg.functional("pw92")
    >>> print(isinstance(lda, Sum), f"{lda(2.0):.5f}")
    True -0.27384
    """

    terms: tuple[Functional, ...]  # type: ignore[misc]

    @classmethod
    def of(cls, *models: Functional) -> "Sum":
        terms = tuple(term for model in models for term in (model.terms if isinstance(model, Sum) else (model,)))
        return cls(terms, name="+".join(model.label for model in models))

    def with_gas(self, gas: Model) -> "Sum":
        """This sum with another gas in the one term that is a gas or is built on one."""
        correlated = [term.label for term in self.terms if _has_gas(term)]
        if len(correlated) > 1:
            raise ValueError(
                f"{' and '.join(correlated)} each contain correlation, so it is not clear which is the gas "
                f"of {self.label}; call with_gas on a term, and add the others to it"
            )
        moved = Sum.of(*(term.with_gas(gas) if _has_gas(term) or not correlated else term for term in self.terms))
        return moved if correlated else self


class Scaled(Combination):
    """A functional of any rung times a number. It keeps its kind, so a share of exchange gets no Slater term added.

    >>> import ueg_jax as ueg
    >>> half = 0.5 * ueg.functional("slater")
    >>> print(isinstance(half, Scaled), half.kind, f"{half(1.0):.5f}")
    True exchange -0.22908
    """

    form: Functional
    factor: Array = parameter()

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        return (self,)

    def _parts(self) -> list[Term]:
        return [Term(term.times(self.factor), term.form) for term in terms_of(self.form)]


class Correlation(HasSubmodels):
    """The correlation of a model's uniform gas."""

    whole: Functional

    def formula(self, rs: Array, spin: Spin) -> Array:
        return correlation(self.whole, rs, spin)


class UniformGas(Functional):
    """Any term as a local one on the grid: what it gives in the uniform gas."""

    form: Any

    @property
    def kind(self) -> Kind:
        return self.form.kind

    def formula(self, rs: Array, spin: Spin) -> Array:
        return self.form.formula(rs, spin)


class HoleEnergy(HasSubmodels):
    """The energy of a hole."""

    hole: Hole

    @property
    def kind(self) -> Kind:
        return self.hole.kind

    @property
    def steep(self) -> bool:
        return self.hole.steep

    def formula(self, rs: Array, spin: Spin) -> Array:
        return integrate(self.hole, rs, spin)

    def with_gas(self, gas: Model) -> Functional:
        """This energy with its hole on another gas. A hole that is built on no gas is itself replaced."""
        return as_functional(with_gas(self.hole if "gas" in submodels(self.hole) else self, gas))


def as_functional(model: Any) -> Functional:
    """A functional as it is, or the energy of a hole as one."""
    if issubclass(type(model), Functional):  # isinstance would look up attributes, which is slow on a model
        return model
    if isinstance(model, Hole):
        check_declared(model)
        return HoleEnergy(model, name=model.name, record=model.record)
    hint = f"; call ueg_jax.functional({model!r}) first" if isinstance(model, str) else ""
    hint = "; its field `gas` is one" if isinstance(model, Model) and "gas" in submodels(model) else hint
    raise TypeError(f"expected a functional or a hole, but got {type(model).__name__}{hint}")


def as_gas(model: Any) -> Functional:
    """The local correlation of any functional or hole, for another form to build on."""
    model = as_functional(model)
    if model.kind == "exchange":
        raise ValueError(f"{model.label} contains no correlation, so it cannot serve as a gas")
    if model.kind == "correlation" and is_local(model):
        return model
    return Correlation(model, name=f"gas_of_{model.label}")


def check_gas(gas: Any) -> None:
    """Raise unless `gas` is what `as_gas` returns. This checks a field that bypassed it, such as one from a file."""
    if not isinstance(gas, Functional) or as_gas(gas) is not gas:
        raise TypeError("the gas must be a local functional that contains correlation alone; set it with `with_gas`")


def with_exchange(model: Any) -> Functional:
    """The model, plus Slater exchange if it contains no exchange."""
    model = as_functional(model)
    return catalogue.models("functional")["slater"] + model if model.kind == "correlation" else model
