"""The folder that a fit or a training run leaves its files in."""

import tempfile
from pathlib import Path

from ueg_jax import _files
from ueg_jax.cli.output import say
from ueg_jax.model import Model
from ueg_jax.storage import save


def check_writable(folder: Path) -> None:
    """Fail before the fit, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"--out: cannot write to the folder {folder}: {error.strerror}") from None


def model_file(model: Model) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        save(model, Path(folder, "model.json"))
        return Path(folder, "model.json").read_bytes()


def write_results(folder: Path, files: dict[str, str | bytes]) -> None:
    if kept := _files.write_together(folder, files):
        say(f"the files that this replaces are kept in {kept}")
