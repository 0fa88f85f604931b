"""Work that a process must do only once."""

import functools
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def once(function: Callable[[], Result]) -> Callable[[], Result]:
    """Run `function` at the first call and keep its result. Other threads wait, where `functools.cache` lets all in."""
    lock, results = threading.RLock(), list[Result]()

    @functools.wraps(function)
    def first_result() -> Result:
        if not results:
            with lock:
                if not results:
                    results.append(function())
        return results[0]

    return first_result
