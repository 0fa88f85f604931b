"""Any semilocal functional inside GPAW, on this package's kernels. It needs neither a compiler nor Libxc."""

import itertools
import math
import re
from typing import Any

import jax
import numpy as np

from ueg_jax import storage
from ueg_jax._compat import eagerly
from ueg_jax._devices import on_cpu
from ueg_jax._files import PathLike
from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.base import Functional, as_functional, with_exchange
from ueg_jax.ingredients import Densities, xc_type
from ueg_jax.interop.host import Grid
from ueg_jax.interop.terms import GPAW, warn_of_dispersion
from ueg_jax.model import Model

try:
    from gpaw.dft import XC
    from gpaw.sphere.lebedev import Y_nL, weight_n
    from gpaw.xc.gga import GGA
    from gpaw.xc.lda import LDA, calculate_paw_correction
    from gpaw.xc.mgga import MGGA
    from gpaw.xc.noncollinear import NonCollinearLDAKernel
    from gpaw.xc.pawcorrection import rnablaY_nLv
except ImportError as error:
    raise ImportError(
        "ueg_jax.interop.gpaw needs GPAW 25.7 or later in the same environment; conda-forge has it as gpaw"
    ) from error

__all__ = ["functional"]


class _Kernel:
    """A model with the interface of GPAW's `XCKernel`."""

    def __init__(self, model: Functional) -> None:
        self.model, self.type = model, xc_type(model.needs)
        # A .gpw file keeps only this name, so GPAW must not be able to read it as one of its own functionals.
        self.name = "ueg_jax_" + re.sub(r"\W", "_", model.label, flags=re.ASCII)

    def calculate(
        self,
        e_g: Grid,
        n_sg: Grid,
        dedn_sg: Grid,
        sigma_xg: Any = (),
        dedsigma_xg: Any = (),
        tau_sg: Any = (),
        dedtau_sg: Any = (),
    ) -> None:
        """Add the potential to `dedn_sg`, and overwrite the other outputs. `e_g` is the energy per volume."""
        if len(n_sg) == 4:  # a density and a magnetization, which GPAW allows only for the LDA
            NonCollinearLDAKernel(self).calculate(e_g, n_sg, dedn_sg)
            return
        # GPAW uses only a few sizes of grid, so nothing is padded.
        densities = Densities(n_sg, sigma_xg, tau=tau_sg).map(lambda rows: rows.reshape(len(rows), -1))
        with jax.enable_x64(True), eagerly(), on_cpu():
            out = evaluate_on(self.model, densities)
        e_g[:] = (np.asarray(out.zk) * np.maximum(densities.rho, 0).sum(axis=0)).reshape(e_g.shape)
        dedn_sg += np.asarray(out.vrho).reshape(n_sg.shape)
        if len(sigma_xg):
            dedsigma_xg[:] = np.asarray(out.vsigma).reshape(sigma_xg.shape)
        if len(tau_sg):
            dedtau_sg[:] = np.asarray(out.vtau).reshape(tau_sg.shape)


def _in_sphere(kernel: _Kernel, tau_sng: Any, rgd: Any, D_sLq: Grid, n_qg: Grid, core_sg: Any) -> tuple[Any, Grid, Any]:
    """The energy in one PAW sphere, and its derivatives in D and in τ, with all directions in one call of the kernel.

    As in GPAW, a name ends in its axes: spin s, harmonic L, radial product q, direction n, radius g and component v.
    """
    Y, nablaY = Y_nL[:, : D_sLq.shape[1]], rnablaY_nLv[:, : D_sLq.shape[1]].transpose(2, 0, 1)
    weight_ng = np.outer(weight_n, rgd.dv_g)
    inverse_r_g = np.append(0, 1 / rgd.r_g[1:])  # the origin has no weight
    n_sLg = D_sLq @ n_qg
    n_sLg[:, 0] += core_sg

    # The gradient is taken as its radial part and the three Cartesian components of its angular part.
    radial_sng = Y @ np.apply_along_axis(rgd.derivative, -1, n_sLg)
    gradient_svng = np.concatenate([radial_sng[:, None], nablaY @ (n_sLg * inverse_r_g)[:, None]], axis=1)
    pairs = itertools.combinations_with_replacement(gradient_svng, 2)
    n_sng, sigma_xng = Y @ n_sLg, np.array([np.einsum("vng,vng->ng", left, right) for left, right in pairs])

    e_ng, dedn_sng = np.empty_like(weight_ng), np.zeros_like(n_sng)
    dedsigma_xng, dedtau_sng = np.empty_like(sigma_xng), np.empty_like(tau_sng)
    kernel.calculate(e_ng, n_sng, dedn_sng, sigma_xng, dedsigma_xng, tau_sng, dedtau_sng)

    dEdgradient_svng = 2 * (weight_ng * dedsigma_xng[::2, None]) * gradient_svng
    if len(n_sng) == 2:
        dEdgradient_svng += weight_ng * dedsigma_xng[1] * gradient_svng[::-1]
    dEdn_sLg = Y.T @ (weight_ng * dedn_sng) + (nablaY.swapaxes(1, 2) @ dEdgradient_svng[:, 1:]).sum(1) * inverse_r_g
    dndr_qg = np.apply_along_axis(rgd.derivative, -1, n_qg * (rgd.r_g > 0))  # GPAW's potential is zero at the origin
    dEdD_sLq = dEdn_sLg @ n_qg.T + Y.T @ dEdgradient_svng[:, 0] @ dndr_qg.T
    return np.vdot(weight_ng, e_ng), dEdD_sLq.swapaxes(1, 2), weight_ng * dedtau_sng if len(tau_sng) else ()


class _Parameter(XC):
    """The argument `xc` of GPAW's new calculator. With one of `_BY_RUNG` it is also that of the old calculator."""

    def __init__(self, model: Functional, setups: str, options: dict[str, Any]) -> None:
        self.model, self.setups, self.kwargs = model, setups, options
        super(XC, self).__init__(_Kernel(model), **options)

    def functional(self, collinear: bool = True, atoms: Any = None) -> "_Parameter":
        """A functional with no state, for one calculation."""
        return type(self)(self.model, self.setups, self.kwargs)

    def todict(self) -> "_Dictionary":
        return _Dictionary(self)

    def get_setup_name(self) -> str:
        return self.setups


class _Dictionary(dict[str, Any], XC):
    """The parameter as GPAW writes it. `fixed_density` builds a calculator from this, which must keep the model."""

    def __init__(self, parameter: _Parameter) -> None:
        super().__init__(name=parameter.name, **parameter.kwargs)
        self.name, self.kwargs, self.functional = parameter.name, parameter.kwargs, parameter.functional().functional

    def todict(self) -> "_Dictionary":
        return self


class _Local(_Parameter, LDA):
    pass


class _Semilocal(_Parameter):
    def calculate_paw_correction(
        self, setup: Any, D_sp: Grid, dEdD_sp: Grid | None = None, addcoredensity: bool = True, a: Any = None
    ) -> float:
        """GPAW's own correction calls the kernel a hundred times for each atom, and that dominates a small cell."""
        xcc, has_tau = setup.xc_correction, self.type == "MGGA"
        if has_tau and xcc is not None and xcc.tau_npg is None:
            xcc.tau_npg, xcc.taut_npg = self.initialize_kinetic(xcc)

        def expansion(rgd: Any, D_sLq: Grid, n_qg: Grid, core_sg: Any) -> tuple[float, Grid]:
            if not has_tau:
                return _in_sphere(self.kernel, (), rgd, D_sLq, n_qg, core_sg)[:2]
            is_smooth = n_qg is xcc.nt_qg  # the smooth density's energy is subtracted
            sign, tau_npg, core_g = (-1, xcc.taut_npg, xcc.tauct_g) if is_smooth else (1, xcc.tau_npg, xcc.tauc_g)
            tau_sng = (D_sp @ tau_npg).swapaxes(0, 1) + core_g / (math.sqrt(4 * math.pi) * len(D_sp))
            energy, dEdD_sqL, dEdtau_sng = _in_sphere(self.kernel, tau_sng, rgd, D_sLq, n_qg, core_sg)
            if dEdD_sp is not None:
                dEdD_sp[:] += sign * (tau_npg @ dEdtau_sng.transpose(1, 2, 0)).sum(0).T
            return energy, dEdD_sqL

        return calculate_paw_correction(expansion, setup, D_sp, dEdD_sp, addcoredensity, a)


class _Gradient(_Semilocal, GGA):
    pass


class _MetaGradient(_Semilocal, MGGA):
    pass


_BY_RUNG = {"lda": _Local, "gga": _Gradient, "mgga": _MetaGradient}


def functional(model: Model | PathLike, *, setups: str | None = None, stencil: int | None = None) -> Any:
    """What GPAW takes as `xc`, for a model, a name or a path. Correlation alone gets Slater exchange added.

    `setups` names the functional of the PAW datasets: by default "LDA" for a local model, and otherwise "PBE".
    `stencil` is GPAW's range of the finite differences for ∇n. Exact exchange and VV10 are refused. For D3(BJ), a
    warning gives the term that the caller has to add.

    >>> from ase.build import bulk
    >>> from gpaw import GPAW, PW
    >>> silicon = bulk("Si")
    >>> silicon.calc = GPAW(mode=PW(200), kpts=(2, 2, 2), xc=functional("pbe"), txt=None)
    >>> print(f"{silicon.get_potential_energy():.1f} eV")
    -10.6 eV
    """
    whole = with_exchange(as_functional(storage.truthfully_named(storage.functional(model))))
    warn_of_dispersion(whole, GPAW)
    options = {} if stencil is None or whole.rung == "lda" else {"stencil": stencil}
    return _BY_RUNG[whole.rung](whole, setups or ("LDA" if whole.rung == "lda" else "PBE"), options)
