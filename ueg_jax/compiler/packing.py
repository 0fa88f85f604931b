"""Values end to end, in one row for each dtype. One operand costs less than many."""

from collections.abc import Sequence
from typing import Any

from ueg_jax.compiler.steps import Step


class Packing:
    """The offsets of these steps' values in the packed rows."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps = steps
        self.lengths: dict[Any, int] = {}
        self.offsets = []
        for step in steps:
            self.offsets.append(self.lengths.setdefault(step.dtype, 0))
            self.lengths[step.dtype] += step.size
        self.dtypes = list(self.lengths)

    def pack(self, library: Any, values: Sequence[Any]) -> list[Any]:
        """The values concatenated into one row for each dtype, by NumPy or by `jax.numpy`."""
        rows: dict[Any, list[Any]] = {dtype: [] for dtype in self.dtypes}
        for step, value in zip(self._steps, values, strict=True):
            rows[step.dtype].append(library.reshape(value, -1))
        return [library.concatenate(row, dtype=dtype) for dtype, row in rows.items()]

    def unpack(self, rows: Sequence[Any]) -> list[Any]:
        """The values in the packed rows. The rows may have leading axes, which the values keep."""
        values = []
        for step, offset in zip(self._steps, self.offsets, strict=True):
            row = rows[self.dtypes.index(step.dtype)]
            values.append(row[..., offset : offset + step.size].reshape(row.shape[:-1] + step.shape))
        return values
