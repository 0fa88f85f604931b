"""Turns a model into plain data and back.

A value becomes a number, a text, None, or a dictionary whose key tells what it is:

    (relu, 2.0)  ↦  {"tuple": [{"function": "jax.nn.relu"}, 2.0]}

Decoding builds only containers, modules and arrays, and takes classes and functions from `names`.
"""

import contextlib
import dataclasses
import enum
import functools
import itertools
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax.trees import names
from ueg_jax.trees.settings import ARRAYS, Setting, hide_in, is_random_key, optional_class, unwrapped

_FLAX_PARTS = ("flax.core.", "flax.linen.", "flax.nnx.", "flax.typing")
_BUILTINS = {names.class_name(cls): cls for cls in (dict, float, list, tuple)}
_PROBE = (-3.0, -0.7, 0.0, 0.2, 1.0, 5.0)


def _probe(function: Callable[..., Any]) -> list[float | None] | None:
    """A few values of a function of one array, which tell it from another of its name. None for any other function."""
    try:
        with jax.ensure_compile_time_eval(), jax.debug_nans(False), jax.numpy_dtype_promotion("standard"):
            values = np.asarray(function(jnp.array(_PROBE, np.float32)), np.float64).ravel()
    except Exception:  # it takes other arguments
        return None
    return [float(x) if np.isfinite(x) else None for x in values]


def _same_probe(saved: list[float | None], found: list[float | None] | None) -> bool:
    if found is None or len(found) != len(saved):
        return False
    return np.allclose(np.array(saved, float), np.array(found, float), rtol=1e-5, atol=1e-6, equal_nan=True)


def _contains_text(value: Any) -> bool:
    return any(isinstance(unwrapped(leaf), str) for leaf in jax.tree.leaves(value))


class _Program:
    """What the running program defines, looked up when first needed. `model_class` is the base class of models."""

    def __init__(self, model_class: type) -> None:
        self.model_class = model_class

    @functools.cached_property
    def functions(self) -> dict[str, Callable[..., Any]]:
        return names.known_functions()

    @functools.cached_property
    def modules(self) -> set[str]:
        return names.users_modules(self.model_class)

    @functools.cached_property
    def classes(self) -> list[type]:
        return list(filter(self.may_name, names.subclasses(object)))

    def may_name(self, cls: type) -> bool:
        module = getattr(cls, "__module__", None)
        if not isinstance(module, str):
            return False
        if module in self.modules or module.startswith(_FLAX_PARTS) or cls is jax.lax.Precision:
            return True
        networks = (eqx.Module, *optional_class("flax.linen", "Module"))
        return any(base in networks for base in type.mro(cls)) or jax.tree_util.is_tree_node(cls)


class Encoder(_Program):
    """Encodes for a file. `version` is the oldest format that can store all that it has encoded."""

    version = 1

    def encode(self, value: Any, place: str) -> Any:
        if (
            type(value) is Setting and type(unwrapped(value)) is float and math.isinf(unwrapped(value))
        ):  # as in max pooling
            self.version = 2
            return {"infinity": math.copysign(1, unwrapped(value))}
        value = unwrapped(value)
        if isinstance(value, eqx.Module):
            return self.module(value, place)
        if isinstance(value, (float, *ARRAYS)) and not is_random_key(value):
            return self.numbers(value, place)
        if type(value) in (tuple, list):
            return {type(value).__name__: [self.encode(x, f"{place}[{i}]") for i, x in enumerate(value)]}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(x, f"{place}[{key!r}]") for key, x in value.items()}}
        if value is None or (isinstance(value, (int, str)) and not isinstance(value, enum.Enum)):
            return value
        self.version = 2
        return self.part_of_network(value, place)

    def refuse(self, value: Any, place: str, reason: str) -> Any:
        raise ValueError(f"cannot save {place}: {reason}")

    def class_name(self, cls: type) -> Any:
        return names.class_name(cls)

    def fields(self, value: Any, keys: list[str], place: str) -> dict[str, Any]:
        return {key: self.encode(getattr(value, key), f"{place}.{key}") for key in keys}

    def module(self, value: Any, place: str) -> Any:
        keys = [field.name for field in dataclasses.fields(value)]
        node = {"form": self.class_name(type(value))}
        if issubclass(type(value), self.model_class):
            node |= {"name": value.name, "origin": json.loads(value.record)}
            keys = [key for key in keys if key not in ("name", "record")]
        return node | {"fields": self.fields(value, keys, place)}

    def numbers(self, value: Any, place: str) -> Any:
        array = np.asarray(value)
        if not (array.dtype.kind in "fiub" or array.dtype == jnp.bfloat16) or not np.isfinite(array).all():
            self.refuse(value, place, "it is not all finite real numbers")
        if type(value) is float:
            return value
        return {"array": array.tolist(), "shape": list(array.shape), "dtype": array.dtype.name}

    def part_of_network(self, value: Any, place: str) -> Any:
        cls = type(value)
        if is_random_key(value):
            return {"key": self.encode(jax.random.key_data(value), place), "impl": str(jax.random.key_impl(value))}
        if isinstance(value, np.dtype):
            return {"numpy_dtype": value.name}
        if isinstance(value, type):
            return self.a_class(value, place)
        if cls is jax.tree_util.PyTreeDef:
            return {"structure_of": self.encode(value.unflatten([0] * value.num_leaves), place)}
        if cls is dict:
            return {"pairs": self.encode(list(value.items()), place)}
        if cls in (set, frozenset):
            return {cls.__name__: self.encode(sorted(value, key=repr), place)}
        if cls in optional_class("flax.typing", "HashableMapping"):
            return {"mapping": self.class_name(cls), "items": self.encode(dict(value), place)}
        if cls in (functools.partial, jax.tree_util.Partial):
            return self.partial(value, place)
        if self.may_name(cls):
            if isinstance(value, enum.Enum):
                return {"enum": self.class_name(cls), "member": value.name}
            if isinstance(value, optional_class("flax.linen", "Module")):
                return self.linen(value, place)
            if dataclasses.is_dataclass(value) and not isinstance(value, optional_class("flax.nnx", "Pytree")):
                return self.dataclass(value, place)
            if not jax.tree_util.all_leaves([value]):
                return self.pytree(value, place)
        if callable(value):
            return self.function(value, place)
        return self.refuse(value, place, f"a model file stores numbers, text and modules, not {cls.__name__}")

    def dataclass(self, value: Any, place: str) -> Any:
        keys = [field.name for field in dataclasses.fields(value)]
        if others := getattr(value, "__dict__", {}).keys() - set(keys):
            return self.refuse(value, place, f"its attributes {', '.join(sorted(others))} are not declared as fields")
        return {"dataclass": self.class_name(type(value)), "fields": self.fields(value, keys, place)}

    def a_class(self, cls: type, place: str) -> Any:
        if issubclass(cls, np.generic):
            return {"numpy_type": np.dtype(cls).name}
        if isinstance(cls, type(jnp.float32)):
            return {"jax_type": np.dtype(cls).name}
        if cls in _BUILTINS.values() or self.may_name(cls):
            return {"class": self.class_name(cls)}
        return self.refuse(cls, place, f"a model file cannot name the class {names.class_name(cls)}")

    def partial(self, value: Any, place: str) -> Any:
        function = getattr(value.func, "fun", value.func) if type(value) is jax.tree_util.Partial else value.func
        if _contains_text((value.args, value.keywords)):
            return self.refuse(value, place, "a partial with text among its arguments; write a function with `def`")
        parts = self.encode((function, value.args, dict(value.keywords)), place)
        return {"partial": parts, "is_pytree": type(value) is jax.tree_util.Partial}

    def linen(self, value: Any, place: str) -> Any:
        """Encode a Linen module as the arguments that rebuild it. Functions at their default are left to Flax."""
        fields = [field for field in dataclasses.fields(value) if field.init and field.name != "parent"]
        keys = [f.name for f in fields if not (callable(f.default) and getattr(value, f.name) is f.default)]
        return {"linen": self.class_name(type(value)), "fields": self.fields(value, keys, place)}

    def pytree(self, value: Any, place: str) -> Any:
        """Encode any other pytree node, such as a module of Flax nnx, as JAX flattens it."""
        children, structure = jax.tree.flatten_with_path(value, lambda node: node is not value)
        _, static = structure.node_data()  # type: ignore[attr-defined]
        encoded = [self.encode(child, place + jax.tree_util.keystr(path)) for path, child in children]
        return {"pytree": self.class_name(type(value)), "static": self.encode(static, place), "children": encoded}

    def function(self, value: Any, place: str) -> Any:
        for name, known in self.functions.items():
            if known is value:
                return {"function": name}
        if recipe := names.initializer_recipe(value):
            return {"initializer": recipe[0], "arguments": self.encode(recipe[1], place)}
        return self.users_function(value, place)

    def users_function(self, value: Any, place: str) -> Any:
        if name := names.users_function_name(value, self.modules):
            return {"users_function": name, "values": _probe(value)}
        label = getattr(value, "__qualname__", type(value).__name__)
        advice = "use one of jax.nn, or define it with `def` at the top level of your own module"
        return self.refuse(value, place, f"a model file stores no code, and cannot name the function {label}; {advice}")


class Decoder(_Program):
    """The inverse of `Encoder`. A field that a class has gained since gets its default.

    In a file that may have been edited, only the last fields can be taken for such, and not for lost ones.
    It calls no function of a user's, and accepts one only inside a class of a user's.
    """

    def __init__(self, model_class: type, is_intact: bool = True) -> None:
        super().__init__(model_class)
        self.is_intact = is_intact
        self.names_users_functions = False
        self._in_users_class = False

    @contextlib.contextmanager
    def inside(self, cls: type) -> Iterator[None]:
        """A context for decoding the fields of this class. A library's layer belongs to the class that contains it."""
        outer = self._in_users_class
        if not names.is_of_a_library(cls) or cls.__module__.startswith("ueg_jax."):
            self._in_users_class = not names.is_of_a_library(cls)
        yield
        self._in_users_class = outer

    def check_place(self, name: str) -> None:
        if not self._in_users_class:
            raise names.Unresolved(f"the model file is damaged: it names {name} outside any class of yours")

    def decode(self, node: Any) -> Any:
        match node:
            case {"array": values, "dtype": dtype, "shape": shape}:
                return self.array(values, dtype, shape)
            case {"tuple": items}:
                return tuple(map(self.decode, items))
            case {"list": items}:
                return list(map(self.decode, items))
            case {"dict": items}:
                return self.fields(items)
            case {"form": _}:
                return self.module(node)
            case dict():
                return self.part_of_network(node)
            case float() if not np.isfinite(node):
                raise ValueError(f"a number is {node}")
            case list():
                raise ValueError("a bare list stands for no value")
        return node

    def fields(self, items: dict[str, Any]) -> dict[str, Any]:
        return {key: self.decode(x) for key, x in items.items()}

    def array(self, values: Any, dtype: str, shape: list[int]) -> Any:
        array = np.array(values, dtype).reshape(shape)
        if array.dtype.kind not in "fiub" and array.dtype != jnp.bfloat16:
            raise ValueError(f"an array has the type {dtype}")
        if not np.isfinite(array).all():
            raise ValueError("an array is not all finite real numbers")
        if array.dtype in (np.float32, jnp.bfloat16):  # weights from JAX; only float64 needs NumPy to keep its digits
            with jax.ensure_compile_time_eval():
                return jnp.asarray(array)
        array.flags.writeable = False
        return array

    def find(self, name: Any, base: type = object) -> Any:
        classes = names.subclasses(base) if base is not object else self.classes
        return names.find_class(name, filter(self.may_name, classes))

    def module(self, node: dict[str, Any]) -> Any:
        with self.inside(cls := self.find(node["form"], eqx.Module)):
            fields = self.fields(node["fields"])
        if not issubclass(cls, self.model_class):
            return self.instance(cls, fields)
        if not isinstance(node["origin"], dict):
            raise names.Unresolved(
                f"the model file is damaged: the origin of {node['name'] or cls.__name__} must be a table"
            )
        model = self.instance(cls, fields | {"name": str(node["name"]), "record": json.dumps(node["origin"])})
        self.finish(model)
        return model

    def finish(self, model: Any) -> None:
        hide_in(model, self.model_class)

    def instance(self, cls: type, fields: dict[str, Any]) -> Any:
        declared = dataclasses.fields(cls)
        last = itertools.takewhile(lambda field: field.name not in fields, reversed(declared))
        for field in [x for x in declared if x.name not in fields] if self.is_intact else list(last):
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            if default is not dataclasses.MISSING:
                fields[field.name] = field.metadata.get("converter", lambda value: value)(default)
        if odd := {field.name for field in dataclasses.fields(cls)} ^ set(fields):
            raise ValueError(f"the fields {', '.join(sorted(odd))} do not match the class {names.class_name(cls)}")
        instance: Any = object.__new__(cls)
        for key, value in fields.items():
            object.__setattr__(instance, key, value)
        return instance

    def part_of_network(self, node: dict[str, Any]) -> Any:
        match node:
            case {"infinity": sign}:
                return math.copysign(math.inf, sign)
            case {"key": data, "impl": impl}:
                return jax.random.wrap_key_data(self.decode(data), impl=impl)
            case {"numpy_dtype": name}:
                return np.dtype(name)
            case {"numpy_type": name}:
                return np.dtype(name).type
            case {"jax_type": name}:
                return getattr(jnp, np.dtype(name).name)
            case {"class": name}:
                return _BUILTINS.get(name) or self.a_class(name)
            case {"structure_of": tree}:
                return jax.tree.structure(self.decode(tree))
            case {"pairs": pairs}:
                return dict(self.decode(pairs))
            case {"set": items}:
                return set(self.decode(items))
            case {"frozenset": items}:
                return frozenset(self.decode(items))
            case {"mapping": name, "items": items}:
                return self.flax_class(name, "flax.typing", "HashableMapping")(self.decode(items))
            case {"enum": name, "member": member}:
                return self.find(name, enum.Enum)[member]
            case {"linen": name, "fields": fields}:
                with self.inside(cls := self.flax_class(name, "flax.linen", "Module")):
                    return cls(**self.fields(fields), parent=None)
            case {"dataclass": name, "fields": fields}:
                with self.inside(cls := self.find(name)):
                    return self.instance(cls, self.fields(fields))
            case {"pytree": name, "static": static, "children": children}:
                with self.inside(cls := self.find(name)):
                    return self.pytree(cls, self.decode(static), list(map(self.decode, children)))
        return self.function(node)

    def a_class(self, name: Any) -> Any:
        cls = self.find(name)
        if isinstance(name, str) and not names.is_of_a_library(cls):  # it can be called as a function can
            self.check_place(name)
        return cls

    def flax_class(self, name: Any, module: str, base: str) -> Any:
        cls = self.find(name)
        if not issubclass(cls, optional_class(module, base)):
            raise ValueError(f"{name} is no {module}.{base}")
        return cls

    def pytree(self, cls: type, static: Any, children: list[Any]) -> Any:
        leaves = [jax.tree.structure(0)] * len(children)
        build = jax.tree_util.PyTreeDef.from_node_data_and_children  # type: ignore[attr-defined]
        return build(jax.tree_util.default_registry, (cls, static), leaves).unflatten(children)

    def function(self, node: dict[str, Any]) -> Any:
        match node:
            case {"function": name}:
                return self.known_function(name)
            case {"initializer": name, "arguments": arguments}:
                return self.known_function(f"jax.nn.initializers.{name}")(**self.decode(arguments))
            case {"partial": parts, "is_pytree": is_pytree}:
                function, args, keywords = self.decode(parts)
                if _contains_text((args, keywords)):
                    raise ValueError("a partial has text among its arguments")
                return (jax.tree_util.Partial if is_pytree else functools.partial)(function, *args, **keywords)
            case {"users_function": name, "values": values}:
                self.check_place(name)
                return self.users_function(name, values)
        raise ValueError(f"an entry has the keys {', '.join(node)}")

    def users_function(self, name: str, values: Any) -> Callable[..., Any]:
        self.names_users_functions = True
        return names.find_users_function(name, self.modules)

    def known_function(self, name: str) -> Callable[..., Any]:
        if name not in self.functions:
            raise names.Unresolved(f"the model needs the unknown function {name}; import its library first")
        return self.functions[name]


class FunctionChecker(Decoder):
    """Decodes a model in which each function of a user's notes that it has been called."""

    def __init__(self, model_class: type, is_intact: bool) -> None:
        super().__init__(model_class, is_intact)
        self.called: dict[str, tuple[Callable[..., Any], Any]] = {}

    def users_function(self, name: str, values: Any) -> Callable[..., Any]:
        function = super().users_function(name, values)

        @functools.wraps(function, updated=())
        def noting(*args: Any, **kwargs: Any) -> Any:
            self.called[name] = function, values
            return function(*args, **kwargs)

        return noting

    def check_called(self) -> None:
        """Raise Unresolved if a function that the model has called no longer gives its saved values."""
        for name, (function, values) in self.called.items():
            if values is not None and not _same_probe(values, _probe(function)):
                raise names.Unresolved(f"the function {name} gives other values than when the model was saved")
