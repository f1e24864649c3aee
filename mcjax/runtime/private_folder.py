"""A bounded folder of files that only this user can have written.

Whatever goes wrong with the folder, a file reads as absent and a write does nothing.
"""

import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

MOST_FILES, MOST_BYTES = 200, 200 * 10**6
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")  # the folder may hold other files
# Opening a link fails, and opening a pipe does not wait.
_READING = sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


def cache_folder() -> Path | None:
    """MCJAX_CACHE_DIR, where an empty value means none; else a folder in the user's cache."""
    if (chosen := os.environ.get("MCJAX_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(base):
        return Path(base, "mcjax")
    home = Path(os.path.expanduser("~"))
    if not (home.is_absolute() and os.path.isdir(home)):
        return None
    return home / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "mcjax"


def read(folder: Path, key: str) -> bytes | None:
    path = folder / f"{key}.program"
    with suppress(OSError):
        if not _is_private(folder):
            return None
        with open(os.open(path, os.O_RDONLY | _READING), "rb") as file:
            status = os.fstat(file.fileno())  # of what was opened, which cannot be swapped
            plain = stat.S_ISREG(status.st_mode) and status.st_nlink <= 1
            if not (plain and _only_ours(status) and status.st_size <= MOST_BYTES):
                return None
            checksum, content = file.read(32), file.read()
        if checksum == _checksum(key, content):
            with suppress(OSError):
                os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))  # so that it stays longest
            return content
    return None


def write(folder: Path, key: str, content: bytes) -> None:
    """Readers see all of the file or none. A link in its place is replaced, and not followed."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
        descriptor, partial = tempfile.mkstemp(".partial", f"{key}.", folder)  # of mode 600
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, folder / f"{key}.program")
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(folder)


def _checksum(key: str, content: bytes) -> bytes:
    """With the key, so that one sound file cannot stand in for another."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no modes, and keeps others out of a profile
        return folder.resolve().is_relative_to(os.path.expanduser("~"))
    return folder.lstat().st_uid == os.geteuid() and _only_ours(folder.stat())


def _only_ours(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _prune(folder: Path) -> None:
    """Keep the files that were used last. Other processes may be pruning too."""
    files = []
    for path in folder.iterdir():
        if _OURS.fullmatch(path.name):
            with suppress(OSError):
                status = path.lstat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(files, reverse=True), start=1):
        total += size
        if count > MOST_FILES or total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
