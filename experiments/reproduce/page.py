"""A printed table beside ours, and a paper's panels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ueg_jax.tables.text import as_markdown


def _decimals(printed: str) -> int:
    return len(printed.partition(".")[2])


class Table(NamedTuple):
    """`printed` holds each row as the paper has it, with a dash for a blank. `ours` holds the computable ones."""

    title: str
    columns: Sequence[str]
    printed: Mapping[str, str]
    ours: Mapping[str, Any]
    note: str

    def numbers(self, row: str) -> np.ndarray:
        return np.array([np.nan if cell == "-" else float(cell) for cell in self.printed[row].split()])

    def misses(self, row: str) -> np.ndarray:
        """|ours − printed|, in units of the last printed digit."""
        scale = [10.0 ** _decimals(cell) for cell in self.printed[row].split()]
        return np.abs(np.asarray(self.ours[row]) - self.numbers(row)) * scale

    def _cells(self, row: str) -> list[str]:
        printed = self.printed[row].split()
        if row not in self.ours:
            return printed
        digits = max(map(_decimals, printed))
        ours = (f"{x:z.{(_decimals(cell) or digits) + 1}f}" for cell, x in zip(printed, self.ours[row], strict=True))
        return [f"{cell} / {x}" for cell, x in zip(printed, ours, strict=True)]

    def markdown(self) -> str:
        rows = [dict(zip(["", *self.columns], [row, *self._cells(row)], strict=True)) for row in self.printed]
        return f"### {self.title}\n\n{self.note}\n\n{as_markdown(rows)}"


def curves(ax: Axes, title: str, xlabel: str, ylabel: str, *lines: tuple[Any, Any, str, str], **settings: Any) -> None:
    """Draw (x, y, style, label) for each line."""
    for x, y, style, label in lines:
        ax.plot(x, y, style, label=label, linewidth=1.3, markersize=4)
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel, **settings)
    if any(label for *_, label in lines):
        ax.legend(fontsize="small")
