"""Loos and Gill, Phys. Rev. B 84, 033103 (2011)."""

import functools
import math

import numpy as np
from matplotlib.figure import Figure

import ueg_jax as ueg
from experiments.reproduce.page import Table, curves
from ueg_jax import limits
from ueg_jax.reports.figures import panels

CAPTION = "The paper's λ0, ε0 and λ1 are a0, b0 and a1."

_COEFFICIENTS = {
    "a0": limits.a0,
    "b0, RPA": lambda zeta: limits.b0(zeta, "rpa"),
    "b0, exchange": lambda zeta: limits.b0(zeta, "exchange"),
    "a1, RPA": lambda zeta: limits.a1(zeta, "rpa"),
    "a1, exchange": lambda zeta: limits.a1(zeta, "exchange"),
}


@functools.cache
def table_1() -> Table:
    pi, ln2, alpha = math.pi, math.log(2), (9 * math.pi / 4) ** (-1 / 3)
    closed = {
        "a0": np.array([1, 0.5]) * (1 - ln2) / pi**2,
        "b0, exchange": np.array([1, 1]) * (ln2 / 6 - 3 * 1.2020569031596 / (4 * pi**2)),
        "a1, RPA": np.array([pi**2 - 6, 2 ** (-7 / 3) * (pi**2 + 6)]) * alpha / (24 * pi**3),
        "a1, exchange": np.array([1, 2 ** (-4 / 3)]) * (pi**2 - 12 * ln2) * alpha / (4 * pi**3),
    }
    printed = {key: f"{para:.10f} {ferro:.10f}" for key, (para, ferro) in closed.items()}
    printed |= {"b0, RPA": "-0.0710995 -0.0499167", "a1 (Eqs. 18, 19)": "0.00922921 0.00479225"}
    ours = {key: f(np.array([0.0, 1.0])) for key, f in (_COEFFICIENTS | {"a1 (Eqs. 18, 19)": limits.a1}).items()}
    note = "The paper prints the first four rows as closed forms. Ours are the ends of the functions of ζ."
    return Table("Table I: high-density coefficients in hartree", ["ζ = 0", "ζ = 1"], printed, ours, note)


@functools.cache
def table_2() -> Table:
    rs, dpi, data = np.array([2.0, 5, 10, 20, 50, 100]), ueg.functional("dpi"), ueg.qmc("ceperley_alder_1980")
    printed = {
        "QMC": "0.0240 0.0154 0.0105 0.00678 0.00355 0.002073",
        "DPI": "0.0236 0.0151 0.0102 0.00663 0.00350 0.002055",
        "modified DPI": "0.0238 0.0152 0.0103 0.00664 0.00350 0.002055",
    }
    ours = {
        "QMC": -data[data.zeta == 1].value,
        "DPI": -dpi(rs, 1.0),
        "modified DPI": -ueg.functional("dpi_exact")(rs, 1.0),
    }
    note = (
        "The modified DPI is `dpi_exact`, which keeps the rs = 75 condition, so its b1(1) is −0.0052. At rs = 2 both "
        "of our values are one unit above the printed ones; the cause is not known."
    )
    return Table("Table II: minus the correlation energy at ζ = 1", [f"rs = {x:g}" for x in rs], printed, ours, note)


TABLES = (table_1, table_2)


def figure() -> Figure:
    page, (first, *others) = panels(4, columns=2)
    zeta = np.sin(np.linspace(0, np.pi / 2, 301))
    lines = [(zeta, (y := f(zeta)) / y[0], "-", key) for key, f in _COEFFICIENTS.items()]
    curves(first, "Fig. 1: spin scalings", "ζ", "value / value at ζ = 0", *lines)
    for ax, part in zip(others, ("rpa", "exchange", "total"), strict=True):
        pairs = zip(limits.a1_pairs(zeta, part), ("↑↑", "↑↓", "↓↓"), strict=True)
        lines = [(zeta, y / limits.a1(zeta, part), "-", label) for y, label in pairs]
        curves(ax, f"Fig. 2: spin resolution of a1, {part}", "ζ", "share", *lines)
    return page
