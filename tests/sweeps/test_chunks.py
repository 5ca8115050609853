"""Chunks suit the device that runs them, and finished work outlives an error. The devices are mocks."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

import osumcs_jax as ox
from osumcs_jax.sweeps.running import chunks, execution
from osumcs_jax.sweeps.running.chunks import Capacity, Task, cut_tasks, plan_chunking
from osumcs_jax.sweeps.storage.sweep_file import Record

GIB = 2**30
SCENARIO, EXPERIMENT = ox.scenario("logistic/mzNormal"), "never run"


@dataclass(frozen=True, eq=False)
class Device:
    memory: int | None
    platform: str = "gpu"

    def memory_stats(self):
        return self.memory and {"bytes_limit": self.memory}


def capacities(workers):
    return [list(map(Capacity.of, each)) for each in workers]


def plan(workers, chunk_size=None):
    return plan_chunking(SCENARIO, np.dtype(float), None, chunk_size, capacities(workers))


def tasks_for(workers, count, chunk_size=None):
    return cut_tasks([Task(EXPERIMENT, list(range(count)), plan(workers, chunk_size))], capacities(workers))


def record(replications):
    shape = (len(replications), 1, 1)
    fits, codes = np.zeros((*shape, 1)), np.zeros(shape, int)
    return Record(("x",), np.array(replications), fits[:, 0, 0], fits, fits, codes, codes, codes)


def test_each_device_takes_chunks_that_fit_its_memory():
    devices = [Device(None, "cpu"), Device(GIB // 8), Device(2 * GIB), Device(8 * GIB), Device(80 * GIB)]
    chunking = plan([[device] for device in devices])
    cpu, tiny, small, medium, large = sizes = [chunking.size_on(device) for device in devices]
    assert tiny == 1 < cpu == small < medium < large == 64
    for device, size in zip(devices[1:], sizes[1:], strict=True):
        assert 2 * size * chunking.footprint < device.memory
    assert plan([[Device(None)]]).size > 1
    assert plan([devices], chunk_size=5).size_on(devices[0]) == 5


@pytest.mark.parametrize("count", [0, 1, 5, 16, 50])
def test_a_cpu_ends_on_short_tasks_and_misses_no_replication(count):
    tasks = tasks_for([[Device(None, "cpu")]], count)
    assert [each for task in tasks for each in task.replications] == list(range(count))
    assert all(len(task.replications) <= 2 for task in tasks[-2:])
    assert count < 50 or len(tasks[0].replications) == 4


def test_only_the_last_scenario_ends_on_short_tasks():
    workers = [[Device(None, "cpu")]] * 64
    tasks = cut_tasks(
        [Task(cell, list(range(400)), plan(workers)) for cell in range(20)], capacities(workers)
    )
    assert {len(task.replications) for task in tasks if task.experiment == 0} == {4}
    assert len(tasks[-1].replications) <= 2
    assert sum(len(task.replications) for task in tasks) == 8000


def test_a_chunk_that_cannot_fit_is_refused_and_one_that_just_fits_runs_alone():
    device = Device(GIB)
    with pytest.raises(MemoryError, match="chunk of 100 pools"):
        chunks.require_room(SCENARIO, plan([[device]], chunk_size=100), [device])
    assert chunks.chunks_in_flight({plan([[device]], chunk_size=20)}, [device]) == [1]


class Spy:
    """In place of the real work. A chunk waits for a second one on its device, and notes any third."""

    def __init__(self, devices):
        self.pairs = {device: threading.Barrier(2, timeout=30) for device in devices}
        self.room = {device: threading.Semaphore(2) for device in devices}
        self.calls = []

    def __call__(self, experiment, replications, size, device):
        assert self.room[device].acquire(blocking=False)
        self.calls.append((device, size, len(replications)))
        self.pairs[device].wait()
        self.room[device].release()
        return record(replications)


@pytest.mark.parametrize("remote", [False, True])
def test_two_chunks_are_in_flight_on_each_accelerator(remote, monkeypatch):
    devices, finished = [Device(80 * GIB), Device(80 * GIB)], []
    monkeypatch.setattr(execution, "run_replications", spy := Spy(devices))
    for module in (execution, chunks):
        monkeypatch.setattr(module, "resolve_devices", lambda device: devices)

    def finish(task, done):
        finished.extend(done.replication)

    with ThreadPoolExecutor(3) as worker:
        if remote:
            execution.run_remotely(tasks_for([devices], 1024), worker, "gpu", finish)
        else:
            execution.run_locally(tasks_for([devices[:1]], 1024), devices, finish)
    assert sorted(finished) == list(range(1024))
    assert set(spy.calls) == {(device, 64, 64) for device in devices}


def test_an_error_keeps_what_finishes_beside_and_before_it(monkeypatch):
    device, begun, told, finished = Device(80 * GIB), threading.Event(), threading.Event(), []

    def run(experiment, replications, size, device):
        if replications[0] == 0:
            assert begun.wait(30)
            error = ZeroDivisionError()
            error.finished = record([0])
            raise error
        begun.set()
        assert told.wait(30)
        return record(replications)

    def finish(task, done):
        finished.extend(done.replication)
        told.set()

    monkeypatch.setattr(execution, "run_replications", run)
    with pytest.raises(ZeroDivisionError):
        execution.run_locally(tasks_for([[device]], 400, chunk_size=4), [device], finish)
    assert finished[0] == 0 and {4, 5, 6, 7} <= set(finished) and len(finished) <= 9
