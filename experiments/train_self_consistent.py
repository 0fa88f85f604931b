"""Train a network on PBE towards CCSD's energies and densities, with every SCF inside one jitted optax step."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from pyscf import gto

import ueg_jax as ueg
from ueg_jax import kohn_sham

jax.config.update("jax_enable_x64", True)
ueg.enable_compilation_cache()
atoms = ["H 0 0 0; H 0 0 0.74", "Li 0 0 0; H 0 0 1.6", "F 0 0 0; H 0 0 0.92", "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"]
references = [gto.M(atom=atom, basis="def2-svp", verbose=0).RHF().run().CCSD().run() for atom in atoms]
batch = kohn_sham.stack(kohn_sham.system(x.mol, grid=1) for x in references)
matrices = batch.stack_matrices(x.make_rdm1(ao_repr=True) for x in references)
data = batch, np.array([x.e_tot for x in references]), matrices
model, optimizer = ueg.neural(ueg.functional("pbe"), key=jax.random.key(0)), optax.adam(0.02)
network, rest = eqx.partition(model, model.trainable())


@jax.jit(compiler_options=ueg.fast_compile_options())
def step(network: Any, state: Any, data: Any) -> tuple[Any, Any, jax.Array]:
    def error(network: Any, system: kohn_sham.System, energy: jax.Array, matrix: jax.Array) -> jax.Array:
        out = kohn_sham.solve(eqx.combine(network, rest), system)
        return (out.energy - energy) ** 2 + system.weights @ system.density(out.density_matrix - matrix) ** 2

    loss, gradient = jax.value_and_grad(lambda x: jax.vmap(error, (None, 0, 0, 0))(x, *data).mean())(network)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(network, updates), state, loss


if __name__ == "__main__":
    state = optimizer.init(network)
    for number in range(60):
        network, state, loss = step(network, state, data)
        print(f"step {number}: loss {loss:.3e}", flush=True)
