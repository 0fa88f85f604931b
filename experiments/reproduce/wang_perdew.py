"""Wang and Perdew, Phys. Rev. B 44, 13298 (1991)."""

import functools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ueg_jax as ueg
from experiments.reproduce.page import Table, curves
from ueg_jax import gas
from ueg_jax.reports.figures import panels

CAPTION = "The densities in Figs. 1 and 2 are our choice. The paper's Fig. 2 also shows another group's calculation."

_ZETAS = np.linspace(0, 1, 6)


def scaled_hole(name: str, z: Any, rs: float, zeta: float) -> Any:
    """ks ρ/πg² at z = k/g ks."""
    g, ks = ((1 + zeta) ** (2 / 3) + (1 - zeta) ** (2 / 3)) / 2, math.sqrt(4 * gas.fermi_wave_vector(rs) / math.pi)
    return ks * ueg.hole(name)(z * g * ks, rs, zeta) / (math.pi * g**2)


@functools.cache
def table_1() -> Table:
    z = np.array([0.1, 0.6, 1, 2, 4, 6, 10])
    printed = {
        "ζ = 0, exact": "24.14 51.53 44.43 28.04 15.09 10.21 6.17",
        "ζ = 0, Padé": "24.14 51.21 44.27 27.94 14.94 10.09 6.11",
        "ζ = 0.3, exact": "24.14 51.64 44.58 28.18 15.17 10.26 6.21",
        "ζ = 0.3, Padé": "24.15 51.26 44.34 28.02 15.00 10.14 6.14",
        "ζ = 0.6, exact": "24.15 51.97 45.04 28.58 15.42 10.43 6.31",
        "ζ = 0.6, Padé": "24.15 51.41 44.57 28.27 15.18 10.27 6.23",
        "ζ = 0.9, exact": "24.16 52.31 45.57 29.09 15.73 10.65 6.44",
        "ζ = 0.9, Padé": "24.15 51.60 44.86 28.59 15.41 10.45 6.34",
        "ζ = 1, exact": "24.14 51.55 44.45 28.06 15.10 10.22 6.18",
        "ζ = 1, Padé": "24.14 51.21 44.27 27.94 14.94 10.09 6.11",
    }
    ours = {
        f"ζ = {zeta:g}, {method}": -1000 * scaled_hole(name, z, 1e-7, zeta)
        for zeta in (0.0, 0.3, 0.6, 0.9, 1.0)
        for method, name in [("exact", "rpa"), ("Padé", "pade_rpa")]
    }
    note = (
        "The Padé rows agree to one unit of the last digit. The printed exact rows lie 0.2 to 0.3 % below our "
        "converged integral. Ours obeys Eq. 35, which makes ζ = 0 and ζ = 1 equal; the printed rows do not quite."
    )
    return Table("Table I: −1000 ks ρ/πg² in the RPA at rs = 1e-7", [f"z = {x:g}" for x in z], printed, ours, note)


def _energies(title: str, printed: dict[str, str], methods: dict[str, str], note: str) -> Table:
    ours = {
        f"rs = {rs:g}, {method}": -2000 * ueg.functional(name)(rs, _ZETAS)
        for rs in (0.5, 2.0, 5.0, 100.0)
        for method, name in methods.items()
    }
    return Table(title, [f"ζ = {x:g}" for x in _ZETAS], printed, ours, note)


@functools.cache
def table_2() -> Table:
    printed = {
        "rs = 0.5, Padé": "194.6 192.8 187.2 176.7 159.8 123.6",
        "rs = 0.5, exact": "194.6 192.7 186.6 175.5 158.1 123.7",
        "rs = 0.5, PW": "194.4 192.5 186.4 175.6 157.4 123.6",
        "rs = 0.5, VWN": "195.3 193.3 187.3 176.4 158.0 123.6",
        "rs = 2, Padé": "123.6 122.5 119.2 113.0 103.3 84.8",
        "rs = 2, exact": "123.6 122.5 118.9 112.5 102.6 84.8",
        "rs = 2, PW": "123.6 122.4 118.9 112.6 102.4 84.8",
        "rs = 2, VWN": "124.9 123.8 120.2 113.9 103.5 85.0",
        "rs = 5, Padé": "85.0 84.3 82.2 78.4 72.4 62.0",
        "rs = 5, exact": "84.9 84.2 82.0 78.1 72.1 62.0",
        "rs = 5, PW": "85.0 84.3 82.0 78.2 72.1 62.0",
        "rs = 5, VWN": "86.2 85.5 83.3 79.3 73.1 62.3",
        "rs = 100, Padé": "16.5 16.5 16.3 15.9 15.3 14.5",
        "rs = 100, exact": "16.6 16.5 16.3 15.9 15.4 14.5",
        "rs = 100, PW": "16.6 16.6 16.3 16.0 15.4 14.5",
        "rs = 100, VWN": "15.0 15.0 14.7 14.4 14.0 13.9",
    }
    note = (
        "All agree to 0.1 mRy, except the exact entry at rs = 0.5, ζ = 0.6, which looks like a misprint, and VWN "
        "between the two ends: `vwn_rpa` interpolates in ζ as exchange does, like Libxc, and the paper's rows do not."
    )
    methods = {"Padé": "pade_rpa", "exact": "rpa", "PW": "pw92_rpa", "VWN": "vwn_rpa"}
    return _energies("Table II: minus the RPA correlation energy in mRy", printed, methods, note)


@functools.cache
def table_3() -> Table:
    printed = {
        "rs = 0.5, Padé": "153.3 151.3 145.5 134.6 116.2 80.5",
        "rs = 0.5, PW": "153.2 151.2 145.0 133.9 115.2 80.4",
        "rs = 0.5, VWN": "154.1 152.1 145.9 134.8 115.9 80.2",
        "rs = 0.5, PZ": "152.1 149.7 142.2 129.3 110.0 80.6",
        "rs = 2, Padé": "89.3 88.1 84.5 77.9 67.1 47.6",
        "rs = 2, PW": "89.5 88.3 84.4 77.7 66.8 47.8",
        "rs = 2, VWN": "89.6 88.4 84.7 78.1 67.2 47.7",
        "rs = 2, PZ": "90.2 88.7 84.4 76.8 65.4 48.2",
        "rs = 5, Padé": "56.5 55.8 53.4 49.3 42.6 31.0",
        "rs = 5, PW": "56.4 55.6 53.2 48.8 42.1 30.9",
        "rs = 5, VWN": "56.3 55.5 53.2 49.0 42.4 30.9",
        "rs = 5, PZ": "56.7 55.8 53.1 48.5 41.6 31.0",
        "rs = 100, Padé": "6.0 5.9 5.7 5.3 4.7 3.8",
        "rs = 100, PW": "6.4 6.3 6.1 5.7 5.1 4.1",
        "rs = 100, VWN": "6.4 6.3 6.1 5.6 5.0 4.1",
        "rs = 100, PZ": "6.3 6.3 6.0 5.6 5.0 4.1",
    }
    methods = {"Padé": "pade", "PW": "pw92", "VWN": "vwn5", "PZ": "pz81"}
    return _energies("Table III: minus the correlation energy in mRy", printed, methods, "All agree to 0.1 mRy.")


TABLES = (table_1, table_2, table_3)


def figure() -> Figure:
    page, (first, second, third) = panels(3)
    z, k, r = np.linspace(0, 4, 161), np.linspace(0, 4, 161), np.linspace(0, 10, 161)
    lines = [
        (z, scaled_hole(name, z, rs, zeta), f"C{i}{dash}", f"rs = {rs:g}, ζ = {zeta:g}" if name == "rpa" else "")
        for i, (rs, zeta) in enumerate([(1e-7, 0.0), (2.0, 0.0), (2.0, 1.0), (10.0, 0.0)])
        for name, dash in [("rpa", "-"), ("pade_rpa", "--")]
    ]
    curves(first, "Fig. 1: RPA, exact (solid) and Padé", "$z = k/gk_s$", r"$k_s\bar\rho_c/\pi g^2$", *lines)
    lines = [(k, ueg.hole("pade")(k * gas.fermi_wave_vector(rs), rs), "-", f"rs = {rs:g}") for rs in (1.0, 4.0, 10.0)]
    curves(second, "Fig. 2: Padé beyond the RPA", "$k/k_F$", r"$\bar\rho_c$", *lines)
    lines = [
        (r, 1e3 * ueg.hole(name).real_space(r, 4.0), dash, label)
        for name, dash, label in [("pade", "-", "beyond the RPA"), ("pade_rpa", "--", "RPA")]
    ]
    curves(third, "Fig. 3: real space, rs = 4", "R (bohr)", r"$1000\,\bar n_c$ (1/bohr³)", *lines)
    return page
