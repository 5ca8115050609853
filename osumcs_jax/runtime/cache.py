"""JAX's persistent compilation cache, which spares each command from compiling again."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path


def _is_private(folder: Path) -> bool:
    """Whether only this user can write in the folder, or put another in its place."""
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        return False
    return all(
        parent.st_uid in (0, os.getuid())
        and (not parent.st_mode & stat.S_IWOTH or parent.st_mode & stat.S_ISVTX)
        for parent in map(Path.stat, folder.parents)
    )


def enable_compilation_cache() -> None:
    """Point JAX, before it loads, at a private folder: it runs whatever it finds there."""
    if sys.platform == "win32" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # no home, or a read-only one
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        if not base.is_absolute():
            base = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        folder = base.resolve() / "osumcs-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            # By default JAX keeps only what took a second to compile, and our kernels are many and small.
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
