"""Executors for the self-consistent passes: processes on this machine, or a Dask cluster."""

import contextlib
import importlib
import itertools
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax

from ueg_jax import _compiling
from ueg_jax._devices import Device, claim_process, devices_of, share_accelerators
from ueg_jax.compiler import xla_cache

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC")  # the last is XLA's
_MOST_WORKERS = 8  # by default; each can take a gigabyte or two
_POLL_SECONDS = 2
_SOURCE = "_ueg_jax_source"  # the attribute in which a module keeps the text that it was made from
_IMPORTING = threading.Lock()
_UNTIL_EXIT = contextlib.ExitStack()


class _Import(NamedTuple):
    """A user's module, as a worker gets it. A single file travels whole, since the worker may lack it or be older."""

    name: str
    file: str | None
    folder: str | None  # the entry of sys.path that leads to it
    source: bytes | None

    @classmethod
    def of(cls, module: ModuleType) -> "_Import":
        name, file = module.__name__, getattr(module, "__file__", None)
        if file is None:
            return cls(name, None, None, None)
        depth = name.count(".") + hasattr(module, "__path__")
        source = Path(file).read_bytes() if depth == 0 and file.endswith(".py") else None
        vars(module)[_SOURCE] = source  # so a worker in this process keeps the module
        return cls(name, file, str(Path(file).absolute().parents[depth]), source)

    def run(self) -> None:
        """Import the module in 64-bit mode, as the command does, so that its constants have the same digits."""
        with _IMPORTING, jax.enable_x64(True):
            if self.folder is not None and self.folder not in sys.path:
                sys.path.append(self.folder)
            if self.source is None:
                importlib.import_module(self.name)
            elif getattr(sys.modules.get(self.name), _SOURCE, None) != self.source:
                module = sys.modules[self.name] = ModuleType(self.name)
                module.__file__ = self.file
                exec(compile(self.source, str(self.file), "exec"), vars(module))
                vars(module)[_SOURCE] = self.source


def _after_imports(imports: Sequence[_Import], call: bytes) -> Any:
    for module in imports:
        module.run()
    function, args, kwargs = pickle.loads(call)
    return function(*args, **kwargs)


class _Importing(Executor):
    """Sends each call as bytes, which a worker unpickles after the imports, and a scheduler not at all."""

    def __init__(self, executor: Executor, modules: Sequence[ModuleType]) -> None:
        self._executor, self._imports = executor, list(map(_Import.of, modules))

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._executor.submit(_after_imports, self._imports, pickle.dumps((function, args, kwargs)))


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _take_device(platform: Device, number: int) -> None:
    """Make one device this process's default. It sees no other card, since JAX would open a context on each."""
    claim_process(platform)
    if platform == "gpu":
        jax.config.update("jax_cuda_visible_devices", str(number))
        jax.config.update("jax_rocm_visible_devices", str(number))
    if len(visible := devices_of(platform)) > 1:  # as when the user's script has started JAX while it was imported
        jax.config.update("jax_default_device", next(x for x in visible if x.local_hardware_id == number))


def _start_worker(
    places: Any, imports: Sequence[_Import] = (), compile_signal: Any = None, uses_cache: bool = False
) -> None:
    """Ctrl-C ends a worker at once and in silence, and so does the death of the main process.

    The worker releases the semaphore `compile_signal` for each long compilation, and with `uses_cache` it keeps
    the results on disk.
    """
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    _take_device(*places.get())
    if compile_signal is not None:
        _UNTIL_EXIT.enter_context(_compiling.reported(compile_signal.release))
    if uses_cache:
        xla_cache.enable_compilation_cache()
    for module in imports:
        module.run()


@contextlib.contextmanager
def _relayed_reports(context: Any) -> Iterator[Any]:
    """A semaphore by which workers reach this process's reporters of long compilations, or None if it has none."""
    if not _compiling.reporters:
        yield None
        return
    compile_signal, finished = context.Semaphore(0), threading.Event()

    def relay() -> None:
        while compile_signal.acquire() and not finished.is_set():
            for report in _compiling.reporters:
                report()

    (thread := threading.Thread(target=relay, daemon=True)).start()
    try:
        yield compile_signal
    finally:
        finished.set()
        compile_signal.release()
        thread.join()


@contextlib.contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    """Set these environment variables for the processes that start meanwhile."""
    former = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(former)


@contextlib.contextmanager
def processes(
    count: int | None = None, device: Device = "cpu", modules: Sequence[ModuleType] = ()
) -> Iterator[Executor | None]:
    """A pool of `count` processes with one thread each, unless the environment says otherwise. One gives None.

    By default there is one for each core, up to 8, or with `device="gpu"` one for each card. More share the cards.
    Each process imports the `modules` first.
    """
    if device == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        count, places = count or min(cores, _MOST_WORKERS), [("cpu", 0)]
    else:
        share_accelerators()  # this process uses the first card too
        places = [(card.platform, card.local_hardware_id) for card in devices_of(device)]
        count = count or len(places)
    if count == 1:
        yield None
        return
    settings = {name: os.environ.get(name, os.environ.get("OMP_NUM_THREADS", "1")) for name in _THREAD_COUNTS}
    if device == "cpu":  # a worker imports the user's script, which may start JAX, before it is initialized
        settings["JAX_PLATFORMS"] = "cpu"
    context = multiprocessing.get_context("spawn")  # JAX cannot be forked
    queue = context.SimpleQueue()
    for place in itertools.islice(itertools.cycle(places), count):
        queue.put(place)
    with _environment(settings), contextlib.closing(queue), _relayed_reports(context) as compile_signal:
        arguments = queue, list(map(_Import.of, modules)), compile_signal, xla_cache.is_enabled()
        pool = ProcessPoolExecutor(count, context, _start_worker, arguments)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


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
def dask_cluster(
    address: str, waiting: Callable[[], None] = lambda: None, modules: Sequence[ModuleType] = ()
) -> Iterator[Executor]:
    """The workers of the Dask scheduler at this address. `waiting` is called when it has none.

    Each worker imports the `modules` before its first job, also if it joins later.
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
            executor = client.get_executor(pure=False)
            yield _Importing(executor, modules) if modules else executor
        except KilledWorker as error:
            raise BrokenExecutor("a worker died, perhaps for lack of memory (see Dask's --memory-limit)") from error
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise BrokenExecutor(f"the scheduler at {address} has gone away, or cancelled the work") from error
            raise
        finally:
            finished.set()
