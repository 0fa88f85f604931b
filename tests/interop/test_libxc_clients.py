"""Programs that import pylibxc run self-consistently on the stand-in."""

import sys
import types

import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax.interop.libxc import catalogue, install

MODULES = ["pylibxc", "pylibxc.flags", "pylibxc.functional", "pylibxc.util"]
PW92 = ueg.functional("pw92")
REFIT = PW92.replace(alpha1=(0.25, 0.20548, 0.11125))


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    monkeypatch.setattr(catalogue, "_registered", {})
    install({"Refit": REFIT})
    yield
    for name in MODULES:
        del sys.modules[name]


def test_installing_after_pylibxc_was_imported_warns():
    install()  # twice is fine
    sys.modules["pylibxc"] = types.ModuleType("pylibxc")
    with pytest.warns(UserWarning, match="imported before install"):
        install()
    import pylibxc

    assert pylibxc.LibXCFunctional(pylibxc.util.xc_functional_get_number("refit"), 1).model is REFIT


def correlation_energy(model, density, volume):
    """From the model's e(rs, ζ), for densities of shape (spins, points) that fill the volume."""
    n = np.sum(density, axis=0)
    zeta = (density[0] - density[-1]) / n
    return volume * np.mean(n * model(np.cbrt(3 / (4 * np.pi * n)), zeta))


def check_against_pw92(model, energy, density, pw92_energy, pw92_density, volume):
    """Each energy is a minimum, so their difference lies between its first-order values at the two densities."""
    lower, upper = (
        correlation_energy(model, n, volume) - correlation_energy(PW92, n, volume) for n in (density, pw92_density)
    )
    assert lower - 1e-8 < energy - pw92_energy < upper + 1e-8
    assert upper - lower < 0.01 * abs(upper)


def eminus_run(xc, atom, parameters=None):
    from eminus import SCF, Atoms

    scf = SCF(Atoms(atom, [0, 0, 0], ecut=4, a=6, verbose="error"), xc=xc, etol=1e-11)
    scf.xc_params = parameters or {}
    energy = scf.run()
    assert scf.is_converged
    return energy, np.asarray(scf.n_spin)


@pytest.mark.slow
@pytest.mark.parametrize("atom", ["He", "Li"])
def test_eminus(atom):
    pw92 = eminus_run(":lda_x,:lda_c_pw", atom)
    close(pw92[0], eminus_run("lda_x,lda_c_pw", atom)[0], atol=1e-8)  # eminus's own code
    check_against_pw92(ueg.functional("dpi_qmc"), *eminus_run(":1,:dpi_qmc", atom), *pw92, volume=6**3)


@pytest.mark.slow
def test_eminus_with_a_refit_by_name_and_by_external_parameters():
    refit = eminus_run(":slater,:refit", "He")
    check_against_pw92(REFIT, *refit, *eminus_run("lda_x,lda_c_pw", "He"), volume=6**3)
    close(eminus_run(":1,:12", "He", {"_alpha1[0]": 0.25})[0], refit[0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("atom", ["He", "Li"])
def test_eminus_runs_pbe(atom):
    close(eminus_run(":gga_x_pbe,:130", atom)[0], eminus_run("pbe", atom)[0], atol=1e-8)  # eminus's own code


@pytest.mark.slow
def test_eminus_runs_r2scan(monkeypatch):
    ours = eminus_run(":mgga_x_r2scan,:mgga_c_r2scan", "He")[0]
    monkeypatch.setattr("eminus.config.use_pylibxc", False)  # which leaves it the Libxc in PySCF
    close(ours, eminus_run(":mgga_x_r2scan,:mgga_c_r2scan", "He")[0], atol=1e-8)


def dftpy_run(**xc):
    """Four electrons in a periodic potential, orbital-free."""
    from dftpy.field import DirectField
    from dftpy.functional import Functional, TotalFunctional
    from dftpy.functional.external_potential import ExternalPotential
    from dftpy.grid import DirectGrid
    from dftpy.optimization import Optimization

    grid = DirectGrid(lattice=6 * np.eye(3), nr=[12] * 3)
    potential = DirectField(grid, data=-0.2 * np.sum(np.cos(2 * np.pi * grid.r / 6), axis=0))
    total = TotalFunctional(
        kinetic=Functional(type="KEDF", name="TFvW"),
        hartree=Functional(type="HARTREE"),
        xc=Functional(type="XC", **xc),
        external=ExternalPotential(v=potential),
    )
    solver = Optimization(EnergyEvaluator=total, optimization_options={"econv": 1e-11})
    density = solver.optimize_rho(guess_rho=DirectField(grid, data=np.full(grid.nr, 4 / 6**3)))
    assert solver.converged == 0  # its code for success
    return total.Energy(density), np.asarray(density).reshape(1, -1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`axes` should not be `None`:DeprecationWarning")  # DFTpy's call of NumPy's FFT
def test_dftpy():
    close(dftpy_run(libxc=["lda_x", "lda_c_pz"])[0], dftpy_run(xc="LDA", libxc=False)[0], atol=1e-8)  # its own code
    pw92 = dftpy_run(libxc=["lda_x", "lda_c_pw"])
    check_against_pw92(ueg.functional("pz81"), *dftpy_run(xc="LDA", libxc=False), *pw92, volume=6**3)
    for name, model in [("dpi_qmc", ueg.functional("dpi_qmc")), ("refit", REFIT)]:
        check_against_pw92(model, *dftpy_run(libxc=["lda_x", name]), *pw92, volume=6**3)
