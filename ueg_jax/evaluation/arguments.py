"""Libxc's inputs and outputs: what `evaluate` is given, what a model needs, and what comes out."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ueg_jax.functionals.base import (
    Correlation,
    Functional,
    UniformGas,
    combined_needs,
    is_local,
    off_grid,
    sub_functionals,
    terms_of,
)
from ueg_jax.functionals.whole_grid import Nonlocal
from ueg_jax.ingredients import INGREDIENTS, Layout, inputs_for, reads_exact_exchange, rung_of
from ueg_jax.numerics.precision import floats

Components = ArrayLike | Sequence[ArrayLike]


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
    """The arrays of an input other than the density, under the names that messages give them."""
    if len(densities) == 1:
        if isinstance(value, tuple):
            raise ValueError(f"with one density, {name} is one array and not a tuple; for two spins, give n_down too")
        return {name: value}
    spins = INGREDIENTS[name].components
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


def gather(n_up: Any, n_down: Any, **others: Any) -> tuple[list[Array], Layout]:
    """All the components, as arrays of one floating type that broadcast. The `others` come in Libxc's order."""
    densities = {"n_up": n_up} if n_down is None else {"n_up": n_up, "n_down": n_down}
    named, inputs = dict(densities), ["rho"]
    for name, value in others.items():
        if value is not None:
            named |= _components(name, value, densities)
            inputs.append(name)
    grids = floats(*named.values())
    shapes = [grid.shape for grid in grids]
    if shapes.count(shapes[0]) < len(shapes):
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            rest = " and ".join(f"{name} {shape}" for name, shape in list(zip(named, shapes, strict=True))[1:])
            raise ValueError(f"n_up has shape {shapes[0]} and {rest}") from None
    return grids, Layout(len(densities), tuple(inputs))


def _off_grid_advice(form: Functional, key: str, part: Functional) -> str:
    term = off_grid(part)[0].form
    what = "exact exchange" if term.kind == "exchange" else f"the term {term.label}"
    example = '`share * functional("hf")`' if term.label == "hf" else "that term"
    return (
        f"{form.label} contains {what} in its field `{key}`, and that cannot be evaluated point by point. "
        f"Build {form.label} on the semilocal part, and add {example} to the result."
    )


def _check_parts(model: Functional) -> None:
    """A form can call only the `formula` of a part, and a local form only its uniform gas."""
    for form in (x.form for x in terms_of(model) if not isinstance(x.form, (Correlation, UniformGas, Nonlocal))):
        for key, part in sub_functionals(form).items():
            if off_grid(part):
                raise ValueError(_off_grid_advice(form, key, part))
            if is_local(form) and not is_local(part):
                raise ValueError(
                    f"{form.label} is a local form, so its field {key} = {part.label} would see no gradient; "
                    "subclass ueg_jax.Semilocal, or give that field a local functional"
                )
            _check_parts(part)


def check_needs(model: Functional, layout: Layout) -> None:
    """Raise ValueError unless the model can be evaluated on these inputs."""
    _check_parts(model)
    needs = combined_needs(term.form for term in terms_of(model) if term.form.on_grid)
    if missing := [name for name in inputs_for(needs) if name not in layout.inputs]:
        wanted = [f"{x}=({', '.join(INGREDIENTS[x].components)})" if layout.spins == 2 else x for x in missing]
        family = "GGA" if rung_of(needs) == "gga" else "local hybrid" if reads_exact_exchange(needs) else "meta-GGA"
        raise ValueError(f"{model.label} is a {family}, so evaluate needs {' and '.join(wanted)} as well")
    if layout.inputs != inputs_for(layout.inputs):
        raise ValueError(f"{layout.inputs[1]} was given without sigma; give both or, for a local functional, neither")
