"""Makes a user's `formula` take arrays of any shape, whether it was written for scalars, vectors or both."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ueg_jax.trees.settings import ARRAYS

_SHAPES = (
    "must take JAX scalars and return a scalar, or take vectors of one length and return a vector of that length, "
    "using jax.numpy (jnp.where in the place of `if`)"
)


def _point_by_point(f: Callable[..., Array], arrays: list[Any], shape: tuple[int, ...]) -> Array:
    """f mapped over the points, each given to it as an array of `shape`.

    A formula for scalars may also run on arrays and mix their points, as W @ stack([rs, ζ]) + b does when there are as
    many points as biases. One that sees a single point cannot.
    """

    def at_point(*point: Array) -> Array:
        value = f(*(jnp.reshape(x, shape) for x in point)) if shape else f(*point)
        if jnp.size(value) != 1:
            raise ValueError(f"it returned the shape {jnp.shape(value)} for one point")
        return jnp.reshape(value, ()) if jnp.ndim(value) else value

    rank = max(map(jnp.ndim, arrays), default=0)
    if rank == 0:
        return at_point(*arrays)
    return jnp.vectorize(at_point)(*(jnp.array(x, ndmin=rank) if jnp.ndim(x) else x for x in arrays))


def _all_at_once(f: Callable[..., Array], arrays: list[Any]) -> Array:
    """f on the whole arrays at once, for what `jax.vmap` cannot map, such as a callback."""
    value, shape = f(*arrays), jnp.broadcast_shapes(*map(jnp.shape, arrays))
    if not jnp.ndim(value) or jnp.broadcast_shapes(jnp.shape(value), shape) != shape:
        raise ValueError(f"it returned the shape {jnp.shape(value)} for points of shape {shape}")
    return value


def _on_any_shape(f: Callable[..., Array], arrays: list[Any], name: str) -> Array:
    errors = []
    for shape in ((), (1,), None):
        try:
            return _all_at_once(f, arrays) if shape is None else _point_by_point(f, arrays, shape)
        except Exception as error:  # each library has its own for a wrong shape
            errors.append(error)
    on_scalars, on_vectors = (str(error).partition("\n")[0] for error in errors[:2])
    if on_scalars == on_vectors and not isinstance(errors[0], jax.errors.JAXTypeError):
        raise errors[0]  # shapes are not the cause
    raise TypeError(f"{name} {_SHAPES}.\nOn scalars: {on_scalars}\nOn vectors: {on_vectors}") from errors[0]


def adapt_formula(cls: type, name: str = "formula") -> None:
    """Let the `formula` of a user's class of models take any shapes, and see the model's settings as they are."""
    written = inspect.getattr_static(cls, name)
    if getattr(written, "takes_any_shape", False) or getattr(written, "__module__", "").startswith("ueg_jax."):
        return

    @functools.wraps(written, updated=())
    def formula(self: Any, *args: Any, **kwargs: Any) -> Array:
        # Under a decorator such as jax.jit the model is an argument, and its settings have to stay hidden.
        model = self._revealed() if inspect.isfunction(written) else self
        method = written.__get__(model, cls) if hasattr(written, "__get__") else functools.partial(written, model)
        leaves, structure = jax.tree.flatten((args, kwargs))
        is_number = [isinstance(leaf, (*ARRAYS, float)) for leaf in leaves]

        def of_numbers(*numbers: Array) -> Array:
            rest = iter(numbers)
            merged = [next(rest) if number else leaf for leaf, number in zip(leaves, is_number, strict=True)]
            positional, named = jax.tree.unflatten(structure, merged)
            return method(*positional, **named)

        numbers = [leaf for leaf, number in zip(leaves, is_number, strict=True) if number]
        # Unless told otherwise, a GPU rounds the factors of a float32 matrix product to three digits.
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return _on_any_shape(of_numbers, numbers, f"{cls.__name__}.{name}")

    formula.takes_any_shape = True  # type: ignore[attr-defined]
    formula.__isabstractmethod__ = getattr(written, "__isabstractmethod__", False)  # type: ignore[attr-defined]
    setattr(cls, name, formula)
