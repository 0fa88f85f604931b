"""Make ueg_jax/molecules/bundled/w4_17_shifts.csv: what def2-QZVP adds to each def2-TZVP energy of W4-17.

Run it as `python experiments/w4_shifts.py CACHE`. It goes on after an interruption.
"""

import os
import sys

import jax

import ueg_jax as ueg
from ueg_jax._files import write_atomically
from ueg_jax.molecules import w4
from ueg_jax.training import Method, run_pass
from ueg_jax.training.bench import SHIFT_TOLERANCE
from ueg_jax.training.stored import total_energy
from ueg_jax.training.workers import processes

FUNCTIONALS = ("pbe", "r2scan")
HEADER = """\
# E(def2-QZVP) - E(def2-TZVP) in hartree, from PySCF with density fitting and grid level 2. Both columns are at PBE's
# self-consistent densities. Made by experiments/w4_shifts.py, for the geometries of w4_17.xyz and the atoms H to Ar.
"""


def main(cache: str) -> None:
    basis, grid, larger_basis = w4.SHIFTED
    molecules = w4.molecules().values()
    with processes(os.cpu_count() or 1) as executor:
        options = {"cache": cache, "executor": executor, "progress": print}
        small = run_pass("pbe", molecules, Method(basis, grid), **options)
        large = run_pass("pbe", molecules, Method(larger_basis, grid, SHIFT_TOLERANCE), start=small, **options)
    if failed := [name for name in small if not (small[name].converged and large[name].converged)]:
        raise RuntimeError(f"PBE did not converge for {', '.join(failed)}")

    lines = [",".join(["name", *FUNCTIONALS])]
    for name in small:
        shifts = [total_energy(x, large[name]) - total_energy(x, small[name]) for x in map(ueg.functional, FUNCTIONALS)]
        lines.append(",".join([name, *(f"{shift:.6f}" for shift in shifts)]))
    write_atomically(w4.SHIFTS, HEADER + "\n".join(lines) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
