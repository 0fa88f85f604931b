"""A fit's figure, drawn by a second process. Getting matplotlib ready takes longer than a small fit does."""

import contextlib
import dataclasses
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection

import jax

from ueg_jax.reports.fit import FitReport

_EXIT_TIMEOUT = 2.0  # seconds for the other process to end, since it may be writing matplotlib's list of fonts


def _draw(report: FitReport) -> bytes:
    from ueg_jax.reports import figures  # matplotlib is slow to import

    return figures.rendered(report.figure(), "png")


def _serve(connection: Connection, other_end: Connection) -> None:
    other_end.close()  # so that this process ends when the command does, however that ends
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jax.config.update("jax_platforms", "cpu")  # a GPU's memory is the fit's
    with contextlib.suppress(Exception):  # the command then draws for itself, and reports what is wrong
        from ueg_jax.reports import figures

        figures.warm_up()
        connection.send_bytes(_draw(pickle.loads(connection.recv_bytes())))


def _can_fork() -> bool:
    """Whether to fork: that is safe only before JAX has started its threads, and pays only with a second core."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2 or threading.active_count() > 1:
        return False
    is_started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", lambda: True)
    return not is_started() and not multiprocessing.current_process().daemon


class Painter:
    """Draws a fit's figure in a second process, or in this process if there is no connection or the other fails."""

    def __init__(self, connection: Connection | None = None) -> None:
        self._connection = connection

    def begin(self, report: FitReport) -> None:
        if self._connection is not None:
            recipe = dataclasses.replace(report.recipe, options={})  # an optimizer cannot be pickled
            try:
                self._connection.send_bytes(pickle.dumps(FitReport(recipe, report.result)))
            except Exception:  # nor can every model of a user's
                self._connection = None

    def finish(self, report: FitReport) -> bytes:
        """The figure as a PNG."""
        if self._connection is not None:
            with contextlib.suppress(EOFError, OSError):
                return self._connection.recv_bytes()
        return _draw(report)


@contextlib.contextmanager
def painter() -> Iterator[Painter]:
    with contextlib.ExitStack() as stack:
        connection = None
        if _can_fork():
            with contextlib.suppress(OSError):
                ours, theirs = multiprocessing.Pipe()
                process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours), daemon=True)
                with theirs:
                    process.start()
                stack.callback(process.kill)
                stack.callback(process.join, _EXIT_TIMEOUT)
                connection = stack.enter_context(ours)
        yield Painter(connection)
