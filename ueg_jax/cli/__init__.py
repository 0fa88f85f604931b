"""The `ueg-jax` command."""

import contextlib
import gc
import math
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cyclopts
import jax

from ueg_jax import _compiling
from ueg_jax._devices import Device, claim_process
from ueg_jax._names import unexpected_place
from ueg_jax._version import __version__
from ueg_jax.cli import doctor, examples, export, fit, plot, run, score, tables, train
from ueg_jax.cli.output import out_of_memory, say
from ueg_jax.compiler import xla_cache
from ueg_jax.trees.names import is_installed

__all__ = ["main"]

_COMMANDS: dict[str, Callable[..., int | None]] = {
    "list": tables.list_names,
    "eval": tables.evaluate_table,
    "fit": fit.fit,
    "train": train.train,
    "score": score.score,
    "compare": tables.compare,
    "plot": plot.plot,
    "export": export.export,
    "run": run.run,
    "doctor": doctor.doctor,
}


def _app() -> cyclopts.App:
    app = cyclopts.App(
        name="ueg-jax",
        help="The uniform electron gas in JAX. Hartree atomic units throughout.\n\n"
        "With --traceback, any command prints the traceback of its error.",
        help_epilogue=examples.as_help(""),
        version=__version__,
        default_parameter=cyclopts.Parameter(negative=()),
    )
    for name, command in _COMMANDS.items():
        app.command(command, name=name, help_epilogue=examples.as_help(name))
    return app


def _device(arguments: dict[str, Any]) -> Device:
    """The device that --device names. The default is the CPU, since a GPU would only add time for compiling."""
    return arguments["options"].device if "options" in arguments else arguments.get("device", "cpu")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


class _CompilingNotice:
    """Says that XLA is compiling. Workers that begin to compile together share one message."""

    def __init__(self) -> None:
        self._last_time = -math.inf

    def __call__(self) -> None:
        if time.monotonic() > self._last_time + _compiling.PATIENCE:
            self._last_time = time.monotonic()
            say("compiling" + ("; the cache will keep the result for later runs" if xla_cache.is_enabled() else ""))


def _report(error: BaseException) -> int:
    """Say what has ended the command, and return the exit status."""
    if isinstance(error, KeyboardInterrupt):
        say("interrupted")
        return 130
    if isinstance(error, MemoryError):
        say(f"error: {out_of_memory(error)}")
        return 1
    if isinstance(error, ValueError) and (place := unexpected_place(error)):
        file, line = place
        is_users = not (is_installed(file) or Path(file).is_relative_to(Path(__file__).parents[1]))
        verdict = "comes from your code" if is_users else "was not expected, and may be a bug"
        say(f"error: {error}")
        say(f"this {type(error).__name__} in {file}, line {line}, {verdict}; --traceback shows more")
        return 2 if is_users else 1
    names_a_file = isinstance(error, OSError) and error.filename
    say(f"error: {error.filename}: {error.strerror}" if names_a_file else f"error: {error}")  # type: ignore[attr-defined]
    return 2


def _print_traceback(error: BaseException) -> None:
    """Print the traceback, including the earlier exceptions that `raise ... from None` has hidden."""
    cause: BaseException | None = error
    while cause is not None:
        cause.__suppress_context__, cause = cause.__cause__ is not None, cause.__context__
    traceback.print_exception(error)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in float64. Returns 0, 1 for a failed fit or check, 2 for bad input, 130 if interrupted.

    An unexpected error gives 1 too. With --traceback among the arguments, any error is printed with its traceback.

    >>> main(["eval", "pw92", "--rs", "2"])
    rs,zeta,e_c
    2.0,0.0,-0.04475959003
    0
    """
    if arguments is None:  # the process is ours, and what it has imported is no garbage
        gc.freeze()
        gc.set_threshold(100_000)  # nor is most of what it will import and trace
    words = sys.argv[1:] if arguments is None else list(arguments)
    own = words[: words.index("--")] if "--" in words else words  # the rest belongs to the program that `run` starts
    try:
        with jax.enable_x64(True), warnings.catch_warnings(), contextlib.ExitStack() as contexts:
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            others = [word for word in own if word != "--traceback"] + words[len(own) :]
            command, given, _ = _app().parse_args(others, print_error=False, exit_on_error=False)
            if arguments is None and command is not doctor.doctor:  # which checks every device
                claim_process(_device(given.arguments))
                xla_cache.enable_compilation_cache()
            if arguments is None:
                contexts.enter_context(_compiling.reported(_CompilingNotice()))
            status = command(*given.args, **given.kwargs)
            sys.stdout.flush()
            return status or 0
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (KeyboardInterrupt, MemoryError, OSError, ValueError, cyclopts.CycloptsError) as error:
        if "--traceback" in own:
            _print_traceback(error)
        return _report(error)
    finally:
        if arguments is None:  # or Python would search it all on the way out
            gc.freeze()
