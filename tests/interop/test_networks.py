"""Functionals that hold Equinox and Flax modules, in both adapters."""

import pickle

import jax
import numpy as np
import pytest
from pyscf import dft, gto

from tests.networks import build
from tests.support import close
from ueg_jax.interop.libxc import LibXCFunctional
from ueg_jax.interop.pyscf import attach, scf_energy

pytestmark = [
    pytest.mark.slow,
    # PySCF leaves its temporary files to the garbage collector.
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]


def helium():
    mf = dft.RKS(gto.M(atom="He", basis="6-31g", verbose=0)).set(conv_tol=1e-12, chkfile=None)
    mf.grids.level = 0
    return mf


@pytest.mark.parametrize("name", ["mlp", "nnx"])
@jax.numpy_dtype_promotion("standard")  # for Flax
def test_a_network_attaches_pickles_and_has_a_gradient(name):
    model = build(name)
    mf = pickle.loads(pickle.dumps(attach(helium(), model))).run()
    energy, gradient = jax.value_and_grad(scf_energy)(model, helium())
    close(energy, mf.e_tot, atol=1e-10)

    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.uniform(0.5, 1, np.shape(x)), model)
    along = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    up, down = (jax.tree.map(lambda x, d, t=t: np.float64(x) + t * d, model, direction) for t in (1e-4, -1e-4))
    close(along, (scf_energy(up, mf) - scf_energy(down, mf)) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("name", ["mlp", "nnx"])
@jax.numpy_dtype_promotion("standard")
def test_a_network_goes_through_its_number_and_its_external_parameters(name):
    model, n = build(name), np.array([0.01, 0.1, 1.0])
    functional = LibXCFunctional(LibXCFunctional(model, 1).get_number(), 1)
    functional.set_ext_params(functional.get_ext_param_default_values())
    close(functional.compute(n)["zk"][:, 0], model(np.cbrt(3 / (4 * np.pi * n))), rtol=1e-12)
