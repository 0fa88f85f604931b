"""The entries of a recipe's `data`: tables, another functional's values, limits, and conditions to impose."""

from pathlib import Path
from typing import Any

import numpy as np

from ueg_jax import gas
from ueg_jax._names import unknown
from ueg_jax.data import Dataset
from ueg_jax.data.bundled import find_data
from ueg_jax.data.dataset import OF_WARM, SHORTFALLS
from ueg_jax.fitting import reading, schema
from ueg_jax.fitting.schema import check, listed
from ueg_jax.fitting.scores import predict
from ueg_jax.holes import accurate_on_top
from ueg_jax.limits import plasma

ON_TOP = "gori_giorgi_perdew_2001"
PLASMA = "classical_plasma"

_CLASSICAL = 1e4  # θ
SPAN = schema.Rule("[low, high]", lambda x: schema.NUMBERS.accepts(x) and len(listed(x)) == 2)
_ERRORS = dict.fromkeys(("error", "added_error", "relative_error"), schema.SIZE)
_GRID = dict.fromkeys(("rs", "zeta", "theta"), schema.NUMBERS) | _ERRORS
CORRELATIONS = {
    "covariance": schema.TEXT,
    "covariance_unit": schema.TEXT,
    "offsets": schema.Rule(
        "a table of share and by, or a list of such tables", lambda x: all(map(schema.TABLE.accepts, listed(x)))
    ),
}
"""The keys that give correlated errors to one entry of `data`, or to all of them together."""
_SOURCE = {"source": schema.TEXT} | _ERRORS | CORRELATIONS
_TABLE = _SOURCE | {"unit": schema.TEXT, "columns": schema.TABLE}
_BETWEEN = {"rs_between": "rs", "zeta_between": "|ζ|", "theta_between": "θ"}


def _grid(entry: dict[str, Any], quantity: str, source: str) -> Dataset:
    axes = [listed(entry.get(key, 0)) for key in ("rs", "zeta", "theta", "r_over_rs")]
    rs, zeta, theta, x = np.meshgrid(*axes, indexing="ij")
    return Dataset(rs=rs, zeta=zeta, theta=theta, r=x * rs, value=0.0, quantity=quantity, source=source)


def _of_functional(entry: dict[str, Any], folder: Path) -> Dataset:
    check(entry, {"functional": schema.TEXT, "quantity": schema.TEXT} | _GRID | CORRELATIONS, "data", ("rs",))
    quantity, choices = entry.get("quantity", "f_xc" if "theta" in entry else "e_c"), ("e_c", *OF_WARM)
    if quantity not in choices:
        raise ValueError(f"[data]: {unknown('quantity', quantity, choices)}")
    model = reading.find_model(entry["functional"], folder)
    grid = _grid(entry, quantity, model.label)
    return grid.replace(value=predict(model, grid))


def _condition(entry: dict[str, Any]) -> Dataset:
    """Rows that are 0 where the condition is satisfied."""
    rules = {"condition": schema.TEXT, "r_over_rs": schema.NUMBERS} | _GRID
    check(entry, {key: x for key, x in rules.items() if not key.endswith("_error")}, "data", ("rs", "error"))
    if entry["condition"] not in SHORTFALLS:
        raise ValueError(f"[data]: {unknown('condition', entry['condition'], SHORTFALLS)}")
    return _grid(entry, entry["condition"], entry["condition"])


def _on_top(entry: dict[str, Any]) -> Dataset:
    check(entry, _SOURCE | {"rs": schema.NUMBERS}, "data", ("rs", "error"))
    credit = {ON_TOP: "g(0) from the formula of P. Gori-Giorgi and J. P. Perdew, Phys. Rev. B 64, 155102 (2001)."}
    grid = Dataset(rs=entry["rs"], value=0.0, quantity="on_top", source=ON_TOP, notes=credit)
    return grid.replace(value=accurate_on_top(grid.rs))


def _plasma(entry: dict[str, Any]) -> Dataset:
    check(entry, _SOURCE | {"gamma": schema.NUMBERS}, "data", ("gamma",))
    gamma = np.array(listed(entry["gamma"]), float)
    if not (gamma > 0).all():
        raise ValueError(f"[data]: gamma must be positive, not {gamma.min():g}")
    rs = gamma * _CLASSICAL * gas.fermi_temperature(1.0)
    value, notes = plasma.classical_plasma(gamma) / (rs * gamma), {PLASMA: f"The fit of {plasma.REFERENCE}."}
    return Dataset(rs=rs, theta=_CLASSICAL, value=value, quantity="interaction", source=PLASMA, notes=notes)


def _table(entry: dict[str, Any], folder: Path, columns: dict[str, Any] | None) -> Dataset:
    check(entry, _TABLE | dict.fromkeys(_BETWEEN, SPAN), "data", ("source",))
    return find_data(entry["source"], entry.get("unit"), folder, columns=entry.get("columns", columns))


def _selected(data: Dataset, entry: dict[str, Any]) -> Dataset:
    for key in (key for key in _BETWEEN if key in entry):
        (low, high), values = entry[key], np.abs(getattr(data, key.removesuffix("_between")))
        if not len(data := data[(low <= values) & (values <= high)]):
            raise ValueError(f"[data]: {entry['source']} has no row with {low:g} ≤ {_BETWEEN[key]} ≤ {high:g}")
    return data


def with_covariance(data: Dataset, keys: dict[str, Any], folder: Path) -> Dataset:
    """The data with the covariance of the file that the keys name, if they name one."""
    if "covariance" in keys:
        unit = keys.get("covariance_unit", keys.get("unit"))
        return data.with_covariance(folder / Path(keys["covariance"]).expanduser(), unit=unit)
    if "covariance_unit" in keys:
        raise ValueError("covariance_unit applies to the file of the key `covariance`, which is missing")
    return data


def check_nothing_is_replaced(settings: dict[str, Any], entries: list[Any]) -> None:
    """Raise ValueError if the covariance of all the data would discard errors that an entry gives."""
    given = [key for entry in entries if isinstance(entry, dict) for key in entry if key in _ERRORS | CORRELATIONS]
    if "covariance" in settings and given:
        raise ValueError(
            f"the covariance of all the data would replace the {given[0]} of an entry of `data`; "
            "give the covariance in the entry that it belongs to"
        )


def with_offsets(data: Dataset, keys: dict[str, Any]) -> Dataset:
    for offsets in listed(keys.get("offsets", [])):
        check(offsets, {"share": schema.SIZE, "by": schema.TEXTS}, "offsets", ("share",))
        data = data.with_offsets(**offsets)
    return data


def data_of(entry: str | dict[str, Any], folder: Path, columns: dict[str, Any] | None) -> Dataset:
    """`error` replaces the rows' own errors. `added_error` and `relative_error` are added in quadrature."""
    entry = {"source": entry} if isinstance(entry, str) else entry
    if {"covariance", "error"} <= entry.keys():
        raise ValueError("[data]: a covariance gives the error bars, so the key `error` cannot stand beside it")
    if "functional" in entry:
        data = _of_functional(entry, folder)
    elif "condition" in entry:
        data = _condition(entry)
    elif entry.get("source") == ON_TOP:
        data = _on_top(entry)
    else:
        data = _plasma(entry) if entry.get("source") == PLASMA else _table(entry, folder, columns)
    data = _selected(with_covariance(data, entry, folder), entry)
    added = np.hypot(entry.get("added_error", 0), entry.get("relative_error", 0) * data.value)
    data = data.replace(error=entry.get("error", data.error))._with_added_error(added)
    return with_offsets(data, entry)
