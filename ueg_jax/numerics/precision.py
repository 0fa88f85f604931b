"""Which floating-point type a computation runs in: that of its input."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._warnings import warn

Tree = TypeVar("Tree")

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


@functools.cache
def _warn_once_of_lost_digits() -> None:
    warn(
        "a float64 array is being computed in float32, because JAX's 64-bit mode is off. "
        'Turn it on with jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
    )


def floats(*values: Any) -> list[Any]:
    """The values as arrays of one floating type: the widest among them, and at least float32.

    Python numbers, lists and integers have no say; on their own they get JAX's default. NumPy input stays on the host.
    """
    wide = bool(jax.enable_x64.value)
    usual = _DOUBLE if wide else _SINGLE
    for value in values:
        if type(value) is not np.ndarray or value.dtype is not usual:
            break
    else:
        return list(values)
    arrays, size = [], 0
    for value in values:
        if not hasattr(value, "dtype"):
            traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.asarray(value)
        else:
            if not isinstance(value, (np.ndarray, jax.Array)):
                value = np.asarray(value)
            if value.dtype.kind in "fV" and not getattr(value, "weak_type", False):
                size = max(size, value.dtype.itemsize)
        if value.dtype.kind not in "fViub":
            raise TypeError(f"expected real numbers, but got values of type {value.dtype}")
        arrays.append(value)
    if size >= 8 and not wide:
        _warn_once_of_lost_digits()
    dtype = np.float64 if wide and not 0 < size < 8 else np.float32
    return [a if a.dtype == dtype and not getattr(a, "weak_type", False) else a.astype(dtype) for a in arrays]


def aligned(*arrays: Array) -> list[Array]:
    """The arrays broadcast to one shape, except that scalars stay scalars and so stay cheap."""
    shape = jnp.broadcast_shapes(*(jnp.shape(a) for a in arrays))
    return [jnp.broadcast_to(a, shape) if jnp.ndim(a) else a for a in arrays]


def is_floating(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), np.floating))


def cast(tree: Tree, dtype: Any) -> Tree:
    """A pytree with its floating-point leaves as JAX arrays of `dtype`."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_floating(x) else x, tree)


def unshared(tree: Tree) -> Tree:
    """A pytree with its NumPy leaves as new objects, for work in another mode of JAX than the caller's.

    JAX remembers the type that it gave an array in a closure by the array's identity, whatever the mode. In the other
    mode that array would be refused, or rounded to float32.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)
