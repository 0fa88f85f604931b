"""The entries of a model's origin that the package reads back, and what each has to contain."""

import base64
from collections.abc import Callable
from typing import Any

import numpy as np

_NUMERIC_COLUMNS = ("rs", "zeta", "value", "error", "k", "r", "theta")


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of nested lists of numbers. None for anything else, and for NaN."""
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "fiu" and not np.isnan(array).any() else None


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _is_spread(spread: Any, parameters: int) -> bool:
    if not isinstance(spread, dict) or ("rest" in spread and _shape(spread["rest"]) != (parameters,)):
        return False
    root = spread.get("root")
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
    if isinstance(spans, dict) and all(x in ("rs", "zeta", "theta") and _shape(spans[x]) == (2,) for x in spans):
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
    count = len(fit["parameters"])
    if "spread" in fit:
        if not isinstance(fit.get("fingerprint"), str):
            return "fit.fingerprint must be text"
        return None if _is_spread(fit["spread"], count) else f"fit.spread must have a root with {count} columns"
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
