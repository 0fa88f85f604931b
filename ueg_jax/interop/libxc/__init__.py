"""A stand-in for pylibxc, for the functionals of this package. Its modules are named after pylibxc's."""

import sys
import warnings
from collections.abc import Mapping

from ueg_jax._version import __version__ as __version__
from ueg_jax.interop.libxc import catalogue, flags, functional, util
from ueg_jax.interop.libxc.catalogue import LIBXC
from ueg_jax.interop.libxc.functional import LibXCFunctional
from ueg_jax.model import Model

__all__ = ["LIBXC", "LibXCFunctional", "install"]


def install(models: Mapping[str, Model] | None = None) -> None:
    """Make `import pylibxc` give this stand-in, in this process. Call it before importing the program that uses it.

    `models` gives names to models of your own, by which that program can then ask for them.

    >>> install()
    >>> import pylibxc
    >>> pylibxc.LibXCFunctional("lda_x", "unpolarized").compute({"rho": [1.0]})["zk"].round(5).tolist()
    [[-0.73856]]
    """
    for name, model in (models or {}).items():
        catalogue.register(name, model)
    stand_in = sys.modules[__name__]
    if sys.modules.get("pylibxc") not in (None, stand_in):
        warnings.warn(
            "pylibxc was imported before install(), so the modules that imported it keep using Libxc", stacklevel=2
        )
    sys.modules["pylibxc"] = stand_in
    sys.modules.update({"pylibxc.flags": flags, "pylibxc.functional": functional, "pylibxc.util": util})
