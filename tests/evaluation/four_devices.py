"""Run by test_devices.py in a process of its own, since the number of devices is fixed at start-up."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import ueg_jax as ueg
from tests.support import close, columns, densities, trained_network
from ueg_jax.compiler import dispatch


class Wide(ueg.Functional):
    """With too many numbers at a point for a kernel."""

    rates: jax.Array

    def formula(self, rs, spin):
        return -jnp.mean(1 / (1 + self.rates * rs))


def loss(model, up, down):
    out = ueg.evaluate(model, up, down)
    return jnp.sum(out.zk + out.vrho[0] ** 2 + out.vrho[1] ** 2)


def check(model, axis_type):
    grids, spec = densities(count=2**16), PartitionSpec("points")
    mesh = jax.make_mesh((4,), ("points",), (axis_type,))
    sharded = jax.device_put(grids, NamedSharding(mesh, spec))
    step = jax.jit(jax.value_and_grad(loss))
    expected, expected_step = columns(ueg.evaluate(model, *grids)), step(model, *grids)
    with jax.set_mesh(mesh):
        by_hand = jax.jit(jax.shard_map(lambda *n: ueg.evaluate(model, *n), in_specs=spec, out_specs=spec))
        for out in (ueg.evaluate(model, *sharded), by_hand(*sharded)):
            assert all(x.sharding.is_equivalent_to(sharded[0].sharding, 1) for x in jax.tree.leaves(out))
            close(columns(out), expected, rtol=1e-12)
        compiled = step.lower(model, *sharded).compile()
        assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
        result = compiled(model, *sharded)
    for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(expected_step), strict=True):
        close(ours, theirs, atol=1e-12 * np.abs(np.asarray(theirs)).max())


def check_one_of_several():
    """Arrays on one device keep the kernel, and a network that is too wide for a kernel keeps its bounded memory."""
    model, grids = ueg.functional("slater"), jax.device_put(densities(), jax.devices()[2])
    before = dispatch._run_kernel._cache_size()
    assert ueg.evaluate(model, *grids).zk.device == jax.devices()[2] and dispatch._run_kernel._cache_size() > before

    wide = ueg.neural(model, key=jax.random.key(0), width=384, depth=1)
    on_one, on_all = (
        jax.jit(ueg.evaluate).lower(wide, jax.ShapeDtypeStruct((2**22,), float, sharding=sharding)).compile()
        for sharding in (None, NamedSharding(jax.sharding.Mesh(jax.devices(), "points"), PartitionSpec("points")))
    )
    assert on_one.memory_analysis().temp_size_in_bytes < 1e9  # one layer on the whole grid would take 13 GB
    assert not re.search("all-gather|all-to-all|collective-permute", on_all.as_text())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    check(ueg.functional("pw92"), AxisType.Auto)
    check(ueg.functional("pw92"), AxisType.Explicit)
    check(trained_network("wigner"), AxisType.Auto)
    check(trained_network("wigner"), AxisType.Explicit)
    for axis_type in (AxisType.Auto, AxisType.Explicit):
        check(Wide(np.linspace(0.1, 1, 400)), axis_type)
    check_one_of_several()
    print("agreed")
