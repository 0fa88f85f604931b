"""What XLA compiles, in the package's cache on disk.

JAX looks a program up by its lowered code, so a second run still traces and lowers it. A program of the package's own
is also stored under its `identity`, which spares those steps too.
"""

import contextlib
import functools
import os
import pickle
import re
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ueg_jax._devices import current_device
from ueg_jax._warnings import warn
from ueg_jax.compiler import cache, support
from ueg_jax.compiler.identity import identity

_LEAST_SECONDS = 0.05  # of compiling; a shorter program loads no faster than it compiles
_KERNEL_NAME = re.compile(r"ueg_kernel_[0-9a-f]+")
_is_enabled = False


class _Thread(threading.local):
    bypasses_store = False
    """Set while `compile_anew` compiles a program that will be stored under its identity."""
    has_missed = False
    """Whether JAX has looked that program up in `_Store`, and so has had to compile it."""


_THREAD = _Thread()


@functools.cache
def _processor() -> str:
    import llvmlite.binding as llvm

    try:
        return f"{llvm.get_host_cpu_name()} {llvm.get_host_cpu_features().flatten()}"
    except RuntimeError:  # not every system lists the features; the processor's name implies the main ones
        return llvm.get_host_cpu_name()


class _Store:
    """The package's cache behind the interface of JAX's compilation cache."""

    _path = property(lambda _: cache.folder())  # which JAX names in its log

    def get(self, key: str) -> bytes | None:
        if _THREAD.bypasses_store:
            _THREAD.has_missed = True
            return None
        return cache.load(f"xla {_processor()} {key}")

    def put(self, key: str, value: bytes) -> None:
        if not _THREAD.bypasses_store:
            cache.store(f"xla {_processor()} {key}", value)


def enable_compilation_cache() -> None:
    """Keep everything that XLA compiles in this process in the package's cache, so that a later run starts sooner.

    That includes your own jitted functions. The command `ueg-jax` calls this by itself. It does nothing under
    `UEG_JAX_CACHE=0`, and a folder in `JAX_COMPILATION_CACHE_DIR` stays in use.

    >>> enable_compilation_cache()
    """
    global _is_enabled
    if _is_enabled or cache.folder() is None or not jax.config.values["jax_enable_compilation_cache"]:
        return
    _is_enabled = True
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        from ueg_jax.compiler import unstable

        unstable.replace_compilation_cache(_Store())
    except (ImportError, AttributeError):
        warn(f"XLA's programs cannot be cached with JAX {jax.__version__}; set JAX_COMPILATION_CACHE_DIR instead")
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)


def is_enabled() -> bool:
    return _is_enabled


def key_of(f: Callable[..., Any], arguments: Any) -> str | None:
    """All that a compiled program depends on. None if it is not to be stored, as when a part of it is the user's."""
    if not (_is_enabled and support.fast_path_is_open()):
        return None
    types = jax.tree.map(jax.typeof, arguments)
    name = identity(f, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), types))
    weak_types = [x.weak_type for x in jax.tree.leaves(types)]
    device = current_device()
    settings = sorted((key, str(x)) for key, x in jax.config.values.items() if "cache" not in key)
    platform = _processor(), device.id, device.device_kind, device.client.platform_version, jax.lib.__version__
    return name and f"program {name} {weak_types} {settings} {platform} {os.environ.get('XLA_FLAGS')}"


@functools.cache
def _start_lapack() -> None:
    """JAX looks LAPACK's routines up when it first lowers one of them, and a loaded program is not lowered."""
    jax.jit(lambda x: jax.lax.linalg.eigh(x, symmetrize_input=False)).lower(np.eye(2, dtype=np.float32))


def load(key: str | None, arguments: Any) -> Callable[..., Any] | None:
    """The stored program for these arguments, with its kernels registered, or None if there is none."""
    if key is None or (content := cache.load(key)) is None:
        return None
    from ueg_jax.compiler import unstable
    from ueg_jax.compiler.cpu import runtime

    with contextlib.suppress(Exception):  # whatever has changed in JAX, compiling anew is still right
        executable, results, kernels = pickle.loads(content)
        _start_lapack()
        for source in kernels:
            runtime.register(*source)
        return unstable.deserialized(executable, arguments, results, current_device())
    return None


def compile_anew(lowered: Any) -> Any:
    """A compiled program for `store`, or None if it may have come from one of JAX's caches.

    XLA cannot serialize a program that it has loaded: the machine code would be missing.
    """
    _THREAD.bypasses_store, _THREAD.has_missed = True, False
    try:
        program = lowered.compile()
    finally:
        _THREAD.bypasses_store = False
    return program if _THREAD.has_missed else None


def store(key: str, lowered: Any, program: Any) -> None:
    """Keep a program together with the kernels that it calls."""
    from ueg_jax.compiler import unstable
    from ueg_jax.compiler.cpu import runtime

    executable, results = unstable.serialized(program)
    kernels = [runtime.source_of(name) for name in set(_KERNEL_NAME.findall(lowered.as_text()))]
    skeleton = results.unflatten([0] * results.num_leaves)  # the structure itself does not survive pickling
    cache.store(key, pickle.dumps((executable, skeleton, kernels)))
