"""The figure of holes themselves, in k space and real space."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import ueg_jax as ueg
from ueg_jax import gas
from ueg_jax.reports.figures import BAND, DASHES, curve, keep_in_view, literal, panels
from ueg_jax.reports.tables import uncertainty_of

_X = np.linspace(0, 4, 161)


def _curves(rs: float, zeta: float, hole: ueg.Hole) -> Array:
    """One for each panel."""
    k, r = _X * gas.fermi_wave_vector(rs), _X * rs
    return jnp.stack([hole(k, rs, zeta), hole.real_space(r, rs, zeta) / gas.density(rs)])


def draw(holes: Sequence[ueg.Hole], radii: Sequence[float], zetas: Sequence[float]) -> Figure:
    """In units of kF and rs."""
    figure, axes = panels(2)
    for i, hole in enumerate(holes):
        uncertainty = uncertainty_of(hole)
        for (rs, zeta), dash in zip(itertools.product(radii, zetas), itertools.cycle(DASHES)):
            curves = functools.partial(_curves, rs, zeta)
            errors = [None] * len(axes) if uncertainty is None else uncertainty.error(curves)
            label = f"{literal(hole.label)}, $r_s$ = {rs:g}, ζ = {zeta:g}" + (
                "" if uncertainty is None else f", {BAND}"
            )
            for ax, value, error in zip(axes, np.asarray(curves(hole)), errors, strict=True):
                curve(ax, _X, value, error, linestyle=dash, color=f"C{i}", label=label)
    for ax in axes:
        keep_in_view(ax)
    axes[0].set(xlabel="$k/k_F$", ylabel=r"$\bar\rho(k)$", title="Coupling-averaged hole, wave-vector space")
    axes[1].set(xlabel="$r/r_s$", ylabel=r"$\bar n(r)/n$", title="Coupling-averaged hole, real space")
    axes[0].legend(fontsize="small")
    return figure
