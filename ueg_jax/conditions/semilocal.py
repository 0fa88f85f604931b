"""The exact conditions on a GGA or a meta-GGA away from the uniform gas, tested point by point.

Energies are compared as enhancement factors F: in units of the exchange energy of the unpolarized gas.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ueg_jax import gas
from ueg_jax.conditions.report import RS, SEMILOCAL_CONDITIONS, ZETAS, Failure, Values
from ueg_jax.conditions.uniform import pieces
from ueg_jax.evaluation import evaluate
from ueg_jax.functionals.base import Correlation, Functional, UniformGas, is_local, joined, sub_functionals, terms_of
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.ingredients import EXTRA_INPUTS, extra_inputs
from ueg_jax.model import is_users, nameless
from ueg_jax.tabulation import tabulate

_RS = np.geomspace(RS[0], RS[-1], 15)
_S = (0.0, *np.geomspace(0.01, 1e3, 26))
_ALPHAS = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 100.0, 1e4)

_SLATER = 3 / (4 * math.pi * gas.ALPHA)  # −rs e_x
_LIEB_OXFORD = 1.679 / (0.75 * (3 / math.pi) ** (1 / 3))
_ROUNDING = 1e-9
_VERY_DENSE = 1e-14  # an rs at which only ln rs is left of the gas's expansion
_DRIFT = 2e-3  # of ∂ ln|e_c|/∂ ln rs. It allows an a0 of three digits, such as PZ81's.


class Channel(NamedTuple):
    """The density of one spin, the length of its gradient, and its τ."""

    n: Values
    gradient: Values
    tau: Values


class Points(NamedTuple):
    """Where a condition is tested. At each point, ζ is constant in space and both spins have that α."""

    rs: Values
    zeta: Values
    s: Values
    alpha: Values

    def fixing(self, **values: float) -> "Points":
        """The same number of points with some variables set to constants, so that nothing is compiled again."""
        return self._replace(**{key: np.full_like(self.rs, value) for key, value in values.items()})

    def channel(self, sign: int) -> Channel:
        n = 3 / (8 * math.pi * self.rs**3) * (1 + sign * self.zeta)
        steepness = 2 * self.s / (gas.ALPHA * self.rs)  # |∇n|/n
        uniform_tau = 0.3 * (6 * math.pi**2) ** (2 / 3) * n ** (5 / 3)
        return Channel(n, n * steepness, n * steepness**2 / 8 + self.alpha * uniform_tau)

    def unlike_channels(self) -> tuple[Channel, Channel]:
        """The two spin channels, with another s and α for the second, as where ζ varies in space."""
        return self.channel(1), self._replace(s=0.6 * self.s, alpha=0.3 + 2 * self.alpha).channel(-1)


_GRID = Points(*(axis.ravel() for axis in np.meshgrid(_RS, ZETAS, _S, _ALPHAS, indexing="ij")))


class Outcome(NamedTuple):
    """By how much a condition is missed at each point; it is satisfied where that is at most 0."""

    points: Points
    excess: Values


class Inapplicable(Exception):
    """A condition says nothing about this functional. The message gives the reason."""


def _factor(model: Functional, up: Channel, down: Channel, cosine: float = 1.0) -> Values:
    """F, where the two gradients meet at an angle of this cosine. It is 0 without electrons."""
    sigma = (up.gradient**2, cosine * up.gradient * down.gradient, down.gradient**2)
    options: dict[str, Any] = {"order": 0, "threshold": 0, "bridge": False, "tuned": False}
    with jax.enable_x64(True):
        zk = evaluate(nameless(model), up.n, down.n, sigma=sigma, tau=(up.tau, down.tau), **options).zk
    unit = -_SLATER * np.cbrt(4 * math.pi / 3 * (up.n + down.n))
    return np.asarray(zk) / np.where(unit == 0, 1.0, unit)


def _factor_at(model: Functional, points: Points) -> Values:
    return _factor(model, points.channel(1), points.channel(-1))


def _mismatch(one: Values, other: Values) -> Values:
    return np.abs(one - other) - _ROUNDING * (1 + np.abs(other))


def _part(model: Functional, kind: str) -> Functional:
    for piece in pieces(model):
        if piece.kind == kind:
            return piece
    raise Inapplicable(
        "is not tested, since one formula contains exchange and correlation"
        if model.kind == "both"
        else f"does not apply without {kind}"
    )


def _spin_symmetry(model: Functional) -> Outcome:
    up, down = _GRID.unlike_channels()
    swaps = [_mismatch(_factor(piece, up, down, 0.5), _factor(piece, down, up, 0.5)) for piece in pieces(model)]
    return Outcome(_GRID, np.max(swaps, axis=0))


def _own_gas(term: Functional) -> Functional:
    """The gas whose correlation a term should give in the uniform limit: its field `gas`, or else its own."""
    own = sub_functionals(term).get("gas", term)
    return own if term.kind in (own.kind, "both") else term


def _names_no_gas(term: Functional) -> bool:
    """Whether the uniform limit of a term's correlation could be compared only with itself."""
    if term.kind == "exchange" or is_local(term) or _own_gas(term) is not term:
        return False
    return is_users(term) or all(map(_names_no_gas, sub_functionals(term).values()))


def _expected_gas(piece: Functional) -> Functional:
    """A piece's expected uniform limit: Slater's exchange if it contains exchange, and its weighted gases."""
    if piece.kind == "exchange":
        return Slater()
    gases = joined(x._replace(form=_own_gas(x.form)) for x in terms_of(piece) if x.form.kind != "exchange")
    return gases if piece.kind == "correlation" else Slater() + Correlation(gases)


def _uniform_limit(model: Functional) -> Outcome:
    points, misses = _GRID.fixing(s=0.0, alpha=1.0), []
    rs, zeta = (axis.ravel() for axis in np.meshgrid(_RS, ZETAS, indexing="ij"))
    for piece in pieces(model):
        expected = tabulate(Functional.__call__, _expected_gas(piece), rs, zeta)
        expected *= rs / -_SLATER
        misses.append(_mismatch(_factor_at(piece, points), np.repeat(expected, len(_S) * len(_ALPHAS))))
    excess, untested = np.max(misses, axis=0), [x.form.label for x in terms_of(model) if _names_no_gas(x.form)]
    if untested and np.all(excess <= 0):
        raise Inapplicable(f"is not tested in full, since {untested[0]} has no field `gas` to compare with")
    return Outcome(points, excess)


def _exchange_scaling(model: Functional) -> Outcome:
    exchange = _part(model, "exchange")
    here, at_one = (_factor(exchange, *points.unlike_channels(), 0.5) for points in (_GRID, _GRID.fixing(rs=1.0)))
    return Outcome(_GRID, _mismatch(here, at_one))


def _spin_scaling(model: Functional) -> Outcome:
    exchange, channels = _part(model, "exchange"), _GRID.unlike_channels()
    total = channels[0].n + channels[1].n
    halves = [0.5 * (2 * each.n / total) ** (4 / 3) * _factor(exchange, each, each) for each in channels]
    return Outcome(_GRID, _mismatch(_factor(exchange, *channels, 0.5), halves[0] + halves[1]))


def _negative_exchange(model: Functional) -> Outcome:
    return Outcome(_GRID, -_factor_at(_part(model, "exchange"), _GRID) - _ROUNDING)


def _lieb_oxford(model: Functional) -> Outcome:
    if model.kind == "correlation":
        raise Inapplicable("does not apply without exchange")
    with_and_without_correlation = np.cumsum([_factor_at(piece, _GRID) for piece in pieces(model)], axis=0)
    return Outcome(_GRID, with_and_without_correlation.max(axis=0) - _LIEB_OXFORD)


def _one_electron(model: Functional) -> Outcome:
    correlation, points = _part(model, "correlation"), _GRID.fixing(zeta=1.0, alpha=0.0)
    if "tau" not in correlation.needs:
        raise Inapplicable("does not apply, since only a meta-GGA's correlation can tell one electron from many")
    return Outcome(points, np.abs(_factor_at(correlation, points)) - _ROUNDING)


def _finite_at_high_density(model: Functional) -> Outcome:
    """Test that e_c stays finite as rs → 0, at ζ = 0 and 1 only.

    In between, PBE's γφ³ is itself an approximation to the gas's coefficient of ln rs.
    """
    correlation = _part(model, "correlation")
    if is_local(correlation):
        raise Inapplicable("does not apply, since a local correlation has to keep the gas's ln rs")
    points = _GRID._replace(zeta=np.round(_GRID.zeta), s=np.clip(_GRID.s, 0.1, 3)).fixing(rs=_VERY_DENSE)
    dense, denser = (_factor_at(correlation, points.fixing(rs=rs)) / rs for rs in (_VERY_DENSE, _VERY_DENSE / math.e))
    # The largest e_c at any α sets the scale, since a meta-GGA's can pass through zero.
    scale = np.repeat(np.abs(dense).reshape(-1, len(_ALPHAS)).max(axis=1), len(_ALPHAS))
    return Outcome(points, np.abs(denser - dense) - _DRIFT * scale)


_TESTS: dict[str, Callable[[Functional], Outcome]] = {
    "spin symmetry": _spin_symmetry,
    "uniform limit": _uniform_limit,
    "exchange sign": _negative_exchange,
    "exchange scaling": _exchange_scaling,
    "spin scaling": _spin_scaling,
    "Lieb-Oxford": _lieb_oxford,
    "one electron": _one_electron,
    "high density": _finite_at_high_density,
}


def _failures(condition: str, points: Points, failed: NDArray[np.bool_]) -> list[Failure]:
    """One failure for each ζ, from the lowest to the highest rs that fails."""
    rs = np.clip(points.rs, RS[0], RS[-1])
    found = {float(zeta): rs[failed & (points.zeta == zeta)] for zeta in np.unique(points.zeta[failed])}
    return [Failure(condition, zeta, float(radii.min()), float(radii.max())) for zeta, radii in found.items()]


def _example(model: Functional, points: Points, failed: NDArray[np.bool_]) -> str:
    """The failing point that is most like those of a real system."""
    rs, zeta, s, alpha = (axis[failed] for axis in points)
    i = np.argmin(np.abs(np.log(rs)) + zeta + np.abs(np.log(s + 0.01)) + np.abs(np.log((alpha + 0.1) / 1.1)))
    density = "rs → 0" if rs[i] == _VERY_DENSE else f"rs = {rs[i]:.3g}"
    kinetic = f", α = {alpha[i]:g}" if "tau" in model.needs else ""
    cause = "; the gradient terms do not cancel the gas's a0 ln rs" if rs[i] == _VERY_DENSE else ""
    return f"{density}, ζ = {zeta[i]:g}, s = {s[i]:.3g}{kinetic}{cause}"


@np.errstate(invalid="ignore", over="ignore")
def check_semilocal(model: Functional) -> tuple[list[Failure], dict[str, str]]:
    """The failures, and each condition's verdict in words. A NaN fails. A local functional has no such conditions.

    A term off the grid counts as its uniform gas.
    """
    if is_local(model):
        return [], {}
    if extras := extra_inputs(model.needs):
        return [], dict.fromkeys(SEMILOCAL_CONDITIONS, f"is not tested, since it depends on {EXTRA_INPUTS[extras[0]]}")
    model = joined(term if term.form.on_grid else term._replace(form=UniformGas(term.form)) for term in terms_of(model))
    failures, verdicts = [], {}
    for condition in SEMILOCAL_CONDITIONS:
        try:
            points, excess = _TESTS[condition](model)
        except Inapplicable as reason:
            verdicts[condition] = str(reason)
            continue
        failed = ~(excess <= 0)
        failures += _failures(condition, points, failed)
        verdicts[condition] = f"fails, as at {_example(model, points, failed)}" if failed.any() else "holds"
    return failures, verdicts
