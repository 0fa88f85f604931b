"""What the package needs of JAX outside the compiler and JAX does not promise to keep, each with its fallback.

The compiler's own needs are in `compiler/unstable.py`. If one of those is missing, the fast path is turned off.
"""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax

_FAST_COMPILE_FLAGS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(32, 2 * (os.cpu_count() or 1)),
}


def is_tracer(value: Any) -> bool:
    """Whether a value stands for an array under `jit`, `grad` or `vmap`."""
    return isinstance(value, jax.core.Tracer)  # Equinox cannot be imported without this name either


def is_traced(tree: Any) -> bool:
    """Whether any leaf of a pytree is a tracer."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def eagerly() -> AbstractContextManager[Any]:
    """A context in which JAX computes at once, even while it is tracing."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


def jaxpr_evaluator() -> Callable[..., list[Any]] | None:
    """The function (jaxpr, constants, *arguments) ↦ results, or None if this JAX has none."""
    return getattr(jax.core, "eval_jaxpr", None)


@functools.cache
def fast_compile_flags() -> dict[str, Any]:
    """The options that halve the time in which XLA compiles for a CPU, less those that this XLA does not know."""

    def are_known(flags: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(flags)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(_FAST_COMPILE_FLAGS):
        return _FAST_COMPILE_FLAGS
    return {name: value for name, value in _FAST_COMPILE_FLAGS.items() if are_known({name: value})}
