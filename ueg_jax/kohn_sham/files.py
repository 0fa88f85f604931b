"""A system in a file: NumPy's archive of its arrays, under names such as `grid.weights`."""

import dataclasses
import io
import zipfile
from typing import Any

import jax
import numpy as np

from ueg_jax._files import PathLike, write_atomically
from ueg_jax.functionals.dispersion import Pairs
from ueg_jax.kohn_sham.coulomb import Fitted, Ranged
from ueg_jax.kohn_sham.grid import Grid
from ueg_jax.kohn_sham.systems import System, check_precision, trimmed, untrimmed

_MARK, _FORMAT = "ueg_jax_system", 2  # format 2 adds the lists of functions of a screened grid
_PARTS: dict[str, Any] = {"grid": Grid, "fitted": Fitted, "ranged": Ranged, "nonlocal_grid": Grid, "pairs": Pairs}
_OPTIONAL = ("ranged", "nonlocal_grid", "pairs")


def save(system: System, path: PathLike) -> None:
    """Write a system or a batch, for `load`.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> save(kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1), "helium.npz")
    """
    if not isinstance(system, System):
        raise TypeError(f"save takes a system and then a path, but its first argument is {type(system).__name__}")
    arrays: dict[str, Any] = {_MARK: _FORMAT if system.is_screened else 1}
    for name, value in vars(trimmed(system)).items():
        if value is not None:
            parts = {f"{name}.{key}": x for key, x in value._asdict().items()} if name in _PARTS else {name: value}
            arrays |= {key: x for key, x in parts.items() if x is not None}
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_atomically(path, content.getvalue())


def _field(field: dataclasses.Field[Any], archive: Any) -> Any:
    name = field.name
    if field.default is None:
        return archive.get(name)
    if name not in _PARTS:
        return int(archive[name]) if field.type is int else archive[name]
    keys = [f"{name}.{key}" for key in _PARTS[name]._fields]
    if name in _OPTIONAL and not any(key in archive for key in keys):
        return None
    optional = tuple(f".{key}" for key in ("count", *_PARTS[name]._field_defaults))
    return _PARTS[name](*(archive.get(key) if key.endswith(optional) else archive[key] for key in keys))


def load(path: PathLike) -> System:
    """What `save` wrote. It needs no PySCF, and runs nothing in the file.

    >>> from pyscf import gto
    >>> from ueg_jax import kohn_sham
    >>> kohn_sham.save(kohn_sham.system(gto.M(atom="He", basis="6-31g"), grid=1), "helium.npz")
    >>> load("helium.npz").functions
    2
    """
    check_precision()
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            version = int(archive[_MARK])
            if version <= _FORMAT:
                system = System(**{x.name: _field(x, archive) for x in dataclasses.fields(System)})
                return jax.device_put(untrimmed(system))
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a whole system from kohn_sham.save: {error}") from None
    raise ValueError(f"{path} has format {version}, from a later release of ueg_jax; this one reads up to {_FORMAT}")
