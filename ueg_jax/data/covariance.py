"""Errors that rows share: a covariance matrix, given as an array or a file, or offsets that are common to groups."""

import io
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax import _files
from ueg_jax.tables.cells import parse_number
from ueg_jax.tables.page import is_blank, is_comment, is_number, row_delimiter, split

Matrix = NDArray[np.float64]

MAX_ROWS = 5000
"""The most rows of a data set with correlated errors, whose covariance is a dense matrix."""

_MAX_BYTES = 30 * MAX_ROWS**2
_ASYMMETRY = 1e-6  # the most by which two correlation coefficients may differ through rounding


class SharedErrors(NamedTuple):
    """One contribution to the covariance of a data set. Slices of the set keep the same `matrix` and select `rows`."""

    matrix: Matrix
    rows: NDArray[np.intp]  # each row's index in the matrix, or −1 for a row that it does not concern
    is_relative: bool  # whether the matrix is in units of the rows' error bars

    def covariance(self, error: NDArray[np.float64]) -> Matrix:
        scale = (self.rows >= 0) * (error if self.is_relative else 1.0)
        matrix = self.matrix[np.ix_(self.rows, self.rows)]
        if self.is_relative:  # the error bars already give the variances
            np.fill_diagonal(matrix, 0.0)
        return matrix * np.outer(scale, scale)

    def diluted(self, error: NDArray[np.float64], wider: NDArray[np.float64]) -> "SharedErrors":
        """The same covariances, for rows whose error bars have grown by an independent error."""
        if not self.is_relative:
            return self
        correlation = self.covariance(error / np.where(wider > 0, wider, 1.0)) + np.eye(len(error))
        return SharedErrors(correlation, np.where(self.rows >= 0, np.arange(len(error)), -1), True)


def joined(
    left: Sequence[SharedErrors], left_rows: int, right: Sequence[SharedErrors], right_rows: int
) -> list[SharedErrors]:
    """The shared errors of the sum of two sets. These are independent, unless they are disjoint slices of one set."""
    parts = [part._replace(rows=np.pad(part.rows, (0, right_rows), constant_values=-1)) for part in left]
    for part in right:
        rows = np.pad(part.rows, (left_rows, 0), constant_values=-1)
        for i, earlier in enumerate(parts[: len(left)]):
            if earlier.matrix is part.matrix and not np.isin(rows[rows >= 0], earlier.rows).any():
                parts[i] = earlier._replace(rows=np.maximum(earlier.rows, rows))
                break
        else:
            parts.append(part._replace(rows=rows))
    return parts


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"a data set with correlated errors can have at most {MAX_ROWS:,} rows, not {rows:,}")


def check_positive_definite(eigenvalues: NDArray[np.float64], advice: str) -> None:
    """Raise ValueError unless these ascending eigenvalues of a correlation matrix are all above its rounding error."""
    if not eigenvalues[0] > np.finfo(float).eps * len(eigenvalues) * eigenvalues[-1]:
        raise ValueError(
            "the covariance is not positive definite: the smallest eigenvalue of its correlation matrix is "
            f"{eigenvalues[0]:.2g}; {advice}"
        )


def errors_and_correlation(covariance: Any, rows: int) -> tuple[NDArray[np.float64], Matrix]:
    """The error bars and the correlation matrix of a user's covariance. Raises ValueError if it is no covariance."""
    check_size(rows)
    try:
        matrix = np.asarray(covariance).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError("the covariance must be a square matrix of real numbers") from None
    if matrix.shape != (rows, rows) or not rows:
        raise ValueError(
            f"the covariance has the wrong size: its shape is {matrix.shape}, and the data's {rows} rows need "
            f"({rows}, {rows})"
        )
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"the entries of the covariance must be finite, but [{i}, {j}] is {matrix[i, j]}")
    if (variances := np.diag(matrix)).min() <= 0:
        i = np.argmin(variances)
        raise ValueError(f"the covariance is not positive definite: the variance [{i}, {i}] is {variances[i]:g}")
    errors = np.sqrt(variances)
    correlation = matrix / np.outer(errors, errors)
    if (asymmetry := np.abs(correlation - correlation.T)).max() > _ASYMMETRY:
        i, j = np.argwhere(asymmetry == asymmetry.max())[0]
        raise ValueError(
            f"the covariance is not symmetric: [{i}, {j}] is {matrix[i, j]:.8g}, and [{j}, {i}] is {matrix[j, i]:.8g}"
        )
    correlation = (correlation + correlation.T) / 2
    check_positive_definite(np.linalg.eigvalsh(correlation), "check the entries, or give them more digits")
    return errors, correlation


def offset_covariance(share: float, value: NDArray[np.float64], groups: NDArray[np.intp]) -> Matrix:
    """The covariance of one offset for each group of rows: `share` of the group's mean |value|."""
    check_size(len(value))
    same_group = groups[:, None] == groups[None, :]
    sizes = share * (same_group @ np.abs(value)) / same_group.sum(axis=1)
    return same_group * np.outer(sizes, sizes)


def _parse_matrix(text: str) -> list[list[float]]:
    """The rows of a matrix in delimited text. Titles above it are skipped, and so are a data frame's labels."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if not (is_blank(line) or is_comment(line))]
    delimiter = next(filter(None, (row_delimiter(line) for _, line in reversed(lines))), ";")
    table = [(n, [cell.strip() for cell in split(line.rstrip(" \t,;"), delimiter)[0]]) for n, line in lines]
    while table and not any(map(is_number, table[0][1])):
        del table[0]
    if len(table) > 1 and table[0][1] == [str(i) for i in range(len(table) - 1)]:
        del table[0]
    if table and table[0][1] == ["", *(cells[0] for _, cells in table[1:])]:  # numbers serve as labels
        del table[0]
    has_labels = all(len(cells) == len(table) + 1 for _, cells in table)
    has_labels &= all(not is_number(cells[0]) or cells[0] == str(i) for i, (_, cells) in enumerate(table))
    matrix = []
    for n, cells in table:
        if len(cells) != len(table[0][1]):
            raise ValueError(f"line {n} has {len(cells)} entries, and line {table[0][0]} has {len(table[0][1])}")
        row = []
        for cell in cells[has_labels:]:
            if (parsed := parse_number(cell)) is None or parsed[1] is not None:
                raise ValueError(f"line {n}: {cell!r} is not a number")
            row.append(parsed[0])
        matrix.append(row)
    return matrix


def read_matrix(path: _files.PathLike) -> Any:
    """The matrix in a .npy file or in delimited text."""
    content = _files.read_bytes(os.path.expanduser(path), _MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        raise ValueError("this is a workbook or an archive; save the matrix as CSV or .npy")
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return _parse_matrix(_files.decode(content))
