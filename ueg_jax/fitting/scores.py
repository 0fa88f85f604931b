"""How far a model lies from data, in units of the data's uncertainty."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from ueg_jax import warm
from ueg_jax.data import Dataset, qmc, qmc_names
from ueg_jax.data.dataset import CHANNELS, OF_WARM
from ueg_jax.functionals.local.constrained import Constrained, ConstrainedQMC
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.functionals.warm.warm_qmc import WarmQMC
from ueg_jax.holes import on_top, pair_distribution, structure_factor
from ueg_jax.model import Model, on_domain
from ueg_jax.numerics.safe import at_most
from ueg_jax.observables import correlation_energy, spin_susceptibility
from ueg_jax.response import LocalField, local_field_factor
from ueg_jax.response.functions import gas_of
from ueg_jax.response.kaplan_kukkonen import KaplanKukkonenQMC
from ueg_jax.storage import hole
from ueg_jax.tabulation import tabulate

ERROR_FLOOR = 0.002

_LEAST_HEAT_CAPACITY = 0.5  # of the ideal gas's
_LEAST_G = 3e-4  # a margin for what lies between the points where the condition is imposed


def _susceptibility(model: Any, rs: Any, zeta: Any, theta: Any) -> Array:
    return spin_susceptibility(model, rs, theta=theta if isinstance(model, Warm) else None)


def _lack_of_pairs(model: Any, rs: Any, zeta: Any, r: Any) -> Array:
    x, onset = r / rs, rs**2 / (rs**2 + 20**2)
    return at_most(pair_distribution(hole(model), r, rs, zeta) - _LEAST_G * onset * x**2 / (x**2 + 0.2**2), 0.0)


def _lack_of_heat_capacity(model: Any, *point: Any) -> Array:
    ratio = warm.thermodynamics(model, *point, part="xc").heat_capacity / warm.ideal_gas(*point).heat_capacity
    return at_most(1 + ratio - _LEAST_HEAT_CAPACITY, 0.0)


def _graft(model: Any, rs: Any, zeta: Any, theta: Any) -> Array:
    """The share by which a grafted form misses its gas at zero temperature."""
    if not isinstance(model, WarmQMC):
        raise ValueError(f"the condition small_graft is for warm_qmc and its refits, not for {model.label}")
    return on_domain(WarmQMC.ungrafted, model, rs, zeta) / model(rs, zeta) - 1


_PREDICTORS: dict[str, Callable[[Any, Any, Any, Any], Array]] = {
    "e_c": lambda model, rs, zeta, k: correlation_energy(gas_of(model), rs, zeta),
    "chi": _susceptibility,
    "on_top": lambda model, rs, zeta, k: on_top(hole(model), rs, zeta),
    "structure_factor": lambda model, rs, zeta, k: structure_factor(hole(model), k, rs, zeta),
    "pair_distribution": lambda model, rs, zeta, r: pair_distribution(hole(model), r, rs, zeta),
    "g_plus": lambda model, rs, zeta, k: local_field_factor(model, k, rs, "density"),
    "g_minus": lambda model, rs, zeta, k: local_field_factor(model, k, rs, "spin"),
    **warm.PARTS,
    "positive_g": _lack_of_pairs,
    "positive_heat_capacity": _lack_of_heat_capacity,
    "small_graft": _graft,
}


def has_quantity(model: Model, quantity: str) -> bool:
    """Whether a model gives this quantity. A local field factor may lack a channel."""
    return not (isinstance(model, LocalField) and quantity in CHANNELS) or CHANNELS[quantity] in model.channels


def default_sources(model: Model) -> list[str]:
    """The bundled sets that fix a model's own parameters."""
    if isinstance(model, Warm):
        return ["groth_2017"]
    *dilute_pairs, dilute_field = qmc_names("dilute")
    if isinstance(model, LocalField):
        names = [name for name in qmc_names("response") if has_quantity(model, qmc(name).quantity[0])]
        return names + [dilute_field] * isinstance(model, KaplanKukkonenQMC)
    if isinstance(model, ConstrainedQMC):
        return qmc_names("pair") + dilute_pairs
    return qmc_names("pair") if isinstance(model, Constrained) else ["benchmark"]


def predictor(quantity: str) -> Callable[[Any, Any, Any, Any], Array]:
    """(model, rs, ζ, and k, r or θ) ↦ the model's value of a quantity."""
    return _PREDICTORS[quantity]


def check_temperatures(model: Model, data: Dataset) -> None:
    """Raise ValueError for warm rows and a model that has no temperature."""
    if not isinstance(model, Warm) and data._is_warm.any():
        cause = f"{data[data._is_warm].sources[0]} has rows at a temperature, and {model.label} takes none"
        raise ValueError(f"{cause}; use warm_qmc, which can stand on any gas, or ksdt, corrksdt or gdsmfb")


def predict(model: Model, data: Dataset) -> NDArray[np.float64]:
    """The model's value for each row, in float64."""
    check_temperatures(model, data)
    predicted = np.empty(len(data))
    for quantity in set(data.quantity):
        rows = data.quantity == quantity
        predicted[rows] = tabulate(predictor(quantity), model, data.rs[rows], data.zeta[rows], data._argument[rows])
    return predicted


def default_error_floor(data: Dataset) -> tuple[NDArray[np.float64], str]:
    """Each row's floor in a fit that is given none, and the reason. Sources disagree by more than their error bars.

    A row with an error bar and a covariance or an offset gets no floor, since its systematic error has been stated.
    """
    energies = data.quantity == "e_c"
    stated = energies & data.correlated & (data.error > 0)
    sources, bare = len(set(data.source[energies])), int(np.sum(data.error[energies] == 0))
    if stated.any() and stated[energies].all():
        return np.zeros(len(data)), "the covariance of the energies is given"
    if sources > 1:
        reason = f"the energies come from {sources} sources"
    elif bare:
        reason = f"{bare} of the {energies.sum()} energies {'has' if bare == 1 else 'have'} no error bar"
    else:
        return np.zeros(len(data)), "the energies come from one source and all have error bars"
    exempt = f" (the {stated.sum()} with error bars and a covariance get no floor)" * bool(stated.any())
    return ERROR_FLOOR * ~stated, reason + exempt


def uncertainties(data: Dataset, error_floor: Any = ERROR_FLOOR) -> NDArray[np.float64]:
    """σ = hypot(error, floor · |e_c|) for energies. Other rows keep their error, or get 0.002 max(1, |value|).

    A warm energy without an error gets 0.002 of its size. The floor is one number, or one for each row.
    """
    if np.shape(error_floor) not in ((), (len(data),)):
        raise ValueError(f"error_floor must be one number or {len(data)}, one for each row, not {np.size(error_floor)}")
    if not (np.isfinite(error_floor).all() and np.min(error_floor, initial=0) >= 0):
        raise ValueError(f"error_floor must be a finite number ≥ 0, not {error_floor}")
    sizes = np.maximum(np.abs(data.value), ~np.isin(data.quantity, OF_WARM))
    others = np.where(data.error > 0, data.error, ERROR_FLOOR * sizes)
    sigma = np.where(data.quantity == "e_c", np.hypot(data.error, error_floor * data.value), others)
    if not sigma.all():
        row = int(np.argmin(sigma))
        raise ValueError(
            f"{data.source[row]}: the row at rs = {data.rs[row]:g}, zeta = {data.zeta[row]:g} has no uncertainty; "
            "give it an error, or set error_floor above 0"
        )
    return sigma


def total_uncertainties(data: Dataset, error_floor: Any) -> NDArray[np.float64]:
    """Each row's σ in a fit: its `uncertainties`, with the offsets that it shares added in quadrature."""
    sigma = uncertainties(data, error_floor)
    return np.sqrt(np.diag(data.replace(error=sigma).covariance)) if data.correlated.any() else sigma


def _mean_square(model: Model, data: Dataset, quantity: str, error_floor: float) -> float:
    data = data[data.quantity == quantity]
    if not len(data):
        raise ValueError(f"the data contain no {quantity} rows to score")
    return float(np.mean(((predict(model, data) - data.value) / uncertainties(data, error_floor)) ** 2))


def score(model: Model, data: Dataset | None = None, *, error_floor: float = ERROR_FLOOR) -> float:
    """The root mean square of residual/σ over the energies of `data`, by default the benchmark set.

    >>> import ueg_jax as ueg
    >>> round(score(ueg.functional("pw92")), 2)
    3.57
    """
    return _mean_square(model, qmc() if data is None else data, "e_c", error_floor) ** 0.5


def susceptibility_score(model: Model, data: Dataset | None = None) -> float:
    """The mean of (residual/error)² over the susceptibilities of `data`, by default Kukkonen and Chen's.

    >>> import ueg_jax as ueg
    >>> print(f"{susceptibility_score(ueg.functional('pw92')):.2f}")
    1.83
    """
    return _mean_square(model, qmc("kukkonen_chen_2021") if data is None else data, "chi", 0.0)
