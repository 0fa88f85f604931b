"""Names for classes and functions, and the way back. Nothing is imported, so a file can only point at what is there."""

import functools
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

_SCRIPTS = ("__main__", "__mp_main__")
_LIBRARIES = ("equinox", "flax", "jax", "ueg_jax")

# What networks are made of. These functions only compute: none reads, writes or runs anything.
_PURE_MODULES = (
    "jax.nn",
    "jax.nn.initializers",
    "jax.scipy.special",
    "flax.linen.activation",
    "flax.linen.attention",
    "flax.linen.dtypes",
    "flax.linen.initializers",
    "flax.nnx.nn.attention",
    "flax.nnx.nn.dtypes",
    "flax.nnx.nn.initializers",
)
_PURE_FUNCTIONS = {
    "equinox.nn._weight_norm": "_norm_except_axis",
    "jax.lax": "add conv_general_dilated cos dot_general erf exp log log1p logistic max rsqrt sin sqrt square tanh",
    "jax.numpy": "abs clip dot einsum matmul max mean min ravel squeeze sum",
    "jax.numpy.linalg": "norm",
    "ueg_jax.numerics": "arcsin log1p_reciprocal power reciprocal",
}


class Unresolved(Exception):
    """A name in a file does not lead to exactly one thing in this program."""


def _package(name: str) -> str:
    return name.partition(".")[0]


def is_of_a_library(cls: type) -> bool:
    """Whether the class belongs to this package, or to a library that networks are built with."""
    return _package(cls.__module__) in _LIBRARIES


def _members(module: str) -> dict[str, Any]:
    return dict(getattr(sys.modules.get(module), "__dict__", {}))


def subclasses(base: type) -> Iterator[type]:
    """Every class that the program has derived from `base`; of two definitions, the later comes later."""
    direct: list[type] = type.__subclasses__(base)
    for subclass in direct:
        yield subclass
        yield from subclasses(subclass)


def class_name(cls: type) -> str:
    """The name under which a class is saved. This package's classes omit their module, so that they can move."""
    module = str(getattr(cls, "__module__", ""))
    return cls.__name__ if module.startswith("ueg_jax.") else f"{module}.{cls.__qualname__}"


def _may_be(saved: str, module: str, name: str) -> bool:
    """Whether `name` of `module` may be what was saved: a script is `__main__` only to itself, and libraries move."""
    if not saved.endswith(f".{name}"):
        return False
    saved_module = saved.removesuffix(f".{name}")
    if _package(module) in _LIBRARIES or _package(saved_module) in _LIBRARIES:
        return module.split(".")[:2] == saved_module.split(".")[:2]
    return module in _SCRIPTS or saved_module in _SCRIPTS


def _only(candidates: dict[str, Any], saved: str, kind: str) -> Any:
    if len(candidates) > 1:
        raise Unresolved(f"the {kind} {saved} is ambiguous: it could be {' or '.join(sorted(candidates))}; import one")
    if not candidates:
        to_import = "import or define it first (for a command, with --import MODULE)"
        advice = to_import if "." in saved else "it may need a newer ueg_jax"
        raise Unresolved(f"the model needs the unknown {kind} {saved}; {advice}")
    return next(iter(candidates.values()))


def find_class(saved: str, classes: Iterable[type]) -> type:
    """The one of `classes` that has this name, or else the only one that may have had it."""
    by_name = {class_name(cls): cls for cls in classes}
    if saved in by_name:
        return by_name[saved]
    near = {name: cls for name, cls in by_name.items() if _may_be(saved, str(cls.__module__), cls.__qualname__)}
    return _only(near, saved, "form")


def known_functions() -> dict[str, Callable[..., Any]]:
    """The functions of libraries that a file may name."""
    table = {"identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default}
    for name, value in vars(jnp).items():
        if isinstance(value, (jnp.ufunc, type(jnp.tanh))):  # compiled, and so pure
            table[f"jax.numpy.{name}"] = value
    for module, names in _PURE_FUNCTIONS.items():
        table |= {f"{module}.{name}": value for name, value in _members(module).items() if name in names.split()}
    for module in _PURE_MODULES:
        for name, value in _members(module).items():
            home = str(getattr(value, "__module__", ""))
            is_own = home == module or home.startswith(("jax._src.nn.", "jax._src.scipy."))
            if is_own and callable(value) and not isinstance(value, type) and not name.startswith("_"):
                table[f"{module}.{name}"] = value
    return table


@functools.cache
def is_installed(file: str) -> bool:
    path = Path(file)
    return path.is_relative_to(sysconfig.get_path("stdlib")) or bool({"site-packages", "dist-packages"} & {*path.parts})


def users_modules(model_class: type) -> set[str]:
    """The imported modules that are the user's: those not installed, and those of a package that defines a model."""
    with_models = {_package(cls.__module__) for cls in subclasses(model_class)}
    modules = set(_SCRIPTS)
    for name in list(sys.modules):
        file, package = _members(name).get("__file__"), _package(name)
        if isinstance(file, str) and package not in _LIBRARIES and (package in with_models or not is_installed(file)):
            modules.add(name)
    return modules


def _defined_in(module: str, value: Any) -> bool:
    """Whether the value is a function that the module defines, and does not merely import, as it may `os.system`."""
    return callable(value) and not isinstance(value, type) and getattr(value, "__module__", None) == module


def users_function_name(function: Any, modules: set[str]) -> str | None:
    """The name of a function at the top level of one of `modules`."""
    module = getattr(function, "__module__", None)
    if module not in modules:
        return None
    names = (name for name, value in _members(module).items() if value is function)
    return next((f"{module}.{name}" for name in names), None)


def find_users_function(saved: str, modules: set[str]) -> Any:
    name = saved.rpartition(".")[2]
    found = {module: value for module in modules if _defined_in(module, value := _members(module).get(name))}
    for module, function in found.items():
        if saved == f"{module}.{name}":
            return function
    near = {f"{module}.{name}": function for module, function in found.items() if _may_be(saved, module, name)}
    return _only(near, saved, "function")


def initializer_recipe(function: Any) -> tuple[str, dict[str, Any]] | None:
    """The name and arguments of the factory in `jax.nn.initializers` that returned this function, or None."""
    if not inspect.isfunction(function) or function.__module__ != jax.nn.initializers.normal().__module__:
        return None
    name = function.__qualname__.partition(".")[0]
    if (factory := getattr(jax.nn.initializers, name, None)) is None:
        return None
    arguments = dict(inspect.getclosurevars(function).nonlocals)
    return (name, arguments) if arguments.keys() <= inspect.signature(factory).parameters.keys() else None
