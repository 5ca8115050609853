"""How much memory there is, and the refusal of work that needs more."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil


def available_memory() -> int:
    """Bytes that this process could still take, within its container's limit if it has one."""
    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        available = min(available, limit - psutil.Process().memory_info().rss)
    return int(available)


def require_memory(needed: float, work: str, remedy: str, device: Any = None) -> None:
    """Refuse work that cannot fit, before any of it starts."""
    statistics = (device.memory_stats() if device is not None else None) or {}
    available = statistics.get("bytes_limit") or available_memory()
    if needed > available:
        raise MemoryError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and {available / 2**30:,.1f} GiB "
            f"is available. {remedy}"
        )
