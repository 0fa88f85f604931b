"""Dipoles and densities as targets. The references are PySCF's, with a μ that the training has to find."""

import numpy as np
import pytest
from pyscf import dft

import ueg_jax as ueg
from tests.support import close
from ueg_jax.cli import main
from ueg_jax.interop.pyscf import attach
from ueg_jax.molecules import w4
from ueg_jax.scf.basis import build

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # PySCF's temporary files

RECIPE = """model = "pbe"
free = "mu"
baseline = "pbe"
basis = "6-31g"
grid = 0
max_electrons = 2
error = 1e6
atom_error = false
ridge = 0
refreshes = 0
steps = 6
"""


def converged(name, mu):
    mf = dft.KS(build(w4.molecules()[name], "6-31g"), xc="pbe").density_fit()
    mf.grids.level, mf.conv_tol_grad = 0, 1e-7
    return attach(mf, ueg.functional("pbe").replace(mu=mu)).run()


@pytest.fixture
def train(tmp_path, monkeypatch):
    def run(more):
        (tmp_path / "recipe.toml").write_text(RECIPE + more)
        return main(["train", "recipe.toml", "--workers", "1"])

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
def test_training_finds_the_number_that_made_them(train, tmp_path):
    dipoles = {name: converged(name, 0.26).dip_moment(verbose=0) for name in ("h2o", "nh2")}
    np.save("hf.npy", converged("hf", 0.26).make_rdm1())
    tables = f"[dipoles]\nh2o = {np.linalg.norm(dipoles['h2o'])}\nnh2 = {dipoles['nh2'].tolist()}\n"
    assert train(tables + '[densities]\nhf = "hf.npy"') == 0
    close(ueg.load("results/model.json").mu, 0.26, atol=1e-4)
    rows = [x.split(" | ") for x in (tmp_path / "results/report.md").read_text("utf-8").splitlines() if "| dipole" in x]
    before = np.linalg.norm(converged("h2o", 0.2195149727645171).dip_moment(verbose=0)) - np.linalg.norm(dipoles["h2o"])
    close([float(rows[0][2]), float(rows[0][3].strip(" |"))], [before, 0], atol=5e-4)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[dipoles]\nh20 = 1.85", "unknown molecule 'h20'"),
        ("[dipoles]\nh2o = [1, 2]", "a size ≥ 0 or three components"),
        ('[dipoles]\nh2o = "1.85"', "[dipoles]: h2o must be"),
        ("dipole_error = 0\n[dipoles]\nh2o = 1.85", "dipole_error must be positive"),
        ('[densities]\nh2o = "missing.npy"', "missing.npy"),
        ('[densities]\nh2o = "recipe.toml"', "recipe.toml is not an array"),
        ('[densities]\nh2o = "unit.npy"', "13.000 electrons and not 10"),
        ('[densities]\nhf = "unit.npy"', "with the shape (11, 11)"),
        pytest.param('[densities]\no = "oxygen.npy"', "can point anywhere", marks=pytest.mark.slow),
    ],
)
def test_a_target_that_cannot_be_used_is_refused(train, capsys, more, message):
    np.save("unit.npy", np.eye(13))
    np.save("oxygen.npy", np.eye(9) * 8 / 9)
    assert train(more) == 2
    assert message in capsys.readouterr().err
