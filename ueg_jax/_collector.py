"""Python's collector of cycles, which takes a fifth of the time of importing JAX and finds nothing there."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """For work whose objects stay, as those of an import do. The collector is left as it was found."""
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
