"""The commands that print a table: list, eval and compare."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Annotated, Any, Literal

import cyclopts
import jax.numpy as jnp
import numpy as np

import ueg_jax as ueg
from ueg_jax import gas, storage
from ueg_jax.catalogue import functional_names
from ueg_jax.cli.arguments import Columns, Format, Names, Numbers, check_domain, load_data
from ueg_jax.cli.output import chosen, say, show, status
from ueg_jax.data import Dataset
from ueg_jax.data.dataset import OF_HOLES
from ueg_jax.fitting.scores import ERROR_FLOOR
from ueg_jax.fitting.uncertainty import Uncertainty
from ueg_jax.functionals.base import Correlation, as_functional, is_semilocal
from ueg_jax.functionals.local.slater import with_exchange
from ueg_jax.functionals.registry import EARLY
from ueg_jax.model import Model, Rung
from ueg_jax.reports.curve_scores import bundled, curve_scores, is_hole, pair_benchmark, rows_of
from ueg_jax.response import LocalField
from ueg_jax.response.functions import gas_of

Extra = Literal["total", "potential", "chi", "stiffness", "compressibility", "virial"]

_ENERGY = {"exchange": "e_x", "correlation": "e_c", "both": "e_xc"}
_RUNGS: dict[Rung, str] = {"gga": "GGA", "mgga": "meta-GGA"}
_UNPOLARIZED = ("chi", "stiffness")
_COMPARED = ("dpi_qmc", "dpi", "dpi_exact", "pw92", "pw92_mod", "upw92", "rpw92", "vwn5", "pz81", "chachiyo", "wigner")


def list_names(*, format: Format = None) -> None:
    """List the functionals, holes, local field factors and data sets.

    Parameters
    ----------
    format
        By default a table on a terminal, and CSV in a pipe.
    """
    models: list[tuple[str, Model]] = [("functional", ueg.functional(name)) for name in functional_names()]
    models += [(label, ueg.functional(name)) for rung, label in _RUNGS.items() for name in functional_names(rung)]
    models += [("hole", ueg.hole(name)) for name in ueg.hole_names()]
    models += [("early theory", model) for model in EARLY.values()]
    rows = [{"name": m.name, "type": type_, "holds": m.kind, "source": m.origin["reference"]} for type_, m in models]
    for field in map(ueg.local_field, ueg.local_field_names()):
        holds, source = " and ".join(field.channels), field.origin["reference"]
        rows.append({"name": field.name, "type": "local field", "holds": holds, "source": source})
    for name in ueg.qmc_names("all"):
        data = ueg.qmc(name)
        source = data.notes.get(name, "The fluid energies of the sets below, less Spink's at rs ≤ 1.")
        rows.append({"name": name, "type": "data", "holds": f"{len(data)} {data.quantity[0]}", "source": source})
    show(rows, format)


def announce_uniform_gas(models: Iterable[Model]) -> None:
    """Say that nothing of a semilocal functional's gradient terms is in what follows."""
    if labels := [model.label for model in models if is_semilocal(model)]:
        say(f"this is the uniform gas of {', '.join(labels)}; 'ueg-jax plot enhancement' draws the gradient terms")


def _potentials(model: Model, rs: Any, zeta: Any) -> dict[str, Any]:
    if is_semilocal(model):  # the slopes along the uniform gas, in which τ follows the densities
        correlation = Correlation(as_functional(model))
        model = correlation if model.kind == "correlation" else with_exchange(correlation)
    n = gas.density(rs)
    up, down = ueg.evaluate(model, n * (1 + zeta) / 2, n * (1 - zeta) / 2, threshold=0).vrho
    return {"v_up": up, "v_down": down}


_EXTRAS: dict[str, Callable[..., dict[str, Any]]] = {
    "total": lambda *point: {"e_total": ueg.total_energy(*point)},
    "potential": _potentials,
    "chi": lambda *point: {"chi": ueg.spin_susceptibility(*point[:2])},
    "stiffness": lambda *point: {"stiffness": ueg.spin_stiffness(*point[:2])},
    "compressibility": lambda *point: {"compressibility": ueg.compressibility(*point)},
    "virial": lambda *point: {"t_c": ueg.kinetic_correlation(*point), "u_c": ueg.potential_correlation(*point)},
}


def uncertainty_of(model: Model) -> Uncertainty | None:
    """None, with a warning, if the covariance cannot be used: the values are still worth showing."""
    try:
        return Uncertainty.of(model)
    except ValueError as error:
        say(f"warning: no errors are shown: {error}")
        return None


def _columns(model: Model, extras: list[Extra], rs: Any, zeta: Any) -> dict[str, list[Any]]:
    """Each quantity, followed by its standard error if the model has a covariance."""

    def quantities(model: Any) -> dict[str, Any]:
        found = {_ENERGY[model.kind]: model(rs, zeta)}
        for extra in extras:
            found |= _EXTRAS[extra](model, rs, zeta)
        return found

    values, uncertainty = quantities(model), uncertainty_of(model)
    errors = (
        None if uncertainty is None else uncertainty.error(lambda m: jnp.stack(list(quantities(m).values())), jit=True)
    )
    columns = {}
    for i, (key, value) in enumerate(values.items()):
        defined = (zeta == 0) | (key not in _UNPOLARIZED)
        columns[key] = np.where(defined, np.asarray(value, object), np.array(None)).tolist()
        if errors is not None:
            columns[f"{key}_error"] = np.where(defined, errors[i].astype(object), np.array(None)).tolist()
    return columns


def evaluate_table(
    functional: str,
    /,
    *,
    rs: Numbers = None,
    zeta: Numbers = None,
    also: Annotated[list[Extra] | None, cyclopts.Parameter(consume_multiple=1)] = None,
    format: Format = None,
) -> None:
    """Print a functional's energy per electron in hartree, with its standard error if it has a covariance.

    Parameters
    ----------
    functional
        A name, a sum such as slater+dpi, or the path of a saved model.
    rs
        By default 1 2 5 10 20 50 100.
    zeta
        By default 0.
    also
        Further columns.
    format
        By default a table on a terminal, and CSV in a pipe.
    """
    check_domain(rs, zeta)
    model = ueg.functional(functional)
    announce_uniform_gas([model])
    grid = [x.ravel() for x in np.meshgrid(rs or [1.0, 2, 5, 10, 20, 50, 100], zeta or [0.0], indexing="ij")]
    columns = {"rs": grid[0].tolist(), "zeta": grid[1].tolist()} | _columns(model, also or [], *grid)
    if chosen(format) != "table":  # errors last, so that a column's position does not depend on the model
        columns = dict(sorted(columns.items(), key=lambda column: column[0].endswith("_error")))
    show([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], format, keys=2)


def scores(model: Model, data: Dataset) -> dict[str, float | None]:
    """The score on the energies of `data`, and the susceptibility score on its susceptibilities or the bundled ones."""
    return {
        "score": ueg.score(model, data) if "e_c" in data.quantity else None,
        "susceptibility_score": ueg.susceptibility_score(model, data if "chi" in data.quantity else None),
    }


def check_data_options(data: Names, columns: Columns) -> None:
    if columns and not data:
        raise ValueError("--columns applies to the files of --data")


def announce_score_floor(data: Dataset) -> None:
    if "e_c" in data.quantity:
        say(f"error floor {ERROR_FLOOR:g} |e_c|, as in every score")


def _conditions(name: str, model: Model) -> list[dict[str, Any]]:
    report = ueg.check_conditions(model)
    blank = {"zeta_0": None, "zeta_1": None}
    rows: list[dict[str, Any]] = [{"check": key, "result": report.where(key)} | blank for key in report.conditions]
    para, ferro = report.coefficients.values()
    rows += [{"check": key, "result": None, "zeta_0": para[key], "zeta_1": ferro[key]} for key in para]
    return [{"functional": name} | row for row in rows]


def _usual_models(data: Dataset | None) -> Sequence[str]:
    """Those that the data can tell apart."""
    if data is None or rows_of(data, ("e_c", "chi")).any():
        return _COMPARED
    return ("constrained", "pade") if rows_of(data, OF_HOLES).any() else ueg.local_field_names()


def _usual_data(models: Collection[Model]) -> Dataset:
    """The benchmark set, and the bundled curves if the models are of a type that has them."""
    data = ueg.qmc()
    if all(map(is_hole, models)):
        say("g and S are scored on the bundled tables for rs ≤ 10, and g for r ≤ 3 rs")
        data += pair_benchmark()
    return data + bundled("response") if any(isinstance(model, LocalField) for model in models) else data


def compare(
    *functionals: str,
    data: Names = None,
    unit: str | None = None,
    columns: Columns = None,
    conditions: bool = False,
    format: Format = None,
) -> None:
    """Score functionals against Monte Carlo data; lower is better, and 1 is within the uncertainty.

    Holes also get the rms error of g(r) and S(k) at each zeta, and local field factors χ² per point of each source.

    Parameters
    ----------
    functionals
        Names or paths of saved models. By default the parametrizations of the true correlation energy.
    data
        Files or bundled sets. By default the benchmark set, and for holes or local field factors their curves too.
    unit
        Of energies in files whose header gives none: Ha, mHa, Ry, mRy, eV or meV.
    conditions
        In place of the scores, show where each fails an exact condition, and the limits that it really has.
    format
        By default a table on a terminal, and CSV in a pipe.
    """
    models = {name: storage.find(name) for name in functionals}
    if conditions:
        if data or unit or columns:
            raise ValueError("--conditions uses no data")
        with status("checking"):
            models = models or {name: storage.find(name) for name in _COMPARED}
            checked = [row for name, model in models.items() for row in _conditions(name, gas_of(model))]
        show(checked, format, digits=5, keys=2)
        return
    check_data_options(data, columns)
    given = load_data(data, unit, columns) if data else None
    models = models or {name: storage.find(name) for name in _usual_models(given)}
    dataset = _usual_data(models.values()) if given is None else given
    if data:
        announce_score_floor(dataset)
    if rows_of(dataset, OF_HOLES).any() and (bare := [name for name in models if not is_hole(models[name])]):
        say(f"there is no hole, and so no g or S, in {', '.join(bare)}")
    announce_uniform_gas(models.values())
    with status("scoring"):
        rows = [
            {"functional": name, **scores(model, dataset), **curve_scores(model, dataset)}
            for name, model in models.items()
        ]
    show(rows, format, digits=3)
