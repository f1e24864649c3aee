"""Compiled programs on disk, so that the command's later runs neither trace nor compile.

JAX's own cache is keyed on the lowered program, so it would still pay for tracing and lowering.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from mcjax.atomic import write_atomically
from mcjax.errors import DataError

_KEPT = 200  # programs, of under a megabyte each


def default_folder() -> Path | None:
    """MCJAX_CACHE_DIR, where an empty value means no cache; else the user's cache folder."""
    if (chosen := os.environ.get("MCJAX_CACHE_DIR")) is not None:
        return Path(chosen) if chosen else None
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, "~/.cache")
    return Path(os.path.expanduser(base), "mcjax")


@cache
def _environment() -> bytes:
    """All that a program depends on, apart from its arguments."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    device = jax.devices()[0]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    machine = (platform.node(), platform.machine(), device.device_kind, _processor_features())
    versions = (sys.version, jax.__version__, jax.lib.__version__, np.__version__)
    digest.update(repr((machine, versions, settings)).encode())
    return digest.digest()


def _processor_features() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


@cache
def _bind_lapack() -> None:
    """JAX binds LAPACK's routines when it lowers a call to one, which a stored program skips."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


class ProgramCache:
    """A missing, damaged or read-only cache costs time, and nothing else."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, Any] = {}

    def program(self, description: str, build: Callable[[], Any]) -> Any:
        """The compiled program of this description, from `build` if it is not stored."""
        if description not in self._loaded:
            name = hashlib.sha256(_environment() + description.encode()).hexdigest()
            path = self.folder / f"{name}.program"
            self._loaded[description] = _read(path) or self._stored(path, build())
        return self._loaded[description]

    def _stored(self, path: Path, program: Any) -> Any:
        unserialisable = (pickle.PicklingError, ValueError, NotImplementedError)
        with contextlib.suppress(OSError, DataError, *unserialisable):
            content = pickle.dumps(serialize_executable.serialize(program))
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(path, hashlib.sha256(content).digest() + content)
            for old in sorted(self.folder.glob("*.program"), key=os.path.getmtime)[:-_KEPT]:
                old.unlink()
        return program


def _read(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            # A program is code, so only the user's own files are run.
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            checksum, content = file.read(32), file.read()
        if hashlib.sha256(content).digest() != checksum:
            return None
        _bind_lapack()
        payload, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            payload, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except (OSError, jax.errors.JaxRuntimeError):
        return None
