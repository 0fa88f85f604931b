"""Every species of W4-17 by `kohn_sham.solve` and by plain PySCF, each with its defaults: energies and cycles.

Both use def2-TZVP, grid level 2 and def2-universal-jkfit. Results are kept in the folder that is given.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
from pyscf import dft

from ueg_jax import kohn_sham
from ueg_jax._files import write_atomically
from ueg_jax.molecules import w4
from ueg_jax.scf.basis import build

ALLOWED = 1e-7  # hartree


def both(mol: Any, xc: str) -> dict[str, Any]:
    ours = kohn_sham.solve(xc, kohn_sham.system(mol, grid=2))
    mf = dft.KS(mol, xc=xc).density_fit("def2-universal-jkfit")
    mf.max_memory, mf.grids.level = 16000, 2
    above = float(ours.energy) - mf.kernel()
    return {"above": above, "ours": [int(ours.cycles), bool(ours.converged)], "theirs": [mf.cycles, bool(mf.converged)]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--xc", default="pbe")
    parser.add_argument("--out", type=Path, default=Path("results/kohn_sham_states"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    file = arguments.out / f"{arguments.xc}.json"
    rows = json.loads(file.read_text()) if file.exists() else {}
    for name, molecule in w4.molecules().items():
        if name not in rows:
            rows[name] = both(build(molecule, "def2-tzvp"), arguments.xc)
            write_atomically(file, json.dumps(rows))
    for name, row in rows.items():
        if abs(row["above"]) > ALLOWED or not (row["ours"][1] and row["theirs"][1]):
            print(f"{name:10} {row['above']:+.1e} hartree; cycles and convergence {row['ours']}, PySCF {row['theirs']}")
    counted = [row for row in rows.values() if row["theirs"][1]]
    ours, theirs = (sum(row[side][0] for row in counted) for side in ("ours", "theirs"))
    print(f"{sum(row['ours'][1] for row in rows.values())} of {len(rows)} species converge")
    print(f"{ours} cycles against PySCF's {theirs}, on the {len(counted)} that it converges")


if __name__ == "__main__":
    main()
