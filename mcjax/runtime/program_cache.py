"""Compiled programs on disk, so that later processes neither trace nor compile.

JAX's own cache is keyed on the lowered program, so it would still pay for tracing and lowering,
and only a global setting turns it on.
"""

import hashlib
import os
import pickle
import platform
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from mcjax.process import STARTED
from mcjax.runtime import private_folder

PACKAGE = Path(__file__).parents[1]


def stored_program(description: str, build: Callable[[], Any]) -> Any:
    """The compiled program of this description, from `build` if it is not stored.

    A missing, damaged or read-only cache costs time, and nothing else.
    """
    folder = private_folder.cache_folder()
    # A program that JAX's own cache supplies is serialised without its machine code.
    unfit = jax.config.values["jax_compilation_cache_dir"]
    if folder is None or unfit or (source := _running_source()) is None:
        return build()
    key = hashlib.sha256(repr((source, _surroundings(), description)).encode()).hexdigest()
    if (content := private_folder.read(folder, key)) is not None:
        with suppress(jax.errors.JaxRuntimeError):  # XLA may refuse a program of another machine
            return _loaded(content)
    program = build()
    unserialisable = (pickle.PicklingError, ValueError, NotImplementedError)
    with suppress(jax.errors.JaxRuntimeError, *unserialisable):
        if _running_source() == source:  # tracing may have imported more of it
            private_folder.write(folder, key, pickle.dumps(serialize_executable.serialize(program)))
    return program


def _running_source() -> str | None:
    """A digest of mcjax's files, or None if they may not be the code that this process runs."""
    digest, paths = hashlib.sha256(), sorted(PACKAGE.rglob("[!.]*.py"))
    try:
        for path in paths:
            digest.update(path.relative_to(PACKAGE).as_posix().encode() + path.read_bytes())
            if STARTED < path.stat().st_ctime <= time.time():  # an upgrade, or an edit
                return None
    except OSError:
        return None
    return digest.hexdigest() if paths else None


def _surroundings() -> tuple[Any, ...]:
    """All that a program depends on, apart from our source and its arguments."""
    device = jax.devices()[0]
    return (
        (sys.version, jax.__version__, jaxlib.__version__, np.__version__),
        (platform.machine(), _processor(), device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS"),
        sorted(jax.config.values.items()),
    )


@cache
def _processor() -> str:
    """Its features, or where they are unknown the machine's name: a home may serve many."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _loaded(content: bytes) -> Any:
    if b"lapack_" in content:
        _bind_lapack()
    payload, inputs, outputs = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        payload, inputs, outputs, execution_devices=jax.devices()[:1]
    )


@cache
def _bind_lapack() -> None:
    """JAX binds LAPACK's routines when it lowers a call to one, which a stored program skips."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
