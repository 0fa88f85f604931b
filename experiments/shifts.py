"""Make a table of ueg_jax/molecules/bundled: what def2-QZVP adds to each energy in a smaller basis.

Run it as `python experiments/shifts.py CACHE w4_17`, and then with `general`. It goes on after an interruption.
"""

import os
import sys

import jax

import ueg_jax as ueg
from ueg_jax._files import write_atomically
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import molecules_in
from ueg_jax.scf.workers import processes
from ueg_jax.training import Method, general, run_pass
from ueg_jax.training.runner import SHIFT_TOLERANCE
from ueg_jax.training.stored import total_energy

BASIS, GRID, LARGER_BASIS = w4.SHIFTED
DIFFUSE = "def2-tzvpd"
W4_HEADER = """\
# E(def2-QZVP) - E(def2-TZVP) in hartree, from PySCF with density fitting and grid level 2. Both columns are at PBE's
# self-consistent densities. Made by experiments/shifts.py, for the geometries of w4_17.xyz and the atoms H to Ar.
"""
GENERAL_HEADER = """\
# E(def2-QZVP) - E(def2-TZVPD) in hartree, with density fitting and grid level 2: a shift as in w4_17_shifts.csv, plus
# the self-consistent E(def2-TZVP) - E(def2-TZVPD). Made by experiments/shifts.py, for the molecules of that file and
# those of the group "bond" in general.csv.
"""


def converged(functional: str, molecules: list, method: Method, **options: object) -> dict:
    solutions = run_pass(functional, molecules, method, progress=print, grids=False, **options)
    if failed := [name for name, solution in solutions.items() if not solution.converged]:
        raise RuntimeError(f"{functional} did not converge for {', '.join(failed)}")
    return solutions


def at_densities_of_pbe(functionals: list[str], molecules: list, **options: object) -> dict[str, list[float]]:
    small = converged("pbe", molecules, Method(BASIS, GRID), **options)
    large = converged("pbe", molecules, Method(LARGER_BASIS, GRID, SHIFT_TOLERANCE), start=small, **options)
    models = [ueg.functional(name) for name in functionals]
    return {name: [total_energy(x, large[name]) - total_energy(x, small[name]) for x in models] for name in small}


def from_the_diffuse_basis(**options: object) -> dict[str, list[float]]:
    known = {molecule.name: [shift] for molecule, shift in w4.shifts("r2scan").items()}
    bonds = [x for x in molecules_in(x for x in general() if x.group == "bond") if x.name not in known]
    known |= at_densities_of_pbe(["r2scan"], bonds, **options)
    molecules = [*w4.molecules().values(), *bonds]
    diffuse = converged("r2scan", molecules, Method(DIFFUSE, GRID), **options)
    plain = converged("r2scan", molecules, Method(BASIS, GRID, SHIFT_TOLERANCE), start=diffuse, **options)
    return {name: [shift + plain[name].energy - diffuse[name].energy] for name, (shift,) in known.items()}


def main(cache: str, table: str) -> None:
    with processes(os.cpu_count() or 1) as executor:
        options = {"cache": cache, "executor": executor}
        if table == "w4_17":
            basis, header, columns = BASIS, W4_HEADER, ["pbe", "r2scan"]
            shifts = at_densities_of_pbe(columns, list(w4.molecules().values()), **options)
        else:
            basis, header, columns, shifts = DIFFUSE, GENERAL_HEADER, ["r2scan"], from_the_diffuse_basis(**options)
    lines = [["name", *columns], *([name, *(f"{shift:.6f}" for shift in row)] for name, row in shifts.items())]
    write_atomically(w4.SHIFTS_FROM[basis], header + "".join(",".join(line) + "\n" for line in lines))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
