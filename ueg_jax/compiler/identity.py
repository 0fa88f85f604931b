"""A name for a computation that means the same in another process, so that its trace can be kept on disk.

Only the package's own functions and classes have one, since only their source is known.
"""

import hashlib
import inspect
import sys
import time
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


def _defined_here(thing: Any) -> str:
    if not thing.__module__.startswith("ueg_jax.") or "<locals>" in thing.__qualname__:
        raise _Foreign
    return f"{thing.__module__}.{thing.__qualname__}"


def _described(node: Any) -> Any:
    if node is None or type(node) in (bool, int, float, str):
        return node
    if type(node) in (tuple, list):
        return type(node).__name__, *map(_described, node)
    if isinstance(node, jax.ShapeDtypeStruct):
        return "array", node.shape, node.dtype.name
    if isinstance(node, eqx.Module):
        return _defined_here(type(node)), {key: _described(value) for key, value in sorted(vars(node).items())}
    if inspect.isfunction(function := inspect.unwrap(node)):
        return _defined_here(function), function.__code__.co_firstlineno  # which tells lambdas apart
    raise _Foreign


def identity(*parts: Any) -> str | None:
    """Of functions, and of pytrees with the types of arrays as their leaves. None if some part is a user's."""
    try:
        return (source := _source()) and f"{source} {_described(parts)}"
    except _Foreign:
        return None
