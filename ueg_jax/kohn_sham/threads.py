"""The threads of NumPy's and SciPy's OpenBLAS, which spin after each call and so take cores from other work."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

_LARGEST_SERIAL_BASIS = 256  # functions; up to here, the spinning costs more time than the threads save
_LOCK = threading.Lock()
_limit = contextlib.ExitStack()
_callers = 0


@functools.cache
def _libraries() -> Any:
    """The libraries with a pool of their own. Limiting one that uses OpenMP would limit PySCF too."""
    importlib.import_module("scipy.linalg")  # whose LAPACK is JAX's
    return importlib.import_module("threadpoolctl").ThreadpoolController().select(threading_layer="pthreads")


@contextlib.contextmanager
def serial_blas(functions: int) -> Iterator[None]:
    """Keep OpenBLAS on one thread if the basis is small. The last caller to leave restores the former setting."""
    global _callers
    if functions > _LARGEST_SERIAL_BASIS:
        yield
        return
    with _LOCK:
        if _callers == 0:
            with contextlib.suppress(ImportError):  # without threadpoolctl, the calculation is only slower
                _limit.enter_context(_libraries().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _LOCK:
            _callers -= 1
            if _callers == 0:
                _limit.close()
