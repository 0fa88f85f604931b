"""The cache after a change to something that a key has to know of."""

import numpy as np
import optax
import pytest
from pyscf import dft, gto
from pyscf.gto.basis import bse

import ueg_jax as ueg
from tests.support import close
from ueg_jax.fitting.gas_source import problem_of
from ueg_jax.fitting.selection import Selection
from ueg_jax.scf import passes
from ueg_jax.scf.basis import core_electrons, functions, without_advice
from ueg_jax.scf.cache import Cache, calculation_key
from ueg_jax.training import Method, Molecule, run_pass
from ueg_jax.training.descent import descend

HELIUM = Molecule.atom("He")
IN_PYSCF = Method("6-31g", grid=0, memory=0)


def form(declared):
    class Mine(ueg.Functional):
        kind = declared
        depth: float = 0.4581652932831429

        def formula(self, rs, spin):
            return -self.depth / rs

    return Mine()


@without_advice()
def pyscfs(xc, basis="6-31g"):
    mf = dft.RKS(gto.M(atom="He", basis=basis, verbose=0), xc=xc).density_fit()
    mf.grids.level = 0
    return mf.kernel()


def test_a_new_kind_gets_a_new_energy_and_an_older_cache_serves_where_it_is_right(tmp_path, monkeypatch):
    def solution(kind):
        return run_pass(form(kind), [HELIUM], IN_PYSCF, cache=tmp_path)["he"]

    with monkeypatch.context() as as_released:
        as_released.setattr(passes, "declared_kind", lambda _: None, raising=False)
        older = solution("correlation")
    close(older.energy, pyscfs("2*slater,"), atol=1e-5)
    close(solution("both").energy, pyscfs("slater,"), atol=1e-5)
    monkeypatch.delattr(passes, "solve")
    assert solution("correlation").energy == older.energy


def test_a_checkpoint_serves_only_its_own_kind(tmp_path):
    def steps_taken(kind):
        model, taken = form(kind), []
        problem = problem_of(model, ueg.Dataset(rs=[1.0], value=[-0.06]), Selection.of(model, None), 0.1, 0.0)
        descend(problem, optimizer, problem.variables.origin, 1, Cache(tmp_path), lambda *_: taken.append(1))
        return len(taken)

    optimizer = optax.sgd(1e-9)
    assert [steps_taken(kind) for kind in ("correlation", "correlation", "both")] == [2, 0, 2]


def test_an_edited_basis_file_gets_a_new_energy(tmp_path):
    file = tmp_path / "mine.nw"
    for exponents in ([0.8], [0.4, 2.5]):
        file.write_text("".join(f"He S\n {x} 1.0\n" for x in exponents))
        found = run_pass("slater,", [HELIUM], Method(str(file), 0, ecp="none", memory=0), cache=tmp_path)["he"]
        close(found.energy, pyscfs("slater,", [[0, [x, 1.0]] for x in exponents]), atol=1e-5)
        assert functions(HELIUM, str(file)) == len(exponents)


def test_every_spelling_of_a_file_joins_the_key(tmp_path):
    file, keys = tmp_path / "mine.nw", set()
    for core in (2, 10):
        file.write_text(f"#\nECP\nNa nelec {core}\nNa ul\n2 1.0 0.1\nEND\n")
        assert core_electrons(["Na"], "6-31g", str(file)) == core
        methods = [Method(f"unc{file}"), Method(f"{file}@1s"), Method(ecp=str(file))]
        keys |= {calculation_key(HELIUM, "pbe", method, None) for method in methods}
    assert len(keys) == 6


@pytest.mark.filterwarnings("error:Basis may be")
def test_pyscfs_advice_on_basis_sets_is_not_shown(monkeypatch):
    monkeypatch.setattr(bse, "basis_set_exchange", None)
    solution = run_pass("pbe", [HELIUM], IN_PYSCF)["he"]
    assert solution.converged and np.isfinite(solution.energy)
