"""The weights and densities on which a PySCF calculation integrates its functional."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from pyscf.dft.numint2c import NumInt2C
from pyscf.dft.r_numint import RNumInt
from pyscf.pbc.dft.multigrid import MultiGridNumInt

from ueg_jax.evaluation import evaluate_on
from ueg_jax.functionals.hybrid import HF
from ueg_jax.ingredients import META_GGA_INPUTS, Densities, Needs, xc_type
from ueg_jax.interop.host import Grid, chunks, density_chunks
from ueg_jax.interop.pyscf.xc_code import XCCode, read_densities
from ueg_jax.model import Model

NO_GRADIENT_WITH_SPINORS = (
    "gradients in a model are for collinear spins, and this object has two-component orbitals; "
    "for scalar relativity, use dft.UKS(mol).sfx2c1e()"
)


def has_spinors(mf: Any) -> bool:
    return isinstance(mf._numint, (RNumInt, NumInt2C))


class Quadrature(NamedTuple):
    """A pytree of N weights and the densities at their points."""

    weights: Any
    densities: Densities

    def chunks(self) -> Iterator["Quadrature"]:
        """Pieces of one size, which share a compilation. The points that pad the last have no weight."""
        return map(Quadrature, chunks(self.weights), density_chunks(self.densities))

    def energy(self, model: Model) -> Array:
        """∫ n e, in hartree. It can be traced. No exchange is added to a model that has none."""
        zk = evaluate_on(model, self.densities, order=0, tuned=False).zk
        return jnp.sum(self.weights * self.densities.rho.sum(axis=0) * zk)


class _Recorder(XCCode):
    """A functional that is zero everywhere, and keeps the blocks of points that it is asked about."""

    needs: Needs
    blocks: list[Densities]

    def xc_type(self) -> str:
        return xc_type(self.needs)

    def _eval_xc(self, rho: Any, spin: int = 0, deriv: int = 1, omega: float | None = None) -> Grid:
        block = read_densities(rho, spin, self.needs)
        self.blocks.append(block)
        return np.zeros((1 + block.layout.size, block.rho.shape[1]))


def quadrature(mf: Any, needs: Needs = META_GGA_INPUTS, dm: Any = None) -> Quadrature:
    """The grid of a Kohn-Sham object that has run, with the inputs `needs` of its density matrix, or of `dm`.

    A restricted closed shell has one density, and the others two. `mf` may use one of PySCF's own functionals.
    Its integrator is run on a functional that only listens, so the densities are exactly those that it would
    integrate, whatever it does about k-points, symmetry or multigrids.
    """
    if has_spinors(mf):
        raise NotImplementedError(NO_GRADIENT_WITH_SPINORS)
    dm = np.asarray(mf.make_rdm1() if dm is None else dm)
    # The second-order solver may have a coarser grid of its own, but takes the energy from the object that it wraps.
    exact = vars(mf).get("_scf", mf)
    integrator, has_k_points = exact._numint, mf.istype("KSCF")
    integrate = integrator.nr_rks if dm.ndim == (3 if has_k_points else 2) else integrator.nr_uks
    k_points = [mf.kpts if has_k_points else mf.kpt] if hasattr(mf, "cell") else []

    recorder = _Recorder(HF)
    recorder.needs, recorder.blocks = needs, []
    relativity, hermitian = 0, 1
    integrate(mf.mol, exact.grids, recorder, dm, relativity, hermitian, *k_points)
    if not recorder.blocks:
        raise ValueError("this object's integrator bypasses pyscf.dft.libxc, as after define_xc_; attach a model first")
    densities = Densities.combined(lambda *blocks: np.hstack(blocks), recorder.blocks)

    size = densities.rho.shape[1]
    has_own_mesh = isinstance(integrator, MultiGridNumInt)
    return Quadrature(np.full(size, mf.cell.vol / size) if has_own_mesh else np.array(exact.grids.weights), densities)
