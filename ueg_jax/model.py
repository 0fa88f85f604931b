"""`Model`, the base class of functionals, holes and local field factors.

A model is an immutable pytree. Its fields are of three sorts, which JAX treats differently:

    class Damped(ueg.Functional):
        depth: Array = parameter(0.44)     a parameter: a leaf, which can be traced, differentiated and fitted
        gas: ueg.Functional                a submodel: its parameters are leaves too, named "gas.a", "gas.alpha1", ...
        switch: Callable = jnp.tanh        a setting: static, so a change compiles anew (`trees/settings.py`)

Every model also has two labels, its `name` and the `record` of its origin. JAX ignores them (`trees/labels.py`), so
`pbe.replace(kappa=1.245).named("revpbe")` runs the code that was compiled for `pbe`.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._compat import is_traced
from ueg_jax._names import unknown
from ueg_jax.gas import Spin
from ueg_jax.ingredients import Needs, Rung, needs_of_rung, rung_of
from ueg_jax.numerics.precision import aligned, cast
from ueg_jax.trees import pickling, settings
from ueg_jax.trees.labels import Label, LabelField

Values = TypeVar("Values")
Kind = Literal["exchange", "correlation", "both"]


def as_parameter(value: Any) -> Any:
    """Numbers as a read-only NumPy float64 array, which keeps every digit in any JAX mode and needs no device."""
    if value is None:
        return None
    if is_traced(value):
        return jnp.asarray(value, float)
    array = np.array(value, np.float64)
    array.flags.writeable = False
    return array


def as_parameters(values: Any) -> tuple[Any, ...]:
    """Arrays of different shapes, each as a parameter."""
    return tuple(map(as_parameter, values))


def parameter(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a model that is a number or an array of them.

    >>> import jax
    >>> import ueg_jax as ueg
    >>> class Simple(ueg.Functional):
    ...     a: jax.Array = parameter(-0.44)
    ...
    ...     def formula(self, rs, spin):
    ...         return self.a / (rs + 7.8)
    >>> print(f"{Simple()(1.0):.3f}")
    -0.050
    """
    if default is dataclasses.MISSING:
        return eqx.field(converter=as_parameter)
    return eqx.field(converter=as_parameter, default_factory=lambda: default)


def _derived(cls: type, name: str, convert: Callable[[Any], Any]) -> Any:
    """A property that converts the attribute `name` as `cls` declares it, so that a subclass may call `super()`."""

    def value(model: Any) -> Any:
        declared = vars(model)[name] if name in vars(model) else getattr(cls, name)
        return convert(declared.__get__(model) if hasattr(declared, "__get__") else declared)

    return property(value)


class Model(eqx.Module):
    """An immutable pytree whose leaves are parameters. Its other parts, such as activations and flags, are static.

    The name and the origin are no part of its pytree structure, so a renamed model shares compiled code and optimizer
    states with the original.

    >>> import ueg_jax as ueg
    >>> pbe = ueg.functional("pbe")
    >>> print(pbe.kind, pbe.rung, pbe.replace(kappa=1.245).kappa)
    both gga 1.245
    """

    name: str = eqx.field(static=True, default="", kw_only=True)
    record: str = eqx.field(static=True, default="{}", kw_only=True, repr=False)

    @property
    def kind(self) -> Kind:
        """Whether the model contains exchange, correlation or both."""
        return "correlation"

    @property
    def needs(self) -> Needs:
        """The inputs that the model reads beside the density: a GGA {"sigma"}, and a meta-GGA {"sigma", "tau"}."""
        return frozenset()

    @property
    def rung(self) -> Rung:
        """ "lda", "gga" or "mgga". A class declares either this or `needs`, and the other one follows."""
        return "lda"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = next(names for base in cls.__mro__ if (names := vars(base).keys() & {"needs", "rung"}))
        if declared == {"needs"}:
            cls.rung = _derived(cls, "needs", rung_of)  # type: ignore[method-assign]
        elif declared == {"rung"}:
            cls.needs = _derived(cls, "rung", needs_of_rung)  # type: ignore[method-assign]

    @property
    def steep(self) -> bool:
        """Whether the energy's derivative in ζ diverges at |ζ| = 1, so that `evaluate` has to bridge it."""
        return False

    @property
    def adjustable(self) -> tuple[str, ...]:
        """The parameters that `fit` varies unless told otherwise."""
        return tuple(self.parameters())

    ridge: ClassVar[float] = 0.0
    """The default weight of the penalty in `fit` on moving the parameters from their starting values."""

    _closed_form: ClassVar[bool] = False
    """Whether the model's observables are likely to be short formulas, with no integral."""

    def _under_ridge(self) -> set[str]:
        """The parameters that `ridge` is meant for."""
        return set(self.parameters() if self.ridge else ())

    def trainable(self) -> Self:
        """This pytree with True for each adjustable parameter and False for the others, for `equinox.partition`."""
        own = tuple(f"{key.partition('[')[0]}." for key in self.adjustable)
        return jax.tree.unflatten(jax.tree.structure(self), [f"{key}.".startswith(own) for key in self.parameters()])

    def _of_the_energy(self) -> "Model":
        """The model that gives the energy: this one, or for a local field factor its gas."""
        return self

    @property
    def origin(self) -> dict[str, Any]:
        """Where the numbers come from: a reference, or the parent, data and recipe of a fit."""
        return json.loads(self.record)

    @property
    def label(self) -> str:
        """The name, or the class's name when there is none."""
        return self.name or type(self).__name__

    def parameters(self) -> dict[str, Any]:
        """The parameters by name, in the order of the pytree's leaves."""
        leaves = jax.tree.leaves_with_path(self)
        return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}

    def named(self, name: str, **origin: Any) -> Self:
        """A copy under another name. Keywords, if any, replace `origin`."""
        record = json.dumps(origin, allow_nan=False) if origin else self.record
        return assemble(type(self), vars(self) | {"name": name, "record": record})

    def replace(self, **values: Any) -> Self:
        """A copy with some parameters changed. It keeps the name and the origin."""
        parameters = self.parameters()
        for key, value in values.items():
            if key not in parameters:
                raise ValueError(unknown("parameter", key, parameters))
            value, shape = as_parameter(value), np.shape(parameters[key])
            if np.shape(value) != shape:
                raise ValueError(f"parameter {key!r} of {self.label} has shape {shape}, not {np.shape(value)}")
            parameters[key] = value
        return jax.tree.unflatten(jax.tree.structure(self), list(parameters.values()))

    def _on_gas(self, new: "Model", /, **fields: Any) -> Self:
        """A copy whose `fields` stand on a new gas. It gets a name of its own, which says so."""
        origin = self.origin
        moved_before = self.name == f"{origin.get('parent')}_on_{origin.get('gas')}"
        parent, history = (origin["parent"], origin.get("parent_origin", {})) if moved_before else (self.label, origin)
        model = assemble(type(self), vars(self) | fields)
        return model.named(f"{parent}_on_{new.label}", parent=parent, parent_origin=history, gas=new.label)

    def check_computable(self) -> None:
        """Raise if the fields do not fit together. `load` calls this, in 64-bit mode; tracing the model is enough."""

    def _revealed(self) -> Self:
        """A copy with its own settings unwrapped, as the user gave them, for `formula` to read."""
        fields = {name: settings.reveal(value, Model) for name, value in settings.dynamic_fields(self).items()}
        return assemble(type(self), vars(self) | fields)

    def __check_init__(self) -> None:
        _set_labels(self, self.name, vars(self).get("record", "{}"))  # a user's own __init__ leaves them unset
        settings.hide_in(self, Model)

    def __copy__(self) -> Self:
        return assemble(type(self), vars(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (pickling.Packer(Model).encode(self, self.label),)

    def __eq__(self, other: object) -> Any:
        return isinstance(other, Model) and _labels(self) == _labels(other) and eqx.tree_equal(self, other)

    def __hash__(self) -> int:
        # Arrays have no hash, and jax.jit(model) asks for one.
        return hash(jax.tree.structure(self))


def is_users(model: Model) -> bool:
    """Whether the model's class is defined outside the package."""
    return not type(model).__module__.startswith("ueg_jax.")


def submodels(model: Model) -> dict[str, Model]:
    """The models in a model's own fields, by their paths. `within` also finds the models inside those."""
    nodes = jax.tree.leaves_with_path(model, is_leaf=lambda node: isinstance(node, Model) and node is not model)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in nodes if isinstance(x, Model)}


def within(model: Model) -> Iterator[Model]:
    """The model and all those inside it."""
    yield model
    for part in submodels(model).values():
        yield from within(part)


def nameless(model: Model) -> Any:
    """The model without its name and origin, which would only lengthen a pickle or the key of a trace on disk."""
    return model.named("", nameless=True)


def assemble(cls: type, fields: dict[str, Any]) -> Any:
    """A model with exactly these fields: no converter or check is run."""
    model: Any = object.__new__(cls)
    vars(model).update(fields)
    _set_labels(model, fields.get("name", ""), fields.get("record", "{}"))
    return model


def _set_labels(model: Model, name: Any, record: Any) -> None:
    object.__setattr__(model, "name", name)  # a user's class may declare this field again, and then stores plain text
    vars(model)["record"] = Label.of(record)


def _labels(model: Model) -> list[tuple[str, str]]:
    return [(part.name, part.record) for part in within(model)]


def _unpickle(node: Any) -> Model:
    return pickling.Unpacker(Model).decode(node)


def _widen_parameters(model: Model) -> None:
    """Keep parameters that are on the host in float64.

    Training in 32-bit mode gives float32, and Equinox refuses a checkpoint whose types are not those of the fresh model
    that it is read into. In that mode JAX takes both types for the same.
    """

    def is_narrow(leaf: Any) -> bool:
        return type(leaf) is np.ndarray and leaf.dtype == np.float32

    values = vars(model)
    for field in dataclasses.fields(model):
        converter, value = field.metadata.get("converter"), values.get(field.name)
        if converter is as_parameter and is_narrow(value):
            values[field.name] = as_parameter(value)
        elif converter is as_parameters and type(value) is tuple:
            values[field.name] = tuple(as_parameter(x) if is_narrow(x) else x for x in value)


class _AfterUnflattening(LabelField):
    """The field `record`, which also serves as a hook after JAX has unflattened a model.

    Equinox rebuilds a pytree without `__init__`, and sets the static fields last. So when this field is set, the
    settings that `tree_at` has put in can be wrapped, and the parameters from a checkpoint can be widened.
    """

    def __set__(self, model: Model, record: str) -> None:
        if settings.has_bare_settings(settings.dynamic_fields(model)):
            settings.hide_in(model, Model)
        if not jax.enable_x64.value:
            _widen_parameters(model)
        super().__set__(model, record)


Model.name = LabelField("name", "")  # type: ignore[assignment]
Model.record = _AfterUnflattening("record", "{}")  # type: ignore[assignment]


@functools.partial(jax.jit, static_argnums=0)
def on_domain(formula: Callable[..., Values], model: Model | None, rs: Array, zeta: Array, *others: Array) -> Values:
    """formula(model, *others, rs, spin) in the type of the arguments. NaN unless rs > 0, |ζ| ≤ 1 and the others ≥ 0."""
    rank = max(map(jnp.ndim, (rs, zeta, *others)))
    rs, zeta = aligned(rs, zeta)
    rs, zeta, *rest = (jnp.array(x, ndmin=rank) if jnp.ndim(x) else x for x in (rs, zeta, *others))
    inside = (rs > 0) & (jnp.abs(zeta) <= 1)
    for x in rest:
        inside &= x >= 0
    return jax.tree.map(
        lambda x: jnp.where(inside, x, jnp.nan), formula(cast(model, rs.dtype), *rest, rs, Spin.of(zeta))
    )
