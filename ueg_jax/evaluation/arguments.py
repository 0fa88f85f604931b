"""Libxc's inputs and outputs: what `evaluate` is given, what a model needs, and what comes out."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.functionals.base import Correlation, Functional, UniformGas, held_functionals, is_local, off_grid, terms_of
from ueg_jax.model import Model
from ueg_jax.numerics.precision import floats

Components = ArrayLike | Sequence[ArrayLike]

SPINS = {"rho": ("u", "d"), "sigma": ("uu", "ud", "dd"), "tau": ("u", "d")}
"""Libxc's inputs, with their components for two densities."""


class Sizes(NamedTuple):
    """How many arrays there are of each input."""

    rho: int
    sigma: int
    tau: int


def needs(model: Model) -> tuple[str, ...]:
    """The inputs that a model reads."""
    return tuple(SPINS)[: {"gga": 2, "mgga": 3}.get(model.rung, 1)]


@functools.cache
def outputs(order: int, **sizes: int) -> dict[str, list[tuple[int, ...]]]:
    """Libxc's outputs for so many arrays of each input, with the numbers of the inputs behind each component.

    >>> outputs(2, rho=1, sigma=1)
    {'zk': [()], 'vrho': [(0,)], 'vsigma': [(1,)], 'v2rho2': [(0, 0)], 'v2rhosigma': [(0, 1)], 'v2sigma2': [(1, 1)]}
    """
    numbers = itertools.count()
    groups = {name: list(itertools.islice(numbers, size)) for name, size in sizes.items() if size}
    named: dict[str, list[tuple[int, ...]]] = {"zk": [()]}
    for m in range(1, order + 1):
        for names in itertools.combinations_with_replacement(groups, m):
            powers = "".join(f"{name}{names.count(name)}".removesuffix("1") for name in dict.fromkeys(names))
            keys = itertools.product(*(groups[name] for name in names))
            named[f"v{m}".removesuffix("1") + powers] = [key for key in keys if list(key) == sorted(key)]
    return named


def _components(name: str, value: Any, densities: dict[str, Any]) -> dict[str, Any]:
    """The arrays of σ or τ, under the names that messages give them."""
    if value is None:
        return {}
    if len(densities) == 1:
        if isinstance(value, tuple):
            raise ValueError(f"with one density, {name} is one array and not a tuple; for two spins, give n_down too")
        return {name: value}
    spins = SPINS[name]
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
    """A form can call only the `formula` of a part, and a local form only its uniform gas."""
    for form in (term.form for term in terms_of(model) if not isinstance(term.form, (Correlation, UniformGas))):
        for key, part in held_functionals(form).items():
            if off_grid(part):
                raise ValueError(f"{form.label} hides a term of the host's in its {key}; add that term beside it")
            if is_local(form) and not is_local(part):
                raise ValueError(
                    f"{form.label} is a local form, so its field {key} = {part.label} would see no gradient; "
                    "subclass ueg_jax.Semilocal, or give that field a local functional"
                )
            _check_parts(part)


def check_needs(model: Functional, sizes: Sizes) -> None:
    """Raise unless the model can be evaluated on these inputs."""
    _check_parts(model)
    if missing := [name for name in needs(model) if not getattr(sizes, name)]:
        wanted = [f"{name}=({', '.join(SPINS[name])})" if sizes.rho == 2 else name for name in missing]
        family = "meta-GGA" if "tau" in needs(model) else "GGA"
        raise ValueError(f"{model.label} is a {family}, so evaluate needs {' and '.join(wanted)} as well")
    if sizes.tau and not sizes.sigma:
        raise ValueError("tau was given without sigma; give both or, for a local functional, neither")
