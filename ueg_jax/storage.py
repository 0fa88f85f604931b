"""Saved models: versioned JSON that keeps every bit and runs no code. Also lookup by name or path."""

import contextlib
import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ueg_jax import _files, catalogue
from ueg_jax._devices import on_cpu
from ueg_jax._names import unknown
from ueg_jax._version import __version__
from ueg_jax.functionals.base import Functional, HoleEnergy, as_functional, check_declared, energy
from ueg_jax.functionals.spelling import parse
from ueg_jax.functionals.variables import Reduced
from ueg_jax.functionals.warm.base import Warm
from ueg_jax.functionals.whole_grid import GridDensity, Nonlocal, energy_on
from ueg_jax.gas import Spin
from ueg_jax.holes import Hole
from ueg_jax.model import Model, is_users, within
from ueg_jax.numerics.precision import cast, unshared
from ueg_jax.numerics.series import total
from ueg_jax.response.base import LocalField
from ueg_jax.response.functions import as_local_field
from ueg_jax.trees.codec import Decoder, Encoder, FunctionChecker
from ueg_jax.trees.names import Unresolved
from ueg_jax.trees.origin import check_origin

FORMAT = "ueg_jax model"
VERSION = 2  # adds functions and the parts of Flax modules; a model without them is still written as version 1
MAX_BYTES = 200 * 10**6

_SAMPLE_POINTS = (  # files depend on them
    (0.05, 0.3, 0.8, 1.5, 3.0, 7.0, 20.0, 80.0),  # rs
    (0.0, 0.6, -0.3, 0.95, 0.0, 0.4, -0.8, 0.2),  # ζ
    (0.4, 1.3, 0.1, 2.5, 0.7, 6.0, 0.25, 1.1),  # s, θ or a reduced wave vector
    (1.2, 0.1, 0.7, 0.3, 4.0, 1.8, 0.02, 9.0),  # α
)
_SAMPLE_TOLERANCE = 1e-6  # relative; a user's code may round to float32 on the way


def _checksum(node: Any) -> str:
    return hashlib.sha256(json.dumps(node, sort_keys=True).encode()).hexdigest()


def truthfully_named(model: Model) -> Model:
    """The model, with "_modified" added to a published name unless its form, settings and parameters match."""
    try:
        published = catalogue.every_model().get(model.name.lower()) or parse(model.name)
    except ValueError:
        return model
    (ours, our_form), (theirs, their_form) = (
        jax.tree.flatten(x.hole if isinstance(x, HoleEnergy) else x) for x in (model, published)
    )
    if our_form == their_form and all(map(np.array_equal, ours, theirs)):  # type: ignore[operator]
        return model
    return model.named(f"{model.name}_modified", parent=model.name)


def _users_forms(model: Model) -> list[Model]:
    """The parts whose code can change without a change to the file."""
    return [part for part in within(model) if is_users(part) and isinstance(part, (Functional, Hole, LocalField))]


def _formulas(form: Any, rs: Any, zeta: Any, x: Any, alpha: Any) -> list[Any]:
    form, spin = cast(form, rs.dtype), Spin.of(zeta)
    if isinstance(form, LocalField):
        return [form.formula(x, rs, channel) for channel in form.channels]
    if isinstance(form, Hole):
        return [form.formula(x, rs, spin)]
    if isinstance(form, Nonlocal):
        return [energy_on(form, GridDensity.sample(form.needs))]
    if isinstance(form, Warm):
        return [form.formula(rs, spin), form.free_energy(rs, spin, x)]
    return [energy(form, rs, spin, Reduced.along(x**2, alpha, spin, lapl=x - alpha, exx=0.5 + x))]


def _sample(form: Model) -> dict[str, Any] | None:
    """The kind of a form and a few of its values, which show a change to its code. None if it cannot be computed."""
    try:
        with jax.enable_x64(True), on_cpu(), jax.debug_nans(False), jax.numpy_dtype_promotion("standard"):
            # A new function each time, since a cached trace would hide the change.
            values = jax.jit(lambda *given: _formulas(*given))(unshared(form), *np.array(_SAMPLE_POINTS))
    except Exception:  # a user's formula may raise anything
        return None
    numbers = np.concatenate([np.ravel(x) for x in values]).astype(float)
    return {"kind": str(form.kind), "values": [x if np.isfinite(x) else None for x in numbers.tolist()]}


def _check_samples(model: Model, samples: list[dict[str, Any] | None]) -> None:
    """Raise Unresolved for a form that is not what it was when it was saved."""
    advice = 'restore the code, or delete the "sha256" line of the file to use its parameters with the present code'
    forms = _users_forms(model)
    if len(forms) != len(samples):  # a class has gained a field that contains a form
        forms, samples = forms[:1], samples[:1]
    for form, saved in reversed(list(zip(forms, samples, strict=False))):  # the innermost is the cause
        if saved is None or (found := _sample(form)) is None:
            continue
        name, old, new = type(form).__name__, np.array(saved["values"], float), np.array(found["values"], float)
        if saved["kind"] != found["kind"]:
            raise Unresolved(f"the kind of {name} has changed from {saved['kind']!r} to {found['kind']!r}; {advice}")
        if old.shape != new.shape or not np.allclose(new, old, rtol=_SAMPLE_TOLERANCE, atol=1e-12, equal_nan=True):
            raise Unresolved(f"{name} gives other values than when it was saved, so its code has changed; {advice}")


def model_file(model: Model) -> str:
    """The text that `save` writes."""
    if not isinstance(model, Model):
        raise TypeError(f"save takes a model and then a path, but got {type(model).__name__} for the model")
    encoder = Encoder(Model)
    node = encoder.encode(truthfully_named(model), model.label)
    document = {"format": FORMAT, "version": encoder.version, "written_by": __version__, "sha256": _checksum(node)}
    if samples := list(map(_sample, _users_forms(model))):
        document["samples"] = samples
    return json.dumps(document | {"model": node}, indent=1) + "\n"


def save(model: Model, path: _files.PathLike) -> None:
    """Write a model to a JSON file, atomically.

    >>> import ueg_jax as ueg
    >>> save(ueg.functional("pbe").replace(kappa=1.245), "softer.json")
    >>> print(ueg.functional("softer.json").kappa)
    1.245
    """
    text = model_file(model)
    _check_path(path, "save takes a model and then a path")
    _files.write_atomically(path, text)


def _check_path(path: Any, usage: str) -> None:
    if not isinstance(path, (str, bytes, os.PathLike)):
        raise TypeError(f"{usage}, but got {type(path).__name__} for the path")


def _document(text: str, path: _files.PathLike) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        body = text.strip()
        if FORMAT not in text and not f'{{"format":"{FORMAT}'.replace(" ", "").startswith("".join(body.split())):
            raise ValueError(f"{path}: not a ueg_jax model file") from None
        if error.msg.startswith("Unterminated") or not set(text[error.pos :]) & set(",:]}"):
            raise ValueError(f"{path}: the model file is truncated: it ends after {len(text)} characters") from None
        raise ValueError(f"{path}: the model file is damaged at line {error.lineno}: {error.msg}") from None
    except RecursionError:
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path}: not a ueg_jax model file")
    version = document.get("version")
    if type(version) is not int or version < 1 or "model" not in document:
        raise ValueError(f"{path}: the model file is damaged: it lacks a format version or a model")
    if version > VERSION:
        raise ValueError(
            f"{path}: the model file has the newer format version {version}, and ueg_jax {__version__} reads up to "
            f"version {VERSION}; upgrade ueg_jax"
        )
    if "sha256" in document and document["sha256"] != _checksum(document["model"]):
        raise ValueError(
            f"{path}: the model file is damaged: its checksum does not match "
            '(if you edited it, delete the "sha256" line)'
        )
    return document


def _checked_model(document: dict[str, Any]) -> Model:
    is_intact = "sha256" in document
    decoder = Decoder(Model, is_intact)
    model = decoder.decode(document["model"])
    if not isinstance(model, Model):
        raise TypeError(f"it contains {type(model).__name__} in the place of a model")
    for form in _users_forms(model):
        if not isinstance(form, LocalField):
            check_declared(form)
    if not is_intact:  # otherwise it is what the user gave to `named`, and only its readers may object
        for part in within(model):
            check_origin(part.origin, part.label)
    with jax.enable_x64(True):
        model.check_computable()
        if decoder.names_users_functions:
            checker = FunctionChecker(Model, is_intact)
            with contextlib.suppress(Exception):  # a formula may depend on the identity of its function
                checker.decode(document["model"]).check_computable()
            checker.check_called()
    if is_intact and "samples" in document:
        _check_samples(model, document["samples"])
    return model


def load(path: _files.PathLike) -> Any:
    """Read a model that `save` wrote. A user's own classes and functions have to be defined or imported first.

    Raises ValueError if the file is damaged, or if those classes no longer give the values that they gave.

    >>> import ueg_jax as ueg
    >>> ueg.save(ueg.functional("pbe"), "pbe.json")
    >>> print(load("pbe.json").kappa)
    0.804
    """
    _check_path(path, "load takes the path of a model file")
    document = _document(_files.decode(_files.read_bytes(path, MAX_BYTES)), path)
    catalogue.entries()  # which defines every class of ours
    try:
        return _checked_model(document)
    except Unresolved as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # a user's formula may raise anything
        cause = f"{type(error).__name__}: {error}"
        if "sha256" in document:
            raise ValueError(f"{path}: the file is intact, but its model fails in this program: {cause}") from error
        raise ValueError(f"{path}: the model file is damaged: {cause}") from None


def is_published(name: str) -> bool:
    """Whether a model of any type has this name."""
    return name.lower() in catalogue.every_model()


def _is_formula(name: str) -> bool:
    """Whether the slashes in a name divide, as in "1/4*hf+3/4*pbe,pbe" or "hf/4", and do not lead into a folder."""
    first = name.partition("/")[0]
    if os.path.isdir(os.path.expanduser(first or "/")):
        return False
    return bool(re.search(r"[*,(]", name) or (re.search(r"/\s*[\d.]", name) and is_published(first.strip())))


def is_path(name: _files.PathLike) -> bool:
    """Whether a model's name should be taken for a file's."""
    if not isinstance(name, str):
        return True
    if is_published(name):
        return False
    return os.path.isfile(name) or ".json" in name.lower() or ("/" in name and not _is_formula(name))


def find(name: _files.PathLike) -> Model:
    """A model of any type by its name or path, as a functional unless it is a local field factor."""
    if isinstance(name, str) and name.strip().lower() in catalogue.local_field_names():
        return catalogue.models("local field")[name.strip().lower()]
    if isinstance(name, str) and "+" in name and not os.path.isfile(name) and any(map(is_path, name.split("+"))):
        return total(functional(part.strip()) for part in name.split("+"))
    if not is_path(name):
        return parse(str(name))
    model = load(Path(name).expanduser())
    return model if isinstance(model, LocalField) else as_functional(model)


def functional(name: _files.PathLike | Model) -> Functional:
    """A functional by name or formula (`"slater+dpi"`, `"CAM-B3LYP"`, `".2*HF + .8*B88, LYP"`), from a path or a hole.

    >>> print(f"{functional('dpi')(1.0):.8f}")
    -0.06017201
    """
    if isinstance(name, Model):
        return as_functional(name)
    if not isinstance(name, (str, os.PathLike)):
        raise TypeError(f"expected the name of a functional or a path, but got {type(name).__name__}")
    model = find(name)
    if isinstance(model, LocalField):
        raise ValueError(f"{name} is a local field factor, not a functional; its gas is {model.gas.label}")
    return as_functional(model)


def local_field(name: _files.PathLike | Model) -> LocalField:
    """A local field factor by name (see `local_field_names`) or from the path of a saved one.

    A functional or a hole, given in any of these ways, gets Kaplan and Kukkonen's form on its gas.

    >>> local_field("corradini").gas.name, local_field("dpi_qmc").name
    ('pw92', 'kaplan_kukkonen_on_dpi_qmc')
    """
    if isinstance(name, str) and not (is_path(name) or is_published(name.strip()) or "+" in name):
        raise ValueError(unknown("local field factor or gas", name, catalogue.every_model()))
    return as_local_field(name if isinstance(name, Model) else find(name))


def hole(name: _files.PathLike | Model) -> Hole:
    """A hole by name (see `hole_names`), from the path of a saved one, or out of a functional made from one.

    >>> print(f"{hole('rpa').energy(1.0):.9f}")
    -0.078799496
    """
    if isinstance(name, str):
        name = catalogue.models("local field").get(name.lower(), name)
    if isinstance(name, str) and not is_path(name):
        if name.lower() not in catalogue.hole_names():
            raise ValueError(unknown("hole", name, catalogue.hole_names()))
        return catalogue.models("hole")[name.lower()]
    model = name if isinstance(name, Model) else load(Path(name).expanduser())
    if isinstance(model, HoleEnergy):
        return model.hole.named(model.name, **model.origin)
    if not isinstance(model, Hole):
        what = "local field factor" if isinstance(model, LocalField) else "functional"
        raise ValueError(f"{model.label} is a {what} with no hole, so it has no structure factor or pair distribution")
    return model
