"""Today's code beside the last release's, each in a process of its own, for the benchmark."""

import compileall
import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

RELEASE = "902f861"
ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def trees() -> Iterator[dict[str, Path]]:
    """The folders to import the package from."""
    if "xla_cpu_max_isa" in os.environ.get("XLA_FLAGS", ""):
        sys.exit("the release has no fast path under --xla_cpu_max_isa; choose other tables with --only")
    archive = subprocess.check_output(["git", "archive", RELEASE, "ueg_jax", "experiments"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        for tree in (Path(folder), ROOT):  # as pip does, and as the peers are
            compileall.compile_dir(tree / "ueg_jax", quiet=1)
        yield {"release": Path(folder), "today": ROOT}


@contextlib.contextmanager
def timer(tree: Path) -> Iterator[Callable[[str], float]]:
    """A function from a line for workloads.py to the seconds which that work takes."""
    command, env = [sys.executable, str(ROOT / "experiments/workloads.py")], os.environ | {"PYTHONPATH": str(tree)}
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def seconds(work: str) -> float:
            print(work, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def environment(tree: Path, cache: str) -> dict[str, str]:
    """The variables for a process that imports the package from this tree, and keeps its compiled code in `cache`."""
    return os.environ | {"PYTHONPATH": str(tree), "UEG_JAX_CACHE": cache}


def python_seconds(tree: Path, folder: Path, *arguments: str) -> float:
    """The time of a whole process, which works in this folder and keeps its compiled code there."""
    env = environment(tree, str(folder / "cache"))
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=env, check=True, capture_output=True)
    return time.perf_counter() - start
