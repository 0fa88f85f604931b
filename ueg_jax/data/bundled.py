"""The published Monte Carlo figures that ship with the package. Each file's comments give its credit and caveats."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ueg_jax._names import unknown
from ueg_jax.data.dataset import Dataset
from ueg_jax.data.reader import read_bundled, read_data

_TABLES = Path(__file__).parent / "tables"
_FLUID = (
    "ceperley_alder_1980",
    "zong_2002",
    "spink_2013",
    "ruggeri_2018",
    "holzmann_moroni_2020",
    "azadi_drummond_2022",
)


def qmc_names() -> list[str]:
    """The names that `qmc` knows."""
    return ["benchmark", *_FLUID, "kukkonen_chen_2021"]


@functools.cache
def qmc(name: str = "benchmark") -> Dataset:
    """A bundled set. The benchmark set is all the fluid energies but Spink's at rs ≤ 1, which lie too high.

    >>> len(qmc()), len(qmc("ceperley_alder_1980"))
    (100, 13)
    """
    if name not in qmc_names():
        raise ValueError(unknown("data set", name, qmc_names()))
    if name != "benchmark":
        return read_bundled(_TABLES / f"{name}.csv")
    first, *rest = map(qmc, _FLUID)
    data = sum(rest, first)
    return data[(data.source != "spink_2013") | (data.rs > 1)]


def find_data(
    name: str, unit: str | None = None, folder: Path = Path(), *, columns: Mapping[str, Any] | None = None
) -> Dataset:
    """A bundled set by name, or a file by its path from `folder`. `unit` and `columns` are for a file."""
    if name in qmc_names():
        return qmc(name)
    path = folder / Path(name).expanduser()
    if not path.exists() and not path.suffix and Path(name).name == name:
        raise ValueError(unknown("data set or file", name, qmc_names()))
    return read_data(path, unit=unit, columns=columns)


def crystal_energies() -> Dataset:
    """Ceperley and Alder's bcc crystal, less the unpolarized fluid's Hartree-Fock energy. Not for fitting."""
    return read_bundled(_TABLES / "ceperley_alder_1980_crystal.csv")
