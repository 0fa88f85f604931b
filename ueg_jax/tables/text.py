"""Rows as CSV and Markdown. Users' text is never taken for markup or a formula."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def by_row(columns: Mapping[str, Sequence[Any]]) -> Rows:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def printable(text: str) -> str:
    """One line, without control characters."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def shown(value: Any, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def as_csv(rows: Rows) -> str:
    """Rows that share their keys as CSV, with every digit. Text that a spreadsheet would run gets an apostrophe.

    >>> print(as_csv([{"name": "=mine", "score": 1.5}]), end="")
    name,score
    '=mine,1.5
    """

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        value = printable(value)
        would_run = value.lstrip().startswith(("=", "+", "-", "@"))  # in a spreadsheet
        return f"'{value}" if would_run else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(cell, rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def as_markdown(rows: Rows, digits: int = 4) -> str:
    """Rows that share their keys as a Markdown table, with so many significant digits.

    >>> print(as_markdown([{"name": "pw92", "score": 3.5678}], digits=2))
    | name | score |
    | --- | --- |
    | pw92 | 3.6 |
    """
    cells = [[markdown_text(shown(value, digits)) for value in row] for row in [rows[0], *(r.values() for r in rows)]]
    return "\n".join(f"| {' | '.join(row)} |" for row in [cells[0], ["---"] * len(cells[0]), *cells[1:]])
