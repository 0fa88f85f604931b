"""A long computation as a few jitted stages.

In a plain call Python joins the stages, so a stage that is not reached is never compiled, and the others compile with
`fast_compile_options`. Under a transformation the same code becomes one program with JAX's loops and branches.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import jax
from jax import lax

from ueg_jax._compat import is_traced, is_tracer
from ueg_jax._devices import current_device, fast_compile_options
from ueg_jax._memory import PROGRAMS
from ueg_jax.compiler import xla_cache

Value = TypeVar("Value")


def is_plain_call(*arguments: Any) -> bool:
    """Whether a function of these arguments is computed at once: no `jit` is tracing, and none of them is traced."""
    return not is_traced(arguments) and not is_tracer(jax.device_put(0))


class Stage(Generic[Value]):
    """`jax.jit` for a stage, which takes positional arguments."""

    def __init__(self, f: Callable[..., Value]) -> None:
        self._f, self._nested = f, jax.jit(f)

    @functools.cached_property
    def _on_cpu(self) -> Any:
        return jax.jit(self._f, compiler_options=fast_compile_options())

    def _signature(self, arguments: Any) -> Any:
        """What tells the programs of this stage apart, or None unless this is a plain call on the current CPU."""
        (leaves, structure), device = jax.tree.flatten(arguments), current_device()
        if device.platform != "cpu" or not is_plain_call(leaves):
            return None
        if any(x.devices() != {device} for x in leaves if isinstance(x, jax.Array)):
            return None
        return self, structure, device, *map(jax.typeof, leaves)

    def _prepare(self, signature: Any, arguments: Any) -> Any:
        key, pending = xla_cache.key_of(self._on_cpu, arguments), Future[Any]()
        if (program := xla_cache.load(key, arguments)) is not None:
            pending.set_result(program)
            PROGRAMS[signature] = pending
            return None
        lowered = self._on_cpu.lower(*arguments)

        def compile_and_store() -> None:
            program = None
            with contextlib.suppress(Exception):  # the jitted function compiles again, and raises it in the caller
                program = xla_cache.compile_anew(lowered) if key else lowered.compile()
            pending.set_result(self._on_cpu)  # which finds the program among those that JAX remembers
            if key and program is not None:
                with contextlib.suppress(Exception):  # whatever has changed in JAX, it only costs a later run time
                    xla_cache.store(key, lowered, program)

        threading.Thread(target=compile_and_store).start()
        PROGRAMS[signature] = pending
        return self._on_cpu.eval_shape(*arguments)

    def prepare(self, *arguments: Any) -> Value | None:
        """Begin to compile in another thread, and return the types of the results. None if there is no need to.

        The arguments may be types too. So XLA can compile one stage while Python traces the next.
        """
        signature = self._signature(arguments)
        return None if signature is None or signature in PROGRAMS else self._prepare(signature, arguments)

    def __call__(self, *arguments: Any) -> Value:
        if (signature := self._signature(arguments)) is None:
            return self._nested(*arguments)
        if signature not in PROGRAMS:
            self._prepare(signature, arguments)
        pending = PROGRAMS.get(signature)  # another thread may have cleared them
        return (self._on_cpu if pending is None else pending.result())(*arguments)


def repeat(continues: Callable[[Value], Any], step: Callable[[Value], Value], state: Value) -> Value:
    """`lax.while_loop`, or Python's own loop in a plain call."""
    if not is_plain_call(state):
        return lax.while_loop(continues, step, state)
    while continues(state):
        state = step(state)
    return state


def when(condition: Any, step: Callable[[Value], Value], state: Value) -> Value:
    """The state after a step if the condition is true, and otherwise as it is."""
    if is_tracer(condition):
        return lax.cond(condition, step, lambda state: state, state)
    return step(state) if condition else state
