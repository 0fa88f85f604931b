"""Checks of what `evaluate` is given, and of whether that is what the model needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.functionals.base import Correlation, Functional, held_functionals, is_semilocal
from ueg_jax.numerics.precision import floats

Components = ArrayLike | Sequence[ArrayLike]

_SPINS = {"sigma": ("uu", "ud", "dd"), "tau": ("u", "d")}


class Sizes(NamedTuple):
    """How many arrays there are of each input."""

    rho: int
    sigma: int
    tau: int


def _components(name: str, value: Any, densities: dict[str, Any]) -> dict[str, Any]:
    """The arrays of σ or τ, under the names that messages give them."""
    if value is None:
        return {}
    if len(densities) == 1:
        if isinstance(value, tuple):
            raise ValueError(f"with one density, {name} is one array and not a tuple; for two spins, give n_down too")
        return {name: value}
    spins = _SPINS[name]
    if isinstance(value, (tuple, list)):
        count, found = len(value), f"{len(value)} of them"
    else:  # an array has to have an axis more than the densities, or its points would be taken for spins
        stacked = np.ndim(value) > max(map(np.ndim, densities.values()))
        count, found = len(value) if stacked else 1, f"an array of shape {np.shape(value)}"
    if count != len(spins):
        raise ValueError(f"with two densities, {name} is the {len(spins)} arrays ({', '.join(spins)}), not {found}")
    components = {f"{name}_{spin}": value[i] for i, spin in enumerate(spins)}
    if missing := [key for key, component in components.items() if component is None]:
        raise ValueError(f"{missing[0]} is None; {name} needs all of ({', '.join(spins)})")
    return components


def gather(n_up: Any, n_down: Any, sigma: Any, tau: Any) -> tuple[list[Array], Sizes]:
    """All the inputs in Libxc's order, as arrays of one floating type that broadcast."""
    densities = {"n_up": n_up} if n_down is None else {"n_up": n_up, "n_down": n_down}
    sigmas, taus = _components("sigma", sigma, densities), _components("tau", tau, densities)
    named = densities | sigmas | taus
    grids = floats(*named.values())
    shapes = [grid.shape for grid in grids]
    if shapes.count(shapes[0]) < len(shapes):
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            others = " and ".join(f"{name} {shape}" for name, shape in list(zip(named, shapes, strict=True))[1:])
            raise ValueError(f"n_up has shape {shapes[0]} and {others}") from None
    return grids, Sizes(len(densities), len(sigmas), len(taus))


def _check_parts(model: Functional) -> None:
    """A local form can call only the uniform gas of a semilocal part, and would lose its gradient terms."""
    for key, part in held_functionals(model).items():
        if is_semilocal(part) and not is_semilocal(model) and not isinstance(model, Correlation):
            raise ValueError(
                f"{model.label} is a local form, so its field {key} = {part.label} would see no gradient; "
                "subclass ueg_jax.Semilocal, or give that field a local functional"
            )
        _check_parts(part)


def check_needs(model: Functional, sizes: Sizes, order: int) -> None:
    """Raise unless the model can be evaluated to this order on these inputs."""
    _check_parts(model)
    if is_semilocal(model) and order > 2:
        raise ValueError(f"{model.label} is semilocal, and has derivatives up to order 2, not {order}")
    needed = {"gga": ("sigma",), "mgga": ("sigma", "tau")}.get(model.rung, ())
    if missing := [name for name in needed if not getattr(sizes, name)]:
        wanted = [f"{name}=({', '.join(_SPINS[name])})" if sizes.rho == 2 else name for name in missing]
        family = "GGA" if model.rung == "gga" else "meta-GGA"
        raise ValueError(f"{model.label} is a {family}, so evaluate needs {' and '.join(wanted)} as well")
    if sizes.tau and not sizes.sigma:
        raise ValueError("tau was given without sigma; give both or, for a local functional, neither")
    if sizes.sigma and order > 2:
        raise ValueError(f"with sigma, order is at most 2; leave sigma out for order {order} of a local functional")
