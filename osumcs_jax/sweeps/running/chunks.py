"""Cut replications into tasks, and tasks into chunks that suit the device that runs them."""

from functools import cache
from math import ceil, prod
from typing import Any, NamedTuple

from osumcs_jax.common.settings import check_count
from osumcs_jax.imputers.evidence import Cheap
from osumcs_jax.imputers.guesses import share_completions
from osumcs_jax.runtime.devices import resolve_devices, share_accelerators, usable_cores, worker_threads
from osumcs_jax.runtime.memory import available_memory, require_memory
from osumcs_jax.scenarios.scenario import Scenario
from osumcs_jax.sweeps.experiment import Experiment

# While an accelerator works on one chunk, the host grows another's trees.
IN_FLIGHT = 2
# Chunks have one of a few sizes, whatever the number of replications, so that sweeps share compiled code.
_SIZES = {False: (16, 4, 1), True: (64, 16, 4, 1)}
_CPU_CHUNK_BYTES = 160 * 2**20
_GUESSED_COLUMNS, _LEAST_TASK = 12, 4
# A replication holds about this many numbers for each row, beside two copies of its columns.
_WORKING_COLUMNS = 24
# Passes over whole pools make temporaries as large as a pool, so chunks plan on a part of the memory.
_ACCELERATOR_SHARE = 1 / 4
_UNSTATED_MEMORY = 2**33


class Capacity(NamedTuple):
    """What is known of a device, in a form that a worker can send."""

    is_accelerator: bool
    memory: int

    @classmethod
    def of(cls, device: Any) -> "Capacity":
        if device.platform == "cpu":
            return cls(False, available_memory())
        return cls(True, (device.memory_stats() or {}).get("bytes_limit") or _UNSTATED_MEMORY)

    def chunk_size(self, footprint: int) -> int:
        share = self.memory * _ACCELERATOR_SHARE / IN_FLIGHT
        room = share if self.is_accelerator else min(share, _CPU_CHUNK_BYTES)
        return next(size for size in _SIZES[self.is_accelerator] if size * footprint <= room or size == 1)


_capacity = cache(Capacity.of)  # Asking takes a millisecond, and chunks should keep one size.


def capacities(device: Any) -> list[Capacity]:
    """Of this process's devices that `device` names."""
    share_accelerators()
    return [Capacity.of(each) for each in resolve_devices(device)]


class Chunking(NamedTuple):
    """How many replications share a compiled call: `size` if the user fixed it, and else at most that."""

    size: int
    is_fixed: bool
    footprint: int  # The bytes of one replication.

    def size_on(self, device: Any) -> int:
        return self.size if self.is_fixed else min(self.size, _capacity(device).chunk_size(self.footprint))


class Task(NamedTuple):
    experiment: Experiment
    replications: list[int]
    chunking: Chunking


def plan_chunking(
    scenario: Scenario, dtype: Any, first: Cheap | None, chunk_size: int | None, workers: list[list[Capacity]]
) -> Chunking:
    """From the `first` pool, or a guess before there is one. `workers` lists the devices of each process."""
    columns = _GUESSED_COLUMNS if first is None else first.pool.x.shape[2] + first.pool.helpers.shape[2]
    rows = scenario.pool_size if first is None else first.pool.valid.size
    numbers = 2 * columns + _WORKING_COLUMNS + (0 if first is None else completion_numbers(first))
    footprint = rows * numbers * dtype.itemsize
    if chunk_size is not None:
        return Chunking(check_count("chunk_size", chunk_size), True, footprint)
    return Chunking(
        max(device.chunk_size(footprint) for worker in workers for device in worker), False, footprint
    )


def completion_numbers(cheap: Cheap) -> int:
    """About how many a row's completions take."""
    if cheap.costly is None:
        return 0
    varying = 0 if cheap.pool.varying is None else cheap.pool.varying.columns.shape[-1]
    return prod(share_completions(cheap.costly.columns)) * (varying + len(cheap.costly.columns) + 4)


def cut_tasks(work: list[Task], workers: list[list[Capacity]]) -> list[Task]:
    """A task is saved as a whole. It has a chunk, or enough to keep a remote worker's accelerators busy.

    A CPU skips what a chunk lacks, so it gets short ones at the end of all the `work`, and its cores finish
    together. Earlier scenarios keep full chunks, since each task costs Python the same.
    """
    accelerators = max(sum(device.is_accelerator for device in worker) for worker in workers)
    chunks = max(1, IN_FLIGHT * accelerators * (len(workers) > 1 or accelerators > 1))
    lanes = 2 * max(usable_cores(), len(workers))
    left, tasks = sum(len(each.replications) * each.chunking.footprint for each in work), []
    for experiment, replications, chunking in work:
        while replications:
            count = chunks * chunking.size
            if not (accelerators or chunking.is_fixed):
                count = min(max(count, _LEAST_TASK), max(ceil(left / (lanes * chunking.footprint)), 2))
            tasks.append(Task(experiment, replications[:count], chunking))
            left -= len(tasks[-1].replications) * chunking.footprint
            replications = replications[count:]
    return tasks


def require_room(scenario: Scenario, chunking: Chunking, devices: list[Any]) -> None:
    """Refuse a sweep of which not even one chunk fits on each device."""
    for device in devices:
        size = chunking.size_on(device)
        work = f"A chunk of {size:,} pools of {scenario.pool_size:,} rows"
        remedy = "Use a smaller pool_size or chunk_size, or dtype='float32'."
        require_memory(size * chunking.footprint, work, remedy, device)


def chunks_in_flight(chunkings: set[Chunking], devices: list[Any]) -> list[int]:
    """How many chunks each device works on at once, as far as its memory allows."""
    counts = []
    for device in devices:
        capacity = Capacity.of(device)
        largest = max(chunking.size_on(device) * chunking.footprint for chunking in chunkings)
        if capacity.is_accelerator:
            wanted, memory = IN_FLIGHT, capacity.memory
        else:  # Several CPU devices share the cores and the memory.
            threads = worker_threads(devices)
            wanted, memory = ceil(threads / len(devices)), capacity.memory // len(devices)
        counts.append(max(1, min(wanted, memory // largest)))
    return counts
