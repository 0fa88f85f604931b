"""Keeps a model's settings, such as activations and flags, out of its leaves, so that bare `jax.jit` takes it.

Each setting is put in a `Setting`, a pytree with no leaves. Everything around it stays as it is, so key paths and
`equinox.tree_at` see the network that the user built:

    MLP(layers=(...), activation=relu)  ↦  MLP(layers=(...), activation=Setting(relu))
"""

import dataclasses
import functools
import operator
import sys
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ueg_jax._compat import is_traced, is_tracer

ARRAYS = (np.ndarray, np.generic, jax.Array)


def optional_class(module: str, name: str) -> tuple[type, ...]:
    """A class of an optional library, for `isinstance`; none unless the program has imported that library."""
    cls = getattr(sys.modules.get(module), name, None)
    return () if cls is None else (cls,)


def is_random_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _fingerprint(value: Any) -> tuple[Any, ...]:
    """A hashable key that is equal for settings that compute the same, whether or not they have a hash."""
    content: Hashable
    if is_tracer(value):
        content = id(value)
    elif isinstance(value, ARRAYS):
        array = np.asarray(jax.random.key_data(value) if is_random_key(value) else value)  # type: ignore[arg-type]
        return str(value.dtype), array.shape, array.tobytes()
    elif isinstance(value, functools.partial):
        content = _fingerprint((value.func, value.args, value.keywords))
    elif not jax.tree_util.all_leaves([value]):
        leaves, structure = jax.tree.flatten(value)
        content = (structure, *map(_fingerprint, leaves))
    elif isinstance(value, optional_class("flax.linen", "Module")):
        content = _fingerprint([getattr(value, field.name) for field in dataclasses.fields(value)])  # type: ignore
    else:
        try:
            hash(value)
            content = value
        except TypeError:
            content = id(value)
    return type(value), content


@dataclasses.dataclass(frozen=True)
class _Static:
    """What JAX compares to decide whether compiled code can be used again."""

    fingerprint: Hashable = dataclasses.field(repr=False)
    value: Any = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class Setting:
    """A part of a model that is no parameter. It can be called, tested and compared like the value that it wraps."""

    __slots__ = ("__weakref__", "_static")

    def __init__(self, static: _Static) -> None:
        self._static = static

    @classmethod
    def of(cls, value: Any) -> "Setting":
        with jax.ensure_compile_time_eval():
            return cls(_Static(_fingerprint(value), value))

    def tree_flatten(self) -> tuple[tuple[()], _Static]:
        return (), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, _: Any) -> "Setting":
        return cls(static)

    def __reduce__(self) -> tuple[Any, ...]:
        return Setting.of, (unwrapped(self),)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return unwrapped(self)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(unwrapped(self), name)

    def __eq__(self, other: object) -> bool:
        return self._static == other._static if isinstance(other, Setting) else unwrapped(self) == other

    def __hash__(self) -> int:
        return hash(unwrapped(self) if isinstance(unwrapped(self), (int, float, str)) else self._static)

    def __bool__(self) -> bool:
        return bool(unwrapped(self))

    def __index__(self) -> int:
        return operator.index(unwrapped(self))

    def __float__(self) -> float:
        return float(unwrapped(self))

    def __str__(self) -> str:
        return str(unwrapped(self))

    def __repr__(self) -> str:
        return repr(unwrapped(self))


def unwrapped(value: Any) -> Any:
    """The value inside a `Setting`. Anything else is returned as it is."""
    return value._static.value if type(value) is Setting else value


def _is_setting(leaf: Any, owner: type | None) -> bool:
    """Whether a leaf is a setting. `owner` is the Equinox module that contains it, unless that is the model itself."""
    if isinstance(leaf, (*ARRAYS, jax.ShapeDtypeStruct)):
        return is_random_key(leaf) and not is_tracer(leaf)
    if isinstance(leaf, bool):
        return True
    if isinstance(leaf, int):  # a size or an axis
        return owner is not None
    if isinstance(leaf, (float, complex)):  # the rate of a dropout layer
        return owner is not None and owner.__module__.startswith("equinox.")
    if isinstance(leaf, optional_class("flax.nnx", "RngStream")):
        return not is_traced(leaf)
    return True


def _replace(tree: Any, change: Callable[[Any], Any], is_leaf: Callable[[Any], bool]) -> Any:
    """`jax.tree.map`, except that the tree itself comes back if nothing changes."""
    old, structure = jax.tree.flatten(tree, is_leaf)
    new = list(map(change, old))
    return tree if all(map(operator.is_, old, new)) else jax.tree.unflatten(structure, new)


def hide(tree: Any, skip: type, owner: type | None = None) -> Any:
    """The tree with each setting in a `Setting`. Parts of the class `skip` look after their own."""
    whole = (eqx.Module, *optional_class("flax.nnx", "RngStream"))

    def change(node: Any) -> Any:
        if isinstance(node, skip):
            return node
        if isinstance(node, eqx.Module):
            return hide(node, skip, type(node))
        return Setting.of(node) if _is_setting(node, owner) else node

    return _replace(tree, change, lambda node: isinstance(node, whole) and not (owner and node is tree))


def dynamic_fields(module: Any) -> dict[str, Any]:
    """The fields of an Equinox module that are not declared static."""
    values = vars(module)
    names = (field.name for field in dataclasses.fields(module) if not field.metadata.get("static"))
    return {name: values[name] for name in names if name in values}


def hide_in(model: Any, skip: type) -> None:
    """`hide` the fields of a model that is being built."""
    vars(model).update({name: hide(value, skip) for name, value in dynamic_fields(model).items()})


def reveal(tree: Any, skip: type) -> Any:
    """The inverse of `hide`."""
    return _replace(tree, unwrapped, lambda node: isinstance(node, (Setting, skip)))


def has_bare_settings(tree: Any) -> bool:
    """Whether settings stand among the numbers, as after `equinox.tree_at` has put in a new network.

    A tree of flags or labels alone is a mask in the shape of a model, and those have to stay its leaves.
    """
    leaves = jax.tree.leaves(tree)
    if not any(isinstance(leaf, (bool, str)) or callable(leaf) for leaf in leaves):
        return False
    return any(map(eqx.is_inexact_array, leaves))
