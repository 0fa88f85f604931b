"""The former paths of modules, which programs import and pickles name. Each leads to the module of today."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "data.equations": "molecules.equations",
    "data.molecule": "molecules.molecule",
    "data.reactions": "molecules.reactions",
    "data.w4": "molecules.w4",
    "data.xyz": "molecules.geometries",
}
_PATHS = {f"ueg_jax.{old}": f"ueg_jax.{new}" for old, new in MOVED.items()}


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in _PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_PATHS[module.__name__])


sys.meta_path.append(_Forwarder())
