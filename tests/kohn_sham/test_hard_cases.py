"""Stretched bonds, fractions of electrons and temperatures. Most systems have the shapes of `molecules.system`'s."""

import dataclasses
import functools
import pickle
import sys

import jax
import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.kohn_sham.molecules import molecule, system
from tests.support import close, compiled_functions
from ueg_jax import _memory, kohn_sham
from ueg_jax.kohn_sham import Status, solve
from ueg_jax.training import Method, Molecule, run_pass

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")]

PBE = ueg.functional("pbe")


@functools.cache
def bond(first, second, length, spin=0):
    mol = gto.M(atom=f"{first} 0 0 0; {second} 0 0 {length}", spin=spin, basis="6-31g", verbose=0)
    return kohn_sham.system(mol, grid=1)


@functools.cache
def beryllium():
    return kohn_sham.system(gto.M(atom="Be", basis="6-31g", verbose=0), grid=0)


@pytest.mark.parametrize(
    ("atoms", "lowest"),
    [
        (("H", "F", 2.7), -100.07910),
        (("Li", "H", 5.0), -7.93067),
        (("C", "N", 2.344, 1), -92.32281),  # five of six random trials end 18 kcal/mol higher
        (("C", "N", 3.516, 1), -92.29344),
    ],
)
def test_a_stretched_bond_reaches_the_lowest_state_of_pyscfs_search(atoms, lowest):
    out = solve(PBE, bond(*atoms))
    assert out.converged and out.searched
    close(out.energy, lowest, atol=1e-4)  # the fitting bases differ


def test_a_restart_stays_although_a_virtual_orbital_lies_below_an_occupied_one():
    stretched = bond("H", "F", 2.5)
    first = solve(PBE, stretched)
    assert first.orbital_energies[first.occupations == 0].min() < first.orbital_energies[first.occupations > 0].max()
    again, from_matrix = (solve(PBE, stretched, start) for start in (first, first.density_matrix))
    assert again.converged and again.cycles == 1 and again.searched and from_matrix.converged
    close(again.density_matrix, first.density_matrix, atol=1e-9)
    close(from_matrix.energy, first.energy, atol=1e-10)
    after_a_step = solve(PBE.replace(mu=0.221), stretched, first)
    assert after_a_step.converged and after_a_step.cycles < 30
    close(after_a_step.density_matrix, first.density_matrix, atol=1e-2)


def test_a_start_from_a_shorter_bond_is_searched_from():
    out = solve(PBE, bond("H", "F", 2.7), solve(PBE, bond("H", "F", 0.92)))
    assert out.converged
    close(out.energy, -100.07910, atol=1e-4)


def test_an_unfinished_search_is_not_called_converged_and_its_advice_works():
    stretched = bond("H", "F", 2.7)
    hurried = solve(PBE, stretched, max_cycles=int(solve(PBE, stretched).cycles) - 5)
    assert hurried.gradient < 1e-6 and hurried.status == Status.OUT_OF_CYCLES and "lower state" in hurried.advice
    for start in (hurried, solve(PBE, stretched, max_cycles=5)):
        out = solve(PBE, stretched, start)
        assert out.converged
        close(out.energy, -100.07910, atol=1e-4)


def test_a_result_that_was_pickled_without_its_search_is_a_start():
    old = pickle.loads(pickle.dumps(solve(PBE, system("H2O"))))
    del vars(old)["searched"]
    assert solve(PBE, system("H2O"), pickle.loads(pickle.dumps(old))).cycles == 1


def with_fractions(mol, electrons):
    """PySCF with the lowest orbitals of each spin occupied by these numbers of electrons."""
    mf = dft.UKS(mol, xc="pbe").density_fit("def2-universal-jkfit").set(conv_tol=1e-12, chkfile=None)
    mf.grids.level = 0
    mf.get_occ = lambda energies, _=None: np.clip(np.array(electrons)[:, None] - np.arange(mol.nao), 0, 1)
    return mf.run()


@pytest.mark.parametrize(("name", "electrons"), [("H2O", (5, 4.3)), ("H2O", (4.5, 4.5)), ("H", (0.999, 0.25))])
def test_fractional_charges_and_spins_are_pyscfs(name, electrons):
    out = solve(PBE, kohn_sham.system(molecule(name), grid=0, electrons=electrons))
    assert out.converged
    close(out.energy, with_fractions(molecule(name), electrons).e_tot, atol=1e-8)
    close(out.occupations.sum(), sum(electrons))


def test_a_fraction_that_was_given_to_pyscf_counts():
    mol = gto.M(atom="He", basis="cc-pvdz", verbose=0)
    mol.nelec = (1, 0.5)
    close(solve(PBE, kohn_sham.system(mol, grid=1)).energy, -2.513831, atol=1e-6)


@pytest.mark.parametrize("smearing", [None, 0.1])
def test_the_derivatives_at_a_fractional_charge(smearing):
    """In a parameter, in the number of electrons and in the temperature. Janak's theorem gives one of them."""
    ion = kohn_sham.system(molecule("H2O"), grid=0, electrons=(5, 4.3))

    def result(x):
        changed = dataclasses.replace(ion, filled=ion.filled.at[1].set(x[1]))
        return solve(PBE.replace(mu=x[0]), changed, smearing=smearing and x[2], tolerance=1e-9)

    def observed(x):
        out = result(x)
        return jax.numpy.array([out.energy, ion.dipole(out.density_matrix)[2], out.xc_energy, out.occupations[1, 4]])

    x = np.array([PBE.mu, 4.3, 0.1])
    slopes = jax.jit(jax.jacrev(observed))(x)
    close(slopes.T, [(observed(x + h) - observed(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)], rtol=1e-4, atol=1e-5)
    if smearing is None:
        close(slopes[0, 1], with_fractions(molecule("H2O"), (5, 4.3)).mo_energy[1][4], atol=1e-6)


def test_the_electrons_of_a_system_can_be_differentiated():
    def filled(down):
        return kohn_sham.system(molecule("H"), grid=0, electrons=(1, down)).filled

    close(jax.jacfwd(filled)(0.5), [0, 1])
    with pytest.raises(ValueError, match="replace the field `filled`"):
        jax.jit(filled)(0.5)


def test_the_free_energy_of_a_warm_functional_and_its_slope():
    ksdt = ueg.functional("ksdt")
    value, slope = jax.value_and_grad(lambda t: solve(ksdt.at(t), beryllium(), smearing=t).energy)(0.2)
    close(value, -15.18027456, atol=1e-7)
    close(slope, -5.145936, atol=1e-5)
    with pytest.raises(UserWarning, match=r"ksdt is evaluated at zero temperature.*model\.at\(T\)"):
        solve(ksdt, beryllium(), smearing=0.2)


def test_no_electron_enters_the_padding_and_no_temperature_compiles_again():
    solve(PBE, beryllium(), smearing=0.02)
    with compiled_functions() as names:
        out = solve(PBE, beryllium(), smearing=300)
    assert out.converged and not names
    close(out.occupations.sum(), 4, atol=1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("share", [0.0, 1.0])
def test_compiled_code_is_dropped_before_the_memory_mappings_run_out(share, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(_memory.free_mappings, "__defaults__", (share,))
    monkeypatch.setattr(_memory, "_COUNT_INTERVAL", 0.0)
    solve(PBE, system("H2O"))
    run_pass("pbe", [Molecule.atom("He")], Method("6-31g", grid=0, memory=0))
    assert len(cleared) == (0 if share else 2)
