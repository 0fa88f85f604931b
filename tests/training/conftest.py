"""A few tiny molecules, whose SCFs take a tenth of a second."""

import pytest

import ueg_jax as ueg
from ueg_jax.training import Method, Settings, w4_17


@pytest.fixture(scope="session")
def reactions():
    return [reaction for reaction in w4_17() if reaction.name in ("h2", "h2o", "oh", "hf", "nh")]


@pytest.fixture(scope="session")
def settings():
    return Settings(Method("6-31g", grid=0), baseline="pbe", free=["mu", "kappa"], ridge=1.0, atom_error=20.0)


@pytest.fixture(scope="session")
def pbe():
    return ueg.functional("pbe")


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")
