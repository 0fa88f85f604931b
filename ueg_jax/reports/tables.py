"""Tables of functionals, as rows: their names, their values, their scores and the conditions that they satisfy."""

import collections
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ueg_jax import catalogue, fitting, gas, storage, warm
from ueg_jax._files import PathLike
from ueg_jax._names import unknown
from ueg_jax._warnings import warn
from ueg_jax.conditions import check_conditions
from ueg_jax.data import Dataset, qmc, qmc_names
from ueg_jax.data.dataset import OF_HOLES
from ueg_jax.evaluation import evaluate
from ueg_jax.fitting.scores import ERROR_FLOOR, check_temperatures
from ueg_jax.fitting.trust import warn_outside, warn_outside_data
from ueg_jax.fitting.uncertainty import Uncertainty
from ueg_jax.functionals.base import UniformGas, is_local, joined, terms_of
from ueg_jax.functionals.hybrid import is_hybrid
from ueg_jax.functionals.warm.base import Warm, as_warm, temperature_of
from ueg_jax.ingredients import Rung, reads_exact_exchange
from ueg_jax.model import Model
from ueg_jax.observables import (
    compressibility,
    kinetic_correlation,
    potential_correlation,
    spin_stiffness,
    spin_susceptibility,
    total_energy,
)
from ueg_jax.reports.curve_scores import bundled, curve_scores, is_hole, is_warm, lacking, pair_benchmark, rows_of
from ueg_jax.reports.heat import Heat
from ueg_jax.response import LocalField, local_field_names
from ueg_jax.response.functions import gas_of
from ueg_jax.tables.text import Rows, by_row

Given = Model | PathLike
Numbers = ArrayLike | Sequence[float]
Note = Callable[[str], None]
"""A callback that receives a message on what was chosen or left out."""
Extra = Literal["total", "potential", "chi", "stiffness", "compressibility", "virial", "thermodynamics"]

RADII = (1, 2, 5, 10, 20, 50, 100)
WARM = ("warm_qmc", "gdsmfb", "corrksdt", "ksdt")

_ENERGY = {"exchange": "e_x", "correlation": "e_c", "both": "e_xc"}
_RUNGS: dict[Rung, str] = {"lda": "functional", "gga": "GGA", "mgga": "meta-GGA"}
_UNPOLARIZED = ("chi", "stiffness")
_COMPARED = ("dpi_qmc", "dpi", "dpi_exact", "pw92", "pw92_mod", "upw92", "rpw92", "vwn5", "pz81", "chachiyo", "wigner")


def found(given: Given) -> Model:
    return given if isinstance(given, Model) else storage.find(given)


def names() -> Rows:
    """The functionals, holes, local field factors and data sets, with their sources.

    >>> "dpi_qmc" in [row["name"] for row in names()]
    True
    """
    named = catalogue.models("functional", "hybrid").values()
    models = [("hybrid " * is_hybrid(x) + label, x) for rung, label in _RUNGS.items() for x in named if x.rung == rung]
    extended = catalogue.models("extended").values()
    models += [("local hybrid" if reads_exact_exchange(x.needs) else "Laplacian meta-GGA", x) for x in extended]
    models += [(x, model) for x in ("term", "hole", "early theory") for model in catalogue.models(x).values()]
    rows = [{"name": m.name, "type": type_, "holds": m.kind, "source": m.origin["reference"]} for type_, m in models]
    for field in map(storage.local_field, local_field_names()):
        channels, source = " and ".join(field.channels), field.origin["reference"]
        rows.append({"name": field.name, "type": "local field", "holds": channels, "source": source})
    for name in qmc_names("all"):
        data = qmc(name)
        source = data.notes.get(name, "The fluid energies of the sets below, less Spink's at rs ≤ 1.")
        rows.append({"name": name, "type": "data", "holds": f"{len(data)} {data.quantity[0]}", "source": source})
    return rows


def note_uniform_gas(models: Iterable[Model], note: Note) -> None:
    """Say that nothing of a semilocal functional's gradient terms is in what follows."""
    if labels := [model.label for model in models if not is_local(model)]:
        note(f"this is the uniform gas of {', '.join(labels)}; 'ueg-jax plot enhancement' draws the gradient terms")


def _potentials(model: Any, rs: Any, zeta: Any) -> dict[str, Any]:
    """The potentials, as derivatives along the uniform gas, in which τ and exact exchange follow the densities."""
    terms = terms_of(model)
    model = joined(x if is_local(x.form) and x.form.on_grid else x._replace(form=UniformGas(x.form)) for x in terms)
    n = gas.density(rs)
    up, down = evaluate(model, n * (1 + zeta) / 2, n * (1 - zeta) / 2, threshold=0, tuned=False).vrho
    return {"v_up": up, "v_down": down}


def _thermodynamics(model: Any, rs: Any, zeta: Any) -> dict[str, Any]:
    xc, whole = (warm.thermodynamics(model, rs, zeta, part=part) for part in ("xc", "total"))
    columns = {"u_xc": xc.internal_energy, "interaction": xc.interaction_energy, "s_xc": xc.entropy}
    return columns | {key: getattr(whole, key) for key in ("internal_energy", "entropy", "heat_capacity", "pressure")}


_EXTRAS: dict[str, Callable[..., dict[str, Any]]] = {
    "total": lambda *point: {"e_total": total_energy(*point)},
    "potential": _potentials,
    "chi": lambda *point: {"chi": spin_susceptibility(*point[:2])},
    "stiffness": lambda *point: {"stiffness": spin_stiffness(*point[:2])},
    "compressibility": lambda *point: {"compressibility": compressibility(*point)},
    "virial": lambda *point: {"t_c": kinetic_correlation(*point), "u_c": potential_correlation(*point)},
    "thermodynamics": _thermodynamics,
}


def uncertainty_of(model: Model) -> Uncertainty | None:
    """A model's uncertainty. None, with a warning, if its covariance cannot be used, so that values still show."""
    try:
        return Uncertainty.of(model)
    except ValueError as error:
        warn(f"no errors are shown: {error}")
        return None


def _quantities(model: Any, extras: Sequence[Extra], rs: Any, zeta: Any) -> dict[str, Any]:
    found = {_ENERGY[model.kind]: model(rs, zeta)}
    for extra in extras:
        found |= _EXTRAS[extra](model, rs, zeta)
    names = {} if temperature_of(model) is None else {"e_xc": "f_xc", "e_total": "f_total"}
    return collections.OrderedDict((names.get(key, key), x) for key, x in found.items())  # which JAX keeps in order


def _columns(model: Model, extras: Sequence[Extra], rs: Any, zeta: Any, temperature: Any) -> dict[str, list[Any]]:
    """Each quantity, followed by its standard error if the model has a covariance."""

    def quantities(model: Any) -> dict[str, Any]:
        if temperature is None:
            return _quantities(model, extras, rs, zeta)
        return jax.vmap(lambda t, *point: _quantities(as_warm(model).at(t), extras, *point))(temperature, rs, zeta)

    values, uncertainty = quantities(model), uncertainty_of(model)
    errors = uncertainty and uncertainty.error(lambda model: jnp.stack(list(quantities(model).values())), jit=True)
    columns = {}
    for i, (key, value) in enumerate(values.items()):
        defined = (zeta == 0) | (key not in _UNPOLARIZED)
        columns[key] = np.where(defined, np.asarray(value, object), np.array(None)).tolist()
        if errors is not None:
            columns[f"{key}_error"] = np.where(defined, errors[i].astype(object), np.array(None)).tolist()
    return columns


def values(
    functional: Given,
    rs: Numbers = RADII,
    zeta: Numbers = 0.0,
    also: Sequence[Extra] = (),
    *,
    theta: Numbers | None = None,
    temperature: Numbers | None = None,
) -> Rows:
    """The energy per electron at each rs and ζ, with its standard error if the functional has a covariance.

    A warm functional also takes values of θ, or temperatures in hartree.

    >>> round(values("pw92", rs=[2.0])[0]["e_c"], 5)
    -0.04476
    """
    if unrecognized := set(also) - _EXTRAS.keys():
        raise ValueError(unknown("column", next(iter(unrecognized)), _EXTRAS))
    model, heat = storage.functional(functional), Heat.of(theta, temperature)
    axes = (np.asarray(x, float) for x in (rs, zeta, heat.values if heat else 0.0))
    radii, zetas, heats = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
    thetas = heat.theta(radii, heats) if heat else gas.reduced_temperature(radii, temperature_of(model) or 0.0)
    temperatures = thetas * gas.fermi_temperature(radii) if heat else None
    columns = {"rs": radii.tolist(), "zeta": zetas.tolist()}
    if temperatures is not None:
        columns |= {"theta": thetas.tolist(), "temperature": temperatures.tolist()}
    with jax.enable_x64(True):
        columns |= _columns(model, also, radii, zetas, temperatures)
    shows_spin = not {"chi", "stiffness"}.isdisjoint(also)
    warn_outside(model, ["e_c", "chi"] if shows_spin else ["e_c"], radii, zetas, thetas)
    return by_row(columns)


def scores(model: Model, data: Dataset) -> dict[str, float | None]:
    """The score on the energies of `data`, and the susceptibility score on its susceptibilities or the bundled ones."""
    return {
        "score": fitting.score(model, data) if "e_c" in data.quantity else None,
        "susceptibility_score": fitting.susceptibility_score(model, data if "chi" in data.quantity else None),
    }


def note_score_floor(data: Dataset, note: Note) -> None:
    if "e_c" in data.quantity:
        note(f"error floor {ERROR_FLOOR:g} |e_c|, as in every score")


def _labelled(models: Iterable[Given]) -> list[tuple[str, Model]]:
    return [(x.label if isinstance(x, Model) else str(x), found(x)) for x in models]


def conditions(*models: Given) -> Rows:
    """Where each model fails an exact condition, and the limits that it really has.

    >>> conditions("pw92")[0]["functional"]
    'pw92'
    """
    return [row for name, model in _labelled(models or _COMPARED) for row in _conditions(name, gas_of(model))]


def _conditions(name: str, model: Model) -> list[dict[str, Any]]:
    report = check_conditions(model)
    blank = {"zeta_0": None, "zeta_1": None}
    rows: list[dict[str, Any]] = [{"check": key, "result": report.where(key)} | blank for key in report.conditions]
    para, ferro = report.coefficients.values()
    rows += [{"check": key, "result": None, "zeta_0": para[key], "zeta_1": ferro[key]} for key in para]
    return [{"functional": name} | row for row in rows]


def _usual_models(data: Dataset | None) -> Sequence[str]:
    """The names of the models to compare by default: those that the data can tell apart."""
    if data is not None and is_warm(data):
        return WARM
    if data is None or rows_of(data, ("e_c", "chi")).any():
        return _COMPARED
    return ("constrained", "constrained_qmc", "pade") if rows_of(data, OF_HOLES).any() else local_field_names()


def _usual_data(models: Collection[Model], note: Note) -> Dataset:
    """The benchmark set, and the bundled curves if the models are of a type that has them."""
    data = qmc()
    if all(map(is_hole, models)):
        note("g and S are scored on the bundled tables for rs ≤ 10, and g for r ≤ 3 rs")
        data += pair_benchmark()
    if all(isinstance(model, Warm) for model in models):
        data += qmc("groth_2017")
    return data + bundled("response") if any(isinstance(model, LocalField) for model in models) else data


def compare(*models: Given, data: Dataset | None = None, note: Note = lambda _: None) -> Rows:
    """The scores of models against Monte Carlo data; lower is better, and 1 is within the uncertainty.

    By default the parametrizations of the gas on the benchmark set, and holes or local field factors on their curves.

    >>> [(row["functional"], round(row["score"], 2)) for row in compare("pw92")]
    [('pw92', 3.57)]
    """
    labelled = _labelled(models or _usual_models(data))
    if data is None:
        data = _usual_data([model for _, model in labelled], note)
    else:
        note_score_floor(data, note)
    if rows_of(data, OF_HOLES).any() and (bare := [name for name, model in labelled if not is_hole(model)]):
        note(f"there is no hole, and so no g or S, in {', '.join(bare)}")
    note_uniform_gas((model for _, model in labelled), note)
    for _, model in labelled:
        check_temperatures(model, data)
        warn_outside_data(model, data[~rows_of(data, lacking(model))])
    return [{"functional": name, **scores(model, data), **curve_scores(model, data)} for name, model in labelled]
