import itertools

import numpy as np
import pytest

import ueg_jax as ueg
from tests.semilocal.forms import Whole
from tests.support import close
from ueg_jax.reports import enhancement_figures, figures

WIGNER = ueg.functional("wigner")
DATA = ueg.Dataset(rs=[2, 5, 20], zeta=[0.34, -0.34, 1], value=[-0.043, -0.027, -0.007], error=1e-4)


def points(ax):
    return sorted(x for bars in ax.containers for x in bars.lines[0].get_xdata())


def test_energies_are_drawn_at_any_polarization():
    assert points(figures.energy([WIGNER], DATA, None, None)[0].axes[0]) == [2, 5, 20]
    figure, drawn = figures.energy([WIGNER], DATA, None, [0.339])
    assert (points(figure.axes[0]), drawn) == ([2, 5], 2)


@pytest.mark.slow
@pytest.mark.parametrize("rs", [[2, 20], [3, 4], [1, 9], [0.5, 120], [1e-3, 1e4]])
def test_rs_labels_do_not_collide(rs):
    figure, _ = figures.energy([WIGNER], DATA, rs, None)
    figure.draw_without_rendering()
    (ax,) = figure.axes
    labels = [x for x in ax.get_xticklabels(which="both") if 0.8 * rs[0] <= x.get_position()[0] <= 1.25 * rs[1]]
    assert len(labels) >= 2
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(labels, 2))


@pytest.mark.slow
def test_susceptibility_has_its_band_and_data_and_breaks_at_a_pole():
    models, data = [ueg.functional("dpi_qmc"), ueg.functional("slater")], ueg.qmc("kukkonen_chen_2021")
    (ax,) = figures.susceptibility(models, data, [1, 100])[0].axes
    assert points(ax) == [1, 2, 3, 4, 5]
    rs, chi = ax.lines[1].get_data()
    (gap,) = np.flatnonzero(np.isnan(chi))
    assert rs[gap - 1] < 6.0292 < rs[gap + 1]  # π/α
    x, y = ax.collections[0].get_paths()[0].vertices.T
    nearest = x[np.argmin(np.abs(x - 5))]
    close(np.ptp(y[x == nearest]) / 2, 0.015, rtol=0.1)  # the error of the Monte Carlo point there


@pytest.mark.slow
def test_enhancement_factors_are_the_published_ones():
    pbe, r2scan = ueg.functional("pbe"), ueg.functional("r2scan_x")
    exchange, total, by_alpha = enhancement_figures.draw([pbe, r2scan, Whole(pbe)], [2.0], [0.0]).axes
    (s, f_pbe), _, (_, one_orbital), _ = (line.get_data() for line in exchange.lines if len(line.get_xdata()) > 2)
    close(f_pbe, 1.804 - 0.804 / (1 + 0.21951 * s**2 / 0.804), atol=1e-5)
    close(one_orbital[0], 1.174, atol=1e-12)
    close(total.lines[0].get_ydata()[0], 1 + 0.04476 / 0.22908, atol=1e-4)  # PW92 and Slater at rs = 2
    close(total.lines[-1].get_ydata(), total.lines[0].get_ydata(), rtol=1e-12)
    assert np.all(np.diff(by_alpha.lines[1].get_ydata()) < 0)
