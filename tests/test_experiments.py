import re

import pytest

import ueg_jax as ueg
from tests.support import python


@pytest.mark.slow
def test_the_neural_functional_predicts_better_than_pw92():
    output = python("experiments/train_neural.py")
    assert float(re.search(r"cross-validated score ([\d.]+)", output)[1]) < 3.57 / 2


@pytest.mark.slow
def test_training_on_atoms_lowers_the_error_of_those_left_out(tmp_path):
    output = python("experiments/train_atoms.py", "--steps", 10, "--basis", "cc-pvdz", "--out", tmp_path / "net.json")
    before, after = map(float, re.search(r"left out: (\S+) -> (\S+)", output).groups())
    assert after < before / 2
    assert ueg.load(tmp_path / "net.json").kind == "both"


@pytest.mark.slow
def test_training_on_a_coupled_cluster_density_comes_closer_to_it(tmp_path):
    output = python("experiments/train_density.py", "--steps", 4, "--basis", "6-31g", "--out", tmp_path / "net.json")
    before, after = map(float, re.search(r"density: (\S+) -> (\S+)", output).groups())
    assert after < before


@pytest.mark.slow
def test_training_through_the_scf_lowers_its_loss_tenfold():
    losses = [float(line.split()[-1]) for line in python("experiments/train_self_consistent.py").splitlines()]
    assert losses[-1] < losses[0] / 10
