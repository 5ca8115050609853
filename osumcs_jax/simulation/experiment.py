"""Everything that decides a sweep's numbers for one scenario, and each replication's pool."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from osumcs_jax.core.families import get_family
from osumcs_jax.estimation.problem import coefficient_names, each_surrogate_family, plan_kernels
from osumcs_jax.methods.batch import Batch
from osumcs_jax.runtime.layout import to_blocks
from osumcs_jax.settings import METHODS, Settings
from osumcs_jax.simulation.paper_scenarios import PaperGenerator
from osumcs_jax.simulation.random import Stream, generator, key_data
from osumcs_jax.simulation.scenarios import Replay, Scenario, generate_problem

# Two yardsticks join the methods: uniform sampling with the pilot's labels too, and labelling every row.
SWEEP_METHODS = (*METHODS, "uniform_total", "all_labels")


class Pools(NamedTuple):
    """A batch of replications, ready for the methods."""

    batch: Batch
    y: Any
    pilot: np.ndarray
    to_user: np.ndarray
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Experiment:
    scenario: Scenario
    methods: tuple[str, ...]
    budgets: tuple[int, ...]
    pilot_size: int
    waves: int
    seed: int
    settings: Settings
    dtype: np.dtype

    def pools(self, replications: list[int], device: Any) -> list[Pools]:
        """The replications as one batch or, if their columns were encoded differently, one batch each."""
        source = self.scenario.generate
        if isinstance(source, PaperGenerator):
            return [self._on_device(source, replications)]
        singles = [self._from_host(replication, device) for replication in replications]
        layouts = {(each.batch.spec, str(jax.tree.map(np.shape, _arrays(each)))) for each in singles}
        if len(singles) == 1 or len(layouts) > 1:
            return singles
        pool, past, y = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(_arrays, singles))
        contrast, pilot, to_user = (
            np.concatenate(parts)
            for parts in zip(
                *((each.batch.contrast, each.pilot, each.to_user) for each in singles), strict=True
            )
        )
        seeds = [each.batch.seeds[0] for each in singles]
        batch = replace(singles[0].batch, pool=pool, past=past, contrast=contrast, seeds=seeds)
        return [Pools(batch, y, pilot, to_user, singles[0].names)]

    def _pilot(self, replication: int) -> np.ndarray:
        random = generator(self.seed, replication, Stream.PILOT)
        return np.sort(random.choice(self.scenario.pool_size, self.pilot_size, replace=False))

    def _on_device(self, source: PaperGenerator, replications: list[int]) -> Pools:
        keys = np.stack([key_data(generator(self.seed, each, Stream.DATA)) for each in replications])
        pool, y = source.on_device(keys, self.scenario.pool_size)
        names, _ = coefficient_names(None, None, len(source.coef))
        working = get_family(each_surrogate_family(self.scenario.surrogate_family, 1)[0])
        spec, contrast = plan_kernels(self.settings, self.scenario.family, names, (working,), (0,))
        contrast, to_user = (
            np.stack([part] * len(keys)) for part in (contrast.astype(self.dtype), np.eye(len(names)))
        )
        seeds = [(self.seed, each, int(Stream.MODELS)) for each in replications]
        batch = Batch(spec, self.settings.options, pool, contrast, list(seeds))
        return Pools(batch, y, np.stack([self._pilot(each) for each in replications]), to_user, names)

    def _from_host(self, replication: int, device: Any) -> Pools:
        source = self.scenario.generate
        cache, key = (
            source.laid_out if isinstance(source, Replay) else {},
            (self.dtype, device, self.scenario.family),
        )
        try:
            if key not in cache:
                random = generator(self.seed, replication, Stream.DATA)
                problem, y, pilot = generate_problem(self.scenario, random, self.dtype, device)
                cache[key] = problem, jax.device_put(to_blocks(y, self.dtype)), pilot
            problem, y, pilot = cache[key]
            settings = replace(self.settings, surrogate_family=self.scenario.surrogate_family)
            settings = replace(settings, method="osumcs" if "osumcs" in self.methods else "efficient")
            batch = replace(problem, past=None).batch(settings, (self.seed, replication, int(Stream.MODELS)))
            if pilot is None or not self.pilot_size:
                pilot = self._pilot(replication)
            elif (
                len(np.intersect1d(pilot, np.arange(problem.size))) != self.pilot_size
                or len(pilot) != self.pilot_size
            ):
                raise ValueError(f"pilot must hold {self.pilot_size:,} different row positions.")
        except ValueError as error:
            raise ValueError(
                f"Scenario {self.scenario.name!r}, replication {replication}: {error}"
            ) from error
        batch.past, batch.census = problem.past, False
        return Pools(batch, y, np.sort(pilot)[None], problem.scaling.to_user[None], problem.names)


def _arrays(pools: Pools) -> tuple[Any, ...]:
    return pools.batch.pool, pools.batch.past, pools.y
