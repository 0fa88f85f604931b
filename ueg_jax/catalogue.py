"""Everything that has a name. A form's own file lists its `ENTRIES`, and this module lists the files."""

import importlib
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ueg_jax._names import Unknown, unknown
from ueg_jax._once import once
from ueg_jax.model import RUNGS, Rung

# In the order in which their names are shown. They are imported at the first look-up, since they build on this layer.
_FILES = (
    *(f"functionals.local.{x}" for x in ("dpi", "dpi_qmc", "slater", "pw92", "vwn", "pz81", "chachiyo", "wigner")),
    "functionals.local.rpa",
    "functionals.gga.pbe",
    "functionals.gga.b88",
    "functionals.mgga.r2scan",
    "functionals.w4",
    "functionals.hybrid",
    *("holes.exchange", "holes.rpa", "holes.pade", "functionals.local.constrained", "functionals.local.early"),
    *("response.kaplan_kukkonen", "response.corradini"),
)

Shelf = Literal["functional", "hybrid", "hole", "early theory", "local field"]


class Libxc(NamedTuple):
    """What Libxc calls a functional."""

    name: str
    number: int
    parameters: Mapping[str, str | float] | None = None
    """Its external parameters in its order. Each is a field of ours, an entry such as "a[0]", or a number that our form
    keeps fixed. One entry gives them for all of its class. By default they are our own, after an underscore."""


class Entry(NamedTuple):
    """A model with a name and a reference."""

    model: Any
    libxc: Libxc | None = None
    shelf: Shelf = "functional"


@once
def entries() -> list[Entry]:
    return [entry for file in _FILES for entry in importlib.import_module(f"ueg_jax.{file}").ENTRIES]


def models(*shelves: Shelf) -> dict[str, Any]:
    """By name. Of two with one name, the one on the later shelf counts."""
    return {entry.model.name: entry.model for shelf in shelves for entry in entries() if entry.shelf == shelf}


def with_energy() -> dict[str, Any]:
    """All that can serve as functionals. Holes and the early theories do, though they are not for calculations."""
    return models("hole", "early theory", "functional", "hybrid")


def every_model() -> dict[str, Any]:
    return models("local field") | with_energy()


def functional_names(rung: Rung | Literal["all"] = "lda") -> list[str]:
    """The names of the functionals that lie wholly on the grid: by default those that need densities alone.

    >>> functional_names("mgga")[:3]
    ['r2scan', 'r2scan_x', 'r2scan_c']
    """
    if rung not in (*RUNGS, "all"):
        raise ValueError(f"rung must be 'lda', 'gga', 'mgga' or 'all', not {rung!r}")
    wanted = RUNGS if rung == "all" else [rung]
    return [name for each in wanted for name, model in models("functional").items() if model.rung == each]


def hole_names() -> list[str]:
    """The names that `hole` knows."""
    return list(models("hole"))


def local_field_names() -> list[str]:
    """The names that `local_field` knows."""
    return list(models("local field"))


def published(name: str) -> Any:
    """The functional or hole of this name, in any letter case."""
    key, known = name.strip().lower(), with_energy()
    if key in ("vwn", "vwn3"):
        raise ValueError(
            f"{name!r} means different functionals in different programs; choose 'vwn5' (fitted to Monte Carlo data, "
            "Libxc's LDA_C_VWN) or 'vwn_rpa' (fitted to the RPA, Gaussian's VWN)"
        )
    if key not in known:
        raise Unknown(unknown("functional", name, known))
    return known[key]
