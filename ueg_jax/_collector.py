"""Python's collector of cycles, which spends time in an import of JAX and finds nothing there."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Pause the collector during work whose objects all stay alive, such as an import."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # count them as old, or they would all be searched at once
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
