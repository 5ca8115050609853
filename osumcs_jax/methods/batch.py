"""What every method works on: a batch of pools, and their labelled rows. A study is a batch of one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osumcs_jax.core.blocks import Pool, sum_blocks, take_rows
from osumcs_jax.core.families import Family
from osumcs_jax.core.likelihood import Rows
from osumcs_jax.core.linalg import matmul
from osumcs_jax.runtime.layout import sample_capacity
from osumcs_jax.settings import Options


class Spec(NamedTuple):
    """The choices that shape compiled code."""

    family: Family
    surrogate_families: tuple[Family, ...]  # One for each leading column of the pool's helpers.
    smooth: tuple[int, ...]  # The helper columns that get a spline.
    target: str
    criterion: str  # "contrast", "standardized" or "prediction".
    safeguards: bool
    line_search: bool


class Labelled(NamedTuple):
    """Row positions, outcomes and weights 1/π, padded with rows of weight zero."""

    rows: Any
    y: Any
    weight: Any

    def as_one_budget(self) -> "Labelled":
        """With the axis of budgets that estimators expect."""
        return self._replace(weight=self.weight[:, None])


class Past(NamedTuple):
    """Historical rows, unblocked; `pool.valid` is False on their padding."""

    pool: Pool
    y: Any


class Design(NamedTuple):
    """A score for every row, a start for Newton, the pilot's status and `Safeguard` bits."""

    score: Any
    start: Any
    status: Any
    safeguards: Any


class Moments(NamedTuple):
    """Means and variances over the pool, of the columns of x and then of the helpers."""

    mean: Array
    variance: Array


@dataclass
class Batch:
    spec: Spec
    options: Options
    pool: Pool
    contrast: np.ndarray  # L, in working coordinates.
    seeds: list[tuple[int, ...]]
    past: Past | None = None
    census: bool = False  # Whether estimates carry `census_cov`, which costs a pass of its own.
    _memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def once(self, compute: Callable[..., Any], *inputs: Any) -> Any:
        """`compute(self, *inputs)`, shared by the methods that ask for it with the same objects."""
        key = (compute, *map(id, inputs))
        if key not in self._memo:
            self._memo[key] = compute(self, *inputs), inputs  # Holding the inputs keeps their ids unique.
        return self._memo[key][0]

    def fresh(self) -> "Batch":
        """A copy that remembers nothing, so that what `once` computes on it is freed with it."""
        return replace(self)

    def random_states(self, purpose: int) -> list[np.random.RandomState]:
        """A generator for each replication that depends on its seed and the purpose alone."""
        return [np.random.RandomState(np.random.PCG64([*seed, purpose])) for seed in self.seeds]


def pool_moments(pool: Pool) -> Moments:
    # Measured from the first row, a constant column has a variance of exactly zero.
    origin = jnp.concatenate(take_rows((pool.x, pool.helpers), jnp.zeros(1, int)))[:, 0]

    def sums(block: Pool) -> tuple[Array, Array]:
        centred = jnp.concatenate([block.x, block.helpers]) - origin[:, None]
        valid = block.valid.astype(centred.dtype)
        return matmul(centred, valid), matmul(centred**2, valid)

    first, second = (part / pool.valid.sum().astype(part.dtype) for part in sum_blocks(sums, pool))
    return Moments(origin + first, jnp.maximum(second - first**2, 0.0))


def pad_labelled(rows: np.ndarray, y: np.ndarray, weight: np.ndarray, dtype: Any) -> Labelled:
    """Host arrays as a batch of one, padded to a compiled size."""
    padding = (0, sample_capacity(len(rows)) - len(rows))
    return Labelled(
        np.pad(rows, padding).astype(np.int32)[None],
        np.pad(y, padding, constant_values=1).astype(dtype)[None],
        np.pad(weight, padding).astype(dtype)[None],
    )


def gather(pool: Pool, labelled: Labelled) -> tuple[Pool, Rows]:
    """The labelled rows' columns, and those rows ready to fit."""
    sample = take_rows(pool, labelled.rows)
    return sample, Rows(sample.x, labelled.y, labelled.weight, sample.offset)
