"""No host drops a user's term that is not on the grid."""

import importlib

import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from ueg_jax.interop.libxc import LibXCFunctional
from ueg_jax.interop.pyscf import attach

pytestmark = pytest.mark.filterwarnings("ignore")  # the hosts' own


class Yukawa(ueg.Functional):
    kind = "exchange"
    on_grid = False

    def formula(self, rs, spin):
        return -0.1 / rs


MODEL = ueg.functional("pbe0") + 0.5 * Yukawa()


def refused():
    return pytest.raises(ValueError, match="cannot compute the term Yukawa")


def test_pyscf_and_the_stand_in_for_pylibxc():
    with refused():
        attach(dft.RKS(gto.M(atom="He", verbose=0)), MODEL)
    with refused():
        LibXCFunctional(MODEL, 1)
    with refused():
        LibXCFunctional("pbe", 1).model = MODEL


@pytest.mark.slow
def test_dftax():
    pytest.importorskip("dftax")
    with refused():
        importlib.import_module("ueg_jax.interop.dftax").functional(MODEL)


@pytest.mark.slow
def test_pyscfad():
    mol = pytest.importorskip("pyscfad.gto").Mole(atom="He", verbose=0)
    mol.build()
    with refused():
        importlib.import_module("ueg_jax.interop.pyscfad").attach(pytest.importorskip("pyscfad.dft").RKS(mol), MODEL)
