"""The compiler's entry point, for a plain call and for one under a transformation."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ueg_jax._devices import current_device
from ueg_jax.compiler import back_ends, primitive, unstable
from ueg_jax.compiler.backward import share_backward_passes
from ueg_jax.compiler.chunking import CPU_BLOCK, DEVICE_BLOCK, in_blocks
from ueg_jax.compiler.program import Program
from ueg_jax.compiler.slopes import Direction, derivatives
from ueg_jax.compiler.steps import NotPointwise, Unsupported, is_numeric
from ueg_jax.compiler.tracing import on_host, splice, trace
from ueg_jax.numerics.precision import cast

if TYPE_CHECKING:
    from ueg_jax.compiler.cpu.kernel import Kernel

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

    This is only for a function that `call` is tracing. On None, the caller has to differentiate with JAX.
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


def _is_all_numeric(leaves: Sequence[Any]) -> bool:
    return all(is_numeric(x.dtype) for x in leaves if hasattr(x, "dtype"))


class _Prepared(NamedTuple):
    original: Any  # the parameters, kept so that their id stays their own
    kernel: "Kernel | None"
    on_device: Any  # the kernel's packed operands, or without a kernel the parameters


_RECENT: dict[Any, _Prepared] = {}


def _is_frozen(structure: Any) -> bool:
    """Whether no leaf of a pytree can be swapped in place, as one in a list or a Flax module can."""
    if structure.node_data() is None or structure.num_leaves == 0:
        return True
    node_type, _ = structure.node_data()
    return issubclass(node_type, (tuple, eqx.Module)) and all(map(_is_frozen, structure.children()))


def _prepare(f: Pointwise, parameters: Any, grids: Sequence[Array], device: Any) -> _Prepared:
    """The parameters on the device; for a CPU the kernel, and its prelude run in NumPy.

    They are kept for the last few models that cannot change.
    """
    dtype = grids[0].dtype
    key = (id(parameters), f, len(grids), dtype, jax.enable_x64.value, device)
    if (recent := _RECENT.get(key)) is not None:  # in one step, since another thread may clear them
        return recent
    leaves, structure = _flatten(parameters)
    kernel = None
    if device.platform == "cpu" and _is_all_numeric(leaves):
        arrays = [on_host(leaf, dtype) for leaf in leaves]
        if program := _find_program(f, arrays, structure, grids):
            kernel = back_ends.CPU.kernel_for(share_backward_passes(program), (False,) * len(program.outputs))
    is_lasting = _is_frozen(structure) and not any(isinstance(x, np.ndarray) and x.flags.writeable for x in leaves)
    if kernel is None and not is_lasting:
        return _Prepared(parameters, None, parameters)
    with jax.default_device(device):  # which commits nothing, so the results go where the grids send them
        operands = parameters if kernel is None else kernel.layout.pack(arrays, concrete=True)
        prepared = _Prepared(parameters, kernel, jax.device_put(operands))
    if is_lasting:
        if len(_RECENT) >= _MOST_RECENT:
            _RECENT.clear()
        _RECENT[key] = prepared
    return prepared


@functools.partial(jax.jit, static_argnums=0)
def _run_kernel(kernel: "Kernel", packed: list[Array], *grids: Array) -> list[Array]:
    return kernel(packed, jnp.broadcast_arrays(*grids))


_is_on_one_device = unstable.define_is_on_one_device("ueg_is_on_one_device")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_traced(f: Pointwise, for_programs: Pointwise, parameters: Any, *given: Array) -> list[Array]:
    parameters, grids = cast(parameters, given[0].dtype), jnp.broadcast_arrays(*given)
    leaves, structure = _flatten(parameters)
    program = _find_program(for_programs, leaves, structure, grids) if _is_all_numeric(leaves) else None
    if program is not None:
        if current_device().platform == "cpu":  # either program is right on any device
            program = share_backward_passes(program)
        return primitive.run(program.without_prelude, program.run_prelude(leaves, concrete=False), grids)

    def plain(grids: Sequence[Array]) -> list[Array]:
        return f(parameters, tuple(grids))

    def blocked(grids: Sequence[Array]) -> list[Array]:
        on_cpu, on_device = (functools.partial(in_blocks, plain, block=block) for block in (CPU_BLOCK, DEVICE_BLOCK))
        return lax.platform_dependent(grids, cpu=on_cpu, default=on_device)

    if jax.device_count() == 1:
        return blocked(grids)
    # A loop over a sharded array would gather it. Only an explicit sharding shows in an array's type.
    if any(any(jax.typeof(x).sharding.spec) for x in grids):
        return plain(grids)
    # XLA drops the other branch only if it sees the constant, so a gradient has to recompute that, not receive it.
    return jax.checkpoint(lambda grids: lax.cond(_is_on_one_device(), blocked, plain, grids), prevent_cse=False)(grids)


def _only_device(grids: Sequence[Array]) -> Any:
    """The device that a plain call on these grids runs on, or None if there are several."""
    if _has_one_device():
        return current_device()
    devices = {device for x in grids if isinstance(x, jax.Array) and x.committed for device in x.devices()}
    if len(devices) > 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return devices.pop() if devices else current_device()


@functools.cache
def _has_one_device() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def call(f: Pointwise, parameters: Any, grids: Sequence[Array], for_programs: Pointwise | None = None) -> list[Array]:
    """Evaluate f by the fastest route, in the floating type of the grids, which have to broadcast to one shape.

    `for_programs` is the same function written with `differentiate`.
    """
    for_programs = for_programs or f
    is_plain_call = unstable.at_top_level() and all(0 < x.size <= back_ends.MOST_POINTS for x in grids)
    if is_plain_call and (device := _only_device(grids)) is not None:
        _, kernel, parameters = _prepare(for_programs, parameters, grids, device)
        if kernel is not None:
            return _run_kernel(kernel, parameters, *grids)
    return _run_traced(f, for_programs, parameters, *grids)
