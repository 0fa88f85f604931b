"""A value for PySCF's `mf.xc` that carries a model.

PySCF builds new integrators in many places, and all that it hands on to them is `mf.xc`. So the model travels in that
string, and the functions of `pyscf.dft.libxc` are wrapped to put their questions about such a string to the string
itself. Every other functional goes to Libxc as before.

The text names no functional. Where it is parted from its model, or reaches a library past the wrappers, the calculation
stops: no valid functional is left to fall back on.
"""

import functools
import importlib
import itertools
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np
from pyscf.dft import libxc
from pyscf.dft.rks import KohnShamDFT
from pyscf.grad import dispersion as gradient_dispersion
from pyscf.grad.rhf import GradientsBase
from pyscf.hessian import dispersion as hessian_dispersion
from pyscf.hessian.rhf import HessianBase
from pyscf.scf import dispersion
from pyscf.scf.hf import SCF

from ueg_jax._once import once
from ueg_jax.functionals.base import Functional, Term, joined
from ueg_jax.functionals.hybrid import Ranges, hybrid, long_range_omega, with_omega
from ueg_jax.functionals.local.slater import SLATER
from ueg_jax.ingredients import Densities, Needs, xc_type
from ueg_jax.interop.host import Grid, evaluate_on_host
from ueg_jax.interop.pyscf import extended, on_gpu
from ueg_jax.interop.pyscf.d3 import Nuclei, d3_terms, damping_name
from ueg_jax.interop.pyscf.exchange_fit import DEFAULT_BASIS
from ueg_jax.interop.pyscf.integrator import Integrator
from ueg_jax.interop.terms import PYSCF, is_extended, split_terms

# A user's name stays out of the text, in which PySCF looks for such pieces as "-d3", "SR_HF" and "CS".
_PREFIX = "ueg_jax_model_"
_DAMPED = "_damped_as_"  # before a published functional's name in the tables of dispersion, which get the bare text
_NONLOCAL = "_with_vv10"  # ends the text, since PySCF asks the bare text whether it has such a term
_serial_numbers = itertools.count(1)

NON_COLLINEAR = ("GHF", "KGHF", "DHF")
"""The names of PySCF's base classes with such spins."""

_OUTPUTS = (  # in the order of PySCF's buffer
    *("zk", "vrho", "vsigma", "vtau"),
    *("v2rho2", "v2rhosigma", "v2sigma2", "v2rhotau", "v2sigmatau", "v2tau2"),
    *("v3rho3", "v3rho2sigma", "v3rhosigma2", "v3sigma3", "v3rho2tau", "v3rhosigmatau", "v3rhotau2"),
    *("v3sigma2tau", "v3sigmatau2", "v3tau3"),
)


def read_densities(rho: Any, spin: int, needs: Needs) -> Densities:
    """A copy in NumPy's arrays of what PySCF hands to a functional."""
    rho = np.asarray(rho, np.float64)
    rho = rho.reshape(2 if spin else 1, -1, rho.shape[-1])
    if rho.shape[1] not in (1, 4, 5, 6):  # as when two spin densities are passed with spin=0
        raise ValueError(f"a density has 1, 4, 5 or 6 rows for each spin, but with {spin=} this one has {rho.shape[1]}")
    return Densities.from_pyscf(rho, needs).map(np.array)


def _new_text(model: Functional) -> str:
    is_nonlocal, name = bool(split_terms(model, PYSCF).vv10), damping_name(model)
    return f"{_PREFIX}{next(_serial_numbers)}{_DAMPED + name if name else ''}{_NONLOCAL * is_nonlocal}"


def _damping_in(text: str, example: str) -> str:
    """The name under which the tables of D3 and D4 have the functional of an `XCCode`'s text."""
    if match := re.search(f"{_DAMPED}([^_]+)", text):
        return match[1]
    raise ValueError(
        "the attached model is not an unchanged published functional with a damping of its own; "
        f"name the functional whose damping it should get, as in {example}"
    )


class XCCode(str):
    """Each method stands for the function of that name in `pyscf.dft.libxc`, less its first argument."""

    model: Functional
    exact_exchange: float  # as the argument of that name gave it
    whole: Functional  # the model with that share
    ranges: Ranges
    is_extended: bool  # whether the model needs our own integrator
    auxbasis: Any  # of that integrator

    def __new__(
        cls, model: Functional, text: str | None = None, exact_exchange: float = 0.0, auxbasis: Any = DEFAULT_BASIS
    ) -> Self:
        _extend_imported()  # here, so that a process that unpickles a calculation is ready for it too
        split_terms(model, PYSCF)
        whole = hybrid(model, exact_exchange)
        code = super().__new__(cls, text or _new_text(whole))
        code.model, code.exact_exchange, code.whole, code.ranges = model, exact_exchange, whole, Ranges.of(whole)
        code.is_extended, code.auxbasis = is_extended(model), auxbasis
        if code.is_extended:
            long_range_omega(model)  # which checks it
            extended.extend_pyscf()
        if d3_terms(model):
            _extend_solids()
        return code

    def __reduce__(self) -> tuple[Any, ...]:
        return XCCode, (self.model, str(self), self.exact_exchange, self.auxbasis)

    def integrator(self, ni: Any, mol: Any, grids: Any) -> Integrator:
        return Integrator(self._with_omega(ni.omega), mol, grids, self.auxbasis)

    def host_terms_alone(self) -> "XCCode":
        """The code of the terms that PySCF computes by itself. The text stays, since dispersion is looked up by it."""
        terms = split_terms(self.whole, PYSCF)
        return XCCode(joined([Term(0.0, SLATER), *terms.of_density, *terms.pairwise]), str(self))

    def xc_type(self) -> str:
        return "MGGA" if self.is_extended else xc_type(self.model.needs)

    def max_deriv_order(self) -> int:
        return 3

    def test_deriv_order(self, deriv: int, raise_error: bool = False) -> bool:
        if raise_error and deriv > 3:
            raise NotImplementedError(f"this needs derivatives of order {deriv}, and ueg_jax has them up to order 3")
        return deriv <= 3

    def needs_laplacian(self) -> bool:
        return False

    def hybrid_coeff(self, spin: int = 0) -> float:
        return self.ranges.alpha

    def is_hybrid_xc(self) -> bool:
        return any(self.ranges)

    def rsh_coeff(self) -> tuple[float, float, float]:
        """The range ω, the share of exact exchange at long range, and what short range adds to it."""
        return self.ranges

    def nlc_coeff(self) -> tuple[Any, ...]:
        terms = split_terms(self.whole, PYSCF).vv10
        return tuple(((float(form.b), float(form.c)), float(weight)) for weight, form in terms)

    def xc_reference(self) -> list[str]:
        return [f"{self.whole.label}, evaluated by ueg_jax"]

    def model_for(self, deriv: int, omega: float | None) -> Functional:
        """What to evaluate for a call with these arguments. `omega` is `mf.omega`."""
        if self.is_extended:
            extended.refuse(self.whole)
        self.test_deriv_order(deriv, raise_error=True)
        return self._with_omega(omega)

    def _with_omega(self, omega: float | None) -> Functional:
        if omega is not None and self.ranges.omega and not omega > 0:
            raise ValueError(f"mf.omega must be positive for {self.whole.label}, not {omega}")
        return with_omega(self.whole, omega) if omega else self.whole

    def _eval_xc(self, rho: Any, spin: int = 0, deriv: int = 1, omega: float | None = None) -> Grid:
        """One row for zk and for each component of each derivative, in Libxc's order."""
        results = evaluate_on_host(self.model_for(deriv, omega), read_densities(rho, spin, self.model.needs), deriv)
        return np.ascontiguousarray(np.vstack([results[name].T for name in _OUTPUTS if name in results]))


_ANSWERED = (
    "xc_type",
    "max_deriv_order",
    "test_deriv_order",
    "needs_laplacian",
    "hybrid_coeff",
    "is_hybrid_xc",
    "rsh_coeff",
    "nlc_coeff",
    "xc_reference",
    "_eval_xc",  # behind eval_xc, eval_xc1 and eval_xc_eff
)


def _asking_the_code(name: str) -> Callable[..., Any]:
    """The function of this name in `pyscf.dft.libxc`, extended to an `XCCode`."""
    original = getattr(libxc, name)

    @functools.wraps(original)
    def wrapped(xc_code: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(xc_code, XCCode):
            return getattr(xc_code, name)(*arguments, **options)
        return original(xc_code, *arguments, **options)

    return wrapped


class _KeepsItsModel:
    """Guards assignments to `mf.xc`. It has no `__get__`, so reading goes straight to the object's dictionary."""

    def __set__(self, mf: Any, xc: Any) -> None:
        current = vars(mf).get("xc")
        if isinstance(current, XCCode) and not isinstance(xc, XCCode):
            warnings.warn(
                f"mf.xc = {xc!r} is ignored, since ueg_jax has attached {current.model.label} to this object; "
                "attach another model, or make a new object for one of PySCF's functionals",
                stacklevel=2,
            )
        else:
            vars(mf)["xc"] = xc
            if isinstance(xc, XCCode):
                _extend_imported()

    def __delete__(self, mf: Any) -> None:
        del vars(mf)["xc"]


def is_of_gpu4pyscf(mf: Any) -> bool:
    return any(cls.__module__.startswith("gpu4pyscf") for cls in type(mf).__mro__)


def _refuse_non_collinear() -> NoReturn:
    raise NotImplementedError("in gpu4pyscf a model of ueg_jax needs collinear spins; keep this calculation on the CPU")


def _extend_to_gpu(cls: Any) -> None:
    """Wrap `to_gpu` in this class and its subclasses. The conversion may be what first imports gpu4pyscf."""
    if (original := vars(cls).get("to_gpu")) is not None:

        @functools.wraps(original)
        def to_gpu(mf: Any, *arguments: Any, **options: Any) -> Any:
            if not isinstance(vars(mf).get("xc"), XCCode):
                return original(mf, *arguments, **options)
            if any(map(mf.istype, NON_COLLINEAR)):
                _refuse_non_collinear()
            converted = original(mf, *arguments, **options)
            _extend_imported()
            return converted

        cls.to_gpu = to_gpu
    for subclass in cls.__subclasses__():
        _extend_to_gpu(subclass)


def _own_dispersion(mf: Any) -> list[Any]:
    """The D3(BJ) terms of the attached model, unless `mf.disp = False` has turned them off."""
    is_attached = isinstance(mf, KohnShamDFT) and isinstance(vars(mf).get("xc"), XCCode)  # Hartree-Fock may copy `xc`
    terms = d3_terms(mf.xc.whole) if is_attached and mf.disp != 0 else []
    if terms and mf.disp:
        raise ValueError(
            f"{mf.xc.whole.label} has its own dispersion term, so mf.disp = {mf.disp!r} would add a second"
        )
    if terms and hasattr(mf, "cell") and is_of_gpu4pyscf(mf):
        raise ValueError(f"in gpu4pyscf the D3(BJ) term of {mf.xc.whole.label} is for molecules; use mf.to_cpu()")
    return terms


def _extend_dispersion(energy: Any, gradient: Any, hessian: Any) -> None:
    """Add a model's D3(BJ) in the classes that give the energy and its derivatives in the positions."""

    def extend(cls: Any, order: int) -> None:
        original = cls.get_dispersion

        @functools.wraps(original)
        def get_dispersion(self: Any, *arguments: Any, **options: Any) -> Any:
            terms = _own_dispersion(self.base if order else self)
            return Nuclei(self.mol).derivative(terms, order)[()] if terms else original(self, *arguments, **options)

        cls.get_dispersion = get_dispersion

    original_do_disp = energy.do_disp
    energy.do_disp = lambda mf, disp=None: bool(_own_dispersion(mf)) or original_do_disp(mf, disp)
    for order, cls in enumerate((energy, gradient, hessian)):
        extend(cls, order)


@once
def _extend_solids() -> None:
    """Add a model's D3(BJ) to the forces with k-points and to the stress, from which PySCF leaves dispersion out."""
    from pyscf.pbc.grad import krhf, krks, kuks, rks, uks

    original_grad_nuc = krhf.GradientsBase.grad_nuc

    @functools.wraps(original_grad_nuc)
    def grad_nuc(self: Any, cell: Any = None, atmlst: Any = None) -> Any:
        gradient = original_grad_nuc(self, cell, atmlst)
        if terms := _own_dispersion(self.base):
            added = Nuclei(self.cell if cell is None else cell).derivative(terms, 1)
            return gradient + (added if atmlst is None else added[atmlst])
        return gradient

    def extend_stress(cls: Any) -> None:
        original = cls.get_stress

        @functools.wraps(original)
        def get_stress(self: Any) -> Any:
            terms, cell = _own_dispersion(self.base), self.base.cell
            return original(self) + Nuclei(cell).virial(terms) / cell.vol if terms else original(self)

        cls.get_stress = get_stress

    krhf.GradientsBase.grad_nuc = grad_nuc
    for module in (rks, uks, krks, kuks):
        if hasattr(module.Gradients, "get_stress"):
            extend_stress(module.Gradients)


def _extend_dftd3() -> None:
    """`dftd3.pyscf.energy` looks up the damping under the bare text of `mf.xc`."""
    try:
        from dftd3.pyscf import DFTD3Dispersion
    except ImportError:
        return

    def with_damping(original: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(original)
        def wrapped(self: Any, *arguments: Any, **options: Any) -> Any:
            if self.param is None and str(self.xc).startswith(_PREFIX):
                self.xc = _damping_in(self.xc, 'dftd3.pyscf.energy(mf, method="pbe")')
            return original(self, *arguments, **options)

        return wrapped

    for name in {"kernel", "hessian"} & vars(DFTD3Dispersion).keys():
        setattr(DFTD3Dispersion, name, with_damping(getattr(DFTD3Dispersion, name)))


@once
def _extend_pyscf() -> None:
    """Teach PySCF about `XCCode`, once in a process."""
    answers = {name: _asking_the_code(name) for name in _ANSWERED}
    original_is_nlc, original_parse_xc = libxc.is_nlc, libxc.parse_xc
    original_parse_disp = dispersion.parse_disp

    @functools.wraps(original_is_nlc)
    def is_nlc(xc_code: Any) -> bool:
        # PySCF asks this of the bare text, which it has put in lower case.
        return str(xc_code).endswith(_NONLOCAL) if str(xc_code).startswith(_PREFIX) else original_is_nlc(xc_code)

    @functools.wraps(original_parse_xc)
    def parse_xc(description: Any) -> Any:
        if _PREFIX in str(description).lower():
            raise ValueError(
                f"{description!r} stands for a model of ueg_jax, but this path through PySCF hands the bare name to "
                "Libxc, which cannot evaluate it; pass mf.xc on unchanged, or attach the model to the new object"
            )
        return original_parse_xc(description)

    @functools.wraps(original_parse_disp)
    def parse_disp(dft_method: Any = None, disp: Any = None) -> Any:
        if str(dft_method).startswith(_PREFIX) and isinstance(disp, str) and disp and ":" not in disp:
            disp += ":" + _damping_in(dft_method, f'mf.disp = "{disp}:pbe"')
        return original_parse_disp(dft_method, disp)

    for module in (dispersion, gradient_dispersion, hessian_dispersion):  # each has its own reference to it
        vars(module).update(parse_disp=parse_disp)
    _extend_dispersion(SCF, GradientsBase, HessianBase)
    _extend_dftd3()
    _extend_to_gpu(KohnShamDFT)
    vars(libxc).update(answers, is_nlc=is_nlc, parse_xc=parse_xc)
    KohnShamDFT.xc = _KeepsItsModel()


@once
def _extend_gpu4pyscf() -> None:
    """Teach gpu4pyscf about `XCCode`. It puts most questions to PySCF, but evaluates functionals by itself."""
    numint, gpu_libxc, scf, gradients, hessians = (
        importlib.import_module(f"gpu4pyscf.{name}")
        for name in ("dft.numint", "dft.libxc", "scf.hf", "grad.rhf", "hessian.rhf")
    )
    original = numint.eval_xc_eff  # the module's function, which the methods of all its integrators call

    @functools.wraps(original)
    def eval_xc_eff(
        ni: Any,
        xc_code: Any,
        rho: Any,
        deriv: int = 1,
        omega: float | None = None,
        xctype: str | None = None,
        verbose: Any = None,
        spin: int | None = None,
        work: Any = None,
    ) -> Any:
        if not isinstance(xc_code, XCCode):
            return original(ni, xc_code, rho, deriv, omega, xctype, verbose, spin, work)
        model = xc_code.model_for(deriv, ni.omega if omega is None else omega)
        spin = int(rho.ndim >= 2 and len(rho) == 2) if spin is None else spin
        on_gpu.check_against_host(original, numint.NumInt, min(deriv, 2), spin)
        return on_gpu.eval_xc_eff(model, rho, deriv, xctype or xc_code.xc_type(), spin)

    def for_spinors(ni: Any, xc_code: Any, *arguments: Any, **options: Any) -> Any:
        return _refuse_non_collinear() if isinstance(xc_code, XCCode) else original(ni, xc_code, *arguments, **options)

    vars(numint).update(eval_xc_eff=eval_xc_eff)
    if (two_components := sys.modules.get("gpu4pyscf.dft.numint2c")) is not None:
        two_components.NumInt2C.eval_xc_eff = for_spinors
    for name in ("is_nlc", "is_hybrid_xc", "test_deriv_order"):  # which it took from PySCF as it was imported
        setattr(gpu_libxc, name, getattr(libxc, name))
    _extend_dispersion(scf.SCF, gradients.GradientsBase, hessians.HessianBase)


def _extend_imported() -> None:
    """PySCF, and gpu4pyscf once it is in use. Importing that without need would fail on a machine with no GPU."""
    _extend_pyscf()
    if "gpu4pyscf" in sys.modules:
        _extend_gpu4pyscf()
