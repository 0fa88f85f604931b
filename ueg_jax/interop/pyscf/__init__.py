"""Any functional inside PySCF, and gradients of self-consistent energies and densities in its parameters."""

import copy
import functools
import importlib.util
import itertools
import re
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax._compat import eagerly, is_traced
from ueg_jax._devices import on_cpu, share_accelerators
from ueg_jax._files import PathLike
from ueg_jax._warnings import warn
from ueg_jax.evaluation import evaluate_on
from ueg_jax.evaluation.potentials import Points
from ueg_jax.functionals.base import Functional, Term, off_grid, with_exchange
from ueg_jax.functionals.dispersion import DAMPING
from ueg_jax.functionals.hybrid import hybrid, is_hybrid
from ueg_jax.ingredients import Densities
from ueg_jax.interop.host import Grid, density_chunks
from ueg_jax.interop.pyscf.convergence import converge
from ueg_jax.interop.terms import is_of_whole_grid
from ueg_jax.model import Model, as_parameter
from ueg_jax.numerics.precision import is_floating
from ueg_jax.storage import functional

try:
    from pyscf.dft.rks import KohnShamDFT

    from ueg_jax.interop.pyscf.d3 import d3_terms, damping_name, package
    from ueg_jax.interop.pyscf.extended import fitting_basis, refuse
    from ueg_jax.interop.pyscf.host_terms import energy_of, features, tangent
    from ueg_jax.interop.pyscf.integrator import FixedDensity, grid_energy
    from ueg_jax.interop.pyscf.orbital_response import OrbitalResponse, lack_of_response
    from ueg_jax.interop.pyscf.quadrature import Quadrature, quadrature
    from ueg_jax.interop.pyscf.xc_code import NON_COLLINEAR, XCCode, is_of_gpu4pyscf
except ImportError as error:
    raise ImportError(
        "ueg_jax.interop.pyscf needs PySCF, which is the extra ueg-jax[pyscf]: in a clone, pip install '.[pyscf]'"
    ) from error

__all__ = ["attach", "scf_density", "scf_energy"]

MeanField = TypeVar("MeanField")

# What `mf.omega`, `mf.define_xc_` and the choice of another library leave on an integrator.
_INTEGRATOR_OVERRIDES = ("omega", "libxc", "eval_xc", "eval_xc1", "hybrid_coeff", "rsh_coeff", "_xc_type")
_DEFAULT_XC = "lda,vwn"


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def _omegas(model: Model) -> set[float]:
    """The values of ω in all of a model's terms, on the grid or off it."""
    return {float(x) for key, value in model.parameters().items() if key.endswith("omega") for x in np.ravel(value)}


def _corrections(mf: Any) -> dict[str, Any]:
    """The non-local correlation, dispersion and counterpoise terms that were set on `mf`, apart from its `xc`."""
    return {key: vars(mf)[key] for key in ("nlc", "disp", "gcp") if vars(mf).get(key)}


def _drop_corrections(mf: Any, kept: Collection[str]) -> None:
    """Clear the corrections that are not `kept`. `nlc = False` and `disp = False` stay, as they do in PySCF."""
    if "nlc" not in kept and mf.nlc != 0:
        mf.nlc = ""
    for setting in _corrections(mf).keys() - {"nlc", *kept}:
        setattr(mf, setting, None)


def _warn_of_cleared(cleared: dict[str, Any], model: Model) -> None:
    if cleared:
        settings = " and ".join(f"mf.{key} = {value!r}" for key, value in cleared.items())
        example = 'disp = "d3bj"' if damping_name(model) in set(map(_plain, DAMPING)) else 'disp = "d3bj:pbe"'
        warn(f"attaching the model has cleared {settings}; to add a term, set it after attach, as in {example}")


def _check_host(mf: Any) -> None:
    if not isinstance(mf, KohnShamDFT):
        raise TypeError(f"expected a PySCF Kohn-Sham object such as dft.UKS(mol), but got {type(mf).__name__}")
    if any(map(mf.istype, NON_COLLINEAR)):
        raise TypeError(f"{type(mf).__name__} has non-collinear spins; attach to RKS, UKS or ROKS, then call to_gks()")


def _code_for(mf: Any, model: Model, exact_exchange: float) -> XCCode:
    code = XCCode(with_exchange(model), exact_exchange=exact_exchange, auxbasis=fitting_basis(mf))
    if code.is_extended and (hasattr(mf, "cell") or is_of_gpu4pyscf(mf)):
        refuse(code.whole)
    return code


def _install(mf: Any, code: XCCode, kept: Collection[str] = ()) -> None:
    """Set `mf.xc`. Of the corrections that `mf` had before its first model, only those in `kept` stay."""
    if not isinstance(mf.xc, XCCode):
        _drop_corrections(mf, kept)
    mf.scf_summary = {}  # PySCF would reuse the dispersion energy kept here
    mf.xc, mf._numint = code, copy.copy(mf._numint)  # copies of mf share their integrator
    for override in _INTEGRATOR_OVERRIDES:
        vars(mf._numint).pop(override, None)
    if "_scf" in vars(mf):  # the second-order solver wraps another object, which its owner may still use
        mf._scf = mf._scf.copy()
        _install(mf._scf, code, kept)


def _check_terms(mf: Any, code: XCCode) -> None:
    if mf.omega is not None and _omegas(code.model) - {mf.omega}:
        warn(f"attaching {code.model.label} has cleared mf.omega = {mf.omega}; set it after attach")
    if code.model.name == "wb97x_d":
        warn("wb97x_d is computed as in Libxc, without its paper's dispersion term; wb97x-d3bj and wb97x-v have one")
    if d3_terms(code.whole):
        package()


def attach(mf: MeanField, model: Model | PathLike, *, exact_exchange: float = 0.0) -> MeanField:
    """Make a Kohn-Sham object, molecular or periodic, use `model` in float64, and return it.

    The object may be gpu4pyscf's, or be converted by `to_gpu()` afterwards.
    `model` may be a name or a path, as in `functional`. Slater exchange is added if the model has none.
    A hybrid brings its own exact exchange; for any other model, `exact_exchange` replaces that share of its exchange.

    `mf.xc` carries both into every copy, conversion and pickle of the object; setting it to a name afterwards is
    ignored, with a warning. The exact exchange, dispersion and non-local correlation of PySCF's former functional are
    cleared. Dispersion and non-local correlation set after `attach` stay. `mf.nlc = False` and `mf.disp = False` turn
    the model's own terms off, whenever they are set.

    >>> from pyscf import dft, gto
    >>> mf = attach(dft.RKS(gto.M(atom="He", basis="cc-pvdz", verbose=0)), "vwn5")
    >>> print(f"{mf.kernel():.4f}")
    -2.8267
    """
    _check_host(mf)
    if "gpu4pyscf" in sys.modules or importlib.util.find_spec("gpu4pyscf"):
        share_accelerators()  # with CuPy
    code = _code_for(mf, functional(model), exact_exchange)
    former, corrections = vars(mf).get("xc"), _corrections(mf)
    if not isinstance(former, XCCode):
        # Beside another functional they are part of what is replaced. Otherwise they may be meant for the model.
        label = code.model.label
        is_replaced = _plain(str(former)) not in map(_plain, (_DEFAULT_XC, label, *re.split(r"[_+]", label)))
        _warn_of_cleared({key: x for key, x in corrections.items() if not is_replaced or ":" in str(x)}, code.whole)
    _check_terms(mf, code)
    _install(mf, code)
    return mf


def _real_leaves(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_floating(leaf)]


def _concrete(model: Model, caller: str = "scf_energy") -> Model:
    if is_traced(model):
        raise NotImplementedError(
            f"{caller} has no second derivative: stationarity gives the first one only. "
            "Nor can it run under jax.jit or jax.vmap, since PySCF needs concrete parameters."
        )
    return jax.tree.map(lambda leaf: as_parameter(leaf) if is_floating(leaf) else leaf, model)


def _converge(model: Model, mf: Any, exact_exchange: float) -> float:
    _check_host(mf)
    if is_of_gpu4pyscf(mf):
        raise TypeError("scf_energy and scf_density take PySCF's own objects: use mf.to_cpu(), or kohn_sham.solve")
    if mf.omega is not None and _omegas(model):
        raise ValueError(f"mf.omega = {mf.omega} would override the omega of {model.label}; change that in the model")
    corrections = {} if isinstance(mf.xc, XCCode) else _corrections(mf)
    if "disp" in corrections and ":" not in str(mf.disp):  # its damping was the former functional's
        _warn_of_cleared({"disp": corrections.pop("disp")}, model)
    _install(mf, _code_for(mf, model, exact_exchange), kept=corrections)
    converge(mf)
    if not mf.converged:
        raise RuntimeError(
            f"the SCF with {model.label} did not converge in {mf.max_cycle} cycles, so its energy is not stationary; "
            "raise mf.max_cycle, or try smearing or, for a solid, mf.newton()"
        )
    return float(mf.e_free if getattr(mf, "sigma", None) else mf.e_tot)  # with smearing, only that is stationary


def _whole(model: Model, exact_exchange: float) -> Functional:
    return hybrid(with_exchange(model), exact_exchange)


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.grad, allow_int=True)
def _gradient_on_chunk(model: Model, chunk: Quadrature, exact_exchange: float) -> Array:
    return chunk.energy(_whole(model, exact_exchange))


@functools.partial(jax.jit, static_argnums=3)
@functools.partial(jax.grad, allow_int=True)
def _gradient_on_whole_grid(
    model: Model, points: Points, densities: list[FixedDensity], exact_exchange: float
) -> Array:
    """The parameter gradient of our integrator's energy at a density, or of its derivative along a second one."""
    whole = _whole(model, exact_exchange)
    rho, *change = (density.for_model(whole) for density in densities)

    def energy(rho: Array) -> Array:
        return grid_energy(whole, rho, points)

    return jax.jvp(energy, (rho,), tuple(change))[1] if change else energy(rho)


def _fixed_densities(mf: Any, *dms: Grid) -> tuple[Points, list[FixedDensity]]:
    exact = vars(mf).get("_scf", mf)
    integrator = exact.xc.integrator(exact._numint, exact.mol, exact.grids)
    return integrator.points, [integrator.fixed_density(np.reshape(dm, (-1, *np.shape(dm)[-2:]))) for dm in dms]


def _host_terms(model: Model) -> list[Term]:
    return [term for term in off_grid(model) if not is_of_whole_grid(term.form)]


def _gradient_off_grid(model: Model, energy: Callable[[Functional], float]) -> Iterator[Model]:
    """The parameter gradient of the terms that PySCF computes, given the energy of each form."""
    if terms := _host_terms(model):
        row = tangent([term.form for term in terms], energy)
        yield jax.grad(lambda model: features(_host_terms(model)) @ row, allow_int=True)(model)


def _added(gradients: Iterator[Model]) -> list[Any]:
    """The sum in each real leaf, of gradients that are computed as they are drawn: here, in float64."""
    with jax.enable_x64(True), eagerly(), on_cpu():
        return [np.sum(leaves, axis=0) for leaves in zip(*map(_real_leaves, gradients), strict=True)]


def _explicit_gradient(model: Model, mf: Any, exact_exchange: float) -> list[Any]:
    """The gradient in each real leaf of the model, at the fixed orbitals of `mf`."""

    def gradients() -> Iterator[Model]:
        if mf.xc.is_extended:
            yield _gradient_on_whole_grid(model, *_fixed_densities(mf, mf.make_rdm1()), exact_exchange)
        else:
            for chunk in quadrature(mf, mf.xc.model.needs).chunks():
                yield _gradient_on_chunk(model, chunk, exact_exchange)
        yield from _gradient_off_grid(model, lambda form: energy_of(form, mf, mf.make_rdm1()))

    return _added(gradients())


def _resolved(model: Model | PathLike, mf: Any, exact_exchange: float | None) -> tuple[Model, float]:
    """The model, and the share that is asked for; or else, unless it has its own, the one that `mf` was given."""
    model, code = model if isinstance(model, Model) else functional(model), getattr(mf, "xc", None)
    if exact_exchange is None:
        return model, code.exact_exchange if isinstance(code, XCCode) and not is_hybrid(model) else 0.0
    _whole(model, exact_exchange)  # which checks it
    return model, float(exact_exchange)


def scf_energy(model: Model | PathLike, mf: Any, *, exact_exchange: float | None = None) -> Any:
    """The self-consistent total energy in hartree; `jax.grad` works on the model.

    The energy is stationary in the density, so its gradient is that of the exchange-correlation energy at the converged
    density. The model is attached to `mf`, which keeps the result and starts the next run from it. Outside autodiff the
    energy is a float64 in any JAX mode. Where a molecule's SCF does not converge, the second-order solver takes over.
    Raises RuntimeError if that fails too, and NotImplementedError for a second derivative.

    `exact_exchange` is as in `attach`. By default, the share that `attach` or an earlier call gave to `mf` stays. So
    do `mf.nlc`, `mf.gcp`, and an `mf.disp` that names its damping, as "d3bj:pbe" does.

    >>> import jax
    >>> import ueg_jax as ueg
    >>> from pyscf import dft, gto
    >>> helium = dft.RKS(gto.M(atom="He", basis="6-31g", verbose=0))
    >>> energy, gradient = jax.value_and_grad(scf_energy)(ueg.functional("pbe"), helium)
    >>> print(f"{energy:.4f}", gradient.mu < 0)
    -2.8845 True
    """
    model, share = _resolved(model, mf, exact_exchange)
    if not is_traced(model):
        return np.float64(_converge(model, mf, share))

    @jax.custom_jvp
    def energy(model: Model) -> Array:
        return jnp.asarray(_converge(_concrete(model), mf, share))

    @energy.defjvp
    def energy_jvp(primals: tuple[Model], tangents: tuple[Model]) -> tuple[Array, Array]:
        model = _concrete(*primals)
        value = jnp.asarray(_converge(model, mf, share))
        gradient = [leaf.astype(value.dtype) for leaf in _explicit_gradient(model, mf, share)]
        pairs = zip(gradient, _real_leaves(tangents), strict=True)
        return value, sum((jnp.sum(g * t.astype(value.dtype)) for g, t in pairs), jnp.zeros_like(value))

    return energy(model)


def _converge_density(model: Model, mf: Any, exact_exchange: float) -> Grid:
    _converge(model, mf, exact_exchange)
    return np.array(mf.make_rdm1()) if lack_of_response(mf) else OrbitalResponse(mf).refined_density_matrix()


@functools.partial(jax.jit, static_argnums=3)
@functools.partial(jax.grad, allow_int=True)
def _gradient_of_slope(model: Model, chunk: Quadrature, change: Densities, exact_exchange: float) -> Array:
    """The parameter gradient of the derivative of the exchange-correlation energy along a change of the densities."""
    out = evaluate_on(_whole(model, exact_exchange), chunk.densities)
    potentials = [getattr(out, f"v{name}") for name in change.given]
    return jnp.sum(chunk.weights * jnp.sum(jnp.stack(jax.tree.leaves(potentials)) * jnp.stack(change.flat), axis=0))


def _density_gradient(model: Model, response: OrbitalResponse, cotangent: Grid, exact_exchange: float) -> list[Any]:
    """The gradient of a loss in each real leaf of the model, for cotangent = ∂loss/∂D."""
    mf, needs, change = response.mf, response.mf.xc.model.needs, response.adjoint(cotangent)
    size = np.abs(change).max() or 1.0
    # Every input is at most quadratic in the density matrix, so any central difference is exact.
    above, below = (response.density_matrix + change / x for x in (size, -size))

    def against(high: Any, low: Any) -> Any:
        return (low - high) * size / 2

    def on_grid() -> Iterator[Model]:
        if mf.xc.is_extended:
            points, (density, *ends) = _fixed_densities(mf, response.density_matrix, above, below)
            difference = jax.tree.map(against, *ends)._replace(omega=density.omega)
            yield _gradient_on_whole_grid(model, points, [density, difference], exact_exchange)
        else:
            rows = Densities.combined(against, (quadrature(mf, needs, dm).densities for dm in (above, below)))
            for chunk, piece in zip(quadrature(mf, needs).chunks(), density_chunks(rows), strict=True):
                yield _gradient_of_slope(model, chunk, piece, exact_exchange)

    ends = [response.density_matrix + change * (x / size) for x in (1e-3, -1e-3)]  # VV10 is not quadratic

    def slope(form: Functional) -> float:
        return (energy_of(form, mf, ends[1]) - energy_of(form, mf, ends[0])) * size / 2e-3

    return _added(itertools.chain(on_grid(), _gradient_off_grid(model, slope)))


def scf_density(model: Model | PathLike, mf: Any, *, exact_exchange: float | None = None) -> Any:
    """The self-consistent density matrix, laid out as `mf.make_rdm1()`; `jax.grad` of a loss on it works on the model.

    The gradient takes one solve of the response equations at convergence, for RKS, UKS and ROKS on molecules with whole
    occupations. For those the density is also refined by a Newton step. The rest is as in `scf_energy`.

    >>> import ueg_jax as ueg
    >>> from pyscf import dft, gto
    >>> helium = gto.M(atom="He", basis="6-31g", verbose=0)
    >>> matrix = scf_density(ueg.functional("pbe"), dft.RKS(helium))
    >>> print(f"{(matrix * helium.intor('int1e_ovlp')).sum():.6f} electrons")
    2.000000 electrons
    """
    model, share = _resolved(model, mf, exact_exchange)
    if not is_traced(model):
        return _converge_density(model, mf, share)
    converged: list[tuple[Model, OrbitalResponse]] = []  # JAX can only hand arrays to the backward pass

    @jax.custom_vjp
    def density(model: Model) -> Array:
        return jnp.asarray(_converge_density(_concrete(model, "scf_density"), mf, share))

    def forward(model: Model) -> tuple[Array, None]:
        concrete = _concrete(model, "scf_density")
        _converge(concrete, mf, share)
        response = OrbitalResponse(mf)
        converged.append((concrete, response))
        return jnp.asarray(response.refined_density_matrix()), None

    def backward(_: None, cotangent: Array) -> tuple[Model]:
        if is_traced(cotangent):
            raise NotImplementedError("scf_density gives the gradient of one number at a time: use jax.grad")
        concrete, response = converged[-1]
        gradient = iter(_density_gradient(concrete, response, np.asarray(cotangent, np.float64), share))

        def leaf_gradient(leaf: Any) -> Any:
            return jnp.asarray(next(gradient).astype(jnp.result_type(leaf))) if is_floating(leaf) else None

        return (jax.tree.map(leaf_gradient, model),)

    density.defvjp(forward, backward)
    return density(model)
