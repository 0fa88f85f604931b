"""What the commands train and score share: their options, their recipe, their workers and their progress."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import cyclopts

from ueg_jax._devices import Device, describe, devices_of
from ueg_jax.cli.arguments import Imports, Names, from_here, import_modules, parse_columns
from ueg_jax.cli.output import Format, out_of_memory, say, show, status, write_results
from ueg_jax.fitting.reading import RecipeFile
from ueg_jax.tables.report import listed
from ueg_jax.tables.text import Rows

Result = TypeVar("Result")
Recipe = TypeVar("Recipe", bound=RecipeFile)

_QUIET_SECONDS = 30
_RECIPE_KEYS = ("unit", "max_electrons", "basis", "ecp", "grid", "memory", "solver")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Options:
    """The options that replace a recipe's keys, and those that say where to compute and to write.

    Parameters
    ----------
    reactions
        Tables of reaction energies, folders laid out as GMTKN55, ACCDB or GSCDB, w4_17 or general.
    geometries
        XYZ files, or folders of them, with the molecules that the tables name.
    unit
        The unit of energy in tables that give none, such as kcal/mol, kJ/mol, eV or Ha.
    columns
        Which column of your tables is which, by title or position: total="E (Ha)" group=3 ignore=notes.
    group
        Keep only the reactions of these groups.
    split
        Keep only the reactions of these splits: train, validation or test.
    test
        Also score the reactions of the split "test", which are otherwise never computed.
    max_electrons
        Keep only the reactions between molecules up to this size.
    basis
        The basis set, by PySCF's name. By default def2-tzvp, and def2-tzvpd with the reactions general.
    ecp
        The core potentials by PySCF's name, or none. By default those that belong to the basis.
    grid
        PySCF's grid level, from 0 to 9. By default 2.
    memory
        The memory of each process in GB, by default 4. A molecule that fits is solved in JAX, and any other by PySCF.
    solver
        Give pyscf to have PySCF converge every molecule, which is faster for a few small ones. By default auto.
    workers
        The number of processes for the self-consistent passes. By default one per core, up to 8, or one per GPU.
    device
        Where JAX computes, in this process and in the workers.
    scheduler
        The address of a Dask scheduler, whose workers then take the passes.
    cache
        The folder for every SCF and the optimizer's state. By default "cache" in the folder of --out.
    out
        The folder for the results. Files that they replace are kept in a subfolder.
    format
        The summary's format. By default a table on a terminal, rounded CSV in a pipe. csv and json keep every digit.
    """

    reactions: Names = None
    geometries: Names = None
    unit: str | None = None
    columns: Names = None
    group: Names = None
    split: Names = None
    test: bool = False
    max_electrons: int | None = None
    basis: str | None = None
    ecp: str | None = None
    grid: int | None = None
    memory: float | None = None
    solver: Literal["auto", "pyscf"] | None = None
    workers: int | None = None
    device: Device = "cpu"
    scheduler: str | None = None
    cache: Path | None = None
    out: Path = Path("results")
    format: Format = None
    imports: Imports = None


Options = Annotated[_Options, cyclopts.Parameter(name="*")]
NO_OPTIONS = _Options()


def need_pyscf() -> None:
    try:
        import ueg_jax.training  # noqa: F401
    except ImportError as error:
        raise ValueError(f"training and scoring need PySCF: {error}") from None


def recipe_of(
    kind: type[Recipe], config: Path | None, options: Options, without_data: dict[str, Any], **keys: Any
) -> Recipe:
    """Build a recipe, with the options and `keys` replacing its keys.

    If neither a recipe nor reactions are given, `without_data` supplies the defaults.
    """
    import_modules(options.imports)
    if options.workers is not None and (options.workers < 1 or options.scheduler):
        raise ValueError("--workers must be at least 1, and does not go with --scheduler")
    keys |= {key: getattr(options, key) for key in _RECIPE_KEYS}
    keys |= {
        "reactions": options.reactions and [from_here(x, config) for x in options.reactions],
        "geometries": options.geometries and [from_here(x, config) for x in options.geometries],
        "columns": parse_columns(options.columns),
        "groups": options.group,
        "splits": options.split,
        "test": options.test or None,
    }
    given = {key: value for key, value in keys.items() if value is not None}
    if config is None:
        return kind.of(given if "reactions" in given else without_data | given, Path())
    if config.is_dir() or config.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xyz"):
        raise ValueError(f"{config} is not a TOML recipe; give data with --reactions and --geometries")
    return kind.read(config, **given)


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int, str], None]]:
    """Report progress: on a terminal as one updating line, and in a log as a line per stage and then two a minute."""
    last_stage, last_time = "", 0.0
    with status("starting") as update:

        def report(stage: str, done: int, total: int, note: str) -> None:
            nonlocal last_stage, last_time
            line = f"{stage}: {done} of {total}, {note}"
            update(line)
            if not sys.stderr.isatty() and (stage != last_stage or time.monotonic() - last_time > _QUIET_SECONDS):
                say(line)
                last_stage, last_time = stage, time.monotonic()

        yield report


def run(job: Callable[..., Result], options: Options) -> Result | None:
    """Run job(cache=, executor=, progress=, device=). If a worker dies or memory runs out, say so and return None."""
    from ueg_jax.scf.workers import dask_cluster, processes

    devices, modules = devices_of(options.device), import_modules(options.imports)
    if options.scheduler:
        say(f"computing on {describe(devices[0])}, and on the {options.device.upper()} of each of Dask's workers")
        executors = dask_cluster(
            options.scheduler, lambda: say(f"waiting for workers to join {options.scheduler}"), modules
        )
    else:
        say(f"computing on {listed(map(describe, devices[: 1 if options.device == 'cpu' else options.workers]))}")
        executors = processes(options.workers, options.device, modules)  # type: ignore[assignment]
    cache = options.cache or options.out / "cache"
    how_to_resume = f"what was done is kept in {cache}, and the same command resumes from there"
    try:
        with executors as executor, _progress() as progress:
            return job(cache=cache, executor=executor, progress=progress, device=options.device)
    except KeyboardInterrupt:
        say(how_to_resume)
        raise
    except BrokenExecutor as error:
        cause = error if options.scheduler else "a worker died, perhaps for lack of memory (see --workers)"
        say(f"error: {cause}; {how_to_resume}")
    except MemoryError as error:
        say(f"error: {out_of_memory(error)}; {how_to_resume}")
    return None


def finish(files: dict[str, str | bytes], summary: Rows, warnings: list[str], options: Options) -> int:
    write_results(options.out, files)
    show(summary, options.format, digits=3, keys=2)
    for warning in warnings:
        say(f"warning: {warning}")
    say(f"these are mean absolute errors in kcal/mol; wrote {listed(files)} to {options.out}")
    return 0
