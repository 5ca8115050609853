"""Spread chunks of replications over local devices, or over an executor's workers."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import cloudpickle

from osumcs_jax.runtime.devices import resolve_devices
from osumcs_jax.simulation.experiment import Experiment
from osumcs_jax.simulation.replicate import run_replications
from osumcs_jax.simulation.sweep_file import Record

# Enough to keep a large cluster busy without queueing a whole sweep on its scheduler.
_REMOTE_WINDOW = 512


class Task(NamedTuple):
    experiment: Experiment
    replications: list[int]
    batch_size: int


Finish = Callable[[Task, Record], None]


def _drain(
    tasks: list[Task], submit: Callable[[int, Task], Future[Record]], window: int, finish: Finish
) -> None:
    """Keep `window` tasks in flight, and cancel the waiting ones on any error or Ctrl-C."""
    waiting: Iterator[tuple[int, Task]] = enumerate(tasks)
    running: dict[Future[Record], Task] = {}
    try:
        while True:
            for index, task in islice(waiting, window - len(running)):
                running[submit(index, task)] = task
            if not running:
                return
            done, _ = wait(running, return_when=FIRST_COMPLETED)
            # Finished work is saved before a failure beside it is raised.
            for future in sorted(done, key=lambda each: each.cancelled() or each.exception() is not None):
                finish(running.pop(future), future.result())
    finally:
        for future in running:
            future.cancel()


def run_locally(tasks: list[Task], devices: list[Any], threads: int, finish: Finish) -> None:
    """Threads overlap one chunk's trees with another's kernels. Chunks go to the devices in turn."""
    with ThreadPoolExecutor(threads) as pool:

        def submit(index: int, task: Task) -> Future[Record]:
            return pool.submit(run_replications, *task, devices[index % len(devices)])

        _drain(tasks, submit, 2 * threads, finish)


def as_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):  # A Dask client.
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ValueError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its workers, and JAX can deadlock after a fork. Create it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


@lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Experiment:
    """A worker keeps the experiment, so that a user's functions stay the same objects and compile once."""
    return cloudpickle.loads(packed)


def _run_remotely(packed: bytes, replications: list[int], batch_size: int, device: Any, turn: int) -> Record:
    devices = resolve_devices(device)
    return run_replications(_unpack(packed), replications, batch_size, devices[turn % len(devices)])


def run_remotely(tasks: list[Task], executor: Executor, device: Any, finish: Finish) -> list[Task]:
    """Returns the tasks left over if the executor broke, as a process pool does when a worker dies."""
    packed = {experiment: cloudpickle.dumps(experiment) for experiment in {task.experiment for task in tasks}}
    left = {id(task): task for task in tasks}

    def submit(index: int, task: Task) -> Future[Record]:
        return executor.submit(
            _run_remotely, packed[task.experiment], task.replications, task.batch_size, device, index
        )

    def finish_one(task: Task, record: Record) -> None:
        del left[id(task)]
        finish(task, record)

    try:
        _drain(tasks, submit, _REMOTE_WINDOW, finish_one)
    except BrokenExecutor as error:
        warnings.warn(
            f"The executor broke ({error}), so this process runs the rest of the sweep.", stacklevel=3
        )
    return list(left.values())
