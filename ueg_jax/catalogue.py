"""Everything that has a name. A form's own file lists its `ENTRIES`, and this module lists the files."""

import functools
import importlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ueg_jax._once import once
from ueg_jax.ingredients import RUNGS, Rung

# In the order in which their names are shown. They are imported at the first look-up, since they build on this layer.
_FILES = (
    *(f"functionals.local.{x}" for x in ("dpi", "dpi_qmc", "slater", "pw92", "vwn", "pz81", "chachiyo", "wigner")),
    *(f"functionals.local.{x}" for x in ("rpa", "short_range", "long_range")),
    *("functionals.warm.warm_qmc", "functionals.warm.ksdt"),
    *(
        f"functionals.gga.{x}"
        for x in ("pbe", "rpbe", "b88", "optx", "pw86", "pw91", "p86", "lyp", "ityh", "model_holes")
    ),
    *(f"functionals.mgga.{x}" for x in ("r2scan", "scan", "tpss", "b97", "m06", "r2scanl")),
    *(f"functionals.{x}" for x in ("trained", "mixtures", "hybrid", "local_hybrid", "dispersion")),
    *("holes.exchange", "holes.rpa", "holes.pade", "functionals.local.constrained", "functionals.local.early"),
    *("response.kaplan_kukkonen", "response.corradini"),
)

SHIPPED = Path(__file__).parent / "shipped"

Category = Literal["functional", "hybrid", "extended", "term", "hole", "early theory", "local field"]
"""A term is a piece for sums: one that the host computes, or a range of the gas's exchange or correlation.
An extended functional needs an input beyond n, σ and τ."""


class Libxc(NamedTuple):
    """What Libxc calls a functional."""

    name: str
    number: int
    parameters: Mapping[str, str | float] | None = None
    """Its external parameters in its order. Each is a field of ours, an entry such as "a[0]", or a number that our form
    keeps fixed. One entry can give them for its class. By default they are our own, after an underscore."""


class Entry(NamedTuple):
    """A model with a name and a reference."""

    model: Any
    libxc: Libxc | None = None
    shelf: Category = "functional"
    """The category of the model."""
    trusted: Mapping[str, Any] | None = None
    """The ranges of rs, zeta and theta in which the model can be trusted, if its origin records none."""


def shipped(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters by name, and the origin, of a model that a recipe of ours has made."""
    content = json.loads((SHIPPED / f"{name}.json").read_text("utf-8"))
    return content["parameters"], content["origin"]


@once
def entries() -> list[Entry]:
    return [entry for file in _FILES for entry in importlib.import_module(f"ueg_jax.{file}").ENTRIES]


@functools.cache
def models(*categories: Category) -> dict[str, Any]:
    """The models of these categories by name. Of two with one name, the one in the later category counts."""
    return {entry.model.name: entry.model for category in categories for entry in entries() if entry.shelf == category}


def with_energy() -> dict[str, Any]:
    """All models that can serve as functionals. Holes and early theories can, though they are not for calculations."""
    return models("hole", "early theory", "term", "functional", "hybrid", "extended")


def every_model() -> dict[str, Any]:
    return models("local field") | with_energy()


def functional_names(rung: Rung | Literal["all", "extended"] = "lda") -> list[str]:
    """The names of the functionals: by default those that need densities alone.

    "all" stands for the three rungs, and so for all that n, σ and τ suffice for. "extended" gives those that need more.

    >>> functional_names("mgga")[:3]
    ['r2scan', 'r2scan_x', 'r2scan_c']
    """
    if rung == "extended":
        return list(models("extended"))
    if rung not in (*RUNGS, "all"):
        raise ValueError(f"rung must be 'lda', 'gga', 'mgga', 'all' or 'extended', not {rung!r}")
    wanted = RUNGS if rung == "all" else [rung]
    return [name for each in wanted for name, model in models("functional", "hybrid").items() if model.rung == each]


def hole_names() -> list[str]:
    """The names that `hole` knows.

    >>> "constrained_qmc" in hole_names()
    True
    """
    return list(models("hole"))


def local_field_names() -> list[str]:
    """The names that `local_field` knows.

    >>> "corradini" in local_field_names()
    True
    """
    return list(models("local field"))
