"""Where and how kernels run: precision, device, compilation and memory."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

# Beyond this many, threads would wait for Python's lock. Use an executor's processes instead.
_MAX_THREADS = 8
_FIRST_USE = threading.Lock()


def resolve_dtype(dtype: Any) -> np.dtype:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float64, np.float32):
            return np.dtype(dtype)
    raise ValueError(f"Unknown dtype {dtype!r}. Choose one of: float64, float32.")


def resolve_devices(device: Any) -> list[Any]:
    """None means every local device; a name such as "gpu" every one of that kind, and "gpu:1" one."""
    if device is None:
        return jax.local_devices()
    if isinstance(device, jax.Device):
        return [device]
    if isinstance(device, list | tuple) and device:
        return [found for each in device for found in resolve_devices(each)]
    platform, _, index = str(device).partition(":")
    try:
        found = jax.local_devices(backend=platform)
        return [found[int(index)]] if index else found
    except (RuntimeError, IndexError, ValueError):
        names = ", ".join(f"{each.platform}:{place}" for place, each in enumerate(jax.local_devices()))
        raise ValueError(f"Unknown device {device!r}. This machine has: {names}.") from None


def worker_threads(devices: list[Any]) -> int:
    """Threads that keep the devices busy: XLA hardly splits such small kernels across CPU cores.

    One more than the cores fills the gaps in which a thread waits for Python's lock.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(cores + 1, _MAX_THREADS), len(devices))


@contextmanager
def computing(dtype: Any = np.float64, device: Any = None) -> Iterator[None]:
    """Set the precision and the device for this thread alone."""
    placed = nullcontext() if device is None else jax.default_device(resolve_devices(device)[0])
    with jax.enable_x64(bool(resolve_dtype(dtype) == np.float64)), placed:
        yield


@cache
def _compiler_options(many_selects: bool) -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # The older emitters compile in two thirds of the time, but are ten times slower on a forest.
        "xla_cpu_use_fusion_emitters": many_selects,
    }
    if not many_selects:
        # Waking other threads for one block costs more than they save. A forest takes many blocks at once.
        options |= {
            "xla_cpu_multi_thread_eigen": False,
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        }
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options change between releases.
        return {}
    return options


@cache
def _compiled(function: Callable[..., Any], many_selects: bool) -> Any:
    @wraps(function)
    def batched(static: Any, *arrays: Any, **shared: Any) -> Any:
        one = partial(function, static, **shared)
        if len(jax.tree.leaves(arrays)[0]) > 1:
            return jax.vmap(one)(*arrays)
        return jax.tree.map(lambda leaf: leaf[None], one(*jax.tree.map(lambda leaf: leaf[0], arrays)))

    return jax.jit(batched, static_argnums=0, compiler_options=_compiler_options(many_selects))


def kernel(function: Callable[..., Any], *, many_selects: bool = False) -> Callable[..., Any]:
    """Compile `function(static, *arrays, **shared)` for arrays with a leading axis of replications.

    A study is a batch of one. That case skips `vmap`, so that its conditionals stay real branches.
    """

    @wraps(function)
    def call(*arguments: Any, **shared: Any) -> Any:
        with _FIRST_USE:  # Two threads would otherwise each make a copy, and compile it.
            compiled = _compiled(function, many_selects)
        return compiled(*arguments, **shared)

    return call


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
