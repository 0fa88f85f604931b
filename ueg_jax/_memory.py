"""How much memory there is, and the refusal of work that needs more."""

import contextlib
import gc
import math
import os
import time
from pathlib import Path
from typing import Any

import jax

from ueg_jax._devices import current_device, describe

_COUNT_INTERVAL = 2.0  # seconds; counting the mappings takes some milliseconds
_last_count = -math.inf

PROGRAMS: dict[Any, Any] = {}
"""The programs of `compiler/stages.py`, which are dropped together with JAX's caches."""


def machine_memory() -> float:
    """This machine's memory in bytes, or a container's share. Infinite where the system does not tell."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def accelerator_memory() -> float:
    """The bytes that JAX may take on the current device. Infinite for a CPU, whose memory is the machine's."""
    return (current_device().memory_stats() or {}).get("bytes_limit", math.inf)


def check_size(
    what: str, needed: float, available: float, where: str, advice: str, owner: str = "this machine"
) -> None:
    """Raise ValueError if more bytes are needed than there are."""
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB {where}, and {owner} has {available / 1e9:,.0f} GB; "
            + advice
        )


def check_arrays(what: str, needed: float, advice: str, where: str = "of memory") -> None:
    """Raise ValueError unless arrays of so many bytes fit both the host, which makes them, and the current device."""
    check_size(what, needed, machine_memory(), where, advice)
    check_size(what, needed, accelerator_memory(), where, advice, owner=f"the device {describe(current_device())}")


def free_mappings(share: float = 0.6) -> None:
    """Drop JAX's compiled code if the process has used more than this share of the memory mappings that Linux allows.

    XLA maps memory for every loop that it compiles, keeps all of them, and crashes at the limit.
    """
    global _last_count
    if time.monotonic() < _last_count + _COUNT_INTERVAL:
        return
    with contextlib.suppress(OSError):  # on another system than Linux
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > share * allowed:
            jax.clear_caches()
            PROGRAMS.clear()
            gc.collect()
    _last_count = time.monotonic()
