"""Notice when JAX has been tracing and compiling for so long that a user should be told."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

PATIENCE = 2.0  # seconds
_PAUSE = 0.5  # seconds; work that resumes sooner is the same compilation
_POLL = 0.1  # seconds
_EVENTS = "/jax/core/compile/"

reporters: list[Callable[[], None]] = []
"""The callbacks of the `reported` contexts that are open. Worker processes report to them too."""


class _Stopwatch:
    """Follows JAX's events. Tracing, lowering and compiling each have a start and an end, and they nest."""

    def __init__(self) -> None:
        self._lock, self._depth, self._began, self._ended = threading.Lock(), 0, math.inf, -math.inf

    def start(self, event: str, value: float, **_: Any) -> None:
        with self._lock:
            if event.startswith(_EVENTS):
                if self._depth == 0 and time.monotonic() > self._ended + _PAUSE:
                    self._began = time.monotonic()
                self._depth += 1

    def end(self, event: str, duration_secs: float, **_: Any) -> None:
        with self._lock:
            if event.startswith(_EVENTS):
                self._depth, self._ended = max(self._depth - 1, 0), time.monotonic()

    def is_newly_overdue(self) -> bool:
        """True once for each compilation that lasts longer than `PATIENCE`."""
        with self._lock:
            if is_overdue := self._depth > 0 and time.monotonic() > self._began + PATIENCE:
                self._began = math.inf
            return is_overdue


@contextlib.contextmanager
def reported(report: Callable[[], None]) -> Iterator[None]:
    """Call `report` from another thread, once for each compilation that has lasted two seconds and is still running."""
    stopwatch, finished = _Stopwatch(), threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL):
            if stopwatch.is_newly_overdue():
                report()

    jax.monitoring.register_scalar_listener(stopwatch.start)
    jax.monitoring.register_event_duration_secs_listener(stopwatch.end)
    threading.Thread(target=watch, daemon=True).start()
    reporters.append(report)
    try:
        yield
    finally:
        finished.set()
        reporters.remove(report)
        jax.monitoring.unregister_scalar_listener(stopwatch.start)
        jax.monitoring.unregister_event_duration_listener(stopwatch.end)
