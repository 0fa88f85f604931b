"""How much memory there is, and the refusal of work that needs more."""

import contextlib
import math
import os
from pathlib import Path


def machine_memory() -> float:
    """In bytes: this machine's, or a container's share. Infinite where the system does not tell."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def check_size(what: str, needed: float, available: float, where: str, advice: str) -> None:
    """Raise ValueError if more bytes are needed than there are."""
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB {where}, and this machine has {available / 1e9:,.0f} GB; "
            + advice
        )
