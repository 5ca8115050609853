"""Spread tasks over local devices, or over an executor's workers."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from functools import cache
from itertools import islice
from threading import Lock
from typing import Any

from osumcs_jax.runtime.devices import resolve_devices, share_accelerators
from osumcs_jax.sweeps.running.chunks import IN_FLIGHT, Capacity, Chunking, Task, capacities, chunks_in_flight
from osumcs_jax.sweeps.running.parcels import Parcel, dask_client, open_parcel, send
from osumcs_jax.sweeps.running.records import compile_ahead, run_replications
from osumcs_jax.sweeps.storage.record import Record, join_records

# Enough to keep a large cluster busy without queueing a whole sweep on its scheduler.
_REMOTE_WINDOW = 512
_FIRST_USE = Lock()

Finish = Callable[[Task, Record], None]


def _drain(
    tasks: list[Task], submit: Callable[[int, Task], Future[Record]], window: int, finish: Finish
) -> None:
    """Keep `window` tasks in flight. An error or Ctrl-C cancels the waiting ones, and keeps the rest."""
    waiting: Iterator[tuple[int, Task]] = enumerate(tasks)
    running: dict[Future[Record], Task] = {}
    try:
        while True:
            for index, task in islice(waiting, window - len(running)):
                running[submit(index, task)] = task
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                finish(running[future], future.result())
                del running[future]
    except BaseException as error:
        begun = [future for future in running if not future.cancel()]
        for future in sorted(begun, key=Future.done, reverse=True):
            if future.done() or isinstance(error, Exception):  # Ctrl-C waits for nothing.
                with suppress(Exception):  # The first error is the one to tell.
                    _salvage(running[future], future, finish)
        raise


def _salvage(task: Task, future: Future[Record], finish: Finish) -> None:
    error = future.exception()
    record = future.result() if error is None else vars(error).pop("finished", None)
    if record is not None:
        finish(task, record)


def _run(task: Task, device: Any) -> Record:
    return run_replications(task.experiment, task.replications, task.chunking.size_on(device), device)


def run_locally(tasks: list[Task], devices: list[Any], finish: Finish) -> None:
    """Threads overlap one chunk's trees with another's programs. Tasks go to the devices in turn."""
    if not tasks:
        return
    counts = chunks_in_flight({task.chunking for task in tasks}, devices)
    with ExitStack() as stack:
        _compile_ahead(tasks, devices[0], stack)
        lanes = [stack.enter_context(ThreadPoolExecutor(count)) for count in counts]

        def submit(index: int, task: Task) -> Future[Record]:
            return lanes[index % len(devices)].submit(_run, task, devices[index % len(devices)])

        _drain(tasks, submit, 2 * sum(counts), finish)


def _compile_ahead(tasks: list[Task], device: Any, stack: ExitStack) -> None:
    """The first scenario's stages compile side by side, and those of the others while it runs."""
    first, *others = dict.fromkeys((task.experiment, task.chunking.size_on(device)) for task in tasks)
    with suppress(Exception):  # A fault shows again when its chunk runs.
        compile_ahead(*first, device)
    tracing = ThreadPoolExecutor(1)
    stack.callback(tracing.shutdown, cancel_futures=True)
    for other in others:
        tracing.submit(compile_ahead, *other, device)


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


def survey_workers(executor: Executor, device: Any) -> list[list[Capacity]]:
    """The devices of each Dask worker, or else of the one worker that answers."""
    client = dask_client(executor)
    if client is not None and (found := client.run(capacities, device, on_error="ignore")):
        return list(found.values())
    try:
        return [executor.submit(capacities, device).result()]
    except BrokenExecutor:  # This process will run the sweep.
        return [capacities(None)]


@cache
def _lane(device: Any, count: int) -> ThreadPoolExecutor:
    """All of a worker's threads queue here, so that an accelerator never holds more chunks than fit."""
    return ThreadPoolExecutor(count)


def _run_remotely(
    parcel: Parcel, replications: list[int], chunking: Chunking, device: Any, turn: int
) -> Record:
    share_accelerators()
    task, devices = Task(open_parcel(parcel), replications, chunking), resolve_devices(device)
    if not any(Capacity.of(each).is_accelerator for each in devices):
        return _run(task, devices[turn % len(devices)])
    with _FIRST_USE:
        lanes = list(map(_lane, devices, chunks_in_flight({chunking}, devices)))

    def submit(index: int, chunk: Task) -> Future[Record]:
        place = (turn + index) % len(devices)
        return lanes[place].submit(_run, chunk, devices[place])

    size, records = max(map(chunking.size_on, devices)), []
    chunks = [
        task._replace(replications=replications[start : start + size])
        for start in range(0, len(replications), size)
    ]
    try:
        _drain(chunks, submit, 2 * IN_FLIGHT * len(devices), lambda _, record: records.append(record))
    except Exception as error:
        if records:
            error.finished = join_records(records)  # type: ignore[attr-defined]
        raise
    return join_records(records)


def run_remotely(tasks: list[Task], executor: Executor, device: Any, finish: Finish) -> list[Task]:
    """Returns the tasks left over if the executor broke, as a process pool does when a worker dies."""
    left = list(tasks)

    def finish_one(task: Task, record: Record) -> None:
        finish(task, record)
        if len(record.replication) == len(task.replications):
            left.remove(task)

    with send({task.experiment for task in tasks}, executor) as parcels:

        def submit(index: int, task: Task) -> Future[Record]:
            parcel = parcels[task.experiment]
            return executor.submit(_run_remotely, parcel, task.replications, task.chunking, device, index)

        try:
            _drain(tasks, submit, _REMOTE_WINDOW, finish_one)
        except BrokenExecutor as error:
            warnings.warn(
                f"The executor broke ({error}), so this process runs the rest of the sweep.", stacklevel=3
            )
    return left
