"""Becke's power series, J. Chem. Phys. 107, 8554 (1997), with the kinetic energy and the ranges of its descendants.

Three energies of the gas are each multiplied by a polynomial in u = γx²/(1 + γx²) and w = (t − 1)/(t + 1), with
t = τ_0/τ. Exchange and same-spin correlation take one spin's x² and t; opposite-spin correlation takes their means.
"""

from typing import Any

import equinox as eqx
from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.dispersion import VV10
from ueg_jax.functionals.hybrid import exact_terms
from ueg_jax.functionals.local import pw92
from ueg_jax.functionals.local.short_range import attenuation, screening
from ueg_jax.functionals.semilocal import DensityExchange, Family, OnGas
from ueg_jax.functionals.spins import by_pairs
from ueg_jax.functionals.variables import Reduced, saturated
from ueg_jax.gas import Spin
from ueg_jax.ingredients import Needs
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.series import total

Powers = tuple[tuple[int, int], ...]
"""The powers of w and of u, for each coefficient of a series."""

IN_U: Powers = ((0, 0), (0, 1), (0, 2), (0, 3), (0, 4))
_GAMMAS = (0.004, 0.2, 0.006)


def _series(coefficients: Array, powers: Powers, gamma: Array, *channels: Reduced) -> Array:
    """The power series in u and w, for one spin or for the mean of two."""
    first, last = channels[0], channels[-1]
    u, w = saturated(gamma * (0.5 * (first.x2 + last.x2) if first is not last else first.x2)), 0.0 * gamma
    if "tau" in _needs(powers):
        tau = first.tau if first is last else 2 * reciprocal(reciprocal(first.tau) + reciprocal(last.tau))
        w = 1 - 2 * saturated(tau)
    return total(coefficients[k] * u**j * (w**i if i else 1.0) for k, (i, j) in enumerate(powers))


def _needs(*series: Powers) -> Needs:
    return frozenset({"sigma", "tau"} if any(i for powers in series for i, _ in powers) else {"sigma"})


class B97Exchange(DensityExchange):
    """The series `x` on Slater's exchange or, with an `omega`, on its short-range part."""

    x: Array = parameter()
    gammas: Array = parameter()
    omega: Array | None = parameter()
    powers: tuple[Powers, Powers, Powers] = eqx.field(static=True, kw_only=True)

    @property
    def needs(self) -> Needs:
        return _needs(self.powers[0])

    def enhancement_at(self, rs: Array, reduced: Reduced) -> Array:
        series = _series(self.x, self.powers[0], self.gammas[0], reduced)
        return series if self.omega is None else series * attenuation(screening(self.omega, rs))


class B97Correlation(OnGas):
    """The series `same` and `opposite` on those parts of the correlation of `gas`."""

    same: Array = parameter((1.0,))
    opposite: Array = parameter((1.0,))
    gammas: Array = parameter(_GAMMAS)
    powers: tuple[Powers, Powers, Powers] = eqx.field(static=True, default=(IN_U[:1],) * 3)

    kind = "correlation"

    @property
    def needs(self) -> Needs:
        return _needs(*self.powers[1:])

    def formula(self, rs: Array, spin: Spin, reduced: Reduced | None = None) -> Array:
        reduced = Reduced.uniform(rs) if reduced is None else reduced
        up, down, between = by_pairs(self.gas, rs, spin)
        like = [_series(self.same, self.powers[1], self.gammas[1], channel) for channel in (reduced.up, reduced.down)]
        unlike = _series(self.opposite, self.powers[2], self.gammas[2], reduced.up, reduced.down)
        return up * like[0] + down * like[1] + between * unlike


class B97(Family):
    """The whole family. Exact exchange is `alpha` at all ranges plus `beta` at short range, and VV10 is `vv10`.

    `powers` gives the powers of w and u for each coefficient in `x`, `same` and `opposite`. None omits a term.
    """

    x: Array = parameter((1.0,))
    same: Array = parameter((1.0,))
    opposite: Array = parameter((1.0,))
    gammas: Array = parameter(_GAMMAS)
    omega: Array | None = parameter(None)
    alpha: Array | None = parameter(None)
    beta: Array | None = parameter(None)
    vv10: VV10 | None = None
    powers: tuple[Powers, Powers, Powers] = eqx.field(static=True, default=(IN_U[:1],) * 3)

    forms = (B97Exchange, B97Correlation)

    def __check_init__(self) -> None:
        if [len(self.x), len(self.same), len(self.opposite)] != list(map(len, self.powers)):
            raise ValueError("x, same and opposite need one coefficient for each of their powers")
        if self.beta is not None and self.omega is None:
            raise ValueError("beta, the share of short-range exact exchange, needs an omega")

    def _others(self) -> list[Functional]:
        return [*exact_terms(self.omega, self.alpha, self.beta), *filter(None, [self.vv10])]


Series = tuple[float, ...] | dict[tuple[int, int], float]


def _entry(name: str, libxc: tuple[str, int], reference: str, series: list[Series], **fields: Any) -> Entry:
    """A catalogue entry. Each series maps powers to coefficients, or lists the coefficients of 1 to u⁴."""
    tables = [x if isinstance(x, dict) else dict(zip(IN_U, (*x, 0.0, 0.0, 0.0), strict=False)) for x in series]
    x, same, opposite = (tuple(table.values()) for table in tables)
    model = B97(x=x, same=same, opposite=opposite, powers=tuple(map(tuple, tables)), **fields)  # type: ignore[arg-type]
    names = {
        f"_c{theirs}{i if 'tau' in model.needs else ''}{j}": f"{ours}[{k}]"
        for theirs, ours, table in zip(("x", "ss", "os"), ("x", "same", "opposite"), tables, strict=True)
        for k, (i, j) in enumerate(table)
    }
    names |= {f"_{key}": key for key in ("alpha", "beta", "omega") if key in fields}
    return Entry(
        model.named(name, reference=reference), Libxc(*libxc, names), "hybrid" if "alpha" in fields else "functional"
    )


_CHAI = "Chai and Head-Gordon, J. Chem. Phys. 128, 084106 (2008)"
_ON_PW92: dict[str, Any] = {"gas": pw92.PUBLISHED}
_VV10 = VV10().replace(b=6.0, c=0.01).named("vv10_of_b97m")
ENTRIES = [
    _entry(
        "b97_d",
        ("gga_xc_b97_d", 170),
        "Grimme, J. Comput. Chem. 27, 1787 (2006), without its dispersion term",
        [(1.08662, -0.52127, 3.25429), (0.2234, -1.56208, 1.94293), (0.69041, 6.3027, -14.9712)],
        **_ON_PW92,
    ),
    _entry(
        "b97m_v",
        ("mgga_xc_b97m_v", 254),
        "Mardirossian and Head-Gordon, J. Chem. Phys. 142, 074111 (2015)",
        [
            {(0, 0): 1.0, (0, 1): 1.308, (0, 2): 1.901, (1, 0): 0.416, (1, 1): 3.07},
            {(0, 0): 1.0, (0, 2): -1.855, (1, 0): -5.668, (3, 2): -20.497, (4, 2): -20.364},
            {(0, 0): 1.0, (0, 1): 1.573, (0, 3): -6.298, (1, 0): 2.535, (3, 2): -6.427},
        ],
        vv10=_VV10,
    ),
    _entry(
        "wb97",
        ("hyb_gga_xc_wb97", 463),
        _CHAI,
        [
            (1.0, 1.13116, -2.74915, 12.09, -5.71642),
            (1.0, -2.55352, 11.8926, -26.9452, 17.0927),
            (1.0, 3.99051, -17.0066, 1.07292, 8.88211),
        ],
        **_ON_PW92 | dict(omega=0.4, alpha=1.0, beta=-1.0),
    ),
    _entry(
        "wb97x",
        ("hyb_gga_xc_wb97x", 464),
        _CHAI,
        [
            (0.842294, 0.726479, 1.0476, -5.70635, 13.2794),
            (1.0, -4.33879, 18.2308, -31.743, 17.2901),
            (1.0, 2.37031, -11.3995, 6.58405, -3.78132),
        ],
        **_ON_PW92 | dict(omega=0.3, alpha=1.0, beta=-0.842294),
    ),
    _entry(
        "wb97x_d",
        ("hyb_gga_xc_wb97x_d", 471),
        "Chai and Head-Gordon, Phys. Chem. Chem. Phys. 10, 6615 (2008), without its dispersion term",
        [
            (0.777964, 0.66116, 0.574541, -5.25671, 11.6386),
            (1.0, -6.90539, 31.3343, -51.0533, 26.4423),
            (1.0, 1.79413, -12.0477, 14.0847, -8.50809),
        ],
        **_ON_PW92 | dict(omega=0.2, alpha=1.0, beta=-0.777964),
    ),
    _entry(
        "wb97x_v",
        ("hyb_gga_xc_wb97x_v", 466),
        "Mardirossian and Head-Gordon, Phys. Chem. Chem. Phys. 16, 9904 (2014)",
        [(0.833, 0.603, 1.194), (0.556, -0.257), (1.219, -1.85)],
        **_ON_PW92 | dict(omega=0.3, alpha=1.0, beta=-0.833, vv10=_VV10),
    ),
    _entry(
        "wb97m_v",
        ("hyb_mgga_xc_wb97m_v", 531),
        "Mardirossian and Head-Gordon, J. Chem. Phys. 144, 214110 (2016)",
        [
            {(0, 0): 0.85, (0, 1): 1.007, (1, 0): 0.259},
            {(0, 0): 0.443, (0, 4): -1.437, (1, 0): -4.535, (2, 0): -3.39, (4, 3): 4.278},
            {(0, 0): 1.0, (1, 0): 1.358, (2, 0): 2.924, (2, 1): -8.812, (6, 0): -1.39, (6, 1): 9.142},
        ],
        **dict(omega=0.3, alpha=1.0, beta=-0.85, vv10=_VV10),
    ),
]
