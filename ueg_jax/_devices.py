"""The choice of the device that JAX computes on."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any, Literal, get_args

import jax

from ueg_jax._compat import eagerly, fast_compile_flags

Device = Literal["cpu", "gpu"]

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def devices_of(kind: str) -> list[Any]:
    """This process's devices of one kind. Raises ValueError if it has none."""
    if kind not in get_args(Device):
        raise ValueError(f'device must be "cpu" or "gpu", not {kind!r}')
    try:
        return jax.local_devices(backend=kind)
    except (RuntimeError, AssertionError):  # the latter if JAX_PLATFORMS names only what is not installed
        pass
    if platforms := jax.config.jax_platforms:  # type: ignore[attr-defined]
        advice = f"JAX_PLATFORMS, or earlier work as a CPU worker, limits this process to {platforms}"
    else:
        advice = "an NVIDIA card needs its driver and the extra ueg-jax[cuda]: in a clone, pip install '.[cuda]'"
    raise ValueError(f"the device {kind} was asked for, but JAX finds no {kind.upper()} here; {advice}")


def all_devices() -> list[Any]:
    """This process's devices, with the CPU even where it is not the default."""
    found = jax.local_devices()
    with contextlib.suppress(ValueError):  # JAX_PLATFORMS leaves it out
        found = found + devices_of("cpu")
    return list(dict.fromkeys(found))


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


def current_device() -> Any:
    """The device that gets a computation whose arrays are not committed to another."""
    chosen = jax.default_device.value
    return _first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen


def accelerator_is_chosen() -> bool:
    """Whether the caller has asked for an accelerator, rather than got one as JAX's default."""
    return jax.default_device.value is not None and current_device().platform != "cpu"


def fast_compile_options() -> dict[str, Any]:
    """Options for your outermost `jax.jit`, with which XLA compiles a step through `kohn_sham.solve` in half the time.

    They are empty unless the current device is a CPU, and they leave out any option that `XLA_FLAGS` sets.

    >>> import jax
    >>> step = jax.jit(lambda x: 2 * x, compiler_options=fast_compile_options())
    >>> print(step(1.5))
    3.0
    """
    if current_device().platform != "cpu":
        return {}
    with eagerly():
        return {name: x for name, x in fast_compile_flags().items() if name not in os.environ.get("XLA_FLAGS", "")}


def describe(device: Any) -> str:
    """A device's name in messages and reports, such as "cpu:0" or "gpu:0 (NVIDIA H100 80GB HBM3)"."""
    label = f"{device.platform}:{device.id}"
    return label if device.device_kind == device.platform else f"{label} ({device.device_kind})"


def _switch_to(kind: str) -> contextlib.AbstractContextManager[Any]:
    """A context that selects a device of this kind: the current one, if it is of this kind.

    On a CPU nothing is then set, since JAX would compile everything anew.
    """
    devices = devices_of(kind)
    if current_device() not in devices:
        return jax.default_device(devices[0])
    return contextlib.nullcontext() if kind == "cpu" else jax.default_device(current_device())


@contextlib.contextmanager
def on_device(kind: Device | None) -> Iterator[None]:
    """Compute on a device of this kind, or with None on JAX's default.

    Raises ValueError if there is no such device, and MemoryError if it runs out of memory.
    """
    with contextlib.nullcontext() if kind is None else _switch_to(kind):
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if kind is None or not any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "OUT_OF_MEMORY")):
                raise
            lack = MemoryError(f"the device {describe(current_device())} is full")
            for note in getattr(error, "__notes__", []):
                lack.add_note(note)
            raise lack from error


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    """Compute on the CPU, unless JAX_PLATFORMS leaves it out.

    This is for arrays that come from the host and return to it, and for numbers that go into a key of a cache, which
    must not depend on an accelerator's rounding.
    """
    if current_device().platform != "cpu":
        with contextlib.suppress(ValueError):
            return _switch_to("cpu")
    return contextlib.nullcontext()


def share_accelerators() -> None:
    """Let JAX take a card's memory as needed, and not 75 % at once. It acts only before JAX's first computation."""
    os.environ.setdefault(PREALLOCATE, "false")


def claim_process(kind: Device) -> None:
    """Set up a process that works for this package alone. It acts only before JAX's first computation."""
    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")
    else:
        share_accelerators()
