"""The refusal to compute in a fork of a process that had started JAX, which would hang."""

import os
from pathlib import Path

import jax

from osumcs_jax.runtime.internals import jax_has_started

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC among a Linux process's flags.
_started_in: int | None = None


def _lost_its_threads() -> bool:
    """Whether Linux shows a fork without XLA's threads. This catches a parent that used JAX without us."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        return not any(b"XLA" in name.read_bytes() for name in Path("/proc/self/task").glob("*/comm"))
    except (OSError, IndexError, ValueError):
        return False


def start_jax() -> None:
    """Start JAX in this process, unless it was inherited from another."""
    global _started_in
    if _started_in == os.getpid():
        return
    if _started_in is not None or (jax_has_started() and _lost_its_threads()):
        raise RuntimeError(
            "This process was forked from one that had started JAX, and JAX would hang in it. Start workers "
            "with spawn: multiprocessing.get_context('spawn').Pool(), or "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    jax.local_devices()
    _started_in = os.getpid()
