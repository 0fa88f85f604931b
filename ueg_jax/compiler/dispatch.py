"""The way into the compiler, from a plain call and from under a transformation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ueg_jax.compiler import primitive, unstable
from ueg_jax.compiler.blocks import CPU_BLOCK, DEVICE_BLOCK, in_blocks
from ueg_jax.compiler.cpu.kernel import MOST_POINTS, Kernel, compile_kernel
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.slopes import Direction, derivatives
from ueg_jax.compiler.steps import NotPointwise, Unsupported, is_numeric
from ueg_jax.compiler.tracing import on_host, splice, trace
from ueg_jax.numerics.precision import cast

Pointwise = Callable[[Any, tuple[Array, ...]], list[Array]]
"""(parameters, arrays of one shape) ↦ arrays of that shape, each point on its own. Hashable."""

_MOST_RECENT = 64

_flatten: Callable[[Any], tuple[list[Any], Any]] = jax.tree.flatten  # mypy cannot see the methods of JAX's tree type


@functools.lru_cache(maxsize=256)
def _program(f: Pointwise, structure: Any, types: tuple[Any, ...], count: int, dtype: Any, x64: bool) -> Program | None:
    parameters = structure.unflatten([jax.ShapeDtypeStruct(*shape_and_dtype) for shape_and_dtype in types])
    try:
        return trace(f, parameters, (jax.ShapeDtypeStruct((), dtype),) * count)
    except NotPointwise:
        return None


@functools.lru_cache(maxsize=256)
def _derived(program: Program, directions: tuple[Direction, ...], order: int) -> tuple[list[Any], Program] | None:
    try:
        return derivatives(program, directions, order)
    except Unsupported:
        return None


def differentiate(
    f: Pointwise, parameters: Any, points: Sequence[Array], directions: tuple[Direction, ...], order: int
) -> dict[tuple[int, ...], Array] | None:
    """The derivatives of f's one result up to `order`, by the ascending numbers of their directions.

    This is only for a function that `call` is tracing. If it gives None, that has to take them with JAX.
    """
    leaves, structure = _flatten(parameters)
    program = _find_program(f, leaves, structure, points)
    if program is None or (derived := _derived(program, directions, order)) is None:
        return None
    keys, program = derived
    return dict(zip(keys, splice(*leaves, *points, program=program), strict=True))


def _find_program(f: Pointwise, leaves: Sequence[Any], structure: Any, grids: Sequence[Array]) -> Program | None:
    types = tuple((x.shape, x.dtype) for x in leaves)
    return _program(f, structure, types, len(grids), grids[0].dtype, jax.enable_x64.value)


def _holds_numbers(leaves: Sequence[Any]) -> bool:
    return all(is_numeric(x.dtype) for x in leaves if hasattr(x, "dtype"))


class _Prepared(NamedTuple):
    parameters: Any  # held so that their id stays their own
    kernel: Kernel | None = None
    packed: Any = None


_RECENT: dict[Any, _Prepared] = {}


def _is_frozen(structure: Any) -> bool:
    """Whether no leaf of a pytree can be swapped in place, as one in a list or a Flax module can."""
    if structure.node_data() is None or structure.num_leaves == 0:
        return True
    node_type, _ = structure.node_data()
    return issubclass(node_type, (tuple, eqx.Module)) and all(map(_is_frozen, structure.children()))


def _prepare(f: Pointwise, parameters: Any, grids: Sequence[Array]) -> _Prepared:
    """The kernel, and its prelude run in NumPy. Both are kept for the last few models that cannot change."""
    dtype = grids[0].dtype
    key = (id(parameters), f, len(grids), dtype, jax.enable_x64.value)
    if (recent := _RECENT.get(key)) is not None:  # in one step, since another thread may clear them
        return recent
    leaves, structure = _flatten(parameters)
    prepared = _Prepared(parameters)
    if _holds_numbers(leaves):
        arrays = [on_host(leaf, dtype) for leaf in leaves]
        program = _find_program(f, arrays, structure, grids)
        kernel = compile_kernel(program, (False,) * len(program.outputs)) if program else None
        if kernel is not None:
            prepared = _Prepared(parameters, kernel, jax.device_put(kernel.pack(arrays, concrete=True)))
    if _is_frozen(structure) and not any(isinstance(x, np.ndarray) and x.flags.writeable for x in leaves):
        if len(_RECENT) >= _MOST_RECENT:
            _RECENT.clear()
        _RECENT[key] = prepared
    return prepared


@functools.partial(jax.jit, static_argnums=0)
def _run_kernel(kernel: Kernel, packed: list[Array], *grids: Array) -> list[Array]:
    return kernel(packed, jnp.broadcast_arrays(*grids))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_traced(f: Pointwise, for_programs: Pointwise, parameters: Any, *given: Array) -> list[Array]:
    parameters, grids = cast(parameters, given[0].dtype), jnp.broadcast_arrays(*given)
    leaves, structure = _flatten(parameters)
    program = _find_program(for_programs, leaves, structure, grids) if _holds_numbers(leaves) else None
    if program is not None:
        return primitive.run(program.without_prelude, program.run_prelude(leaves, concrete=False), grids)

    def plain(grids: Sequence[Array]) -> list[Array]:
        return f(parameters, tuple(grids))

    if jax.device_count() > 1:  # a loop over a sharded array would gather it
        return plain(grids)
    on_cpu, on_device = (functools.partial(in_blocks, plain, block=block) for block in (CPU_BLOCK, DEVICE_BLOCK))
    return lax.platform_dependent(grids, cpu=on_cpu, default=on_device)


@functools.cache
def _on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def call(f: Pointwise, parameters: Any, grids: Sequence[Array], for_programs: Pointwise | None = None) -> list[Array]:
    """f by the fastest route, in the floating type of the grids, which have to broadcast to one shape.

    `for_programs` is the same function written with `differentiate`.
    """
    for_programs = for_programs or f
    if unstable.at_top_level() and _on_one_cpu() and all(0 < x.size <= MOST_POINTS for x in grids):
        _, kernel, packed = _prepare(for_programs, parameters, grids)
        if kernel is not None:
            return _run_kernel(kernel, packed, *grids)
    return _run_traced(f, for_programs, parameters, *grids)
