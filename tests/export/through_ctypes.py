"""Runs water and its cation in PySCF with an exported meta-GGA, given the path of its library. No JAX is imported."""

import ctypes
import sys

import numpy as np
from pyscf import dft, gto


def calculations():
    for charge in (0, 1):
        atoms = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
        mf = dft.KS(gto.M(atom=atoms, basis="6-31g", charge=charge, spin=charge, verbose=0))
        mf.grids.level, mf.conv_tol = 1, 1e-11
        yield mf


def eval_xc(xc_code, rho, spin=0, relativity=0, deriv=1, omega=None, verbose=None):
    rho = np.reshape(rho, (1 + spin, -1, np.shape(rho)[-1]))
    pairs = [(0, 0), (0, 1), (1, 1)] if spin else [(0, 0)]
    sigma = np.array([(rho[a, 1:4] * rho[b, 1:4]).sum(axis=0) for a, b in pairs])
    inputs = [np.ascontiguousarray(x.T) for x in (rho[:, 0], sigma, rho[:, -1])]
    zk, slopes = np.empty(rho.shape[-1]), [np.empty_like(x) for x in inputs]
    routine = library.ueg_xc if spin else library.ueg_xc_unpolarized
    routine(ctypes.c_size_t(len(zk)), *(ctypes.c_void_p(x.ctypes.data) for x in (*inputs, zk, *slopes)))
    vrho, vsigma, vtau = (x if spin else x[:, 0] for x in slopes)
    return zk, (vrho, vsigma, None, vtau), None, None


if __name__ == "__main__":
    library = ctypes.CDLL(sys.argv[1])
    for mf in calculations():
        print(repr(float(mf.define_xc_(eval_xc, "MGGA").kernel())))
    assert "jax" not in sys.modules
