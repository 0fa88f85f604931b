"""Saved models: versioned JSON that keeps every bit and runs no code. Also lookup by name or path."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ueg_jax import _files, catalogue
from ueg_jax._names import unknown
from ueg_jax._version import __version__
from ueg_jax.functionals.base import Functional, HoleEnergy, as_functional
from ueg_jax.functionals.spelling import parse
from ueg_jax.holes import Hole
from ueg_jax.model import Model
from ueg_jax.numerics.series import total
from ueg_jax.response.base import LocalField
from ueg_jax.response.functions import as_local_field
from ueg_jax.trees.codec import Decoder, Encoder
from ueg_jax.trees.names import Unresolved

FORMAT = "ueg_jax model"
VERSION = 2  # adds functions and the parts of Flax modules; a model without them is still written as version 1
MAX_BYTES = 200 * 10**6


def _checksum(node: Any) -> str:
    return hashlib.sha256(json.dumps(node, sort_keys=True).encode()).hexdigest()


def truthfully_named(model: Model) -> Model:
    """A published name means the published numbers, also after an optax loop or `replace`."""
    try:
        published = catalogue.every_model().get(model.name) or parse(model.name)
    except ValueError:
        return model
    ours, theirs = jax.tree.leaves(model), jax.tree.leaves(published)
    if len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs)):
        return model
    return model.named(f"{model.name}_modified", parent=model.name)


def model_file(model: Model) -> str:
    """The text that `save` writes."""
    if not isinstance(model, Model):
        raise TypeError(f"save takes a model and then a path, but got {type(model).__name__} for the model")
    encoder = Encoder(Model)
    node = encoder.encode(truthfully_named(model), model.label)
    document = {"format": FORMAT, "version": encoder.version, "written_by": __version__, "sha256": _checksum(node)}
    return json.dumps(document | {"model": node}, indent=1) + "\n"


def save(model: Model, path: _files.PathLike) -> None:
    """Write a model to a JSON file, atomically.

    >>> import ueg_jax as ueg
    >>> save(ueg.functional("pbe").replace(kappa=1.245), "softer.json")
    >>> print(ueg.functional("softer.json").kappa)
    1.245
    """
    _files.write_atomically(path, model_file(model))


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


def load(path: _files.PathLike) -> Any:
    """Read a model that `save` wrote. A user's own classes and functions have to be defined or imported first.

    >>> import ueg_jax as ueg
    >>> ueg.save(ueg.functional("pbe"), "pbe.json")
    >>> print(load("pbe.json").kappa)
    0.804
    """
    document = _document(_files.decode(_files.read_bytes(path, MAX_BYTES)), path)
    catalogue.entries()  # which defines every class of ours
    try:
        model = Decoder(Model, is_intact="sha256" in document).decode(document["model"])
        if not isinstance(model, Model):
            raise TypeError(f"it holds {type(model).__name__} in the place of a model")
        with jax.enable_x64(True):
            model.check_computable()
    except Unresolved as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # a user's formula may raise anything
        cause = f"{type(error).__name__}: {error}"
        if "sha256" in document:
            raise ValueError(f"{path}: the file is intact, but its model fails in this program: {cause}") from error
        raise ValueError(f"{path}: the model file is damaged: {cause}") from None
    return model


def is_published(name: str) -> bool:
    """Whether a model of any type has this name."""
    return name.lower() in catalogue.every_model()


def is_path(name: _files.PathLike) -> bool:
    """Whether a model's name should be taken for a file's."""
    if not isinstance(name, str):
        return True
    return not is_published(name) and (os.path.isfile(name) or "/" in name or ".json" in name.lower())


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
