"""Facts about this process that must be noted before mcjax does any work in it."""

import os
import sys
import time

STARTED = time.time()  # when mcjax was imported; files that change later may not be what runs

_inherited_backend = False


def _after_fork() -> None:
    global _inherited_backend
    # JAX has no public way to ask this without starting a backend. Its lock may be held here.
    _inherited_backend = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_own_backend() -> None:
    """A fork copies XLA's thread pools without their threads, so work given to them never ends."""
    if _inherited_backend:
        raise RuntimeError(
            "This process was forked from one that had already run JAX, which would hang here. "
            'Start the workers with "spawn": multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
