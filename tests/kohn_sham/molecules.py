"""Small molecules. Most have one room, so that their tests share compiled code."""

import functools

from pyscf import dft, gto

from ueg_jax import kohn_sham

ATOMS = {
    "H2O": ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", 0),
    "NH2": ("N 0 0 0; H 0 0.8 0.62; H 0 -0.8 0.62", 1),
    "N2": ("N 0 0 0; N 0 0 1.1", 0),
    "LiH": ("Li 0 0 0; H 0 0 2.6", 0),
    "OH": ("O 0 0 0; H 0.3 0.5 0.78", 1),
    "HF": ("F 0 0 0; H 0 0 0.92", 0),
    "Ne": ("Ne", 0),
    "O": ("O", 2),
    "Si": ("Si", 2),
    "H": ("H", 1),
}


def molecule(name, basis="6-31g"):
    atom, spin = ATOMS[name]
    return gto.M(atom=atom, spin=spin, basis=basis, verbose=0)


@functools.cache
def system(name, model=None):
    return kohn_sham.system(molecule(name), grid=0, model=model)


def plain(mol, xc, auxbasis="def2-universal-jkfit"):
    """PySCF's own calculation, not yet run."""
    mf = dft.KS(mol, xc=xc).density_fit(auxbasis)
    mf.grids.level = mf.nlcgrids.level = 0
    return mf.set(conv_tol_grad=1e-7, max_memory=1e5, chkfile=None)
