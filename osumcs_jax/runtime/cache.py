"""A private, bounded folder of compiled code. Whatever goes wrong with it only costs time."""

import hashlib
import os
import secrets
import stat
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import platformdirs

MOST_BYTES = 512 * 2**20
_OFF = ("", "0", "off", "false", "no", "none")
_ENTRY, _SCRATCH = ".kernel", ".partial"
_ABANDONED_SECONDS = 3600
_CHECKSUM_BYTES = 32


def _is_own(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def _is_private(folder: Path) -> bool:
    """Whether only this user can write in the folder, or put another in its place."""
    if sys.platform == "win32":  # Modes mean nothing there, and a profile is its user's alone.
        return folder.is_relative_to(Path.home().resolve())
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or not _is_own(status):
        return False
    return all(
        parent.st_uid in (0, os.getuid())
        and (not parent.st_mode & stat.S_IWOTH or parent.st_mode & stat.S_ISVTX)
        for parent in map(Path.stat, folder.parents)
    )


def _private_file(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _checksum(key: str, content: bytes) -> bytes:
    checksum = hashlib.sha256(key.encode())
    checksum.update(content)
    return checksum.digest()


class Cache(NamedTuple):
    """Each entry is a file: a checksum of its key and content, then the content."""

    folder: Path

    def read(self, key: str) -> bytes | None:
        path = self.folder / (key + _ENTRY)
        with suppress(OSError), path.open("rb") as file:
            checksum, content = file.read(_CHECKSUM_BYTES), file.read(MOST_BYTES)
            if _is_own(os.fstat(file.fileno())) and checksum == _checksum(key, content):
                with suppress(OSError):
                    os.utime(path)  # The entries unused for longest go first.
                return content
        return None

    def write(self, key: str, content: bytes) -> None:
        """Nothing is synced: the checksum catches what a power cut leaves."""
        if len(content) > MOST_BYTES // 4:
            return
        scratch = self.folder / (secrets.token_hex(8) + _SCRATCH)
        with suppress(OSError):
            try:
                with open(scratch, "xb", opener=_private_file) as file:
                    file.write(_checksum(key, content) + content)
                scratch.replace(self.folder / (key + _ENTRY))
            finally:
                scratch.unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        entries = []
        for file in os.scandir(self.folder):
            with suppress(OSError):  # Another process may be trimming too.
                status = file.stat()
                if file.name.endswith(_ENTRY):
                    entries.append((status.st_mtime_ns, status.st_size, file.path))
                elif file.name.endswith(_SCRATCH) and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                    Path(file).unlink()
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                Path(path).unlink(missing_ok=True)


def open_cache() -> Cache | None:
    """The cache that OSUMCS_CACHE names, or the user's. None if it is off or cannot be kept private."""
    chosen = os.environ.get("OSUMCS_CACHE")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    with suppress(OSError, RuntimeError, KeyError):  # No home, or a read-only one.
        base = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("osumcs-jax", False)
        if chosen or base.is_absolute():
            # A folder of our own inside it, since the one chosen may hold other things or be readable.
            folder = base.resolve() / "kernels"
            for each in (folder.parent, folder):
                each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder):
                return Cache(folder)
    return None
