"""Executors for the self-consistent passes: processes on this machine, or a Dask cluster."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from typing import Any

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC")  # the last is XLA's
_POLL_SECONDS = 2


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start_worker() -> None:
    """Ctrl-C ends a worker at once and in silence, and so does the death of the main process."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_leave_with_parent, daemon=True).start()


@contextlib.contextmanager
def processes(count: int) -> Iterator[Executor | None]:
    """So many processes, each with one thread unless the environment says otherwise. For one, no executor."""
    if count == 1:
        yield None
        return
    unset = [name for name in _THREAD_COUNTS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, os.environ.get("OMP_NUM_THREADS", "1")))
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)  # JAX cannot be forked
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        for name in unset:
            del os.environ[name]


def _watch(client: Any, waiting: Callable[[], None], finished: threading.Event) -> None:
    """Call `waiting` whenever the cluster has become empty."""
    had_workers = True
    with contextlib.suppress(Exception):  # the passes report a scheduler that is gone
        while not finished.wait(_POLL_SECONDS):
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                waiting()
            had_workers = has_workers


@contextlib.contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def dask_cluster(address: str, waiting: Callable[[], None] = lambda: None) -> Iterator[Executor]:
    """The workers of the Dask scheduler at this address. `waiting` is called when it has none.

    Raises BrokenExecutor if a molecule keeps killing its worker, or if the scheduler goes away.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("a Dask cluster needs the extra ueg-jax[dask]: in a clone, pip install '.[dask]'") from None
    finished = threading.Event()
    # Dask logs a traceback for each try at a scheduler that is gone.
    with (
        _silenced("distributed.client"),
        _silenced("distributed.batched"),
        Client(address, set_as_default=False) as client,
    ):
        threading.Thread(target=_watch, args=(client, waiting, finished), daemon=True).start()
        try:
            yield client.get_executor(pure=False)
        except KilledWorker as error:
            raise BrokenExecutor("a worker died, perhaps for lack of memory (see Dask's --memory-limit)") from error
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise BrokenExecutor(f"the scheduler at {address} has gone away, or cancelled the work") from error
            raise
        finally:
            finished.set()
