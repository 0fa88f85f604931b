"""pylibxc's inputs and outputs: dictionaries of arrays with one row for each point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ueg_jax.interop.host import Densities, Grid
from ueg_jax.model import Rung

_NEEDED = {"lda": ("rho",), "gga": ("rho", "sigma"), "mgga": ("rho", "sigma", "tau")}
_POLARIZED = {"rho": ("n_up", "n_down"), "sigma": ("uu", "ud", "dd"), "tau": ("up", "down")}

_OUTPUTS = {  # for each order
    "lda": ("zk", "vrho", "v2rho2", "v3rho3"),
    "gga": ("zk", "vrho vsigma", "v2rho2 v2rhosigma v2sigma2"),
    "mgga": (
        "zk",
        "vrho vsigma vlapl vtau",
        "v2rho2 v2rhosigma v2rholapl v2rhotau v2sigma2 v2sigmalapl v2sigmatau v2lapl2 v2lapltau v2tau2",
    ),
}
# No functional here sees ∇²n. Its derivatives are zeros, with this many components for two spins.
_LAPLACIAN = {"vlapl": 2, "v2rholapl": 4, "v2sigmalapl": 6, "v2lapl2": 3, "v2lapltau": 4}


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


def read(inp: Any, rung: Rung, spins: int) -> Densities:
    """What this rung needs of a dictionary, or of a bare array of densities. As in pylibxc, the rest is ignored."""
    given = inp if isinstance(inp, Mapping) else {"rho": inp}
    if missing := [key for key in _NEEDED[rung] if given.get(key) is None]:
        raise KeyError(f"the input needs the key {' and '.join(map(repr, missing))}")
    arrays = {key: _components(key, given[key], spins) for key in _NEEDED[rung]}
    size = arrays["rho"].shape[1]
    for key, array in arrays.items():
        if array.shape[1] != size:
            raise ValueError(f"rho has {size} points, but {key} has {array.shape[1]}, of {len(array)} numbers each")
    return Densities(*(arrays.get(key, np.empty((0, size))) for key in Densities._fields))


def outputs(results: dict[str, Grid], rung: Rung, spins: int, orders: list[int]) -> dict[str, Grid]:
    """The results of these orders, with all of pylibxc's keys and in its sequence."""
    size = len(results["zk"])
    keys = [key for order in orders for key in _OUTPUTS[rung][order].split()]
    zeros = {key: np.zeros((size, _LAPLACIAN[key] if spins == 2 else 1)) for key in keys if key in _LAPLACIAN}
    return {key: zeros[key] if key in zeros else results[key] for key in keys}
