"""Train a network on PBE towards a coupled-cluster density of water, through `scf_density`."""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from pyscf import cc, dft, gto, scf

import ueg_jax as ueg
from ueg_jax.interop.pyscf import scf_density

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="cc-pvdz")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--out", type=Path, default=Path("results/density_network.json"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    mol = gto.M(atom=WATER, basis=arguments.basis, verbose=0)
    target = cc.CCSD(scf.RHF(mol).run()).run().make_rdm1(ao_repr=True)
    mf = dft.RKS(mol)
    mf.grids.level = 1
    orbitals = dft.numint.eval_ao(mol, mf.grids.build().coords)

    def loss(network: ueg.Functional, rest: ueg.Functional) -> jax.Array:
        """∫ (n − n_CCSD)²."""
        difference = scf_density(eqx.combine(network, rest), mf) - target
        return mf.grids.weights @ jnp.einsum("gp,pq,gq->g", orbitals, difference, orbitals) ** 2

    model = ueg.neural(ueg.functional("pbe"), key=jax.random.key(0))
    network, rest = eqx.partition(model, model.trainable())
    optimizer = optax.adam(0.05)
    state, before = optimizer.init(network), loss(network, rest)
    for step in range(arguments.steps):
        value, gradient = jax.value_and_grad(loss)(network, rest)
        updates, state = optimizer.update(gradient, state)
        network = optax.apply_updates(network, updates)
        print(f"step {step + 1}: {value:.3e}", flush=True)
    print(f"squared error of the density: {before:.3e} -> {loss(network, rest):.3e}")
    ueg.save(eqx.combine(network, rest).named("pbe_on_water_density", parent="pbe"), arguments.out)


if __name__ == "__main__":
    main()
