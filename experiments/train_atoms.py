"""Train a neural exchange-correlation functional through self-consistent calculations on atoms.

Every step converges each training atom in PySCF and takes the gradient of its energy. The errors that matter are
those of the atoms left out.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from pyscf import dft, gto, lib

import ueg_jax as ueg
from ueg_jax.interop.pyscf import scf_energy
from ueg_jax.molecules.w4 import exact_atoms
from ueg_jax.tables.text import as_markdown

# Spherical ground states, whose SCF needs no help, span the range; the open p shells are left out.
TRAINING = ("H", "He", "Li", "Be", "N", "Ne", "Mg", "Ar")
UNPAIRED = (1, 0, 1, 0, 1, 2, 3, 2, 1, 0, 1, 0, 1, 2, 3, 2, 1, 0)
FILLING = ("Ag", "Ag", "B1u", "B2u", "B3u", "Ag", "B1u", "B2u", "B3u")  # 1s 2s 2p 3s 3p in D2h


def atoms(basis: str) -> dict[str, tuple[Any, float]]:
    """By symbol: a Kohn-Sham object and the exact energy."""
    result = {}
    for (symbol, energy), spin in zip(exact_atoms().items(), UNPAIRED, strict=True):
        mol = gto.M(atom=symbol, basis=basis, spin=spin, symmetry="D2h", verbose=0)
        mf = (dft.UKS if spin else dft.RKS)(mol).set(max_cycle=200, chkfile=None)
        if spin:  # or a partly filled p shell turns on the grid, and its electrons hop between orbitals
            mf.irrep_nelec = {irrep: tuple(FILLING[:n].count(irrep) for n in mol.nelec) for irrep in FILLING}
        mf.grids.atom_grid = (60, 110)
        result[symbol] = (mf, energy)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--basis", default="cc-pvtz")
    parser.add_argument("--out", type=Path, default=Path("results/atoms.json"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    lib.num_threads(1)  # atoms are too small for threads to pay
    start, systems = time.perf_counter(), atoms(arguments.basis)

    def errors(model: ueg.Functional) -> dict[str, float]:
        return {symbol: float(scf_energy(model, mf)) - exact for symbol, (mf, exact) in systems.items()}

    lsda = ueg.functional("slater+pw92")
    before = errors(lsda)
    net = ueg.neural(lsda, key=jax.random.key(0), window=(0.005, 50.0))  # wide enough for argon's core
    weights, fixed = eqx.partition(net, net.trainable())

    def loss(weights: ueg.Functional) -> jax.Array:
        model = eqx.combine(weights, fixed)
        pairs = (systems[symbol] for symbol in TRAINING)
        return sum((scf_energy(model, mf) - exact) ** 2 / mf.mol.nelectron for mf, exact in pairs) / len(TRAINING)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.04, arguments.steps), b1=0.8)
    state = optimizer.init(weights)
    for step in range(arguments.steps):
        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimizer.update(gradient, state)
        weights = optax.apply_updates(weights, updates)
        if step % 10 == 0:
            print(f"step {step}: loss {value:.3g}", flush=True)

    trained = eqx.combine(weights, fixed).named("neural_atoms", parent=lsda.name, atoms=TRAINING, basis=arguments.basis)
    ueg.save(trained, arguments.out)
    after = errors(trained)
    rows = [
        {
            "atom": s,
            "set": "training" if s in TRAINING else "left out",
            "LSDA (mHa)": 1e3 * before[s],
            "trained (mHa)": 1e3 * after[s],
        }
        for s in systems
    ]
    print(as_markdown(rows))
    old, new = (np.mean([abs(e) for symbol, e in x.items() if symbol not in TRAINING]) for x in (before, after))
    print(f"Mean error of the atoms left out: {1e3 * old:.0f} -> {1e3 * new:.1f} mHa, a factor of {old / new:.0f}.")
    print(f"Wrote {arguments.out} after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
