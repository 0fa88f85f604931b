import math
import pickle

import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close

KF = (9 * math.pi / 4) ** (1 / 3) / 4  # at rs = 4
R, G = np.array([1.0, 2, 4, 6]), np.array([0.15, 0.33, 0.75, 0.98])
K, FIELD = KF * np.array([0.5, 1, 1.5, 2]), np.array([0.07, 0.29, 0.66, 1.1])


@pytest.fixture
def curve(tmp_path):
    def read(titles, argument, value, above="", separator=",", **columns):
        rows = [
            separator.join(["4"] * (len(titles) - 2) + [str(x), str(y)]) for x, y in zip(argument, value, strict=True)
        ]
        (tmp_path / "curve.csv").write_text("\n".join([above, separator.join(titles), *rows]), "utf-8")
        return ueg.read_data(tmp_path / "curve.csv", columns=columns)

    return read


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    ("title", "value", "unit"),
    [
        ("r", "g", 1),
        ("R (bohr)", "g(r)", 1),
        ("r/a0", "pair_distribution", 1),
        ("r/r_s", "g", 4),
        ("r [rs]", "$g(r)$", 4),
        ("kF*r", "pair correlation", 1 / KF),
    ],
)
def test_pair_distributions(curve, title, value, unit, separator):
    data = curve(["rs", title, value], R / unit, G, separator=separator)
    assert set(data.quantity) == {"pair_distribution"}
    close([data.r, data.value, data.k], [R, G, 0 * R], rtol=1e-14)


@pytest.mark.parametrize(
    ("title", "value", "unit", "quantity"),
    [
        ("k", "G+", 1, "g_plus"),
        ("q (1/bohr)", "G_+(q)", 1, "g_plus"),
        ("q/kF", "G-", KF, "g_minus"),
        ("$k/k_F$", "G−(k)", KF, "g_minus"),
        ("q_over_kf", "g_minus", KF, "g_minus"),
        ("k/2kF", "S(k)", 2 * KF, "structure_factor"),
        ("q rs", "S", 1 / 4, "structure_factor"),
    ],
)
def test_curves_in_k(curve, title, value, unit, quantity):
    data = curve(["rs", title, value], K / unit, FIELD * 0.8)
    assert set(data.quantity) == {quantity}
    close([data.k, data.value], [K, FIELD * 0.8], rtol=1e-14)


def test_a_table_at_one_density(curve):
    with pytest.raises(ValueError, match=r"line 2: there is no column rs.*fixed_rs"):
        curve(["r/rs", "g(r)"], R / 4, G, above="# rs = 4")
    close(curve(["r/rs", "g(r)"], R / 4, G, fixed_rs=4).r, R)
    close(curve(["x/y", "y"], R, G, fixed_rs=4, r=1, pair_distribution=2).r, R)
    with pytest.warns(UserWarning, match="line 1: rs = 5 is not used"):
        curve(["r", "g(r)"], R, G, above="# r_s = 5", fixed_rs=4)
    with pytest.raises(ValueError, match="rs and fixed_rs disagree"):
        curve(["rs", "r", "g"], R, G, fixed_rs=2)


@pytest.mark.parametrize(
    ("titles", "argument", "columns", "message"),
    [
        (["rs", "k", "G(k)"], K, {}, "density .* or of spin"),
        (["rs", "x", "g(r)"], R, {}, "needs a column r"),
        (["rs", "r (Å)", "g(r)"], R, {}, "r must be in atomic units"),
        (["rs", "x/kF", "G+"], K, {"k": 2}, "k must be in atomic units, or"),
        (["rs", "x (kF)", "G+"], K, {"k": 2}, "k must be in atomic units, or"),
        (["rs", "r", "g"], -R, {}, "line 3: r is -1"),
    ],
)
def test_refusals(curve, titles, argument, columns, message):
    with pytest.raises(ValueError, match=message):
        curve(titles, argument, G, **columns)


def test_a_curve_that_looks_like_another_unit_or_quantity(curve):
    with pytest.warns(UserWarning, match="r is read in atomic units, but looks as if it were in rs"):
        curve(["rs", "r", "g"], R / 4, G)
    with pytest.warns(UserWarning, match="looks as if it were in kF"):
        curve(["rs", "q", "G+"], K / KF, FIELD)
    with pytest.warns(UserWarning, match="look like pair_distribution − 1"):
        curve(["rs", "r", "g"], R, G - 1)
    with pytest.warns(UserWarning, match="line 1: this mentions a scale"):
        curve(["rs", "r", "g"], R, G, above="# r in units of rs")


def test_r_and_g_mean_nothing_beside_energies(curve):
    with pytest.warns(UserWarning, match="column 'r' is not used"):
        assert not curve(["rs", "r", "e_c"], [7], [-0.0319]).r.any()


def test_the_bundled_curves_carry_their_caveats():
    sizes = {name: len(ueg.qmc(name)) for name in ueg.qmc_names("all") if name not in ueg.qmc_names()}
    assert list(sizes.values()) == [656, 521, 61, 150, 35, 145, 264, 147, 32, 112]
    assert all("zeta is inferred" in ueg.qmc(name).notes[name] for name in ueg.qmc_names("pair"))
    assert all("UEG_LFF" in ueg.qmc(name).notes[name] for name in ueg.qmc_names("response"))


def test_datasets_of_curves():
    data = ueg.Dataset(rs=4, r=R, value=G, quantity="pair_distribution")
    assert data.digest() != data.replace(r=2 * R).digest()
    close((ueg.qmc("zong_2002") + data)[-4:].r, R)
    with pytest.raises(ValueError, match="which takes r"):
        ueg.Dataset(rs=4, k=R, value=G, quantity="pair_distribution")
    with pytest.raises(ValueError, match="must be 0 for a local field factor"):
        ueg.Dataset(rs=4, zeta=1, k=K, value=FIELD, quantity="g_plus")


@pytest.mark.slow
@pytest.mark.default_xla  # the fingerprint depends on how XLA rounds the kinetic and exchange energies
def test_sets_without_r_keep_their_fingerprint_and_their_pickles():
    assert ueg.qmc().digest() == "f6f2c2de1298b8311e5cbfde83ab8718a1c973fced28a328cca43b08a65817a5"
    old = ueg.Dataset(rs=[1, 2], value=-0.05)
    del vars(old)["r"]
    close(pickle.loads(pickle.dumps(old)).r, [0, 0])
