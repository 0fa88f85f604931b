"""The base classes of functionals that see the gradient of the density, and its kinetic energy."""

import abc
import contextlib
import dataclasses
import functools
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax import gas
from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import (
    Combination,
    Functional,
    HasSubmodels,
    NoUniformGas,
    as_gas,
    check_declared,
    combined_needs,
    long_range_forms,
    sub_functionals,
)
from ueg_jax.functionals.local.pw92 import PW92_MOD
from ueg_jax.functionals.local.short_range import attenuation, screening
from ueg_jax.functionals.spins import channel_radius, exchange_of_channels
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.ingredients import RUNGS, Needs
from ueg_jax.model import Kind, assemble
from ueg_jax.numerics.precision import cast
from ueg_jax.trees.pointwise import adapt_formula


def _with_long_range(form: Functional, rs: Array, spin: Spin, reduced: Reduced) -> Reduced:
    """Give a form the uniform gas's "lr_exx", if it needs that input and the point is not from a real density."""
    if "lr_exx" in reduced._extras or "lr_exx" not in form.needs:
        return reduced

    def share(rs: Array, _: None = None) -> Array:
        return 1 - attenuation(screening(long_range_forms(form)[0].omega, rs))

    def completed(point: Reduced, value: Array) -> Reduced:
        return dataclasses.replace(point, _extras=point._extras | {"lr_exx": value})

    whole = completed(reduced, exchange_of_channels(share, rs, spin, None, None) / gas.exchange_energy(rs, spin))
    if reduced._channels is None:
        return whole
    up, down = (share(channel_radius(rs, x)[0]) for x in (spin.plus, spin.minus))
    return dataclasses.replace(whole, _channels=(completed(reduced.up, up), completed(reduced.down, down)))


def _default_to_uniform(cls: type["Semilocal"]) -> None:
    """Let a user's `formula` be called without its third argument, as every local form is."""
    written = inspect.getattr_static(cls, "formula")
    if "formula" not in vars(cls) and getattr(written, "defaults_to_uniform", False):
        return
    if written.__module__.startswith("ueg_jax.") and written.__defaults__:
        return

    @functools.wraps(written, updated=())
    def formula(self: Any, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        reduced = _with_long_range(self, rs, spin, Reduced.uniform(rs) if reduced is None else reduced)
        return written.__get__(self, cls)(rs, spin, reduced)

    vars(formula).update(takes_any_shape=True, defaults_to_uniform=True)
    vars(formula).update(__isabstractmethod__=getattr(written, "__isabstractmethod__", False))
    cls.formula = formula  # type: ignore[method-assign]


class Semilocal(Functional):
    """A GGA or a meta-GGA. A subclass states its `kind`, declares its parameters and writes `formula`.

    A meta-GGA sets `needs = {"sigma", "tau"}`. A form may also need "lapl", "exx" and "lr_exx", which it reads
    from `Reduced`. A field named `gas` is what `with_gas` replaces.

    >>> import ueg_jax as ueg
    >>> class Damped(Semilocal):
    ...     kind = "correlation"
    ...     gas: ueg.Functional
    ...
    ...     def formula(self, rs, spin, reduced):
    ...         return self.gas.formula(rs, spin) / (1 + 0.3 * reduced.p)
    >>> print(f"{Damped(ueg.functional('pw92'))(1.0):.6f}")
    -0.059774
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _default_to_uniform(cls)

    def __check_init__(self) -> None:
        check_declared(self, RUNGS[1:])

    @property
    @abc.abstractmethod
    def kind(self) -> Kind:
        """Whether the form is exchange, correlation or both. It has no default, since a wrong one would not show."""

    @property
    def needs(self) -> Needs:
        return combined_needs(sub_functionals(self).values()) | {"sigma"}

    @abc.abstractmethod
    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        """The energy per electron in hartree, point by point; without `reduced`, that of the uniform gas.

        A user's subclass always gets `reduced`.
        """

    def check_computable(self) -> None:
        def at_a_point(model: Semilocal, x: Array) -> tuple[Array, Array]:
            spin = Spin.of(x)
            return model.formula(x, spin), model.formula(x, spin, Reduced.along(x, x, spin))

        with contextlib.suppress(NoUniformGas):
            jax.eval_shape(lambda model, x: at_a_point(cast(model, x.dtype), x), self, jnp.ones(()))


class SemilocalExchange(Semilocal):
    """Exchange by its enhancement factor. The spins follow from E_x[n↑, n↓] = (E_x[2n↑] + E_x[2n↓])/2.

    >>> import jax.numpy as jnp
    >>> class RPBE(SemilocalExchange):
    ...     def enhancement(self, reduced):
    ...         return 1 - 0.804 * jnp.expm1(-0.21951 * reduced.p / 0.804)
    >>> print(f"{RPBE()(1.0):.6f}")
    -0.458165
    """

    def __init_subclass__(cls, **options: Any) -> None:
        if "formula" in vars(cls):
            raise TypeError(f"{cls.__name__} writes `enhancement`, not `formula`; for that, subclass Semilocal")
        super().__init_subclass__(**options)
        adapt_formula(cls, "enhancement")

    kind = "exchange"

    @abc.abstractmethod
    def enhancement(self, reduced: Reduced) -> Array:
        """F_x: the exchange energy of an unpolarized density over that of the uniform gas."""

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        """F_x at a given rs. Few forms depend on rs, so by default this is `enhancement`."""
        return self.enhancement(_with_long_range(self, rs, Spin.constant(0.0, rs), reduced))

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        if "lr_exx" in self.needs:  # whose value in the gas depends on the density
            return self.formula(rs, spin, Reduced.uniform(rs))
        return gas.exchange_energy(rs, spin) * self.enhancement(Reduced.uniform(rs))

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        if reduced is None:
            return self._uniform_energy(rs, spin)
        return exchange_of_channels(self.enhancement_at, rs, spin, reduced.up, reduced.down)


class DensityExchange(SemilocalExchange):
    """One of our forms whose F_x depends on the density too, as it does for short-range exchange."""

    @abc.abstractmethod
    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array: ...

    def enhancement(self, reduced: Reduced) -> Array:
        raise ValueError(f"the F_x of {self.label} depends on the density; call enhancement_at(rs, reduced)")

    def _uniform_energy(self, rs: Array, spin: Spin) -> Array:
        return exchange_of_channels(self.enhancement_at, rs, spin, Reduced.uniform(rs), Reduced.uniform(rs))


class OnGas(HasSubmodels, Semilocal):
    """One of our forms with a field `gas`. Data on the uniform gas can fit nothing else of it."""

    gas: Functional = eqx.field(converter=as_gas, default=PW92_MOD)


class Composite(Combination, Semilocal):
    """A semilocal form that is the sum of its `terms`."""


class Family(Composite, OnGas):
    """An exchange and a correlation whose parameters are this model's own fields, so that they have short names."""

    forms: ClassVar[tuple[type[Functional], type[Functional]]]

    @property
    def terms(self) -> tuple[Functional, ...]:  # type: ignore[override]
        def term(cls: type[Functional], suffix: str) -> Functional:  # its constructor would widen float32 parameters
            fields = {field.name: vars(self)[field.name] for field in dataclasses.fields(cls)}
            return assemble(cls, fields | {"name": f"{self.label}_{suffix}", "record": "{}"})

        return *map(term, self.forms, "xc"), *self._others()

    def _others(self) -> list[Functional]:
        """The family's terms off the grid, such as exact exchange or VV10."""
        return []

    def entries(self, name: str, reference: str, *own_parts: Libxc) -> list[Entry]:
        """The catalogue's entries: the whole, its exchange and, unless another family has named it, its correlation."""
        whole = self.named(name)
        pairs = zip((whole, *whole.terms), (None, *own_parts), strict=False)
        return [Entry(form.named(form.name, reference=reference), libxc) for form, libxc in pairs]
