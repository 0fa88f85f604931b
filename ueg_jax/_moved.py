"""The former paths of modules, which programs import and pickles name. Each leads to the module of today."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Modules that have kept their name, by their former and their present folder
_MOVED = {
    ("cli", "reports"): "checks curve_figures curve_scores enhancement_figures figures formulas",
    ("data", "molecules"): "equations molecule reactions w4",
    ("data", "tables"): "cells files heading latex page report table units workbook",
    ("functionals", "functionals.local"): "chachiyo constrained dpi dpi_qmc early pw92 pz81 slater vwn wigner "
    "interpolation spin_interpolation",
    ("interop", "interop.pyscf"): "convergence orbital_response quadrature xc_code",
    ("reports", "tables"): "text",
    ("training", "fitting"): "marquardt",
    ("semilocal", "functionals"): "damping variables",
    ("semilocal", "functionals.gga"): "pbe",
    ("semilocal", "functionals.mgga"): "r2scan",
}
_RENAMED = {
    "data.xyz": "molecules.geometries",
    "fitting.objective": "fitting.gas_source",
    "functionals.network": "functionals.neural",
    "functionals.w4": "functionals.trained",
    "semilocal.w4": "functionals.trained",
    "semilocal.base": "functionals.semilocal",
    "semilocal.network": "functionals.neural",
    "semilocal.split": "functionals.parts",
}
_RENAMED |= {f"{old}.{name}": f"{new}.{name}" for (old, new), names in _MOVED.items() for name in names.split()}
_PATHS = {f"ueg_jax.{old}": f"ueg_jax.{new}" for old, new in _RENAMED.items()}


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in _PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_PATHS[module.__name__])


sys.meta_path.append(_Forwarder())
