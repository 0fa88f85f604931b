"""A long computation as a few jitted stages.

In a plain call Python joins the stages, so a stage that is not reached is never compiled, and the others compile with
`fast_compile_options`. Under a transformation the same code becomes one program with JAX's loops and branches.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax

from ueg_jax._compat import is_traced, is_tracer
from ueg_jax._devices import current_device, fast_compile_options
from ueg_jax._memory import LOADED_PROGRAMS
from ueg_jax.compiler import xla_cache

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def is_plain_call(*arguments: Any) -> bool:
    """Whether a function of these arguments is computed at once: no `jit` is tracing, and none of them is traced."""
    return not is_traced(arguments) and not is_tracer(jax.device_put(0))


def _is_on_current_cpu(leaves: list[Any]) -> bool:
    device = current_device()
    return device.platform == "cpu" and all(x.devices() == {device} for x in leaves if isinstance(x, jax.Array))


def stage(f: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`jax.jit` for a stage, which takes positional arguments."""
    nested = jax.jit(f)

    @functools.cache
    def on_cpu() -> Any:
        return jax.jit(f, compiler_options=fast_compile_options())

    @functools.wraps(f)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not (is_plain_call(leaves) and _is_on_current_cpu(leaves)):
            return nested(*arguments)
        if not xla_cache.is_enabled():
            return on_cpu()(*arguments)
        key = f, structure, current_device(), *map(jax.typeof, leaves)
        if (program := LOADED_PROGRAMS.get(key)) is None:
            program = LOADED_PROGRAMS[key] = xla_cache.compiled(on_cpu(), *arguments)
        return program(*arguments)

    return call  # type: ignore[return-value]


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
