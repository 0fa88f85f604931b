import tomllib

import pytest
from pyscf import dft, gto

import ueg_jax as ueg
from tests.support import ROOT, close, difference
from ueg_jax.interop.pyscf import attach
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule
from ueg_jax.training import Method, Recipe, run_pass

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

AS_PUBLISHED = {"pbe_w4": -0.45945585107391734, "r2scan_w4": -0.4529596757596407, "r2scan_chem": -0.4501700035389746}
"""zk at one point. These never change."""


@pytest.mark.parametrize("name", AS_PUBLISHED)
def test_each_records_the_recipe_in_configs(name):
    model, path = ueg.functional(name), ROOT / f"configs/{name}.toml"
    assert model.origin["recipe"] == tomllib.loads(path.read_text("utf-8"))
    assert model.name in ueg.functional_names(model.base.rung) and "CC BY" in model.origin["credits"][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", AS_PUBLISHED)
def test_each_keeps_its_numbers_the_exact_conditions_and_the_gas(name):
    model = ueg.functional(name)
    point = ueg.evaluate(model, 0.1, 0.05, sigma=(0.01, 0.004, 0.0016), tau=(0.12, 0.03), order=0, tuned=False)
    close(point.zk, AS_PUBLISHED[name], rtol=1e-12)
    assert ueg.check_conditions(model).passed
    close(ueg.score(model), ueg.score(ueg.functional("dpi_qmc")), rtol=1e-9)
    recipe = Recipe.read(ROOT / f"configs/{name}.toml")
    assert "test" not in {x.split for x in recipe.reactions}
    assert recipe.model.parameters().keys() == model.parameters().keys()


@pytest.mark.slow
@pytest.mark.parametrize(("parent", "name"), [("pbe", "co"), ("r2scan", "n2")])
def test_each_is_closer_than_its_parent_on_a_hard_triple_bond(parent, name):
    reaction, shifts = next(x for x in w4.w4_17() if x.name == name), w4.shifts(parent)

    def error(functional):
        solutions = run_pass(functional, reaction.molecules)
        assert all(solution.converged for solution in solutions.values())
        return abs(sum(c * (solutions[m.name].energy + shifts[m]) for c, m in reaction.terms) - reaction.energy)

    assert error(ueg.functional(f"{parent}_w4")) < error(parent) - 0.5 * KCAL_PER_MOL


@pytest.mark.slow
def test_r2scan_chem_gives_energies_and_forces_with_its_dispersion():
    def calculation(distance, model="r2scan_chem"):
        mol = gto.M(atom=f"H 0 0 0; H 0 0 1.4; He 0 0 {distance}", unit="bohr", basis="6-31g", verbose=0)
        return attach(dft.RKS(mol), model).density_fit().run(conv_tol=1e-12)

    mf, model = calculation(5.0), ueg.functional("r2scan_chem")
    slope = difference(lambda distance: calculation(distance).e_tot, 5.0, 0.002)
    close(mf.nuc_grad_method().set(grid_response=True).kernel()[2, 2], slope, atol=2e-7)
    bare = calculation(5.0, model.replace(**{"base.terms.1.s6": 0.0, "base.terms.1.s8": 0.0}))
    assert mf.e_tot - bare.e_tot < -1e-5
    molecule = Molecule("H2 He", ("H", "H", "He"), mf.mol.atom_coords("angstrom"))
    close(run_pass(model, [molecule], Method("6-31g", grid=3))["H2 He"].energy, mf.e_tot, atol=2e-6)
