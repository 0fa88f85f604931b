"""Executors for the self-consistent passes: processes on this machine, or a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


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


@contextlib.contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """The workers of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a Dask cluster needs the extra ueg-jax[dask]: in a clone, pip install '.[dask]'") from None
    with Client(address, set_as_default=False) as client:
        yield client.get_executor(pure=False)
