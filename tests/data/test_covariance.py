import pickle

import numpy as np
import pytest
import scipy.linalg

import ueg_jax as ueg
from tests.support import close

PLAIN = ueg.Dataset(rs=[1, 1, 2, 5], zeta=[0, 1, 0, 0], value=[-0.06, -0.03, -0.045, -0.028], error=1e-4)
MATRIX = 1e-8 * np.array([[4, 1, 0.5, 0], [1, 9, -2, 0], [0.5, -2, 2.25, 0.25], [0, 0, 0.25, 1]])
DATA = PLAIN.with_covariance(MATRIX)


@pytest.mark.parametrize("rows", [slice(1, 3), [3, 0, 2], np.array([True, False, True, True]), [2]], ids=str)
def test_a_covariance_survives_indexing(rows):
    picked = np.arange(4)[rows]
    close(DATA[rows].covariance, MATRIX[np.ix_(picked, picked)], rtol=1e-14)
    close(DATA[rows].error ** 2, np.diag(MATRIX)[picked], rtol=1e-14)


def test_sets_are_independent_in_a_sum_unless_they_are_parts_of_one():
    expected = scipy.linalg.block_diag(MATRIX, 1e-8 * np.eye(4), MATRIX)
    close(pickle.loads(pickle.dumps(DATA + PLAIN + DATA)).covariance, expected, rtol=1e-14)
    close((DATA[:1] + DATA[1:3] + DATA[3]).covariance, MATRIX, rtol=1e-14)
    assert (DATA + PLAIN).correlated.tolist() == [True] * 4 + [False] * 4
    assert not (DATA + PLAIN)[4:].correlated.any()
    assert DATA.digest() != PLAIN.replace(error=DATA.error).digest()


def test_offsets_are_absolute_and_add():
    same_rs = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    sizes = 0.01 * np.array([0.045, 0.045, 0.045, 0.028])
    expected = 1e-8 * np.eye(4) + same_rs * np.outer(sizes, sizes) + (0.02 * 0.04075) ** 2
    data = PLAIN.with_offsets(0.01, by=("source", "rs")).with_offsets(0.02)
    close(data.covariance, expected, rtol=1e-13)
    close(data[1:].replace(value=1.0).covariance, expected[1:, 1:], rtol=1e-13)
    mixed = (PLAIN + ueg.Dataset(rs=1, value=1.15, quantity="chi")).with_offsets(0.02)
    close(mixed.covariance[0, [1, 4]], [(0.02 * 0.04075) ** 2, 0], rtol=1e-13)


def changed(i, j, value, both=False):
    matrix = MATRIX.copy()
    matrix[([i, j], [j, i]) if both else (i, j)] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (MATRIX[:3, :3], r"wrong size: its shape is \(3, 3\), and the data's 4 rows"),
        (np.diag(MATRIX), "wrong size"),
        (changed(0, 1, 0), r"not symmetric: \[0, 1\] is 0, and \[1, 0\] is 1e-08"),
        (changed(0, 1, 7e-8, both=True), "not positive definite: the smallest eigenvalue"),
        (np.ones((4, 4)), "not positive definite"),
        (changed(2, 2, -1), r"not positive definite: the variance \[2, 2\] is -1"),
        (changed(1, 3, np.nan), r"must be finite, but \[1, 3\] is nan"),
        (MATRIX + 1j, "real numbers"),
    ],
)
def test_a_bad_covariance_is_refused_with_its_cause(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        PLAIN.with_covariance(matrix)


def test_bad_offsets_are_refused():
    with pytest.raises(ValueError, match="did you mean 'source'"):
        PLAIN.with_offsets(0.01, by="sources")
    with pytest.raises(ValueError, match="finite number ≥ 0"):
        PLAIN.with_offsets(np.nan)
    with pytest.raises(ValueError, match="at most 5,000 rows"):
        PLAIN[np.zeros(5001, int)].with_offsets(0.01)


def text(delimiter=",", labels=None, header=None):
    rows = [[f"{x:.6e}" for x in row] for row in MATRIX]
    rows = [[label, *row] for label, row in zip(labels, rows, strict=True)] if labels else rows
    return "".join(delimiter.join(row) + "\n" for row in ([header] if header else []) + rows)


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        ("# from 100 twists\n" + text(" ")).encode(),
        ("Covariance in Ha²\r\n\r\n" + text(";").replace(".", ",").replace("\n", "\r\n")).encode("cp1252"),
        text("\t").encode("utf-16"),
        text(labels="0123", header=["", *"0123"]).encode("utf-8-sig"),
        text(header=list("0123")).encode(),
        text(labels="abcd", header=["", *"abcd"]).encode(),
    ],
    ids=["plain", "savetxt", "spreadsheet", "utf-16", "data frame", "no index", "labelled"],
)
def test_a_covariance_is_read_from_text(tmp_path, content):
    (tmp_path / "c.csv").write_bytes(content)
    close(PLAIN.with_covariance(tmp_path / "c.csv").covariance, MATRIX, rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,0\n0,1\n", "wrong size"),
        ("1,0,0,0\n0,1,0\n0,0,1,0\n0,0,0,1\n", "line 2 has 3 entries"),
        ("1,0,0,0\n0,1,x,0\n0,0,1,0\n0,0,0,1\n", "line 2: 'x' is not a number"),
        ("n/a,0,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,1\n", "line 1: 'n/a' is not a number"),
        ("1,0,0,?\n0,1,0,0\n0,0,1,0\n0,0,0,1\n", r"line 1: '\?' is not a number"),
        ("", "wrong size"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, cause):
    (tmp_path / "c.csv").write_text(content)
    with pytest.raises(ValueError, match=f"c.csv: .*{cause}"):
        PLAIN.with_covariance(tmp_path / "c.csv")


def test_the_unit_of_a_file_is_not_guessed(tmp_path):
    (tmp_path / "e.csv").write_text("rs,e_c (mHa)\n1,-59.6\n2,-45.1\n")
    np.save(tmp_path / "c.npy", [[4, 1], [1, 9]])
    data = ueg.read_data(tmp_path / "e.csv")
    with pytest.raises(ValueError, match="read in mHa, so the unit of their covariance is not clear"):
        data.with_covariance(tmp_path / "c.npy")
    close(data.with_covariance(tmp_path / "c.npy", unit="mHa").covariance, [[4e-6, 1e-6], [1e-6, 9e-6]], rtol=1e-14)
