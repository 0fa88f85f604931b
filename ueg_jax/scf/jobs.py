"""Jobs through any executor, such that a process meets few kinds of them: it compiles once for each."""

import collections
import math
import os
import socket
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from typing import Any

from ueg_jax._devices import Device, accelerator_is_chosen, claim_process, on_device
from ueg_jax._names import unexpected_place

Job = Callable[[], Any]


def _at_once(executor: Executor) -> float:
    """How many jobs to submit at a time. If none waits in a pool's queue, the next goes to the process just freed."""
    return getattr(executor, "_max_workers", math.inf) if isinstance(executor, ProcessPoolExecutor) else math.inf


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _run_on(device: Device, sender: tuple[str, int], job: Job) -> Any:
    """Left to itself, the JAX of each worker would reserve most of the first card."""
    if _this_process() != sender:
        claim_process(device)
    try:
        with on_device(device):
            return job()
    except ValueError as error:
        unexpected_place(error)  # while it has its traceback
        raise


def _submitted(executor: Executor, job: Job) -> Future[Any]:
    """A pool that has broken fails the job, so that the results at hand are still delivered."""
    try:
        return executor.submit(_run_on, "gpu" if accelerator_is_chosen() else "cpu", _this_process(), job)
    except BrokenExecutor as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def finished(
    jobs: Mapping[str, Job], executor: Executor | None, kinds: Mapping[str, Hashable] | None = None
) -> Iterator[tuple[str, Any]]:
    """Each job's result as it comes. If one fails, the others still deliver before the error is raised.

    An executor's workers compute on their CPUs, unless the caller has chosen a GPU.
    """
    if executor is None:
        for key, job in jobs.items():
            yield key, job()
        return
    kinds = kinds or dict.fromkeys(jobs)
    queues: dict[Hashable, list[str]] = {}
    for key in jobs:
        queues.setdefault(kinds[key], []).append(key)
    running: dict[Future[Any], str] = {}

    def submit(after: str | None) -> None:
        """Submit one more job of the same kind, or else of the kind that has the fewest workers."""
        if left := [kind for kind, queue in queues.items() if queue]:
            busy = collections.Counter(kinds[key] for key in running.values())
            kind = kinds[after] if after is not None and kinds[after] in left else min(left, key=busy.__getitem__)
            key = queues[kind].pop(0)
            running[_submitted(executor, jobs[key])] = key

    try:
        for _ in range(int(min(len(jobs), _at_once(executor)))):
            submit(None)
        failure = None
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            key, error = running.pop(future), future.exception()
            submit(key)
            if error is None:
                yield key, future.result()
            failure = failure or error
        if failure is not None:
            raise failure
    finally:
        for future in running:
            future.cancel()
