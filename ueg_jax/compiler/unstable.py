"""Every name of JAX that the compiler needs and that JAX does not promise to keep.

Each is looked up on import, so that `support` finds a missing one before any work depends on it. The names
that only the cache of XLA's programs needs are looked up at their use, since the fast path works without them.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import Literal, Primitive, find_top_trace
from jax.ffi import ffi_call, pycapsule, register_ffi_target
from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
from jax.interpreters.batching import primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering
from jax.sharding import get_abstract_mesh

_get_bind_params = Primitive.get_bind_params

Rule = Callable[..., Any]


def at_top_level() -> bool:
    """Whether this is a plain call, outside jit, grad and vmap."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def inside_shard_map() -> bool:
    return bool(get_abstract_mesh().manual_axes)


def is_literal(atom: Any) -> bool:
    """Whether an operand in a jaxpr is a number rather than a variable."""
    return isinstance(atom, Literal)


def is_zero(tangent: Any) -> bool:
    """Whether JAX knows a tangent or cotangent to be zero."""
    return isinstance(tangent, Zero) or tangent.dtype == jax.float0


def is_linear(operand: Any) -> bool:
    """Whether reverse mode is asking for this operand's cotangent."""
    return is_undefined_primal(operand)


def bind(primitive: Any, operands: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """The results of an equation of a jaxpr on other operands."""
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def type_like(grid: Any, dtype: Any, shape: tuple[int, ...] | None = None) -> Any:
    """The abstract value of a grid with another dtype or, given a `shape`, that of a sum over the grid."""
    if shape is None:
        return grid.update(dtype=dtype, weak_type=False)
    whole = grid.sharding.update(spec=jax.P(*[None] * len(shape)))
    return grid.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole)


def _stays_on_one_device(module: Any) -> bool:
    """Whether the work is neither exported nor split among devices by XLA. In `shard_map` each device has its own."""
    if module.lowering_parameters.for_export:
        return False
    axes = module.axis_context
    if hasattr(axes, "mesh"):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 0) == 1


def define_primitive(
    name: str,
    *,
    types: Rule,
    plain: Rule,
    on_one_device: Mapping[str | None, Rule],
    jvp: Rule,
    transpose: Rule,
    batch: Rule,
) -> Rule:
    """A new operation of JAX with several results.

    `plain` is its lowering for several devices. `on_one_device` has one for each platform, and under None for the rest.
    """

    def lower(tuned: Rule, context: Any, *operands: Any, **params: Any) -> Any:
        implementation = tuned if _stays_on_one_device(context.module_context) else plain
        return lower_fun(implementation)(context, *operands, **params)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(plain)
    primitive.def_abstract_eval(types)
    for platform, tuned in on_one_device.items():
        register_lowering(primitive, functools.partial(lower, tuned), platform=platform)
    primitive_jvps[primitive] = jvp
    primitive_transposes[primitive] = transpose
    primitive_batchers[primitive] = batch
    return primitive.bind


def define_is_on_one_device(name: str) -> Callable[[], Any]:
    """A new operation of JAX that gives a constant: whether the work stays on one device. Only lowering knows that."""

    def lower(context: Any) -> Any:
        return lower_fun(lambda: [_stays_on_one_device(context.module_context)])(context)

    primitive = Primitive(name)
    primitive.def_impl(lambda: False)
    primitive.def_abstract_eval(lambda: jax.typeof(False))
    register_lowering(primitive, lower)
    return primitive.bind


def define_placeholder(name: str, types: Rule) -> Rule:
    """A new operation of JAX with several results, which can be traced and no more."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(types)
    return primitive.bind


def define_call(name: str, address: int) -> Callable[..., Sequence[Any]]:
    """(types of the results, *operands) ↦ results, by the handler at this address of XLA's foreign interface."""
    register_ffi_target(name, pycapsule(address), platform="cpu")
    return lambda types, *operands: ffi_call(name, types)(*operands)


def ptx_call(ptx: str, entry: str, types: Sequence[Any], blocks: tuple[int, int], threads: int) -> Rule:
    """operands ↦ results of these types, by a launch of a kernel whose arguments are the addresses of both."""
    quoted = ptx.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\t", " ")
    settings = (
        f'{{name = "{entry}", kernel_type = "ptx", kernel_data = "{quoted}", shared_mem_bytes = 0, '
        f"grid_x = {blocks[0]}, grid_y = {blocks[1]}, grid_z = 1, block_x = {threads}, block_y = 1, block_z = 1}}"
    )
    return ffi_call("__gpu$xla.gpu.ptx", types, custom_call_api_version=2, legacy_backend_config=settings)


def replace_compilation_cache(store: Any) -> None:
    """Have JAX keep its compiled programs in a store with `get` and `put`."""
    from jax._src import compilation_cache

    compilation_cache.reset_cache()
    compilation_cache._cache = store


def serialized(program: Any) -> tuple[bytes, Any]:
    """A compiled program as bytes, and the structure of its results."""
    from jax.experimental.serialize_executable import serialize

    executable, _, results = serialize(program)
    return executable, results


def deserialized(executable: bytes, arguments: Any, results: Any, device: Any) -> Callable[..., Any]:
    """The program that `serialized` has written, for pytrees of positional arguments and results like these."""
    from jax.experimental.serialize_executable import deserialize_and_load

    given, returned = jax.tree.structure((arguments, {})), jax.tree.structure(results)
    return deserialize_and_load(executable, given, returned, device.client, [device])
