"""The folder that a fit or a training run leaves its files in."""

import tempfile
from pathlib import Path

from ueg_jax import _files
from ueg_jax.cli.output import say


def check_writable(folder: Path) -> None:
    """Fail before the fit, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"--out: cannot write to the folder {folder}: {error.strerror}") from None


def write_results(folder: Path, files: dict[str, str | bytes]) -> None:
    if kept := _files.write_together(folder, files):
        say(f"the files that this replaces are kept in {kept}")
