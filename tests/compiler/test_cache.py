"""The cache on disk can cost time, and never a result."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, Homemade, close, python
from ueg_jax.compiler import cache
from ueg_jax.compiler.identity import identity

PW92_AT_RS_1 = -0.059774  # Perdew and Wang's formula, as Libxc gives it

A_KERNEL_AND_A_TAPE = """
import json, sys
import numpy as np
import ueg_jax as ueg
from ueg_jax.compiler import cache
from ueg_jax.tabulation import tabulate

stored, store = [], cache.store
cache.store = lambda *entry: (stored.append(None), store(*entry))
pw92 = ueg.functional("pw92")
energies = ueg.evaluate(pw92, 3 / (4 * np.pi)).zk, tabulate(ueg.correlation_energy, pw92, [1.0])[0]
print(json.dumps([list(map(float, energies)), len(stored)]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("UEG_JAX_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


def run(**options):
    """The energies of a new process, and how many things it had to compile."""
    return json.loads(python("-W", "error", "-c", A_KERNEL_AND_A_TAPE, JAX_ENABLE_X64="1", **options))


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:20], lambda x: x[:-1], lambda x: x + b"\0", lambda x: x[:-1] + b"?"]
)
def test_a_damaged_file_is_passed_over_and_replaced(folder, damage):
    cache.store("key", b"code")
    (path,) = folder.iterdir()
    assert cache.load("key") == b"code" and cache.load("another") is None
    path.write_bytes(damage(path.read_bytes()))
    assert cache.load("key") is None
    cache.store("key", b"code")
    assert cache.load("key") == b"code"


def test_a_file_under_another_name_or_open_to_all_is_not_read(folder):
    cache.store("one", b"1")
    (first,) = folder.iterdir()
    cache.store("two", b"2")
    shutil.copy(first, *(set(folder.iterdir()) - {first}))
    first.chmod(0o666)
    assert cache.load("one") is None and cache.load("two") is None


def test_a_folder_that_cannot_be_written(folder):
    folder.write_text("a file in its place")
    cache.store("key", b"code")
    assert cache.load("key") is None and not cache.files() and folder.read_text() == "a file in its place"


def test_the_oldest_files_make_room_and_the_users_own_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 300)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(1000))
    for age, key in enumerate("abc"):
        cache.store(key, bytes(100))
        os.utime(next(iter(cache.files())), (age, age))
    assert [key for key in "abc" if cache.load(key)] == ["b", "c"] and (folder / "notes.txt").exists()


def test_the_switch(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("UEG_JAX_CACHE", "0")
    cache.store("key", b"code")
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("UEG_JAX_CACHE")
    cache.store("key", b"code")
    assert [path.parent for path in cache.files()] == [tmp_path / "ueg_jax"]


def test_only_our_own_code_has_a_lasting_name():
    def named(f, model):
        return identity(f, jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), float), model))

    pw92, dpi = ueg.functional("pw92"), ueg.functional("dpi")
    models = [pw92, ueg.functional("pw92_rpa").named("pw92", **pw92.origin), dpi.with_free_b1(3), dpi.with_free_b1(4)]
    names = {named(f, model) for f in (ueg.total_energy, ueg.correlation_energy) for model in models}
    assert len(names - {None}) == 8
    assert named(ueg.total_energy, pw92 + Homemade()) is None and named(lambda *_: 0, pw92) is None


@pytest.mark.slow
def test_processes_share_it_and_outlive_its_damage(folder):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: run(), range(3)))
    energies = results[0][0]
    close(energies, PW92_AT_RS_1, atol=5e-7)
    assert all(each == energies for each, _ in results) and run() == [energies, 0]
    files = list(folder.iterdir())
    for path in files:
        path.write_bytes(path.read_bytes()[:-9] + b"123456789")
    assert run() == [energies, len(files)]


@pytest.mark.slow
def test_a_changed_package_does_not_get_the_old_code(folder, tmp_path):
    shutil.copytree(ROOT / "ueg_jax", tmp_path / "ueg_jax", ignore=shutil.ignore_patterns("__pycache__"))
    before, _ = run(folder=tmp_path)
    form = tmp_path / "ueg_jax/functionals/local/pw92.py"
    form.write_text(form.read_text("utf-8").replace("return with_stiffness", "return 2 * with_stiffness"), "utf-8")
    close(run(folder=tmp_path)[0], 2 * np.array(before), rtol=1e-14)


@pytest.mark.parametrize(("target", "value"), [("_CROSSOVER", 3.0), ("DPIQMC.formula", lambda *_: 0.0)])
def test_a_patched_form_has_another_name(monkeypatch, target, value):
    model = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), ueg.functional("dpi_qmc"))
    before = identity(model)
    monkeypatch.setattr(f"ueg_jax.functionals.local.dpi_qmc.{target}", value)
    assert before is not None and identity(model) != before
