import dataclasses
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from pyscf import dft

import ueg_jax as ueg
from tests.support import close, quick
from ueg_jax.molecules import w4
from ueg_jax.scf import in_jax, passes, single_point
from ueg_jax.scf.basis import build
from ueg_jax.scf.cache import calculation_key, fingerprint
from ueg_jax.scf.feasibility import check
from ueg_jax.scf.integrator import StoredNumInt
from ueg_jax.scf.jobs import finished
from ueg_jax.scf.single_point import solve
from ueg_jax.scf.workers import dask_cluster
from ueg_jax.training import Method, Molecule, Recipe, run_pass
from ueg_jax.training.stored import Stored, merged

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

MOLECULES = w4.molecules()
TINY = Method("6-31g", grid=0)
HYDROGEN = [MOLECULES["h"], MOLECULES["h2"]]


@pytest.mark.parametrize(("name", "xc"), quick([("h2o", "pbe"), ("nh2", "r2scan"), ("nh2", "svwn")], "h2o"))
def test_the_cheap_integration_gives_pyscfs_energy(name, xc, monkeypatch):
    """With no memory for JAX, PySCF takes the cycles, and `StoredNumInt` integrates for it."""
    calls, integrate = [], StoredNumInt._integrate
    monkeypatch.setattr(StoredNumInt, "_integrate", lambda *given: calls.append(name) or integrate(*given))
    mol = build(MOLECULES[name], "6-31g")
    mf = dft.KS(mol, xc=xc).density_fit()
    mf.grids.level = 0
    solution = solve(MOLECULES[name], xc, dataclasses.replace(TINY, memory=0))
    assert solution.converged and calls
    close(solution.energy, mf.kernel(), atol=2e-7)
    integral = "nr_uks" if mol.spin else "nr_rks"
    integrators = StoredNumInt(mol, mf.grids), dft.numint.NumInt()
    for ours, theirs in zip(
        *(getattr(x, integral)(mol, mf.grids, xc, mf.make_rdm1()) for x in integrators), strict=True
    ):
        close(ours, theirs, atol=1e-5)  # the electrons, the energy and the matrix, in float32


def test_the_solver_is_checked_and_is_no_part_of_a_key():
    assert Recipe.of({"solver": "pyscf", "model": "pbe", "max_electrons": 2}).settings.method.solver == "pyscf"
    keys = {calculation_key(MOLECULES["h2o"], "pbe", Method(solver=x), None) for x in ("auto", "pyscf")}
    assert len(keys) == 1
    with pytest.raises(ValueError, match="unknown solver 'PySCF'; did you mean 'pyscf'"):
        Method(solver="PySCF")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "xc"), [("h2o", "pbe"), ("oh", "r2scan"), ("nh2", "hse06")])
def test_the_memory_budget_chooses_the_solver_and_not_the_result(name, xc, monkeypatch):
    molecule, model, in_pyscf = MOLECULES[name], ueg.functional(xc), []
    monkeypatch.setattr(
        single_point, "_built", lambda *given, built=single_point._built: in_pyscf.append(name) or built(*given)
    )
    ours = solve(molecule, model, TINY)
    assert not in_pyscf
    theirs = solve(molecule, model, dataclasses.replace(TINY, memory=1e-4))
    assert in_pyscf and ours.converged and abs(ours.cycles - theirs.cycles) <= 1
    by_name = solve(molecule, model, dataclasses.replace(TINY, solver="pyscf"))
    assert len(in_pyscf) == 2
    close([ours.energy, by_name.energy], [theirs.energy] * 2, atol=2e-7)
    close([ours.xc, ours.gap, ours.spin_square], [theirs.xc, theirs.gap, theirs.spin_square], atol=5e-4)


def test_a_name_goes_to_jax_only_where_it_means_what_it_means_in_pyscf():
    assert [in_jax._ours(name) is not None for name in ("pbe", "r2scan", "b3lyp", "mn15l")] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.slow
@pytest.mark.oldest
def test_a_process_keeps_to_one_kind_of_job():
    kinds = {f"{kind}{i}": kind for i in range(3) for kind in "ab"}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        order = [key for key, _ in finished(dict.fromkeys(kinds, int), executor, kinds)]
    assert order == sorted(kinds)


@pytest.mark.slow
@pytest.mark.parametrize("symbol", ["B", "O", "Si", "Cl"])
def test_an_open_shell_atom_converges_and_keeps_its_state(symbol):
    method = Method("def2-svp", grid=1)
    cold = solve(Molecule.atom(symbol), "pbe", method)
    other = solve(Molecule.atom(symbol), "r2scan", method, cold)
    back = solve(Molecule.atom(symbol), "pbe", method, other)
    assert cold.converged and other.converged and back.converged and cold.cycles < 12
    close(back.energy, cold.energy, atol=2e-7)


@pytest.mark.slow
def test_the_second_order_solver_takes_over():
    hurried = solve(MOLECULES["h2o"], "pbe", dataclasses.replace(TINY, max_cycles=4))
    assert hurried.converged and hurried.cycles > 5
    close(hurried.energy, solve(MOLECULES["h2o"], "pbe", TINY).energy, atol=1e-6)


@pytest.mark.slow
def test_a_bundled_shift_is_that_of_plain_pyscf():
    def energies(basis):
        mf = dft.RKS(build(MOLECULES["h2"], basis), xc="pbe").density_fit()
        mf.grids.level = 2
        return np.array([mf.kernel(), mf.set(xc="r2scan").energy_tot()])

    shifts = [w4.shifts(name)[MOLECULES["h2"]] for name in ("pbe", "r2scan")]
    close(shifts, energies("def2-qzvp") - energies("def2-tzvp"), atol=1e-5)
    assert w4.shifts("pbe").keys() == set(MOLECULES.values()) and not w4.shifts("blyp")


@pytest.mark.slow
@pytest.mark.oldest
def test_the_cache_is_used_unless_it_is_stale_or_damaged(tmp_path):
    def computed(xc="pbe", molecule=MOLECULES["h2"], method=TINY):
        calls = []
        run_pass(xc, [molecule], method, cache=tmp_path, progress=lambda *call: calls.append(call))
        return len(calls)

    assert (computed(), computed()) == (1, 0)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-500])
    assert (computed(), computed(molecule=dataclasses.replace(MOLECULES["h2"], name="renamed"))) == (1, 0)
    assert computed(method=dataclasses.replace(TINY, memory=0)) == 0
    assert computed("blyp") == computed(method=Method("sto-3g", grid=0)) == 1
    assert computed(molecule=Molecule("h2", ("H", "H"), [(0, 0, 0), (0, 0, 0.75)])) == 1


@pytest.mark.slow
def test_a_fingerprint_shows_parameters_and_code_but_not_names():
    def form(scale):
        class Mine(ueg.Functional):
            a: float = ueg.parameter(0.4)

            def formula(self, rs, spin):
                return -self.a / (scale + rs)

        return Mine()

    first = form(7.8)
    assert fingerprint(first) == fingerprint(first.named("other"))
    assert len(set(map(fingerprint, [first, first.replace(a=0.4 + 1e-15), form(7.9)]))) == 3


@pytest.mark.slow
@pytest.mark.oldest
def test_a_failure_does_not_cost_the_other_results(tmp_path, monkeypatch):
    def fragile(molecule, *rest):
        if molecule.name == "h2":
            raise MemoryError
        return solve(molecule, *rest)

    monkeypatch.setattr(passes, "solve", fragile)
    with ThreadPoolExecutor(1) as executor, pytest.raises(MemoryError, match="while converging h2"):
        run_pass("pbe", HYDROGEN, TINY, cache=tmp_path, executor=executor)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_a_dask_cluster_takes_a_pass():
    distributed = pytest.importorskip("distributed")
    model = ueg.functional("pw92")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, dask_cluster(cluster.scheduler_address) as executor:
        remote = run_pass(model, HYDROGEN, TINY, executor=executor)
    for name, solution in run_pass("slater,pw", HYDROGEN, TINY).items():
        close(remote[name].energy, solution.energy, atol=1e-7)


@pytest.mark.parametrize(
    ("xc", "basis", "message"),
    [("b3lyp", "6-31g", "exact exchange"), ("nonsense", "6-31g", "no functional"), ("pbe", "def3", "no basis 'def3'")],
)
def test_what_cannot_run_is_refused_beforehand(xc, basis, message):
    with pytest.raises(ValueError, match=message):
        check(HYDROGEN, xc, [basis])


@pytest.mark.slow
def test_stored_grids_give_libxcs_energies_and_their_slopes():
    solutions = run_pass("r2scan", [MOLECULES[name] for name in ("oh", "h2o", "h")], TINY).values()
    model, expected = ueg.functional("r2scan"), [solution.xc for solution in solutions]
    energies = jax.jit(Stored.energies)
    close(energies(Stored.of([x.grid for x in solutions]), model), expected, atol=1e-7)

    grids = [merged(solution.grid, {"sigma", "tau"}, 0.4) for solution in solutions]
    assert all(2 * grid.shape[1] < solution.grid.shape[1] for grid, solution in zip(grids, solutions, strict=True))
    stored = Stored.of(grids)
    close(energies(stored, model), expected, rtol=3e-3)

    def model_of(values):
        return model.replace(k1=values[0])

    _, slopes = jax.jit(lambda values: stored.linearized(model_of, values))(np.array([0.065]))
    above, below = (energies(stored, model_of([0.065 + step])) for step in (1e-5, -1e-5))
    close(slopes[:, 0], (above - below) / 2e-5, rtol=1e-6, atol=1e-9)
