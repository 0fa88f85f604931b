"""Figures of holes, structure factors and pair distributions."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import ueg_jax as ueg
from ueg_jax import gas
from ueg_jax.cli.figures import BAND, DASHES, curve, keep_in_view, literal, panels
from ueg_jax.cli.tables import uncertainty_of

_X = np.linspace(0, 4, 161)


def _curves(kind: str, rs: float, zeta: float, hole: ueg.Hole) -> Array:
    """One for each panel."""
    k, r = _X * gas.fermi_wave_vector(rs), _X * rs
    if kind == "hole":
        return jnp.stack([hole(k, rs, zeta), hole.real_space(r, rs, zeta) / gas.density(rs)])
    if kind == "structure-factor":
        return ueg.structure_factor(hole, k, rs, zeta)[None]
    return ueg.pair_distribution(hole, r, rs, zeta)[None]


def draw(kind: str, holes: Sequence[ueg.Hole], radii: Sequence[float], zetas: Sequence[float]) -> Figure:
    """The hole, structure-factor or pair-distribution plot, in units of kF and rs."""
    figure, axes = panels(2 if kind == "hole" else 1)
    for i, hole in enumerate(holes):
        uncertainty = uncertainty_of(hole)
        for (rs, zeta), dash in zip(itertools.product(radii, zetas), itertools.cycle(DASHES)):
            curves = functools.partial(_curves, kind, rs, zeta)
            errors = [None] * len(axes) if uncertainty is None else uncertainty.error(curves)
            label = f"{literal(hole.label)}, $r_s$ = {rs:g}, ζ = {zeta:g}" + (
                "" if uncertainty is None else f", {BAND}"
            )
            for ax, value, error in zip(axes, np.asarray(curves(hole)), errors, strict=True):
                curve(ax, _X, value, error, linestyle=dash, color=f"C{i}", label=label)
    for ax in axes:
        keep_in_view(ax)
    if kind == "hole":
        axes[0].set(xlabel="$k/k_F$", ylabel=r"$\bar\rho(k)$", title="Coupling-averaged hole, wave-vector space")
        axes[1].set(xlabel="$r/r_s$", ylabel=r"$\bar n(r)/n$", title="Coupling-averaged hole, real space")
    elif kind == "structure-factor":
        axes[0].set(xlabel="$k/k_F$", ylabel="$S(k)$", title="Static structure factor")
    else:
        axes[0].set(xlabel="$r/r_s$", ylabel="$g(r)$", title="Pair distribution")
        if (bottom := axes[0].get_ylim()[0]) < 0:
            axes[0].axhspan(bottom, 0, color="0.9", zorder=0, label="g < 0 is unphysical")
            axes[0].set_ylim(bottom=bottom)
    axes[0].legend(fontsize="small")
    return figure
