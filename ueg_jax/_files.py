"""Reading and writing files without losing any."""

import codecs
import contextlib
import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that a failure leaves the earlier file whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait for any other process that writes to `folder`, where the system can lock it."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename every source to its target. If one rename fails, undo the others."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def write_together(folder: Path, files: Mapping[str, str | bytes], outdated: Iterable[str] = ()) -> Path | None:
    """Put all the files in `folder`, or none. Those they replace go to a new subfolder, which is returned.

    The old files all leave before the first new one arrives, so even a killed process leaves no mixture. Files with
    the names in `outdated` leave with them.
    """
    drafts = folder / f".{secrets.token_hex(8)}.tmp"
    try:
        for name, content in files.items():
            write_atomically(drafts / name, content)
        with _locked(folder):
            old = [name for name in dict.fromkeys([*files, *outdated]) if os.path.lexists(folder / name)]
            kept = next(path for n in itertools.count(1) if not os.path.lexists(path := folder / f"previous-{n}"))
            if old:
                kept.mkdir()
            try:
                _move_all([(folder / x, kept / x) for x in old] + [(drafts / x, folder / x) for x in files])
            finally:
                with contextlib.suppress(OSError):
                    kept.rmdir()  # only if it is empty
        return kept if old else None
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(folder)) from None
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size <= limit and len(content := file.read(limit + 1)) <= limit:
            return content
    raise ValueError(f"{path}: the file is larger than the limit of {limit // 10**6} MB")


def decode(content: bytes, legacy: str = "cp1252") -> str:
    """Text in the Unicode encoding that its first bytes show; failing that, in the code page `legacy`."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None:
        return content.decode(encoding, errors="replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode(legacy, errors="replace")
