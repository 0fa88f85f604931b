"""The atoms from H to Xe and their cations: the state that a pass finds, against plain PySCF's.

PySCF gets two tries: its second-order solver from the first guess, and the same after DIIS. The lower one counts.
Both sides use PBE in def2-SVP, on grid level 2 with density fitting. Results are kept in the folder that is given.
"""

import json
import sys
from pathlib import Path

from pyscf import dft, gto

from ueg_jax._files import write_atomically
from ueg_jax.molecules.molecule import ELEMENTS, KCAL_PER_MOL
from ueg_jax.training import Method, Molecule, run_pass

METHOD = Method("def2-svp")
ALLOWED = 3.0  # kcal/mol

# N↑ − N↓ of the ground terms, period by period
UNPAIRED = {
    0: "10" + "10123210" * 2 + "10" + "1236543210" + "123210" + "10" + "1256543010" + "123210",
    1: "01" + "01012321" * 2 + "01" + "2345652101" + "012321" + "01" + "0345632101" + "012321",
}


def species() -> list[Molecule]:
    found = []
    for charge, spins in UNPAIRED.items():
        for symbol, unpaired in zip(ELEMENTS, spins, strict=False):
            if (symbol, charge) != ("H", 1):
                found.append(Molecule(symbol + "+" * charge, (symbol,), ((0, 0, 0),), charge, int(unpaired)))
    return found


def plain_pyscf(atom: Molecule) -> float:
    (symbol,) = atom.symbols
    ecp = METHOD.basis if ELEMENTS.index(symbol) > ELEMENTS.index("Kr") else None
    mol = gto.M(atom=symbol, charge=atom.charge, spin=atom.unpaired, basis=METHOD.basis, ecp=ecp, verbose=0)
    mf = dft.KS(mol, xc="pbe").density_fit()
    mf.grids.level = METHOD.grid
    direct = mf.copy().newton().run()
    after_diis = mf.run().newton().run(mf.make_rdm1())
    return min(direct.e_tot, after_diis.e_tot)


def main(folder: Path) -> bool:
    file = folder / "pyscf.json"
    theirs = json.loads(file.read_text()) if file.exists() else {}
    for atom in species():
        if atom.name not in theirs:
            theirs[atom.name] = plain_pyscf(atom)
            write_atomically(file, json.dumps(theirs))
    ours = run_pass("pbe", species(), METHOD, cache=folder)
    above = {name: (solution.energy - theirs[name]) / KCAL_PER_MOL for name, solution in ours.items()}
    for name, solution in ours.items():
        print(f"{name:4} {solution.energy:13.6f} {above[name]:+8.2f} kcal/mol {solution.cycles:4} cycles", end="")
        print("" if solution.converged else "  not converged")
    print(f"{len(ours)} species, from {min(above.values()):+.2f} to {max(above.values()):+.2f} kcal/mol above PySCF")
    return max(above.values()) <= ALLOWED and all(solution.converged for solution in ours.values())


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/atom_states")))
