"""The extra inputs and the terms of the whole grid in `kohn_sham`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.inputs.forms import KINDS, BothRanges, Exact, LongRange, Screened, convolutions, f
from tests.kohn_sham.molecules import molecule, plain
from tests.support import check_gradient, close, quick
from ueg_jax import _memory, kohn_sham
from ueg_jax.interop.pyscf import attach
from ueg_jax.kohn_sham.systems import for_accelerator
from ueg_jax.semilocal import VV10

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")

EVERY_INPUT = KINDS["lr_exx"] + 0.1 * f("r2scanl_c")


def system(name, model, **options):
    return kohn_sham.system(molecule(name), grid=0, model=model, **options)


def by_spin(mf):
    matrix = mf.make_rdm1()
    return np.array([matrix, matrix]) / 2 if matrix.ndim == 2 else np.array(matrix)


@pytest.mark.parametrize(
    "atom, charge, spin, basis",
    quick(
        [
            ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", 0, 0, "def2-svp"),
            ("O 0 0 0; H 0 0 0.97", -1, 0, "def2-svpd"),
            ("S 0 0 0; H 0 0.96 0.93; H 0 -0.96 0.93", 0, 0, "def2-svp"),
            ("H", 0, 1, "def2-svp"),
        ],
        "H",
    ),
)
def test_the_fitted_energy_densities_are_those_of_the_exact_integrals(atom, charge, spin, basis):
    mol = gto.M(atom=atom, charge=charge, spin=spin, basis=basis, verbose=0)
    matrices = by_spin(mol.HF().set(chkfile=None).run())
    grid = kohn_sham.ingredients(kohn_sham.system(mol, 1, model=BothRanges()), matrices)
    weights, coordinates = np.abs(grid.weights), np.array(grid.coordinates)
    half = mol.eval_gto("GTOval", coordinates) @ matrices
    for fitted, omega in [(grid.exx, 0.0), (grid.lr_exx, 0.4)]:
        with mol.with_range_coulomb(omega):
            exact = -0.5 * np.einsum("sgm,gmn,sgn->sg", half, mol.intor("int1e_grids", grids=coordinates), half)
        error = np.sum(np.abs(fitted - exact) @ weights) / np.sum(np.abs(exact) @ weights)
        assert error < (3.1e-3 if mol.nelectron == 1 else 2e-4)  # the fitting basis has two s functions for H


def test_the_grids_arrays_are_pyscfs():
    mol = molecule("NH2")
    matrices = by_spin(mol.UHF().set(chkfile=None).run())
    grid = kohn_sham.ingredients(system("NH2", "r2scanl"), matrices)
    values = dft.numint.eval_ao(mol, np.array(grid.coordinates), deriv=2)
    expected = np.array([dft.numint.eval_rho(mol, values, x, xctype="MGGA", with_lapl=True) for x in matrices])
    actual = np.concatenate([grid.density[:, None], grid.gradient, grid.lapl[:, None], grid.tau[:, None]], axis=1)
    close(actual, expected, rtol=1e-9, atol=1e-11)
    close(grid.nuclei, mol.atom_coords())
    assert grid.charges.tolist() == [7, 1, 1] and grid.exx is None and (grid.weights == 0).any()
    zk = ueg.evaluate(f("tpss"), *grid.density, **grid.inputs, order=0, tuned=False).zk
    close((zk - dft.libxc.eval_xc("tpss", expected, 1, deriv=0)[0]) * expected[:, 0].sum(axis=0), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2O", "NH2"])
@pytest.mark.parametrize("model, xc", [(Exact(), "hf"), (LongRange(), "lr_hf(0.4)")], ids=["full", "long range"])
def test_the_energy_density_alone_gives_hartree_fock(model, xc, name):
    mol = molecule(name, "def2-svp")
    out = kohn_sham.solve(model, kohn_sham.system(mol, 2, model=model))
    mf = dft.KS(mol, xc=xc).set(chkfile=None).run()
    close(out.energy, mf.e_tot, atol=1e-3)
    close(out.orbital_energies[..., :8], np.array(mf.mo_energy)[..., :8], atol=2e-3)


@pytest.mark.parametrize(
    "kind, name",
    quick([(kind, name) for kind in [*KINDS, "r2scanl", "mixed"] for name in ("H2O", "NH2", "H")], ("exx", "H2O")),
)
def test_solve_and_attach_agree(kind, name):
    others = {"r2scanl": f("r2scanl"), "mixed": 0.7 * f("lh07t_svwn") + 0.3 * f("wb97x_v") + convolutions()}
    model = (KINDS | others)[kind]
    built = system(name, model)
    out, mf = kohn_sham.solve(model, built), attach(plain(molecule(name), "pbe"), model).run()
    assert out.converged and mf.converged
    close(out.energy, mf.e_tot, atol=1e-8)
    close(out.density_matrix, mf.make_rdm1(), atol=2e-5)
    if name != "H":  # whose empty spin has no potential to speak of
        close(out.orbital_energies, mf.mo_energy, atol=2e-5)
    close(kohn_sham.energy(model, built, out.density_matrix).total, out.energy, atol=1e-10)
    assert kohn_sham.solve(model, built, out.density_matrix, tolerance=2e-5).cycles == 1


def observed(model, system, **options):
    out = kohn_sham.solve(model, system, tolerance=1e-9, **options)
    return jnp.array([out.energy, system.dipole(out.density_matrix)[2]])


@pytest.mark.slow
@pytest.mark.parametrize("names", [("H2O", "LiH"), ("NH2", "HF")], ids=["closed", "open"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_has_its_members_values_and_their_gradients(kind, names):
    model = KINDS[kind]
    members = [system(name, model) for name in names]
    batch = kohn_sham.stack(members)
    on_batch = jax.jit(jax.vmap(observed, (None, 0)))
    close(on_batch(model, batch), [observed(model, member) for member in members], atol=1e-7)
    jacobian = jax.jit(jax.jacrev(on_batch))(model, batch)
    for index in np.ndindex(2, 2):
        gradient = jax.tree.map(lambda x, index=index: x[index], jacobian)
        check_gradient(lambda model, index=index: on_batch(model, batch)[index], model, gradient, 1e-4, rtol=1e-4)


@pytest.mark.slow
def test_fractional_occupations_and_smearing():
    """Exact exchange as a term has neither a grid nor the operators' code."""
    for electrons, options in [((4.4, 4), {}), (None, {"smearing": 0.1})]:
        built = kohn_sham.system(molecule("H2O"), 2, model=Exact(), electrons=electrons)
        close(observed(Exact(), built, **options), observed(f("hf"), built, **options), atol=2e-5)


@pytest.mark.slow
def test_the_energy_at_any_density_matrix_is_pyscfs_and_its_gradient_the_fock_matrix():
    model, mol = 0.5 * f("b3lyp") + 0.5 * EVERY_INPUT + Screened(), molecule("NH2")
    mf, built = attach(plain(mol, "pbe"), model), system("NH2", model)
    matrices = np.array(mf.get_init_guess())
    parts, potential = kohn_sham.energy(model, built, matrices), mf.get_veff(mol, matrices)
    vj, vk = mf.get_jk(mol, matrices)
    expected = {"total": mf.energy_tot(matrices), "nuclear": mol.energy_nuc(), "xc": potential.exc}
    expected |= {"core": np.sum(mf.get_hcore() * matrices), "hartree": 0.5 * np.vdot(vj.sum(0), matrices.sum(0))}
    expected["exact_exchange"] = -0.05 * np.vdot(vk, matrices)
    close([getattr(parts, key) for key in expected], list(expected.values()), atol=1e-8)

    total = jax.jit(lambda model, matrices: kohn_sham.energy(model, built, matrices).total)
    in_model, fock = jax.grad(total, (0, 1))(model, matrices)
    close(fock, mf.get_hcore() + potential, atol=1e-7)
    key = next(key for key in model.parameters() if key.endswith("omega"))
    above, below = (model.replace(**{key: 0.4 + x}) for x in (1e-3, -1e-3))
    ends = [kohn_sham.energy(x, system("NH2", x), matrices).total for x in (above, below)]
    close(in_model.parameters()[key], (ends[0] - ends[1]) / 2e-3, rtol=1e-5)


def test_vv10_as_a_function_of_the_grid_is_pyscfs():
    mol = molecule("H2O")
    mf = plain(mol, "vv10").run()
    expected = mf._numint.nr_nlc_vxc(mol, mf.nlcgrids, "vv10", mf.make_rdm1())[1]
    assert isinstance(VV10(), ueg.Nonlocal)
    close(VV10().energy(kohn_sham.ingredients(system("H2O", None), mf.make_rdm1())), expected, atol=1e-10)


def test_the_convolutions_vanish_in_the_gas_and_scale_as_exchange_does():
    grid, term = kohn_sham.ingredients(system("LiH", None), molecule("LiH").RHF().get_init_guess()), convolutions()
    scaled = grid._replace(density=8 * grid.density, coordinates=grid.coordinates / 2, weights=grid.weights / 8)
    assert abs(term.energy(grid)) > 1e-3
    close(term.energy(scaled), 2 * term.energy(grid), rtol=1e-12)

    # Around one point of a uniform gas, a shell of radius r counts as a point.
    radii = np.geomspace(1e-5, 1e4, 400)
    weights = 4 * np.pi * radii**3 * np.log(radii[1] / radii[0])
    for n in (0.01, 3.0):
        gas = grid._replace(
            density=np.full((2, 401), n / 2),
            coordinates=np.r_[0, radii][:, None] * np.eye(3)[0],
            weights=np.r_[0, weights],
        )
        close(term.features(gas)[:, 0], 0, atol=1e-8)


def test_a_system_has_only_what_its_model_needs(monkeypatch):
    needs = {name: system("H2O", model).grid.extra_inputs for name, model in KINDS.items()}
    assert needs == {"lapl": ("lapl",), "exx": ("exx",), "lr_exx": ("exx", "lr_exx"), "nonlocal": ()}
    with pytest.raises(ValueError, match=r"lacks the Laplacian of the density for r2scanl.*model=model"):
        kohn_sham.solve("r2scanl", system("H2O", KINDS["exx"]))
    with pytest.raises(ValueError, match=r"only one of the systems 0 and 1 has `grid\.coulomb`"):
        kohn_sham.stack([system("H2O", None), system("H2O", KINDS["exx"])])
    size = system("H2O", KINDS["lr_exx"]).nbytes
    monkeypatch.setattr(_memory, "machine_memory", lambda: 0.9 * size)
    system("H2O", None)
    with pytest.raises(ValueError, match="would need about"):
        system("H2O", KINDS["lr_exx"])


def test_another_omega_gives_nan_and_two_are_refused():
    built, matrix = system("H", LongRange()), np.array([np.eye(2), np.zeros((2, 2))])
    assert np.isfinite(kohn_sham.energy(LongRange(), built, matrix).total)
    assert np.isnan(kohn_sham.energy(LongRange(omega=0.3), built, matrix).total)
    with pytest.raises(ValueError, match=r"2 parts of .* read lr_exx"):
        system("H", LongRange() + BothRanges())


def test_a_saved_system_keeps_its_extra_inputs(tmp_path):
    built, matrix = system("LiH", EVERY_INPUT), molecule("LiH").RHF().get_init_guess()
    kohn_sham.save(built, tmp_path / "system.npz")
    jax.tree.map(close, *(kohn_sham.ingredients(x, matrix) for x in (kohn_sham.load(tmp_path / "system.npz"), built)))
    with pytest.raises(ValueError, match="lacks the nuclei"):
        kohn_sham.solve(KINDS["nonlocal"], dataclasses.replace(built, nuclei=None))


def test_matrices_have_the_size_of_a_density_matrix():
    mols = [molecule("H2O"), molecule("H")]
    members = [kohn_sham.system(mol, 0) for mol in mols]
    close(members[0].matrices.overlap, mols[0].intor("int1e_ovlp"), atol=1e-14)
    field = 0.01 * mols[0].intor("int1e_r")[2]
    close(members[0].with_potential(field).matrices.core, mols[0].RHF().get_hcore() + field, atol=1e-14)
    batch, matrices = kohn_sham.stack(members), [mol.HF().set(chkfile=None).run().make_rdm1() for mol in mols]
    electrons = np.einsum("bsmn,bmn->bs", batch.stack_matrices(matrices), batch.matrices.overlap)
    close(electrons, [[5, 5], [1, 0]], atol=1e-12)
    with pytest.raises(ValueError, match=r"member 0 has 13 functions, but its matrix has the shape \(2, 2, 2\)"):
        batch.stack_matrices(matrices[::-1])


@pytest.mark.slow
def test_an_accelerators_blocks_and_float32_give_the_same_and_no_callback():
    model = EVERY_INPUT + Screened()
    expected = observed(model, system("H2O", model))
    joined = jax.tree.map(lambda x: x[0], for_accelerator(kohn_sham.stack([system("H2O", model)])))
    for built in (joined, system("H2O", model, platform="gpu")):
        close(observed(model, built), expected, atol=1e-8)
    single = kohn_sham.solve(model, system("H2O", model, dtype=np.float32), tolerance=1e-4)
    assert single.converged
    close(single.energy, expected[0], atol=2e-5)
    lowered = jax.jit(jax.jacrev(observed)).trace(model, joined).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
