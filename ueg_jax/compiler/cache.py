"""Compiled code on disk, between runs. Whatever is wrong with the folder or a file in it costs time and nothing else.

A file is named after a hash of all that its content depends on, so a stale one is never asked for. It starts with a
checksum, so a damaged one is ignored and written again. It is written atomically, so processes can share the folder.
"""

import contextlib
import hashlib
import os
import re
from pathlib import Path

from ueg_jax._files import write_atomically

SWITCH = "UEG_JAX_CACHE"
_OFF, _ON = ("0", "false", "off"), ("", "1", "true", "on")
_MOST_BYTES = 200 * 10**6
_OURS = re.compile(r"[0-9a-f]{64}\.ueg")


def folder() -> Path | None:
    """The cache's folder, or None if the cache is off."""
    setting = os.environ.get(SWITCH, "").strip()
    if setting.lower() in _OFF:
        return None
    try:
        if setting.lower() not in _ON:
            return Path(setting).expanduser()
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ueg_jax")
    except RuntimeError:  # there is no home
        return None


def _path(key: str) -> Path | None:
    return (place := folder()) and place / f"{hashlib.sha256(key.encode()).hexdigest()}.ueg"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_trusted(status: os.stat_result) -> bool:
    """Whether a file is safe to run: it belongs to this user or to root, and is not world-writable."""
    return os.name != "posix" or (status.st_uid in (os.geteuid(), 0) and not status.st_mode & 0o002)


def load(key: str) -> bytes | None:
    """The content stored under this key, or None if it is missing, damaged or not trusted."""
    path = _path(key)
    with contextlib.suppress(OSError):
        if path is not None and path.is_file():
            with path.open("rb") as file:
                checksum, content = file.read(32), file.read(_MOST_BYTES)
                if _is_trusted(os.fstat(file.fileno())) and checksum == _checksum(path, content):
                    return content
    return None


def files() -> dict[Path, os.stat_result]:
    """The cache's files, the newest first. Other files in its folder are left out."""
    if (place := folder()) is None:
        return {}
    found = {}
    with contextlib.suppress(OSError):
        for path in place.iterdir():
            if _OURS.fullmatch(path.name):
                with contextlib.suppress(FileNotFoundError):  # another process has just removed it
                    found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda item: -item[1].st_mtime))


def store(key: str, content: bytes) -> None:
    """Write the content to the cache if possible, and remove the oldest files beyond the size limit."""
    if (path := _path(key)) is None or len(content) > _MOST_BYTES // 2:  # or it would push all else out
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        write_atomically(path, _checksum(path, content) + content)
        path.chmod(0o644)
        total = 0
        for other, status in files().items():
            total += status.st_size
            if total > _MOST_BYTES:
                other.unlink(missing_ok=True)
