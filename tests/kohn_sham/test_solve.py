import dataclasses
import re

import jax
import numpy as np
import pytest
from pyscf import dft, gto, scf

import ueg_jax as ueg
from tests.kohn_sham.molecules import molecule, plain, system
from tests.support import Homemade, close, compiled_functions, python, quick, trained_network
from ueg_jax import kohn_sham
from ueg_jax.functionals.hybrid import with_omega
from ueg_jax.interop.pyscf import attach
from ueg_jax.kohn_sham import Status, solve, stack

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

PBE = ueg.functional("pbe")
CASES = [(xc, name) for xc in ("svwn", "pbe", "r2scan", "b3lyp", "camb3lyp", "wb97m-v") for name in ("H2O", "NH2")]
CASES += [("hse06", "H2O"), ("b3lyp-d3bj", "H2O"), ("hf", "NH2"), ("pbe", "H")]


@pytest.mark.parametrize(("xc", "name"), quick(CASES, ("pbe", "H2O")))
def test_all_of_a_result_is_pyscfs(xc, name):
    out, mf = solve(xc, system(name, xc)), plain(molecule(name), xc).run()
    assert out.converged and out.advice == "converged" and out.cycles <= max(mf.cycles, 4)
    close(out.energy, mf.e_tot, atol=1e-8 if name == "H" else 1e-9)  # Libxc puts a floor under an empty spin
    close(out.xc_energy, mf.scf_summary["exc"] + mf.scf_summary.get("dispersion", 0), atol=1e-5)
    close(out.density_matrix, mf.make_rdm1(), atol=1e-5)
    close(out.occupations, mf.mo_occ)
    close(system(name, xc).dipole(out.density_matrix), mf.dip_moment(unit="au", verbose=0), atol=1e-5)
    if name != "H":
        close(out.orbital_energies, mf.mo_energy, atol=1e-5)
        close(out.fock_matrix(mf.get_ovlp()), mf.get_fock(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [Homemade, lambda: trained_network("pbe", 0.05)])
def test_a_users_form_and_a_network(make):
    close(solve(make(), system("H2O")).energy, attach(plain(molecule("H2O"), "pbe"), make()).kernel(), atol=1e-9)


@pytest.mark.slow
def test_core_potentials_ghosts_and_nearly_dependent_functions():
    iodide = gto.M(atom="I 0 0 0; ghost-H 0 0 2", basis="def2-svp", ecp={"I": "def2-svp"}, charge=-1, verbose=0)
    twice = gto.M(atom="He", basis=[[0, [x, 1.0]] for x in (6.0, 1.0, 1.0001, 0.3)], verbose=0)
    for mol in (iodide, twice):
        out, mf = solve(PBE, kohn_sham.system(mol, grid=0)), plain(mol, "pbe").run()
        close(out.energy, mf.e_tot, atol=1e-8)
    assert out.orbitals.shape == (4, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["O", "Si", "OH"])
def test_a_partly_filled_shell_converges_to_the_state_of_the_second_order_solver(name):
    mol = molecule(name)
    out, mf = solve(PBE, kohn_sham.system(mol, grid=3)), plain(mol, "pbe")
    mf.grids.level = 3
    assert out.converged and out.cycles < 12
    close(
        out.energy, mf.set(conv_tol_grad=1e-5).newton().kernel(), atol=2e-5
    )  # its orientation on the grid is left open


@pytest.mark.slow
def test_a_stretched_bond_breaks_the_symmetry_of_its_spins_if_it_may():
    mol = gto.M(atom="H 0 0 0; H 0 0 3", basis="6-31g", verbose=0)
    mf = dft.UKS(mol, xc="pbe").density_fit("def2-universal-jkfit")
    mf.grids.level = 0
    apart = np.array([np.diag([1.0, 0, 0, 0]), np.diag([0, 0, 1.0, 0])])
    close(solve(PBE, kohn_sham.system(mol, 0, unrestricted=True), apart).energy, mf.kernel(apart), atol=1e-8)
    assert mf.spin_square()[0] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LiH", "O"])
def test_smearing_gives_the_free_energy(name):
    out, mf = solve(PBE, system(name), smearing=0.02), plain(molecule(name), "pbe")
    mf = mf.smearing(sigma=0.02, fix_spin=name == "O").run()
    assert out.converged and mf.e_free < mf.e_tot - 1e-3
    close(out.energy, mf.e_free, atol=1e-8)
    close(out.occupations, mf.mo_occ, atol=1e-4)


@pytest.mark.slow
def test_a_start_spares_cycles_and_can_hold_an_excited_state():
    water, other = system("H2O"), PBE.replace(mu=0.22)
    first, cold = solve(PBE, water), solve(other, water)
    for start in (first, first.density_matrix, np.array([first.density_matrix / 2] * 2)):
        warm = solve(other, water, start)
        assert warm.cycles < cold.cycles
        close(warm.energy, cold.energy, atol=1e-10)

    radical = solve(PBE, system("NH2"))
    occupations = np.array(radical.occupations)
    occupations[1, [3, 4]] = 0, 1
    mf = plain(molecule("NH2"), "pbe")
    excited = mf.make_rdm1(np.array(radical.orbitals), occupations)
    held = solve(PBE, system("NH2"), excited, hold=True)
    close(held.energy, scf.addons.mom_occ(mf, np.array(radical.orbitals), occupations).kernel(excited), atol=1e-8)
    assert held.energy > radical.energy + 0.05


@pytest.mark.slow
def test_an_excited_state_that_is_not_held_is_left():
    """Its start hides the low empty level, and it has converged in the first cycle."""
    water = system("H2O")
    ground = solve(PBE, water)
    orbitals = np.array(ground.orbitals)[:, [0, 1, 2, 3, 5]]
    excited = solve(PBE, water, 2 * orbitals @ orbitals.T, hold=True, tolerance=1e-8)
    hiding = dataclasses.replace(excited, orbital_energies=excited.orbital_energies + 2 - excited.occupations)
    assert excited.converged and excited.energy > ground.energy + 0.3
    assert not solve(PBE, water, hiding, max_cycles=1).converged
    close(solve(PBE, water, hiding).energy, ground.energy, atol=1e-9)


def test_a_calculation_that_fails_says_so():
    hurried = solve(PBE, system("H2O"), max_cycles=2)
    assert not hurried.converged and hurried.status == Status.OUT_OF_CYCLES and "max_cycles" in repr(hurried)
    assert solve(PBE, system("H2O"), tolerance=1e-30).status == Status.STALLED
    assert solve(jax.tree.map(lambda x: np.nan * x, PBE), system("H2O")).status == Status.NOT_FINITE


@pytest.mark.slow
def test_integrals_of_another_omega_give_no_energy():
    out = solve(with_omega(ueg.functional("camb3lyp"), 0.4), system("H2O", "camb3lyp"))
    assert out.status == Status.OTHER_OMEGA and np.isnan(out.energy) and "model=model" in out.advice


@pytest.mark.slow
@pytest.mark.parametrize("electrons", [8.5, -1.0])
def test_electrons_that_a_system_cannot_take_give_no_energy(electrons):
    out = solve("pbe", dataclasses.replace(system("H2O"), filled=np.array([electrons])), max_cycles=30)
    assert out.status == Status.ELECTRONS_OUT_OF_RANGE and np.isnan(out.energy) and "most electrons" in out.advice


@pytest.mark.slow
def test_a_batch_gives_what_its_members_give_and_reports_each():
    members = [system(name) for name in ("H2O", "NH2", "H", "N2")]
    run = jax.jit(jax.vmap(lambda system, most: solve(PBE, system, max_cycles=most)))
    out = run(stack(members), np.array([50, 50, 50, 50]))
    for i, alone in enumerate(solve(PBE, member) for member in members):
        size = members[i].functions
        both = out.density_matrix[i] if alone.density_matrix.ndim == 3 else out.density_matrix[i].sum(axis=0)
        close(out.energy[i], alone.energy, atol=1e-11)
        close(both[..., :size, :size], alone.density_matrix, atol=1e-7)
        assert out.cycles[i] == alone.cycles and not both[..., size:].any()
    out = run(stack(members), np.array([50, 2, 50, 50]))
    assert out.converged.tolist() == [True, False, True, True] and "max_cycles" in out.advice[1]


@pytest.mark.slow
def test_a_batch_is_sharded_over_devices():
    assert "agreed" in python("tests/kohn_sham/two_devices.py", JAX_PLATFORMS="cpu")


@pytest.mark.slow
def test_similar_molecules_share_compiled_code():
    solve(PBE, system("H2O"))
    similar = kohn_sham.system(gto.M(atom="C 0 0 0; H 0 .9 .6; H 0 -.9 .6", basis="3-21g", verbose=0), grid=0)
    with compiled_functions() as names:
        assert solve(PBE.replace(mu=0.2), similar).converged
    assert set(names) <= {"jit(propose_descent)"}  # which water does not need


@pytest.mark.slow
def test_a_gradient_exports_for_cuda_with_no_callback():
    def loss(model, system):
        return system.dipole(solve(model, system).density_matrix)[2]

    leaves, structure = jax.tree.flatten((ueg.functional("b3lyp"), system("H2O")))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(jax.grad(loss)(*structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert {name.partition("_")[0] for name in re.findall(r"custom_call @(\w+)", text)} <= {"cusolver", "cu", "cublas"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda water: solve("hse06", water), r"omega for hse06: use kohn_sham.system\(mol, model=model\)"),
        (lambda water: solve("pbe-d3bj", water), "lacks the D3 pairs"),
        (lambda water: solve(PBE, molecule("H2O")), "expected a system"),
        (lambda water: solve(PBE, stack([water])), "use jax.vmap"),
        (lambda water: solve(PBE, water, np.eye(3)), r"shape \(13, 13\) or \(2, 13, 13\)"),
        (lambda water: solve(PBE, water, tolerance=0), "tolerance must be positive"),
        (lambda water: solve(PBE, water, smearing=-1), "smearing must be positive"),
        (lambda water: solve(PBE, water, hold=True), "needs a start"),
        (lambda water: stack([]), "one or more systems"),
        (lambda water: stack([water, system("H2O", "hse06")]), "build all for the same model"),
        (
            lambda water: stack(kohn_sham.system(molecule("H"), 0, platform=x) for x in ("cpu", "gpu")),
            "different platforms",
        ),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(system("H2O"))


def test_float32_mode_is_refused():
    water = system("H2O")
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        solve(PBE, water)
