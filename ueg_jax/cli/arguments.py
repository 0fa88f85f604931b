"""Arguments that several commands share."""

import importlib
import math
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

import cyclopts

from ueg_jax.cli.output import say
from ueg_jax.data import Dataset, qmc_names
from ueg_jax.data.bundled import find_data
from ueg_jax.data.temperature import size_of
from ueg_jax.numerics.series import total
from ueg_jax.storage import is_published

Numbers = Annotated[list[float] | None, cyclopts.Parameter(consume_multiple=1)]
Names = Annotated[list[str] | None, cyclopts.Parameter(consume_multiple=1)]
Columns = Annotated[
    list[str] | None,
    cyclopts.Parameter(
        consume_multiple=1,
        help="Which column of your files is which, by title or position: rs=R e_total=E/N error=4. "
        "Also fixed_zeta=1, fixed_rs=2, values=e_c for one column per zeta, ignore=TITLE and sheet=NAME.",
    ),
]

Imports = Annotated[
    list[str] | None,
    cyclopts.Parameter(
        name="--import",
        help="A module of yours, by its name or as a .py file, that defines the class of a saved model. Repeatable.",
    ),
]
Thetas = Annotated[
    list[float] | None,
    cyclopts.Parameter(consume_multiple=1, help="For a warm functional: T over the Fermi temperature."),
]
Temperatures = Annotated[
    list[str] | None,
    cyclopts.Parameter(
        consume_multiple=1,
        help="The temperature of a warm functional, as in 5000K or 2eV. A bare number is in hartree.",
    ),
]

_QUANTITY = re.compile(r"(.*?[\d.])?\s*([A-Za-z]*)")


def _imported(name: str) -> ModuleType:
    """Import a module. As with `python -m`, the working folder is searched first; for a file, its own folder is."""
    path, is_file = Path(name).expanduser().absolute(), name.endswith(".py") or os.sep in name
    if is_file and not path.exists():
        raise FileNotFoundError("there is no such file")
    if (folder := str(path.parent if is_file else Path.cwd())) not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    module = importlib.import_module(path.stem if is_file else name)
    is_meant_here = is_file or Path(f"{name}.py").is_file()
    places = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", [])]
    if is_meant_here and not {Path(x).resolve() for x in places} & {path.resolve(), Path(f"{name}.py").resolve()}:
        raise ImportError(f"another module is called {module.__name__} already; rename the file")
    return module


def import_modules(names: Sequence[str] | None) -> list[ModuleType]:
    """Import what --import names, and return the modules."""
    modules = []
    for name in names or ():
        try:
            modules.append(_imported(name))
        except (Exception, SystemExit) as error:  # a user's module may raise anything
            raise ValueError(f"--import {name}: {type(error).__name__}: {error}") from error
    return modules


def parse_temperatures(words: Sequence[str] | None) -> list[float] | None:
    """The temperatures in hartree. A unit that stands alone applies to the bare numbers before it.

    >>> parse_temperatures(["1", "2", "Ry", "0.1"])
    [0.5, 1.0, 0.1]
    """
    done: list[float] = []
    bare: list[float] = []
    for word in words or ():
        match = _QUANTITY.fullmatch(word.strip())
        try:
            number, unit = (float(match[1]) if match[1] else None, match[2]) if match else (float(word), "")
        except ValueError:
            raise ValueError(f"--temperature must be a number with a unit such as 5000K or 2eV, not {word!r}") from None
        if number is None and not (unit and bare):
            raise ValueError(f"--temperature: {word!r} has no number before it")
        if number is not None and unit and bare:
            raise ValueError(
                f"--temperature: it is unclear whether {bare[-1]:g} is in hartree or {unit}; give its unit"
            )
        bare += [] if number is None else [number]
        if unit:
            done, bare = done + [size_of(unit) * x for x in bare], []
    return done + bare or None


def check_domain(rs: Sequence[float] | None, zeta: Sequence[float] | None) -> None:
    for x in rs or ():
        if not 0 < x < math.inf:
            raise ValueError(f"--rs must be positive and finite, not {x:g}")
    for x in zeta or ():
        if not abs(x) <= 1:
            raise ValueError(f"--zeta must lie between -1 and 1, not {x:g}")


def from_here(name: str, recipe: Path | None) -> str:
    """Resolve a path from the command line against the working folder, not the recipe's. A name is left as it is."""
    is_name = name in qmc_names("all") or is_published(name)
    return str(Path(name).absolute()) if recipe and not is_name and os.path.exists(name) else name


def parse_columns(words: Sequence[str] | None) -> dict[str, Any] | None:
    """The words after `--columns`, as the mapping that `read_data` and a recipe take.

    >>> parse_columns(["e_total=E/N", "error=4", "ignore=N", "ignore=twist"])
    {'e_total': 'E/N', 'error': 4, 'ignore': ['N', 'twist']}
    """
    columns: dict[str, Any] = {}
    for word in words or ():
        key, _, text = (part.strip() for part in word.partition("="))
        if not text:
            raise ValueError(f"--columns takes words such as rs=R or error=4, not {word!r}")
        given = int(text) if text.isdecimal() else text
        if key == "ignore":
            columns.setdefault(key, []).append(given)
        elif columns.setdefault(key, given) != given:
            raise ValueError(f"--columns gives {key} twice")
    return columns or None


def load_data(
    names: Sequence[str], unit: str | None, columns: Sequence[str] | Mapping[str, Any] | None = None
) -> Dataset:
    """Load bundled sets and files into one data set, and say what was read from each file."""
    choices = columns if isinstance(columns, Mapping) else parse_columns(columns)
    return announced(total(find_data(name, unit, columns=choices) for name in names))


def announced(data: Dataset) -> Dataset:
    for source in data.sources:
        if source not in qmc_names("all"):
            say(f"read {data[data.source == source].describe()}")
    return data


def given_data(names: Names, unit: str | None, columns: Columns) -> Dataset | None:
    """The data that --data names, or None without that option."""
    if columns and not names:
        raise ValueError("--columns applies to the files of --data")
    return load_data(names, unit, columns) if names else None
