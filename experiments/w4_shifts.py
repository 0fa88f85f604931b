"""Make ueg_jax/data/molecules/w4_17_shifts.csv: what def2-QZVP adds to each def2-TZVP energy of W4-17.

Run it as `python experiments/w4_shifts.py CACHE`. It goes on after an interruption.
"""

import os
import sys

from ueg_jax._files import write_atomically
from ueg_jax.data import w4
from ueg_jax.training import Method, run_pass
from ueg_jax.training.driver import SHIFT_TOLERANCE
from ueg_jax.training.workers import processes

FUNCTIONALS = ("pbe", "r2scan")
HEADER = """\
# E(def2-QZVP) - E(def2-TZVP) in hartree, from PySCF with Libxc's functionals, density fitting and grid level 2.
# Made by experiments/w4_shifts.py, for the geometries of w4_17.xyz and the atoms from H to Ar.
"""


def shifts(functional: str, **options: object) -> dict[str, float]:
    basis, grid, larger_basis = w4.SHIFTED
    molecules = w4.molecules().values()
    small = run_pass(functional, molecules, Method(basis, grid), **options)
    large = run_pass(functional, molecules, Method(larger_basis, grid, SHIFT_TOLERANCE), start=small, **options)
    if failed := [name for name in small if not (small[name].converged and large[name].converged)]:
        raise RuntimeError(f"{functional} did not converge for {', '.join(failed)}")
    return {name: large[name].energy - small[name].energy for name in small}


def main(cache: str) -> None:
    with processes(os.cpu_count() or 1) as executor:
        columns = [shifts(name, cache=cache, executor=executor, progress=print) for name in FUNCTIONALS]
    rows = [["name", *FUNCTIONALS]]
    rows += [[name, *(f"{column[name]:.6f}" for column in columns)] for name in w4.molecules()]
    write_atomically(w4.SHIFTS, HEADER + "".join(",".join(row) + "\n" for row in rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
