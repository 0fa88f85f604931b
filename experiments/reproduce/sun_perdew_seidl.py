"""Sun, Perdew and Seidl, Phys. Rev. B 81, 085123 (2010)."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ueg_jax as ueg
from experiments.reproduce.page import Table, curves
from ueg_jax import limits
from ueg_jax.reports.figures import panels

CAPTION = "The exact a1 in Fig. 2(c) is Loos and Gill's, which ends above the paper's at ζ = 1."

_DPI, _PW92 = ueg.functional("dpi"), ueg.functional("pw92")
_FORMS = [(_DPI, "-"), (_PW92, "--")]
_DATA = [("ceperley_alder_1980", "ko", "QMC 1980"), ("zong_2002", "ks", "QMC 2002")]


@functools.cache
def table_1() -> Table:
    printed = {
        "a0(0)": "0.0311 0.03109 0.03109 0.03109",
        "b0(0)": "-0.048 -0.04665 -0.04664 -0.04692",
        "a1(0)": "0.0020 0.0 0.00664 0.009229",
        "b1(0)": "-0.0116 -0.08775 -0.01043 -0.010",
        "f0(0)": "-0.8850 -1.03543 -0.8917 -0.9",
        "f1(0)": "1.3479 1.03045 1.4408 1.5",
        "f2(0)": "-1.8717 0.9039 -2.5565 0.0",
        "a0(1)": "0.01555 0.01555 0.01555 0.01554",
        "b0(1)": "-0.0269 -0.02555 -0.02560 -0.02574",
        "a1(1)": "0.0007 0.0 0.00319 0.003125",
        "b1(1)": "-0.0048 -0.01956 -0.00384 -0.006749",
        "f0(1)": "-0.9001 -1.2736 -0.9060 -0.9",
        "f1(1)": "1.7288 1.4969 1.7697 1.5",
        "f2(1)": "-6.2667 -3.3180 -6.1163 0.0",
    }
    found = [ueg.check_conditions(ueg.functional(name)).coefficients for name in ("pz81", "vwn5", "pw92", "dpi")]
    ours = {row: [column[float(row[3])][row[:2]] for column in found] for row in printed}
    note = (
        "Ours are what `check_conditions` extracts from each form. VWN's f0 differs: expanding the form gives "
        "cx − A (c − b x0), which is our value and lies near the other forms', so we take the printed one for a slip. "
        "DPI's a1(1) and b1(1) differ because the table lists the target a1(1) = 0.003125, while the fit of Table II "
        "ends at 0.0031285."
    )
    return Table("Table I: the limits of four forms, in hartree", ["PZ", "VWN", "PW92", "DPI"], printed, ours, note)


@functools.cache
def quoted() -> Table:
    data = ueg.qmc("ceperley_alder_1980")
    printed = {"e_tot at rs = 75": "-0.00995977", "b1(0) fitted to Ceperley and Alder": "-0.00757564"}
    values = ueg.total_energy(_DPI, 75.0), ueg.fit(_DPI, data[data.zeta == 0], free=["b1"]).model.b1
    note = "The fitted b1(0) differs by far less than its standard error. Table II is the definition of `dpi`."
    return Table(
        "Values in the text", ["hartree"], printed, {k: [x] for k, x in zip(printed, values, strict=True)}, note
    )


TABLES = (table_1, quoted)


def _fit(name: str, zeta: np.ndarray) -> np.ndarray:
    """Table II."""
    powers = zeta ** np.arange(2, 10, 2)[:, None]
    constant, *rest = getattr(_DPI, name)
    return constant + np.dot(rest, np.arcsin(powers) if name == "a1" else powers)


def _hartree_fock(rs: Any, zeta: Any) -> Any:
    return ueg.total_energy(ueg.functional("slater"), rs, zeta)


def _gain(model: ueg.Functional, rs: Any, zeta: Any) -> Any:
    return ueg.total_energy(model, rs, zeta) - ueg.total_energy(model, rs, 0 * zeta)


def _measured_gain(name: str) -> tuple[np.ndarray, np.ndarray]:
    data = ueg.qmc(name)
    total = data.value + np.asarray(_hartree_fock(data.rs, data.zeta))
    rs, para, ferro = np.intersect1d(data.rs[data.zeta == 0], data.rs[data.zeta == 1], return_indices=True)
    return rs, total[data.zeta == 1][ferro] - total[data.zeta == 0][para]


def _limits(axes: Sequence[Axes], rs: np.ndarray, zeta: np.ndarray) -> None:
    lines = []
    for i in (0, 1):
        z = np.full_like(rs, i)
        dense = (_fit("a0", z) + _fit("a1", z) * rs) * np.log(rs) + _fit("b0", z) + _DPI.b1_of(z) * rs
        dilute = _DPI.f0 / rs + _DPI.f1 / rs**1.5 + _DPI.f2 / rs**2 - _hartree_fock(rs, z)
        lines += [(rs, _DPI(rs, z), f"C{i}-", f"DPI, ζ = {i}"), (rs, dense, f"C{i}--", "high density")]
        lines += [(rs[rs > 6], dilute[rs > 6], f"C{i}:", "low density")]
    curves(axes[0], "Fig. 1", "$r_s$", "$e_c$", *lines, xscale="log", ylim=(-0.13, 0.005))
    for ax, letter, name in zip(axes[1:4], "abc", ("a0", "b0", "a1"), strict=True):
        lines = [(zeta, getattr(limits, name)(zeta), "-", "exact"), (zeta, _fit(name, zeta), "--", "Table II")]
        curves(ax, f"Fig. 2({letter})", "ζ", name, *lines)
    curves(axes[4], "Fig. 2(d)", "ζ", "b1", (zeta, _DPI.b1_of(zeta), "-", ""))


def _energies(axes: Sequence[Axes], rs: np.ndarray, zeta: np.ndarray) -> None:
    data = ueg.qmc("ceperley_alder_1980")
    lines = [(rs, _DPI(rs, np.full_like(rs, i)), "-", f"DPI, ζ = {i}") for i in (0, 1)]
    curves(axes[0], "Fig. 3(a)", "$r_s$", "$e_c$", *lines, (data.rs, data.value, "ko", "QMC 1980"), xscale="log")
    dilute = _DPI.f0 - ueg.functional("slater")(np.ones_like(zeta), zeta)
    lines = [(zeta, y / y[0], "-", label) for y, label in [(_fit("a0", zeta), "rs → 0"), (dilute, "rs → ∞")]]
    curves(axes[1], "Fig. 3(b)", "ζ", "$e_c(ζ)/e_c(0)$", *lines)
    for ax, letter, low, high, scale in [(axes[2], "c", 5, 120, 1e3), (axes[3], "d", 45, 120, 1e6)]:
        x = np.geomspace(low, high, len(rs))
        lines = [(x, scale * _gain(model, x, np.ones_like(x)), dash, model.name) for model, dash in _FORMS]
        for name, style, label in _DATA:
            at, gain = _measured_gain(name)
            lines.append((at[at >= low], scale * gain[at >= low], style, label))
        curves(ax, f"Fig. 3({letter})", "$r_s$", f"$Δe_{{tot}}(r_s, 1)$ ({'mHa' if scale == 1e3 else 'µHa'})", *lines)


def figure() -> Figure:
    page, axes = panels(12)
    rs, zeta = np.geomspace(0.1, 200, 301), np.sin(np.linspace(0, np.pi / 2, 301))
    _limits(axes[:5], rs, zeta)
    _energies(axes[5:9], rs, zeta)
    for ax, letter, radii in [(axes[9], "a", (5, 10, 20)), (axes[10], "b", (65, 75, 95))]:
        lines = [
            (zeta, x**1.5 * _gain(model, np.full_like(zeta, x), zeta), f"C{i}{dash}", f"{model.name}, rs = {x}")
            for i, x in enumerate(radii)
            for model, dash in _FORMS
        ]
        curves(ax, f"Fig. 4({letter})", "ζ", "$r_s^{3/2} Δe_{tot}$", *lines)
    x = np.linspace(0.5, 68, 301)
    lines = [(x, ueg.spin_susceptibility(model, x), dash, model.name) for model, dash in _FORMS]
    curves(axes[11], "Fig. 5", "$r_s$", "$χ/χ_0$", *lines, yscale="log")
    return page
