"""What a command puts out: tables and messages, laid out for a terminal or plain in a pipe, and files."""

import contextlib
import json
import math
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ueg_jax import _files
from ueg_jax.tables.text import Rows, as_csv, as_markdown, printable, shown  # noqa: F401 (programs import it from here)

Format = Literal["table", "csv", "json"] | None

_LONGEST_WORD = 32


def _write(stream: Any, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))


def write(text: str) -> None:
    """Write to standard output, escaping any character that its encoding lacks."""
    _write(sys.stdout, text)


def say(message: str) -> None:
    """Print a message to standard error, so that it stays out of the data on standard output."""
    line = printable(message)
    if sys.stderr.isatty():  # which would break it inside a word or a number
        width = shutil.get_terminal_size().columns
        line = textwrap.fill(line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    _write(sys.stderr, line + "\n")


def out_of_memory(error: MemoryError) -> str:
    """The message for a MemoryError, with the device and the task where those are known."""
    return " ".join(["out of memory", *getattr(error, "__notes__", [])]) + (f": {error}" if str(error) else "")


def chosen(format: Format) -> str:
    return format or ("table" if sys.stdout.isatty() else "csv")


class _Column(NamedTuple):
    title: str
    cells: list[str]
    numeric: bool

    @classmethod
    def of(cls, key: str, values: list[Any], digits: int) -> "_Column":
        """Format the values of one column. The errors of a column `x` are in `x_error`."""
        is_error = key.endswith("_error")
        cells = [shown(value, 2 if is_error else digits) for value in values]
        return cls("±" if is_error else printable(key), cells, any(isinstance(x, (int, float)) for x in values))

    @property
    def whole(self) -> bool:
        """Whether the column must not be wrapped, which is so for numbers and short names."""
        return self.numeric or all(len(cell) <= _LONGEST_WORD and " " not in cell for cell in self.cells)

    @property
    def width(self) -> int:
        """The least width that the column needs, with its margins. Text can wrap."""
        words = [word for cell in (self.title, *self.cells) for word in cell.split()]
        longest = max(map(len, words), default=0)
        return 3 + (longest if self.numeric else min(longest, _LONGEST_WORD))


def _blocks(columns: list[_Column], keys: int, width: int) -> list[list[_Column]]:
    """The columns in as many tables as `width` needs. Each repeats the first `keys`, and keeps errors with values."""
    groups: list[list[_Column]] = []
    for column in columns[keys:]:
        if column.title == "±" and groups:
            groups[-1].append(column)
        else:
            groups.append([column])
    blocks = [columns[:keys]]
    for group in groups:
        if len(blocks[-1]) > keys and sum(column.width for column in blocks[-1] + group) - 1 > width:
            blocks.append(columns[:keys])
        blocks[-1] += group
    return blocks


def _print_table(rows: Rows, digits: int, keys: int) -> None:
    console = Console()
    columns = [_Column.of(key, [row[key] for row in rows], digits) for key in rows[0]]
    for i, block in enumerate(_blocks(columns, keys, console.width)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for column in block:
            justify: Any = "right" if column.numeric else "left"
            table.add_column(Text(column.title), justify=justify, overflow="fold", no_wrap=column.whole)
        for cells in zip(*(column.cells for column in block), strict=True):
            table.add_row(*map(Text, cells))
        if i:
            console.print()
        console.print(table)


def _rounded(value: Any, digits: int) -> Any:
    return float(shown(value, digits)) if isinstance(value, float) else value


def show(rows: Rows, format: Format, digits: int = 8, keys: int = 1) -> None:
    """Print rows with the same keys, to `digits` digits in a table. The first `keys` columns identify a row.

    In a pipe they are comma-separated and a little longer. CSV and JSON, if asked for, keep every digit.
    """
    if format == "csv":
        write(as_csv(rows))
    elif chosen(format) == "csv":
        write(as_csv([{key: _rounded(x, max(digits + 2, 6)) for key, x in row.items()} for row in rows]))
    elif format == "json":
        finite = [{k: None if isinstance(x, float) and not math.isfinite(x) else x for k, x in r.items()} for r in rows]
        print(json.dumps(finite, indent=1))
    else:
        _print_table(rows, digits, keys)


@contextlib.contextmanager
def status(first: str) -> Iterator[Callable[[str], None]]:
    """A spinner with a line to update, on a terminal only."""
    if not sys.stderr.isatty():  # an older rich would leave an empty line in a log
        yield lambda _: None
        return
    columns = progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)
    with progress.Progress(*columns, progress.TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(first, total=None)
        yield lambda text: bar.update(task, description=text)


def check_writable(folder: Path) -> None:
    """Create the output folder, and raise ValueError now, not after the fit, if it cannot be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"--out: cannot write to the folder {folder}: {error.strerror}") from None


def write_results(folder: Path, files: dict[str, str | bytes], outdated: Iterable[str] = ()) -> None:
    if kept := _files.write_together(folder, files, outdated):
        say(f"the files that this replaces are kept in {kept}")
