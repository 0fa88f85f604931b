"""Run by test_solve.py, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    import ueg_jax as ueg
    from tests.kohn_sham.molecules import system
    from ueg_jax import kohn_sham

    def loss(model, system):
        out = kohn_sham.solve(model, system)
        return out.energy + system.dipole(out.density_matrix)[2]

    each = jax.vmap(jax.value_and_grad(loss), (None, 0))
    model, batch = ueg.functional("pw92"), kohn_sham.stack([system("H2O"), system("HF")])
    expected = jax.jit(each)(model, batch)
    mesh = jax.sharding.Mesh(jax.devices(), "molecules")
    spread = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("molecules")))
    specs = {"in_specs": (jax.P(), jax.P("molecules")), "out_specs": jax.P("molecules")}
    for run in (each, jax.shard_map(each, mesh=mesh, **specs, check_vma=False)):
        found = jax.jit(run)(model, spread)
        assert len(found[0].sharding.device_set) == 2 and not found[0].sharding.is_fully_replicated
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    print("agreed")


if __name__ == "__main__":
    main()
