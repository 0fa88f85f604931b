"""pylibxc's inputs and outputs: dictionaries of arrays with one row for each point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ueg_jax.evaluation import arguments
from ueg_jax.ingredients import Densities
from ueg_jax.interop.host import Grid

_POLARIZED = {"rho": ("n_up", "n_down"), "sigma": ("uu", "ud", "dd"), "lapl": ("up", "down"), "tau": ("up", "down")}


def _components(key: str, value: Any, spins: int) -> Grid:
    """One input, as an array of shape (components, N)."""
    array, polarized = np.asarray(value, np.float64), len(_POLARIZED[key])
    count = polarized if spins == 2 else 1
    is_transposed = array.ndim > 1 and array.shape[-1] != count and (spins == 2 or len(array) == polarized)
    if array.size % count or is_transposed:
        *others, last = _POLARIZED[key]
        layout = f"(N, {count}), with {', '.join(others)} and {last} side by side"
        hint = f"; pass {key}.T" if spins == 2 and array.ndim == 2 and len(array) == count else ""
        raise ValueError(
            f"{key} has shape {array.shape}, but Libxc's layout is "
            f"{layout if spins == 2 else '(N,) when unpolarized'}{hint}"
        )
    return np.ascontiguousarray(array.reshape(-1, count).T)


def read(inp: Any, needed: Sequence[str], spins: int) -> Densities:
    """What is needed of a dictionary, or of a bare array of densities. As in pylibxc, the rest is ignored."""
    given = inp if isinstance(inp, Mapping) else {"rho": inp}
    if missing := [key for key in needed if given.get(key) is None]:
        raise KeyError(f"the input needs the key {' and '.join(map(repr, missing))}")
    arrays = {key: _components(key, given[key], spins) for key in needed}
    size = arrays["rho"].shape[1]
    for key, array in arrays.items():
        if array.shape[1] != size:
            raise ValueError(f"rho has {size} points, but {key} has {array.shape[1]}, of {len(array)} numbers each")
    return Densities(**arrays)


def outputs(results: dict[str, Grid], needed: Sequence[str], spins: int, orders: list[int]) -> dict[str, Grid]:
    """The results of these orders, with all of pylibxc's keys and in its sequence. Those in an unused input are 0."""
    names = _POLARIZED if {"lapl", "tau"} & set(needed) else needed
    layout = arguments.outputs(3, **{name: len(_POLARIZED[name]) if spins == 2 else 1 for name in names})
    wanted = {name: (len(results["zk"]), len(keys)) for name, keys in layout.items() if len(keys[0]) in orders}
    return {name: results[name] if name in results else np.zeros(shape) for name, shape in wanted.items()}
