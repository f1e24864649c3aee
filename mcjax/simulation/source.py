"""Which code is running. A version number stays the same through many edits, so it cannot tell."""

import hashlib
import sys
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from pathlib import Path

from mcjax import __version__


def folder_digest(folder: Path) -> str:
    """Of the Python files, wherever they are installed and whatever their line ends."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
        if not any(part.startswith(".") for part in name.split("/")):  # editors' copies
            digest.update(name.encode() + (folder / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


# Read at import, because an upgrade on disk does not change a process that is running.
SOURCE = f"{__version__}+{folder_digest(Path(__file__).parents[1])}"


@cache
def package_digest(name: str) -> str:
    return "".join(folder_digest(Path(folder)) for folder in import_module(name).__path__)


def package_digests(modules: Iterable[str]) -> dict[str, str]:
    """For each package but mcjax that one of these modules belongs to."""
    tops = {name.partition(".")[0] for name in modules} - {"mcjax"}
    return {top: package_digest(top) for top in tops if hasattr(sys.modules.get(top), "__path__")}
