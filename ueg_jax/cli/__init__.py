"""The `ueg-jax` command."""

import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cyclopts
import jax

from ueg_jax._devices import Device, claim_process
from ueg_jax._version import __version__
from ueg_jax.cli import doctor, examples, export, fit, plot, score, tables, train
from ueg_jax.cli.output import out_of_memory, say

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
    "doctor": doctor.doctor,
}


def _app() -> cyclopts.App:
    app = cyclopts.App(
        name="ueg-jax",
        help="The uniform electron gas in JAX. Hartree atomic units throughout.",
        help_epilogue=examples.as_help(""),
        version=__version__,
        default_parameter=cyclopts.Parameter(negative=()),
    )
    for name, command in _COMMANDS.items():
        app.command(command, name=name, help_epilogue=examples.as_help(name))
    return app


def _device(arguments: dict[str, Any]) -> Device:
    """That of --device. Without it a command leaves any GPU alone, which would only make it wait for compiling."""
    return arguments["options"].device if "options" in arguments else arguments.get("device", "cpu")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in float64. Returns 0, 1 for a failed fit or check, 2 for bad input, 130 if interrupted.

    >>> main(["eval", "pw92", "--rs", "2"])
    rs,zeta,e_c
    2.0,0.0,-0.04475959003
    0
    """
    if arguments is None:  # the process is ours, and what it has imported is no garbage
        gc.freeze()
        gc.set_threshold(100_000)  # nor is most of what it will import and trace
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            words = sys.argv[1:] if arguments is None else list(arguments)
            command, given, _ = _app().parse_args(words, print_error=False, exit_on_error=False)
            if arguments is None and command is not doctor.doctor:  # which checks every device
                claim_process(_device(given.arguments))
            status = command(*given.args, **given.kwargs)
            sys.stdout.flush()
            return status or 0
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError as error:
        say(f"error: {out_of_memory(error)}")
        return 1
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, cyclopts.CycloptsError) as error:
        say(f"error: {error}")
    finally:
        if arguments is None:  # or Python would search it all on the way out
            gc.freeze()
    return 2
