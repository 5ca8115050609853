"""Each replication's pool, laid out for the kernels and free of any method's settings."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from osumcs_jax.estimation.helpers import Column, Helpers
from osumcs_jax.estimation.inputs import coefficient_names
from osumcs_jax.estimation.problem import Problem
from osumcs_jax.estimation.scaling import Scaling
from osumcs_jax.runtime.devices import computing
from osumcs_jax.runtime.layout import pool_shape, stack, to_blocks
from osumcs_jax.simulation.paper_scenarios import PaperGenerator
from osumcs_jax.simulation.random import Stream, generator, key_data
from osumcs_jax.simulation.scenarios import Replay, Scenario, generate_problem


class Pools(NamedTuple):
    """A batch of replications. Every array, those of `problem.scaling` too, has a leading axis of them."""

    problem: Problem
    y: Any  # In blocks, like the pool.
    pilots: np.ndarray | None  # Sorted rows, if the generator chose them.


def draw_pools(
    scenario: Scenario, seed: int, replications: list[int], dtype: Any, device: Any, *, keep_x: bool = False
) -> list[Pools]:
    """The replications as one batch or, if their layouts differ, as one batch each."""
    with computing(dtype, device):
        if isinstance(scenario.generate, PaperGenerator):
            return [_on_device(scenario, seed, replications, np.dtype(dtype), device)]
        singles = [_from_host(scenario, seed, each, np.dtype(dtype), device, keep_x) for each in replications]
        if len(singles) == 1 or len({_layout(each) for each in singles}) > 1:
            return singles
        return [_join(singles)]


def _on_device(scenario: Scenario, seed: int, replications: list[int], dtype: np.dtype, device: Any) -> Pools:
    keys = np.stack([key_data(generator(seed, each, Stream.DATA)) for each in replications])
    pool, y = scenario.generate.on_device(keys, scenario.pool_size)  # type: ignore[attr-defined]
    columns = len(scenario.coef)
    scaling = stack(
        [Scaling(np.zeros(columns), np.ones(columns), np.eye(columns), np.eye(columns))] * len(keys)
    )
    helpers = Helpers([], 1, (0,), [Column(None, 0.0, False)], None)
    names = coefficient_names(None, None, columns)[0]
    problem = Problem(pool, scenario.pool_size, scenario.family, names, scaling, helpers, None, dtype, device)
    return Pools(problem, y, None)


def _from_host(
    scenario: Scenario, seed: int, replication: int, dtype: np.dtype, device: Any, keep_x: bool
) -> Pools:
    cache = scenario.generate.laid_out if isinstance(scenario.generate, Replay) else {}
    key = dtype, device, scenario.family, keep_x, pool_shape(scenario.pool_size)
    if key not in cache:
        try:
            problem, y, pilot = generate_problem(
                scenario, generator(seed, replication, Stream.DATA), dtype, device, keep_x
            )
            pilots = None if pilot is None else _checked_pilot(pilot, problem.size)[None]
        except ValueError as error:
            raise ValueError(f"Scenario {scenario.name!r}, replication {replication}: {error}") from error
        problem = replace(problem, scaling=stack([problem.scaling]))
        cache[key] = Pools(problem, jax.device_put(to_blocks(y, dtype)), pilots)
    return cache[key]


def _checked_pilot(pilot: Any, size: int) -> np.ndarray:
    rows = np.intersect1d(pilot, np.arange(size)).astype(int)
    if np.shape(pilot) != rows.shape:
        raise ValueError(f"pilot must hold different row positions, each from 0 to {size - 1:,}.")
    return rows


def _layout(pools: Pools) -> tuple[Any, ...]:
    """All that shapes compiled code, or that a batch decides from its first pool."""
    problem, helpers = pools.problem, pools.problem.helpers
    surrogates = np.asarray(problem.pool.helpers[0, :, : helpers.surrogates])
    valid = np.asarray(problem.pool.valid[0])
    kinds = tuple(
        (values.min() >= 0, values.max() <= 1, np.ptp(values) > 0, (values == np.floor(values)).all())
        for values in (column[valid] for column in surrogates.swapaxes(0, 1))
    )
    shapes = str(jax.tree.map(np.shape, (problem.pool, problem.past, pools.pilots)))
    return shapes, problem.names, helpers.smooth, helpers.gaps is None, kinds


def _join(singles: list[Pools]) -> Pools:
    pool, past, given_x, y = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves),
        *((each.problem.pool, each.problem.past, each.problem.given_x, each.y) for each in singles),
    )
    scaling, pilots = jax.tree.map(
        lambda *leaves: np.concatenate(leaves), *((each.problem.scaling, each.pilots) for each in singles)
    )
    return Pools(
        replace(singles[0].problem, pool=pool, past=past, given_x=given_x, scaling=scaling), y, pilots
    )
