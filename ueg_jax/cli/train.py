"""The train command."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ueg_jax.cli.arguments import Format, Names
from ueg_jax.cli.output import as_csv, say, show, status
from ueg_jax.cli.results import check_writable, model_file, write_results

if TYPE_CHECKING:
    from ueg_jax.training import Recipe

_MOST_WORKERS = 8  # by default; each can take a gigabyte or two
_QUIET_SECONDS = 30


def _recipe(config: Path | None, given: dict[str, Any]) -> "Recipe":
    try:
        from ueg_jax.training import recipe
    except ImportError as error:
        raise ValueError(f"training needs PySCF: {error}") from None
    if config is None:
        return recipe.Recipe.of(given if "reactions" in given else recipe.DEMONSTRATION | given)
    if config.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xyz"):
        raise ValueError(f"{config} is not a TOML recipe; give data with --reactions and --geometries")
    return recipe.Recipe.read(config, **given)


def _from_here(names: list[str] | None) -> list[str] | None:
    """A path typed on the command line is taken from the working folder, not from the recipe's."""
    return names and [str(Path(name).absolute()) if Path(name).exists() else name for name in names]


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int, str], None]]:
    """A live line on a terminal. In a log, a line for each stage and then two a minute."""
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


def train(
    config: Path | None = None,
    /,
    *,
    reactions: Names = None,
    geometries: Names = None,
    unit: str | None = None,
    model: str | None = None,
    name: str | None = None,
    test: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cache: Path | None = None,
    out: Path = Path("results"),
    format: Format = None,
) -> int:
    """Train a functional on molecules, and write model.json, report.md, errors.csv and training.png.

    By default: a network on PBE, on the small molecules of W4-17. The same command goes on after an interruption.

    Parameters
    ----------
    config
        A TOML recipe. The options below replace its keys.
    reactions
        Tables of reaction energies, or w4_17.
    geometries
        XYZ files, or folders of them, with the molecules that the tables name.
    unit
        Of energies in tables that give none, such as kcal/mol, kJ/mol, eV or Ha.
    model
        A functional or the path of a saved model, whose own parameters are trained.
    name
        Of the trained model.
    test
        Also score the reactions of the split "test", which are otherwise never computed.
    workers
        Processes for the self-consistent passes. By default one for each core, up to 8.
    scheduler
        The address of a Dask scheduler, whose workers then take the passes.
    cache
        The folder for every SCF and the optimizer's state. By default "cache" in the folder of --out.
    out
        The folder for the results. Files that they replace are kept in a subfolder.
    format
        Of the summary. By default a table on a terminal, and CSV in a pipe.
    """
    if workers is not None and (workers < 1 or scheduler):
        raise ValueError("--workers must be at least 1, and does not go with --scheduler")
    given: dict[str, Any] = {
        "reactions": _from_here(reactions) if config else reactions,
        "geometries": _from_here(geometries) if config else geometries,
        "model": str(Path(model).absolute()) if config and model and Path(model).is_file() else model,
        "unit": unit,
        "name": name,
        "test": test or None,
    }
    recipe = _recipe(config, {key: value for key, value in given.items() if value is not None})
    check_writable(out)
    cache = cache or out / "cache"

    from ueg_jax.cli import train_report
    from ueg_jax.training.workers import dask_cluster, processes

    say(train_report.plan(recipe))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    executors = dask_cluster(scheduler) if scheduler else processes(workers or min(cores, _MOST_WORKERS))
    way_on = f"what was done is kept in {cache}, and the same command goes on from there"
    try:
        with executors as executor, _progress() as progress:
            result = recipe.train(cache, executor, progress)
    except KeyboardInterrupt:
        say(way_on)
        raise
    except BrokenExecutor:
        say(f"error: a worker died, perhaps for lack of memory (see --workers); {way_on}")
        return 1

    with status("writing the report"):
        cautions = train_report.cautions(result)
        files: dict[str, str | bytes] = {
            "report.md": train_report.markdown(recipe, result, cautions),
            "errors.csv": as_csv(train_report.errors(result)),
            "training.png": train_report.figure(result),
            "model.json": model_file(result.model),
        }
    write_results(out, files)
    show(result.summary(), format, digits=3, keys=2)
    for caution in cautions:
        say(f"warning: {caution}")
    say(
        f"these are mean absolute errors in kcal/mol; wrote model.json, report.md, errors.csv and training.png to {out}"
    )
    return 0
