"""Any functional inside pyscfad, whose derivatives then reach the model's parameters as well as the nuclei."""

import functools
import types
from typing import Any, TypeVar, cast

import jax.numpy as jnp

from ueg_jax import storage
from ueg_jax._files import PathLike
from ueg_jax._version import __version__
from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.base import with_exchange
from ueg_jax.functionals.hybrid import exact_share, is_hybrid, ranged_terms
from ueg_jax.ingredients import Densities, xc_type
from ueg_jax.interop.host import fixed_ranges
from ueg_jax.interop.terms import PYSCFAD, split_terms
from ueg_jax.model import Model

try:
    from pyscfad import pytree
    from pyscfad.dft import numint, rks
except ImportError as error:
    raise ImportError(
        "ueg_jax.interop.pyscfad needs pyscfad, which is the extra ueg-jax[pyscfad]: "
        "in a clone, pip install '.[pyscfad]'"
    ) from error

__all__ = ["attach"]

MeanField = TypeVar("MeanField")

_TEXT = "ueg_jax_model"  # for `mf.xc`: it names no functional, so what cannot reach the model stops


class _Integrator(pytree.PytreeNode, numint.NumInt):
    _dynamic_attr = ("model",)

    def __init__(self, model: Any) -> None:
        self.model, self.ranges = model, fixed_ranges(model, PYSCFAD) if ranged_terms(model) else None

    @property
    def libxc(self) -> Any:
        """All that pyscfad asks of a library of functionals."""
        about = {"__name__": "ueg_jax", "__version__": __version__, "__reference__": ""}
        return types.SimpleNamespace(
            **about, is_hybrid_xc=lambda _: is_hybrid(self.model), xc_reference=lambda _: [self.model.label]
        )

    def _xc_type(self, xc_code: str) -> str:
        if xc_code != _TEXT:
            raise ValueError(f"mf.xc = {xc_code!r} was set after attaching {self.model.label}; make a new object")
        return xc_type(self.model.needs)

    def rsh_and_hybrid_coeff(self, _: str, spin: int = 0) -> tuple[Any, Any, Any]:
        if self.ranges is None:
            return 0, exact_share(self.model), exact_share(self.model)
        return self.ranges.omega, self.ranges.alpha, self.ranges.alpha + self.ranges.beta

    def eval_xc(self, _: str, rho: Any, spin: int = 0, *__: Any, **___: Any) -> tuple[Any, ...]:
        """The energy per electron and the potentials, in PySCF's layout."""
        rho = jnp.asarray(rho)
        out = evaluate_on(self.model, Densities.from_pyscf(rho.reshape(1 + spin, -1, rho.shape[-1])))._asdict()
        potentials = [out.get(name) for name in ("vrho", "vsigma", "vlapl", "vtau")]
        return out["zk"], [jnp.stack(x, axis=1) if isinstance(x, tuple) else x for x in potentials], None, None


@functools.cache
def _with_model(cls: Any) -> Any:
    """The class with its integrator among the leaves."""

    def do_nlc(mf: Any) -> bool:
        if mf.nlc or mf.disp:
            raise ValueError("pyscfad does not differentiate non-local correlation or dispersion; clear nlc and disp")
        return False

    fields = {"_dynamic_attr": ("_numint",), "do_nlc": do_nlc, "do_disp": do_nlc}
    return cls if "_numint" in cls._dynamic_attr else type(cls)(cls.__name__, (cls,), fields)


def attach(mf: MeanField, model: Model | PathLike) -> MeanField:
    """Make an RKS or UKS object of pyscfad use `model`, whose parameters may be traced, and return it.

    Slater exchange is added if the model has none. A range-separated hybrid's ω and shares have to be fixed.

    >>> from pyscfad import dft, gto
    >>> helium = gto.Mole(atom="He", basis="6-31g", verbose=0)
    >>> _ = helium.build()
    >>> print(f"{attach(dft.RKS(helium), 'pbe').kernel():.4f}")
    -2.8845
    """
    if not isinstance(mf, rks.KohnShamDFT):
        raise TypeError(f"expected pyscfad's dft.RKS or dft.UKS, but got {type(mf).__module__}.{type(mf).__name__}")
    whole = with_exchange(storage.functional(model))
    split_terms(whole, PYSCFAD)
    mf.__class__ = _with_model(cast(Any, type(mf)))
    vars(mf).update(xc=_TEXT, _numint=_Integrator(whole))
    vars(mf).setdefault("second_grids", None)  # which PySCF asks for, and pyscfad does not set
    return mf
