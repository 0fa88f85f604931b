"""What `solve` compiles, and what a later process finds in the cache."""

import json

import jax
import pytest
from pyscf import gto

import ueg_jax as ueg
from tests.kohn_sham.molecules import molecule, plain, system
from tests.support import close, compiled_functions, python
from ueg_jax import kohn_sham

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")]

PBE = ueg.functional("pbe")

IN_A_NEW_PROCESS = """
import json, sys
import jax
import ueg_jax as ueg
from ueg_jax import kohn_sham

traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, fun_name="": traced.append(fun_name))
ueg.enable_compilation_cache()
model = ueg.functional("pbe").replace(mu=float(sys.argv[2]))
print(json.dumps([float(kohn_sham.solve(model, kohn_sham.load(sys.argv[1])).energy), "run_inner_loop" in traced]))
"""


def test_direct_minimization_is_compiled_only_for_a_molecule_that_needs_it():
    model = ueg.functional("lda_x,chachiyo")  # which no other test solves
    stretched = gto.M(atom="N 0 0 0; N 0 0 3", basis="sto-3g", verbose=0)
    with compiled_functions() as names:
        assert kohn_sham.solve(model, system("H2O")).converged
    assert names.count("jit(run_inner_loop)") == 1 and "jit(propose_descent)" not in names
    with compiled_functions() as names:
        out = kohn_sham.solve(model, kohn_sham.system(stretched, grid=0))
    assert (
        out.converged
        and out.searched
        and names.count("jit(propose_descent)") == 1
        and "jit(run_inner_loop)" not in names
    )


def test_small_molecules_share_their_cycle_whatever_their_grids():
    atoms = ["H 0 0 0; H 0 0 0.74", "Li 0 0 0; H 0 0 1.6", "N 0 0 0; N 0 0 1.1", "H 0 0 0; H 0 0 .7; H 0 3 0; H 0 3 .7"]
    first, *others = (kohn_sham.system(gto.M(atom=x, basis="sto-3g", verbose=0), grid=2, platform="cpu") for x in atoms)
    assert len({(len(x.grid.values), len(x.fitted.factors)) for x in (first, *others)}) > 2
    kohn_sham.solve(PBE, first)
    with compiled_functions() as names:
        assert all(kohn_sham.solve(PBE, x).converged for x in others)
    assert not names


@pytest.mark.parametrize("name", ["H2O", "OH"])
def test_the_stages_give_what_one_program_gives(name):
    in_stages, whole = kohn_sham.solve(PBE, system(name)), jax.jit(kohn_sham.solve)(PBE, system(name))
    assert (in_stages.cycles, in_stages.status) == (whole.cycles, 0)
    close(in_stages.energy, whole.energy, atol=1e-11)


def test_the_placeholders_between_the_stages_do_not_stop_a_user_who_is_debugging():
    with jax.debug_infs(True), jax.debug_nans(True):
        assert kohn_sham.solve(PBE, system("H2O")).converged


def test_a_later_process_loads_the_cycle_without_tracing_it(tmp_path):
    def run(mu=0.2195149727645171, **environment):
        environment |= {
            "JAX_ENABLE_X64": "1",
            "UEG_JAX_CACHE": str(tmp_path / "cache"),
            "JAX_COMPILATION_CACHE_DIR": "",
        }
        return json.loads(python("-W", "error", "-c", IN_A_NEW_PROCESS, tmp_path / "water.npz", mu, **environment))

    kohn_sham.save(system("H2O"), tmp_path / "water.npz")
    energy, was_traced = run()
    close(energy, plain(molecule("H2O"), "pbe").kernel(), atol=1e-9)
    assert was_traced and run() == [energy, False]
    other, was_traced = run(0.1)
    close(other, kohn_sham.solve(PBE.replace(mu=0.1), system("H2O")).energy, atol=1e-10)
    assert not was_traced
    # This setting changes the key of a program but not its code, which must not be loaded and then stored again.
    assert [run(JAX_TRACEBACK_FILTERING="off") for _ in range(2)] == [[energy, True], [energy, False]]
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes()[:-1])
    assert run() == [energy, True]
