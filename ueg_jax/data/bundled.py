"""The published Monte Carlo figures that ship with the package. Each file's comments give its credit and caveats."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from ueg_jax._names import unknown
from ueg_jax.data.dataset import Dataset
from ueg_jax.data.reader import read_bundled, read_data
from ueg_jax.numerics.series import total

_TABLES = Path(__file__).parent / "tables"
_FLUID = (
    "ceperley_alder_1980",
    "zong_2002",
    "spink_2013",
    "ruggeri_2018",
    "holzmann_moroni_2020",
    "azadi_drummond_2022",
)
_SUBJECTS = {
    "energy": ("benchmark", *_FLUID, "kukkonen_chen_2021"),
    "pair": ("ballone_pair_distribution", "ballone_structure_factor"),
    "response": ("kukkonen_chen_2021_g_plus", "kukkonen_chen_2021_g_minus", "moroni_1995_g_plus"),
    "dilute": ("gunes_2026_pair_distribution", "gunes_2026_structure_factor", "gunes_2026_g_plus"),
    "warm": ("groth_2017", "brown_2013"),
}


def qmc_names(subject: Literal["energy", "pair", "response", "dilute", "warm", "all"] = "energy") -> list[str]:
    """The names that `qmc` knows: by default those of the sets that any functional can be fitted to.

    >>> qmc_names("pair")
    ['ballone_pair_distribution', 'ballone_structure_factor']
    """
    if subject not in (*_SUBJECTS, "all"):
        raise ValueError(unknown("subject", str(subject), (*_SUBJECTS, "all")))
    return [name for key, names in _SUBJECTS.items() if subject in (key, "all") for name in names]


@functools.cache
def qmc(name: str = "benchmark") -> Dataset:
    """A bundled set. The benchmark set is all the fluid energies but Spink's at rs ≤ 1, which lie too high.

    >>> len(qmc()), len(qmc("ceperley_alder_1980"))
    (100, 13)
    """
    if name not in qmc_names("all"):
        raise ValueError(unknown("data set", name, qmc_names("all")))
    if name != "benchmark":
        return read_bundled(_TABLES / f"{name}.csv")
    data = total(map(qmc, _FLUID))
    return data[(data.source != "spink_2013") | (data.rs > 1)]


def find_data(
    name: str, unit: str | None = None, folder: Path = Path(), *, columns: Mapping[str, Any] | None = None
) -> Dataset:
    """A bundled set by name, or a file by its path from `folder`. `unit` and `columns` are for a file."""
    if name in qmc_names("all"):
        return qmc(name)
    path = folder / Path(name).expanduser()
    if not path.exists() and not path.suffix and Path(name).name == name:
        raise ValueError(unknown("data set or file", name, qmc_names("all")))
    return read_data(path, unit=unit, columns=columns)


def crystal_energies() -> Dataset:
    """Ceperley and Alder's bcc crystal, less the unpolarized fluid's Hartree-Fock energy. Not for fitting."""
    return read_bundled(_TABLES / "ceperley_alder_1980_crystal.csv")
