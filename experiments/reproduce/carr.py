"""Carr, Coldwell-Horsfall and Fein, Phys. Rev. 124, 747 (1961)."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ueg_jax as ueg
from experiments.reproduce.page import Table, curves
from ueg_jax.limits import early
from ueg_jax.limits.crystal import carr_lattice_sums
from ueg_jax.reports.figures import panels

CAPTION = "The paper joins the two limits by a curve drawn by hand. `dpi_qmc` stands in its place."

_QMC = ueg.functional("dpi_qmc")


@functools.cache
def series() -> Table:
    coarse, fine = (ueg.limits.wigner_crystal(mesh) for mesh in (8, 16))
    columns = {"Madelung": "f0", "zero point": "f1", "cubic": "cubic", "quartic": "quartic", "anharmonic": "f2"}
    ours = {f"{x.mesh}³ mesh": [2 * getattr(x, key) for key in columns.values()] for x in (coarse, fine)}
    note = "The paper sums over 512 points and claims 3 %. Its cubic term is 5 % from the converged one."
    printed = dict.fromkeys(ours, "-1.792 2.65 -1.14 0.409 -0.73")
    return Table("Eq. 7: the crystal's series in Ry", list(columns), printed, ours, note)


@functools.cache
def bounds() -> Table:
    failures = ueg.check_conditions(ueg.functional("gell_mann_brueckner")).failures
    onsets = {failure.condition: [failure.low] for failure in failures if failure.zeta == 0}
    printed = {"kinetic bound": "1.73", "Ferrell": "1.05"}
    note = "From `check_conditions`. The paper's Eq. 15 gives exp(0.0338/0.0622) = 1.722; it rounds both limits up."
    return Table("Where Gell-Mann and Brueckner's series fails", ["rs"], printed, onsets, note)


@functools.cache
def table_1() -> Table:
    rs = np.arange(2.0, 7)
    printed = {
        "present": "-0.085 -0.068 -0.058 -0.051 -0.046",
        "Wigner": "-0.090 -0.081 -0.075 -0.069 -0.064",
        "Hubbard": "-0.099 -0.086 -0.074 -0.067 -",
        "Nozières and Pines": "-0.094 -0.081 -0.072 -0.065 -",
    }
    ours = {"present": 2 * _QMC(rs), "Wigner": 2 * early.wigner(rs), "Nozières and Pines": 2 * early.nozieres_pines(rs)}
    note = "The paper's own row was read from a curve drawn by hand; ours is `dpi_qmc`. Hubbard's row has no formula."
    return Table("Table I: the correlation energy in Ry", [f"rs = {x:g}" for x in rs], printed, ours, note)


@functools.cache
def table_2() -> Table:
    printed = {
        "110": "0.484 0.484 0 1.404 1.404 0 0.415 0.601 0.415 0.601 0 0 0",
        "200": "0.705 0 0 1.616 0 0 0.954 0.954 0 0 0 0 0",
        "211": "0.548 0.268 0.268 1.426 0.907 0.907 0.656 0.656 0.142 0.293 0.142 0.293 -0.170",
        "220": "0.437 0.437 0 1.242 1.242 0 0.338 0.603 0.338 0.603 0 0 0",
        "222": "0.298 0.298 0.298 0.968 0.968 0.968 0.260 0.260 0.260 0.260 0.260 0.260 -0.389",
        "310": "0.565 0.170 0 1.119 0.660 0 0.820 0.887 -0.015 0.203 0 0 0",
        "321": "0.384 0.235 0.122 0.899 0.846 0.526 0.456 0.566 0.060 0.271 0.008 0.076 -0.258",
        "330": "0.244 0.244 0 0.684 0.684 0 0.173 0.362 0.173 0.362 0 0 0",
        "332": "0.176 0.176 0.127 0.563 0.563 0.593 0.128 0.191 0.128 0.191 0.020 0.020 -0.532",
        "400": "0.481 0 0 0.617 0 0 0.894 0.894 0 0 0 0 0",
        "411": "0.400 0.070 0.070 0.545 0.411 0.411 0.728 0.728 -0.093 0.032 -0.093 0.032 -0.138",
        "420": "0.326 0.102 0 0.462 0.580 0 0.550 0.617 -0.135 0.064 0 0 0",
        "422": "0.222 0.084 0.084 0.337 0.518 0.518 0.388 0.388 -0.094 -0.003 -0.094 -0.003 -0.434",
        "431": "0.157 0.067 0.052 0.239 0.385 0.341 0.251 0.295 -0.080 0.030 -0.050 -0.032 -0.304",
        "433": "0.062 0.051 0.051 0.101 0.331 0.331 0.105 0.105 -0.047 -0.030 -0.047 -0.030 -0.697",
        "440": "0 0 0 0 0 0 0 0 0 0 0 0 0",
        "442": "0 0 0.068 0 0 0.458 0 0 0 0 -0.059 -0.059 -0.584",
        "444": "0 0 0 0 0 0 0 0 0 0 0 0 -0.800",
        "510": "0.297 0.003 0 0.126 0.273 0 0.679 0.681 -0.171 -0.085 0 0 0",
        "521": "0.191 0.016 0.013 0.009 0.348 0.274 0.479 0.470 -0.261 -0.168 -0.122 -0.085 -0.210",
        "530": "0.085 -0.085 0 -0.147 0.147 0 0.314 0.258 -0.314 -0.258 0 0 0",
        "532": "0.048 -0.048 0.030 -0.182 0.182 0.397 0.224 0.197 -0.224 -0.197 -0.123 -0.123 -0.497",
        "600": "0.194 0 0 -0.096 0 0 0.533 0.533 0 0 0 0 0",
        "611": "0.155 -0.040 -0.040 -0.141 0.188 0.188 0.458 0.458 -0.208 -0.181 -0.208 -0.181 -0.085",
        "620": "0.115 -0.115 0 -0.198 0.198 0 0.408 0.363 -0.408 -0.363 0 0 0",
        "622": "0.062 -0.062 -0.062 -0.261 0.261 0.261 0.285 0.285 -0.285 -0.285 -0.285 -0.285 -0.289",
        "710": "0.077 -0.077 0 -0.135 0.135 0 0.265 0.256 -0.265 -0.256 0 0 0",
        "800": "0 0 0 0 0 0 0 0 0 0 0 0 0",
    }
    m, d = carr_lattice_sums([list(map(int, f)) for f in printed])
    parts = ["xxx", "yyy", "zzz", "xyy", "xzz", "yxx", "yzz", "zxx", "zyy", "xyz"]
    values = np.column_stack([m, *(d[:, *map("xyz".index, part)] for part in parts)])
    columns = ["Mx", "My", "Mz", *(f"D{part}" for part in parts)]
    note = (
        "All agree to the last digit, but for My at 521, which has lost its minus sign in our copy. The last "
        "column is Dxyz, though that copy heads it Dxzz a second time."
    )
    return Table("Table II: lattice sums", columns, printed, dict(zip(printed, values, strict=True)), note)


TABLES = (series, bounds, table_1, table_2)


def figure() -> Figure:
    page, (first, *others) = panels(4, columns=2)
    dense, middle, dilute = np.geomspace(0.5, 3, 301), np.geomspace(0.5, 100, 301), np.geomspace(3, 100, 301)
    curves(
        first,
        "Fig. 1: total energy",
        "$r_s$",
        "Ry",
        (middle, 2 * early.hartree_fock(middle), "k:", "Hartree-Fock"),
        (2 * dense, 2 * (early.hartree_fock(2 * dense) + early.gell_mann_brueckner(2 * dense)), "C0-", "Eq. 10"),
        (dilute, 2 * early.carr_energy(dilute), "C1-", "Eq. 9"),
        (dilute, 2 * early.carr_energy(dilute, exchange=False), "C1--", "Eq. 7, three terms"),
        xscale="log",
        xlim=(1, 100),
        ylim=(-0.2, 0.1),
    )
    energies: list[tuple[Any, Callable[[Any], Any], str, str]] = [
        (dense, early.gell_mann_brueckner, "C0-", "Eq. 10"),
        (dense, lambda rs: early.gell_mann_brueckner(rs, next_order=True), "C0--", "Eq. 11, C = −0.02"),
        (dilute, lambda rs: early.carr_energy(rs) - early.hartree_fock(rs), "C1-", "Eq. 9"),
        (dilute, lambda rs: early.carr_energy(rs, next_term=True) - early.hartree_fock(rs), "C1--", "with next term"),
        (middle, _QMC, "k:", "dpi_qmc"),
    ]
    parts = [(energy(rs), *early.virial(energy, rs)) for rs, energy, *_ in energies]
    titles = ["Fig. 2: correlation energy", "Fig. 3: its kinetic part", "Fig. 4: its potential part"]
    for i, (ax, title) in enumerate(zip(others, titles, strict=True)):
        lines = [(rs, 2 * part[i], style, label) for (rs, _, style, label), part in zip(energies, parts, strict=True)]
        curves(ax, title, "$r_s$", "Ry", *lines, xscale="log")
    return page
