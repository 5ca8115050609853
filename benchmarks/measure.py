"""Time and memory, each measured in a process of its own."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def first_and_steady(work: Callable[[], Any], repeats: int) -> dict[str, Any]:
    """The first call's time, which includes compilation, the fastest call's, and the answer.

    The fastest is the one that a shared machine disturbed least.
    """
    start = time.perf_counter()
    answer = work()
    ready = time.time()
    first = time.perf_counter() - start
    steady = min([first, *(seconds(work) for _ in range(repeats))])
    return {"first": first, "steady": steady, "ready": ready, "answer": answer, "peak": peak_megabytes()}


def in_new_process(module: str, function: str, *arguments: Any) -> Any:
    """`function(*arguments)` from a benchmark's module, with no compilation cache."""
    code = f"""
import json, os, sys
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
sys.path[0] = {sys.path[0]!r}
import {module}
print(json.dumps({module}.{function}(*{arguments!r}), default=lambda array: array.tolist()))
"""
    started = time.time()
    printed = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    result = json.loads(printed.splitlines()[-1])
    if "ready" in result:
        result["cold"] = result["ready"] - started
    return result


def in_turns(module: str, *calls: tuple[Any, ...], rounds: int = 3) -> list[dict[str, Any]]:
    """Each call's best figures. They take turns, so that a slow spell of the machine meets them all."""
    measured = [[in_new_process(module, *call) for call in calls] for _ in range(rounds)]
    return [
        {**runs[0], **{key: min(run[key] for run in runs) for key in ("first", "steady", "cold")}}
        for runs in zip(*measured, strict=True)
    ]
