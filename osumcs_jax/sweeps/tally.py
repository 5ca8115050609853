"""What one scenario of a sweep has, and what it has yet to run."""

from itertools import compress
from typing import Any

import numpy as np

from osumcs_jax.sweeps.experiment import Experiment
from osumcs_jax.sweeps.preparing import Prepared
from osumcs_jax.sweeps.running.chunks import Task
from osumcs_jax.sweeps.stopping import Stopping
from osumcs_jax.sweeps.storage.record import NOT_RUN, Block, Record, assemble_blocks


class Tally:
    """`goal` is the number of replications that it aims at for now, and `fits` counts their fits so far."""

    def __init__(
        self, prepared: Prepared, settings: dict[str, Any], stopping: Stopping, stored: list[Block]
    ) -> None:
        self._experiment, self._chunking = prepared.experiment, prepared.chunking
        self._settings, self._stopping = settings, stopping
        # A metric needs the sample, which no file keeps. So what lacks one is run again.
        self._blocks = [
            block for block in stored if block.record.metrics.keys() >= settings["metrics"].keys()
        ]
        self._parts: dict[Any, Experiment] = {}
        self._shape = len(settings["methods"]), len(settings["budgets"])
        self.goal, self.fits, self.is_precise = stopping.look_after(0), 0, False

    @property
    def finished(self) -> int:
        """The work done, in whole replications."""
        return self.fits // int(np.prod(self._shape))

    def add(self, task: Task, record: Record) -> Block:
        block = Block([recipe.name for recipe in task.experiment.recipes], task.experiment.budgets, record)
        self._blocks.append(block)
        self.fits += record.status.size
        return block

    def record(self) -> Record | None:
        record = assemble_blocks(self._blocks, self._settings, self.goal) if self._blocks else None
        return record if record is not None and len(record.replication) else None

    def work(self) -> list[Task]:
        """All that the next look needs. There is none once the scenario is finished."""
        while not self.is_precise:
            missing, record = np.ones((self.goal, *self._shape), bool), self.record()
            if record is not None:
                missing[record.replication] = record.status == NOT_RUN
            self.fits = int((~missing).sum())
            if record is None or missing.any():
                return [Task(*part, self._chunking) for part in self._group(missing).items()]
            self.is_precise = self._stopping.is_precise(record)
            if self.is_precise or self.goal == self._stopping.most:
                break
            self.goal = self._stopping.look_after(self.goal)
        return []

    def _group(self, missing: np.ndarray) -> dict[Experiment, list[int]]:
        """Methods that lack the same budgets in a replication run together, on one drawing of its pool."""
        patterns, which = np.unique(missing.reshape(len(missing), -1), axis=0, return_inverse=True)
        groups: dict[Experiment, list[int]] = {}
        for place, pattern in enumerate(patterns.reshape(-1, *self._shape)):
            for budgets in np.unique(pattern[pattern.any(1)], axis=0):
                part = self._part((pattern == budgets).all(1), budgets)
                groups.setdefault(part, []).extend(np.flatnonzero(which == place).tolist())
        return {part: sorted(indices) for part, indices in groups.items()}

    def _part(self, methods: np.ndarray, budgets: np.ndarray) -> Experiment:
        whole = self._experiment
        part = whole.only(list(compress(whole.recipes, methods)), list(compress(whole.budgets, budgets)))
        return self._parts.setdefault((methods.tobytes(), budgets.tobytes()), part)
