"""Do a file's values look like what its header says? PW92 is good to a few per cent, which is enough to tell."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ueg_jax import gas, warm
from ueg_jax._devices import on_cpu
from ueg_jax.data.dataset import OF_WARM
from ueg_jax.functionals import PW92
from ueg_jax.functionals.warm.ksdt import GDSMFB
from ueg_jax.observables import spin_susceptibility
from ueg_jax.tabulation import tabulate

Values = NDArray[np.float64]

_CLOSE = 0.25
_SAMPLE = 64


@jax.jit
def _hartree_fock(rs: jax.Array, zeta: jax.Array) -> jax.Array:
    return gas.kinetic_energy(rs, gas.Spin.of(zeta)) + gas.exchange_energy(rs, gas.Spin.of(zeta))


def _on_rows(formula: Callable[..., jax.Array], rs: Values, *others: Values) -> Values:
    size = max(len(rs), _SAMPLE)  # small tables share one compilation
    with jax.enable_x64(True), on_cpu():
        return np.asarray(formula(*(np.resize(x, size) for x in (rs, *others))))[: len(rs)]


def ideal_energy(rs: Values, zeta: Values, theta: Values) -> Values:
    """The internal energy of the ideal gas per electron."""
    return _on_rows(lambda *point: warm.ideal_gas(*point).internal_energy, rs, zeta, theta)


def hartree_fock(rs: Values, zeta: Values) -> Values:
    """Kinetic plus exchange energy per electron."""
    return _on_rows(_hartree_fock, rs, zeta)  # fingerprints of saved fits contain XLA's rounding on a CPU


def expected(rs: Values, zeta: Values, role: str, theta: Values | float = 0.0) -> Values:
    """PW92's correlation energy or its χ/χ0, or a warm energy of GDSMFB. NaN where nothing is known well enough."""
    if role in OF_WARM:
        return _on_rows(functools.partial(warm.PARTS[role], GDSMFB), rs, zeta, np.asarray(theta))
    if role == "chi":
        return np.where((rs <= 10) & (theta == 0), tabulate(spin_susceptibility, PW92(), rs), np.nan)
    return tabulate(PW92.__call__, PW92(), rs, zeta) if role in ("e_c", "e_total") else np.full(len(rs), np.nan)


def outliers(value: Values, error: Values, reference: Values) -> NDArray[np.intp]:
    """The rows that lie far from `reference`, by more than their errors explain."""
    return np.flatnonzero(np.abs(value - reference) > _CLOSE * np.abs(reference) + 3 * error)


class Reading(NamedTuple):
    """One way to take a column of energies."""

    role: str
    unit: str
    sign: int


def _sample(*columns: Values) -> list[Values]:
    rows = np.linspace(0, len(columns[0]) - 1, _SAMPLE).astype(int)
    return [column[rows] for column in columns]


def _deviation(values: Values, reference: Values) -> float:
    return float(np.median(np.abs(values / reference - 1)))


def deviations(rs: Values, zeta: Values, written: Values) -> dict[Reading, float]:
    """The median relative deviation of the values from PW92, for each reading."""
    rs, zeta, written = _sample(rs, zeta, written)
    reference = expected(rs, zeta, "e_c")
    offsets = {"e_c": np.zeros(len(rs)), "e_total": hartree_fock(rs, zeta)}
    return {
        Reading(role, unit, sign): _deviation(sign * written * gas.UNITS[unit] - offsets[role], reference)
        for role, unit, sign in itertools.product(offsets, gas.UNITS, (1, -1))
    }


def _doubt_susceptibility(rs: Values, written: Values) -> str | None:
    rs, written = _sample(rs, written)
    reference = tabulate(spin_susceptibility, PW92(), rs)
    if _deviation(written, reference) < _CLOSE or np.median(rs) > 20:
        return None
    inverse = written.all() and _deviation(1 / written, reference) < _CLOSE
    return f"the values look like {'χ0/χ' if inverse else 'something else'}, but chi means χ/χ0"


def doubt(rs: Values, zeta: Values, written: Values, role: str, unit: str) -> str | None:
    """A warning that says what the values, as `written` in `unit`, look like. None if most look like `role`."""
    if role not in ("e_c", "e_total"):
        return _doubt_susceptibility(rs, written) if role == "chi" else None
    off, stated = deviations(rs, zeta, written), Reading(role, unit, 1)
    if off[stated] < _CLOSE:
        return None
    best = min(off, key=off.__getitem__)
    likes = []
    if off[best] < _CLOSE:
        likes.append(f"{best.role} in {best.unit}{' with the opposite sign' if best.sign < 0 else ''}")
    likes += [f"ζ = {other}" for other in (0, 1) if deviations(rs, 0 * zeta + other, written)[stated] < _CLOSE / 2]
    advice = f"they look like {', or like '.join(likes)}" if likes else "check the unit, the sign, the quantity and ζ"
    return f"read as {role} in {unit}, the values are {off[stated]:.0%} off PW92's correlation energy; {advice}"
