"""Tables of curves in r or k: g(r), S(k) and G±(k). Their titles, the scale of r or k, and whether that looks right."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax import gas

Values = NDArray[np.float64]

ARGUMENT = {"structure_factor": "k", "pair_distribution": "r", "g_plus": "k", "g_minus": "k"}
"""The column that each curve is a function of."""

_OF_K = r"(?:\([qk](?:/kf)?\)|[qk])?"
_CURVE_TITLES = {
    "g_plus": rf"g(?:\+|plus|density){_OF_K}|g\([qk]\)\+",
    "g_minus": rf"g(?:-|minus|spin){_OF_K}|g\([qk]\)-",
    "pair_distribution": r"g\(r(?:/rs)?\)|gofr|(?:pair(?:distribution|correlation)|radialdistribution)(?:function)?",
    "structure_factor": r"s\([qk](?:/kf)?\)|sq|sof[qk]|staticstructurefactor",
}
_K, _R, _KF = "(?:k|q|wavevector)", "(?:r|distance)", "[kq]f"
_OVER = r"(?:/|over|in(?:unitsof)?|\((?:in)?(?:unitsof)?)"
_PER = r"(?:\((?:in)?1/{0}\)|\({0}-1\))"
_SCALED_TITLES = {
    ("k", "kF"): rf"{_K}{_OVER}{_KF}\)?",
    ("k", "2 kF"): rf"{_K}{_OVER}\(?2\*?{_KF}\)?",
    ("k", "1/rs"): rf"{_K}\*?rs|rs\*?{_K}|{_K}{_PER.format('rs')}",
    ("r", "rs"): rf"{_R}{_OVER}rs\)?",
    ("r", "1/kF"): rf"{_KF}\*?{_R}|{_R}\*?{_KF}|{_R}{_PER.format(_KF)}",
}
_SIZES = {"kF": 1 / gas.ALPHA, "2 kF": 2 / gas.ALPHA, "1/rs": 1.0, "rs": 1.0, "1/kF": gas.ALPHA}  # at rs = 1


class Scale(NamedTuple):
    """The scale of a column: it gives `role`, which is r or k, in multiples of `unit`."""

    role: str
    unit: str

    def size(self, rs: Values) -> Values:
        """The size of the unit at each rs, in bohr or 1/bohr."""
        return _SIZES[self.unit] * (rs if self.role == "r" else 1 / rs)


def _plain(title: str) -> str:
    """A title in lower case, without TeX and spaces, but with the signs and slashes that tell these titles apart."""
    text = re.sub(r"\\(mathrm|rm|text|,)", "", unicodedata.normalize("NFKC", title).lower())
    text = text.translate(str.maketrans("−–[]·×", "--()**"))
    return re.sub(r"[\s_^${}\\'\"]|(?<=[a-z])-(?=[a-z]{2})", "", text)


def curve_of(title: str) -> str | None:
    """The curve that a title such as `g(r)` or `G_-` names."""
    return next((role for role, pattern in _CURVE_TITLES.items() if re.fullmatch(pattern, _plain(title))), None)


def scale_of(title: str) -> Scale | None:
    """The scale that a title such as `q/kF` or `r (rs)` names, or None.

    >>> scale_of("$q/k_F$"), scale_of("r")
    (Scale(role='k', unit='kF'), None)
    """
    return next((Scale(*key) for key, pattern in _SCALED_TITLES.items() if re.fullmatch(pattern, _plain(title))), None)


def names_scale(title: str) -> bool:
    """Whether a title has kF or rs in it, in a way that `scale_of` may not know."""
    return bool(re.search(r"[kq]f|(?<![a-z]{2})rs(?![a-z])", _plain(title)))


def mentions_scale(text: str) -> bool:
    """Whether a remark measures r or k by kF or rs."""
    return bool(re.search(r"(?:/|unitsof|multiplesof|[rkq]in)\(?2?(?:[kq]f|rs)|[kq]f\*?r\b", _plain(text)))


def _approximate_curve(role: str, rs: Values, argument: Values) -> Values:
    """The curve to an accuracy of about 0.1, which is enough to tell the unit of its argument."""
    if role == "pair_distribution":
        return 1 - 0.8 * np.exp(-1.2 * (argument / rs) ** 2)
    x = argument * gas.ALPHA * rs  # k/kF
    if role != "structure_factor":
        return np.minimum(x * x / 4, 1.0) * (1.0 if role == "g_plus" else 0.6)
    free, plasmon = np.minimum(0.6 * x, 1.0), argument**2 / (2 * np.sqrt(3 / rs**3))
    return np.minimum(free, plasmon)


def doubt(role: str, rs: Values, argument: Values, value: Values, scale: Scale | None) -> str | None:
    """A warning if the values look like `role` shifted by 1, or like `role` with `argument` in another unit."""

    def rms_deviation(argument: Values, shift: float = 0.0) -> float:
        return float(np.sqrt(np.mean((value + shift - _approximate_curve(role, rs, argument)) ** 2)))

    name, stated = ARGUMENT[role], rms_deviation(argument)
    if stated < 0.15:
        return None
    if role in ("pair_distribution", "structure_factor") and rms_deviation(argument, 1.0) < stated / 2:
        return f"the values look like {role} − 1"
    written = argument if scale is None else argument / scale.size(rs)
    readings = {unit: written * Scale(name, unit).size(rs) for of, unit in _SCALED_TITLES if of == name}
    readings["atomic units"] = written
    best = min(readings, key=lambda unit: rms_deviation(readings[unit]))
    if rms_deviation(readings[best]) > stated / 2.5:
        return None
    read_as, example = "atomic units" if scale is None else scale.unit, "r/rs" if name == "r" else "k/kF"
    return f"{name} is read in {read_as}, but looks as if it were in {best}; say which by a title such as {example}"
