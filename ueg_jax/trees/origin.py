"""The entries of a model's origin that the package reads back, and what each has to contain."""

import base64
from collections.abc import Callable
from typing import Any

import numpy as np

_NUMERIC_COLUMNS = ("rs", "zeta", "value", "error", "k", "r", "theta")
_RANGED = ("rs", "zeta", "theta")


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of nested lists of numbers. None for anything else, and for NaN."""
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "fiu" and not np.isnan(array).any() else None


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _are_bounds(pair: Any) -> bool:
    return isinstance(pair, list) and len(pair) == 2 and all(end is None or _shape(end) == () for end in pair)


def _is_covariance_factor(factor: Any, parameters: int) -> bool:
    if not isinstance(factor, dict) or ("rest" in factor and _shape(factor["rest"]) != (parameters,)):
        return False
    root = factor.get("root")
    if not isinstance(root, str):
        return root == [] or (_shape(root) or ())[1:] == (parameters,)
    try:
        return len(base64.b64decode(root)) % (8 * parameters) == 0
    except ValueError:
        return False


def recorded_columns(origin: dict[str, Any]) -> Any:
    """The columns of the data that a fit has recorded, or None."""
    data = origin.get("data")
    return data.get("columns") if "fit" in origin and isinstance(data, dict) else None


def _fault_of_trusted(origin: dict[str, Any]) -> str | None:
    spans = origin.get("trusted") or {}
    if isinstance(spans, dict):
        by_quantity = {key: x for key, x in spans.items() if key not in _RANGED and isinstance(x, dict)}
        tables = [{key: x for key, x in spans.items() if key not in by_quantity}, *by_quantity.values()]
        if all(key in _RANGED and _shape(x) == (2,) for table in tables for key, x in table.items()):
            return None
    return 'trusted must give ranges of rs, zeta or theta, as in {"rs": [1, 20]}'


def _fault_of_data(origin: dict[str, Any]) -> str | None:
    if not (columns := recorded_columns(origin)):
        return None
    if not isinstance(columns, dict) or not {"rs", "zeta", "value"} <= set(columns) <= {"quantity", *_NUMERIC_COLUMNS}:
        return "data.columns must be a table of rs, zeta, value and the other columns of a Dataset"
    shapes = {_shape(column) for key, column in columns.items() if key != "quantity"}
    if "quantity" in columns:
        shapes.add((len(columns["quantity"]),) if _are_names(columns["quantity"]) else None)
    return None if len(shapes) == 1 and len(shapes.pop() or ()) == 1 else "data.columns must be lists of one length"


def _fault_of_fit(origin: dict[str, Any]) -> str | None:
    fit = origin.get("fit", {})
    if not isinstance(fit, dict):
        return "fit must be a table"
    if not fit.keys() & {"parameters", "spread", "covariance"}:
        return None
    if not (_are_names(fit.get("parameters")) and fit["parameters"]):
        return "fit.parameters must be a list of names"
    count, bounds = len(fit["parameters"]), fit.get("bounds", {})
    if not (isinstance(bounds, dict) and all(map(_are_bounds, bounds.values()))):
        return "fit.bounds must give [low, high] for each parameter, with null for an open end"
    if "joint" in fit:
        joint = fit["joint"] if isinstance(fit["joint"], dict) else {}
        names = joint.get("parameters")
        if not (
            names and _are_names(names) and _is_covariance_factor(joint.get("spread"), len(names)) and "spread" in fit
        ):
            return "fit.joint must have a list of parameters, and a spread with one column for each"
    if "spread" in fit:
        if not isinstance(fit.get("fingerprint"), str):
            return "fit.fingerprint must be text"
        return (
            None if _is_covariance_factor(fit["spread"], count) else f"fit.spread must have a root with {count} columns"
        )
    shapes: dict[str, tuple[int, ...]] = {"covariance": (count, count)} if "covariance" in fit else {}
    if shapes and recorded_columns(origin):
        shapes |= {"start": (count,), "error_floor": (), "ridge": (), "loss": ()}
    for key, shape in shapes.items():
        if _shape(fit.get(key)) != shape:
            return f"fit.{key} must be {f'numbers of the shape {shape}' if shape else 'a number'}"
    return None


def _fault_of_parent(origin: dict[str, Any]) -> str | None:
    if "gas" not in origin or "parent_origin" not in origin:
        return None
    if isinstance(origin.get("parent"), str) and isinstance(origin["parent_origin"], dict):
        return _fault_of_trusted(origin["parent_origin"])
    return "parent must be a name, and parent_origin a table"


_FAULTS: dict[str, Callable[[dict[str, Any]], str | None]] = {
    "trusted": _fault_of_trusted,
    "data": _fault_of_data,
    "fit": _fault_of_fit,
    "parent": _fault_of_parent,
}


def check_origin(origin: dict[str, Any], label: str, *keys: str) -> None:
    """Raise ValueError if one of these entries, or by default any entry, cannot be read."""
    for key in keys or _FAULTS:
        if fault := _FAULTS[key](origin):
            raise ValueError(f"in the origin of {label}, {fault}")
