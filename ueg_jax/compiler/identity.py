"""A name for a computation that means the same in another process, so that its trace can be kept on disk.

Only the package's own functions and classes have one, since only their source is known.
"""

import hashlib
import inspect
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ueg_jax._once import once

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()  # with the package, so a file that is newer may differ from the code that is running


class _Foreign(Exception):
    """Something that the package's source does not define."""


@once
def _source() -> str | None:
    """A hash of the package, and the versions under it. None if the files may not be those that are running."""
    digest = hashlib.sha256(f"{sys.version} {jax.__version__} {eqx.__version__} {np.__version__}".encode())
    files = sorted(_PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(file.read_bytes())
            if file.stat().st_ctime > _IMPORTED_AT:
                return None
    except OSError:
        return None
    return digest.hexdigest() if files else None


def _constants(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The numbers and functions of a module or class, which a program may have patched."""
    found = {}
    for name, value in namespace.items():
        if inspect.isroutine(value):  # which Equinox's wrapped methods are too
            found[name] = getattr(getattr(value, "method", value), "__module__", None)
        elif type(value) in (int, float, tuple) and not name.startswith("__"):
            found[name] = [x for x in jax.tree.leaves(value) if type(x) in (int, float)]
    return found


def _defined_here(thing: Any) -> Any:
    if not thing.__module__.startswith("ueg_jax.") or "<locals>" in thing.__qualname__:
        raise _Foreign
    owners = [x for x in getattr(thing, "__mro__", [thing]) if x.__module__.startswith("ueg_jax.")]
    spaces = [vars(space) for owner in owners for space in (owner, sys.modules[owner.__module__])]
    return thing.__module__, thing.__qualname__, list(map(_constants, spaces))


def _described(node: Any) -> Any:
    if node is None or type(node) in (bool, int, float, str):
        return node
    if type(node) in (tuple, list):
        return type(node).__name__, *map(_described, node)
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return _defined_here(type(node)), *map(_described, node)
    if isinstance(node, jax.ShapeDtypeStruct):
        return "array", node.shape, node.dtype.name
    if isinstance(node, eqx.Module):
        return _defined_here(type(node)), {key: _described(value) for key, value in sorted(vars(node).items())}
    if inspect.isfunction(function := inspect.unwrap(node)):
        return _defined_here(function), function.__code__.co_firstlineno  # which tells lambdas apart
    raise _Foreign


def identity(*parts: Any) -> str | None:
    """A cache key for functions, and for pytrees with array types as their leaves. None if some part is a user's."""
    try:
        return (source := _source()) and f"{source} {_described(parts)}"
    except _Foreign:
        return None
