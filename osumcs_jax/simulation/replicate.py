"""Run every method and budget on a batch of replications."""

from typing import Any, NamedTuple

import jax
import numpy as np

from osumcs_jax.core.estimators import Estimate
from osumcs_jax.core.status import Status
from osumcs_jax.methods import BY_NAME, Method
from osumcs_jax.methods.batch import Design, Labelled
from osumcs_jax.methods.census import fit_every_row
from osumcs_jax.runtime.devices import computing
from osumcs_jax.runtime.layout import sample_capacity
from osumcs_jax.settings import split_budget
from osumcs_jax.simulation import draws
from osumcs_jax.simulation.experiment import Experiment, Pools
from osumcs_jax.simulation.random import Stream, generator, key_data
from osumcs_jax.simulation.scenarios import Replay
from osumcs_jax.simulation.sweep_file import Record, join_records

# Budgets are vmapped in groups of this size, so that one compiled shape serves any list of them.
_BUDGET_GROUP = 4

Outcome = tuple[Estimate, Any]  # Estimates and the labels spent, both (replications, budgets, ...).


class _Fits(NamedTuple):
    """The fields of a `Record` for one method, in users' coordinates."""

    coef: np.ndarray
    se: np.ndarray
    status: np.ndarray
    safeguards: np.ndarray
    labels: np.ndarray


def run_replications(experiment: Experiment, replications: list[int], batch_size: int, device: Any) -> Record:
    records = []
    with computing(experiment.dtype, device):
        for start in range(0, len(replications), batch_size):
            wanted = replications[start : start + batch_size]
            # A short last batch repeats a replication rather than compile another shape.
            padded = wanted + wanted[-1:] * (batch_size - len(wanted))
            batches = experiment.pools(padded, device)
            indices = np.split(np.array(padded), len(batches))
            records += [
                _Replications(experiment, pools, each).run()
                for pools, each in zip(batches, indices, strict=True)
            ]
    return join_records(records)


class _Replications:
    def __init__(self, experiment: Experiment, pools: Pools, indices: np.ndarray) -> None:
        self.experiment, self.pools, self.indices = experiment, pools, indices
        self.batch, self.valid = pools.batch, pools.batch.pool.valid
        self._keys = np.stack([key_data(generator(experiment.seed, each, Stream.DRAW)) for each in indices])
        self._luck = draws.uniforms(None, self._keys, self.valid, wave=0)
        self._pilot, self._mix = self._label_pilot(), float(experiment.settings.options.mix)
        truth_unknown = self.batch.spec.target == "pool" and not isinstance(
            experiment.scenario.generate, Replay
        )
        self._census: Any = (
            self._fit_census() if truth_unknown or "all_labels" in experiment.methods else None
        )

    def run(self) -> Record:
        by_method = [self._run_method(name) for name in self.experiment.methods]
        fits = (np.stack(parts, axis=1) for parts in zip(*by_method, strict=True))
        return Record(self.pools.names, self.indices, self._truth(), *fits)

    def _truth(self) -> np.ndarray:
        scenario = self.experiment.scenario
        if isinstance(scenario.generate, Replay):
            return np.tile(scenario.generate.truth, (len(self.indices), 1))
        if self.batch.spec.target == "population":
            return np.tile(scenario.coef, (len(self.indices), 1))
        return self._census.coef[:, 0]

    def _run_method(self, name: str) -> _Fits:
        experiment, budgets = self.experiment, len(self.experiment.budgets)
        if name == "all_labels":
            return _Fits(*(part.repeat(budgets, axis=1) for part in self._census))
        method = BY_NAME["uniform" if name == "uniform_total" else name]
        design = method.design(self.batch, self._pilot[0] if method.needs_pilot else None)
        if method.needs_pilot and method.keeps_pilot:
            parts = [self._in_waves(method, design, budget) for budget in experiment.budgets]
        else:
            sizes = [
                budget + experiment.pilot_size * (name == "uniform_total") for budget in experiment.budgets
            ]
            parts = self._afresh(method, design, sizes)
        estimate, labels = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, :budgets], *parts)
        pilot_status = np.asarray(design.status)[:, None]
        estimate = estimate._replace(
            status=np.where(pilot_status == Status.CONVERGED, estimate.status, pilot_status),
            safeguards=estimate.safeguards | np.asarray(design.safeguards)[:, None],
        )
        return self._for_users(estimate, labels)

    def _for_users(self, estimate: Any, labels: np.ndarray) -> _Fits:
        to_user = self.pools.to_user[:, None]
        failed = np.where(estimate.status == Status.CONVERGED, 0.0, np.nan)[..., None]
        coef = (to_user * estimate.coef[..., None, :]).sum(-1)
        se = np.sqrt(((to_user @ estimate.cov) * to_user).sum(-1).clip(0))
        status, safeguards = estimate.status.astype(np.int8), estimate.safeguards.astype(np.int8)
        return _Fits(coef + failed, se + failed, status, safeguards, labels.astype(np.int64))

    def _afresh(self, method: Method, design: Design, sizes: list[int]) -> list[Outcome]:
        arrays, parts = (design.score, self.valid, self._luck, self.pools.y), []
        largest = draws.draw_largest(arrays, self._pilot[1].labelled, self._mix, max(sizes))
        guess, pilot_size = np.asarray(design.start), self.experiment.pilot_size * method.needs_pilot
        for start in range(0, len(sizes), _BUDGET_GROUP):
            group = (sizes[start : start + _BUDGET_GROUP] + sizes[-1:] * _BUDGET_GROUP)[:_BUDGET_GROUP]
            weight, spent = draws.thin(None, largest, sizes=np.array(group, np.int32), pilot_size=pilot_size)
            labelled = Labelled(largest.rows, largest.y, weight)
            estimate = jax.device_get(method.estimate(self.batch, labelled, guess))
            parts.append((estimate, spent))
            # The samples are nested, so one group's fit is a close start for the next.
            if self.batch.spec.line_search:
                guess = np.where(np.isnan(estimate.coef[:, -1]), guess, estimate.coef[:, -1])
        return parts

    def _in_waves(self, method: Method, design: Design, budget: int) -> Outcome:
        (labelled, progress), total = self._pilot, self.experiment.pilot_size
        for wave, size in enumerate(split_budget(budget, self.experiment.waves)):
            luck, total = self._luck, total + size
            if wave:
                design = method.design(self.batch.fresh(), labelled)
                luck = draws.uniforms(None, self._keys, self.valid, wave=wave)
            arrays = design.score, self.valid, luck, self.pools.y
            (labelled, progress), count = draws.draw_more(arrays, progress, self._mix, size, total)
        return method.estimate(self.batch, labelled.as_one_budget(), design.start), count[:, None]

    def _label_pilot(self) -> tuple[Labelled, draws.Progress]:
        size = self.experiment.pilot_size
        rows = np.pad(self.pools.pilot, ((0, 0), (0, sample_capacity(size) - size))).astype(np.int32)
        return draws.label_pilot(None, self.pools.y, self.valid, rows, size=size)

    def _fit_census(self) -> _Fits:
        spec = self.batch.spec
        estimate = fit_every_row(
            (spec.family, "newton", spec.target), self.batch.pool, self.pools.y, self.valid
        )
        labels = np.full((len(self.indices), 1), self.experiment.scenario.pool_size)
        return self._for_users(jax.tree.map(lambda leaf: np.asarray(leaf)[:, None], estimate), labels)
