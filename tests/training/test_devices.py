"""Training on an accelerator, tried with its layout of the data on whatever device there is."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import ueg_jax as ueg
from tests.support import close, python
from ueg_jax.cli import main
from ueg_jax.fitting.problem import Source
from ueg_jax.molecules import w4
from ueg_jax.scf import passes
from ueg_jax.training import DipoleTarget, descent, grid_store, train
from ueg_jax.training.stored import Stored

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files


@pytest.mark.slow
def test_each_card_gets_one_worker_and_by_default_none_does():
    flags = "--xla_force_host_platform_device_count=4"
    assert python("tests/training/four_cards.py", JAX_PLATFORMS="cpu", XLA_FLAGS=flags) == "placed"


@pytest.mark.parametrize("budget", [np.inf, pytest.param(2e5, marks=pytest.mark.slow)], ids=["in memory", "on disk"])
def test_groups_of_blocks_give_each_molecule_its_energy(budget, monkeypatch):
    monkeypatch.setattr(grid_store, "GROUP", 4)
    rng = np.random.default_rng(0)
    grids = [rng.uniform(0.1, 1, (4, size)) for size in (2500, 10, 6000, 1024)]  # weights, n, σ and τ
    exact = np.array([-0.75 * (3 / np.pi) ** (1 / 3) * weights @ n ** (4 / 3) for weights, n, *_ in grids])
    stored = Stored.of(grids, budget)
    stored = stored._replace(kinds=tuple(kind.in_groups() for kind in stored.kinds))
    assert sum(len(kind.owners) for kind in stored.kinds) <= 4  # steps, for 11 blocks

    @jax.jit
    def linearized(stored):
        return stored.linearized(lambda x: x[0] * ueg.functional("slater"), np.array([2.0]))

    energies, slopes = linearized(stored)
    close([energies, slopes[:, 0]], [2 * exact, exact], rtol=1e-13)
    needed = np.array([False, True, False, True])
    close(linearized(stored._replace(needed=needed))[0], 2 * exact * needed, rtol=1e-13)


@pytest.mark.slow
def test_an_accelerators_layout_gives_the_same_model_and_checkpoints(pbe, reactions, settings, cache, monkeypatch):
    settings = dataclasses.replace(settings, refreshes=0, steps=2, atom_error=None)
    options = {"optimizer": optax.sgd(1e-6), "properties": [DipoleTarget(w4.molecules()["hf"], 1.8)]}
    keys, key_of = [], descent._key

    def fresh_key(*arguments):
        keys.append(key_of(*arguments))
        return f"{keys[-1]}-{len(keys)}"

    monkeypatch.setattr(descent, "_key", fresh_key)
    on_cpu = train(pbe, reactions[:2], settings, cache=cache, device="cpu", **options)
    monkeypatch.setattr(Source, "for_device", lambda source: source.for_accelerator())
    grouped = train(pbe, reactions[:2], settings, cache=cache, **options)
    assert keys[0] == keys[2] and on_cpu.model.mu != pbe.mu
    close(grouped.losses[0], on_cpu.losses[0], rtol=1e-7)
    close(grouped.properties[0].trained, on_cpu.properties[0].trained, rtol=1e-6)


def test_a_full_device_gives_one_message_and_keeps_the_finished_work(tmp_path, monkeypatch, capsys):
    solve = passes.solve

    def too_large(molecule, *rest):
        if molecule.name == "h":
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return solve(molecule, *rest)

    monkeypatch.setattr(passes, "solve", too_large)
    options = "--split train --max-electrons 2 --basis 6-31g --grid 0 --workers 1 --memory 0"
    assert main(["score", "pbe", *options.split(), "--out", str(tmp_path)]) == 1
    lines = capsys.readouterr().err.splitlines()
    assert "computing on cpu:0" in lines
    assert lines[-1].startswith("error: out of memory while converging h: the device cpu:0 is full; what was done is")
    assert len(list((tmp_path / "cache").iterdir())) == 1
