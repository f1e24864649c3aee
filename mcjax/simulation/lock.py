"""One run at a time in a folder. The system holds the lock, and frees it if the process dies."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mcjax.errors import DataError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The folder is made if need be, and removed again if nothing was put in it."""
    import filelock

    path = folder / ".lock"
    created = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            path.touch()
            opened = path.stat()
            held.enter_context(filelock.FileLock(path, timeout=0))
            if not os.path.samestat(opened, path.stat()):  # its last holder has just removed it
                raise FileNotFoundError
        except (filelock.Timeout, FileNotFoundError):
            raise DataError(
                f"Another run is using {folder}. Wait for it to end, or give out= another folder."
            ) from None
        except OSError as error:
            raise DataError(
                f"Cannot lock {folder}: {error.strerror}. Give out= another folder."
            ) from error
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                for parent in created:
                    parent.rmdir()
