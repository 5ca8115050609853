"""Independent draws from a design, on the device, as in the paper: row i is drawn with probability π_i.

Every method and budget compares the same uniform number with its own π, so their samples overlap as
much as they can, and a smaller budget's sample lies within a larger one's.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osumcs_jax.core.blocks import BLOCK, positions, take_rows
from osumcs_jax.core.probabilities import chance, mix_with_uniform, raise_to, solve_scale
from osumcs_jax.methods.batch import Labelled
from osumcs_jax.runtime import kernel, sample_capacity
from osumcs_jax.simulation.random import as_key, uniform


class Progress(NamedTuple):
    """Each row's cumulative probability, and whether it is labelled."""

    probabilities: Any
    labelled: Any


def expected_capacity(size: int) -> int:
    return sample_capacity(size + 5 * math.sqrt(size))


@kernel
def uniforms(_: None, key: Array, valid: Array, wave: int) -> Array:
    return uniform(jax.random.fold_in(as_key(key), wave), valid.shape)


@kernel
def label_pilot(_: None, y: Array, valid: Array, rows: Array, size: int) -> tuple[Labelled, Progress]:
    """`rows` is padded beyond the first `size`."""
    used = jnp.arange(len(rows)) < size
    probability = size / valid.sum().astype(y.dtype)
    drawn = jnp.where(used, rows, valid.size)
    labelled = jnp.zeros_like(valid).at[drawn // BLOCK, drawn % BLOCK].set(True, mode="drop")
    weight = jnp.where(used, 1 / probability, 0.0)
    return Labelled(rows, take_rows(y, rows), weight), Progress(valid * probability, labelled)


@kernel
def mixed_score(_: None, score: Array, valid: Array, mix: float) -> Array:
    return mix_with_uniform(score, valid, mix)


@kernel
def _draw_afresh(
    capacity: int, score: Array, valid: Array, luck: Array, y: Array, paid: Array, sizes: Array
) -> tuple[Labelled, Array, Array]:
    scales = jax.vmap(lambda size: solve_scale(score, 0.0, valid, size))(sizes)
    rows, count = positions(valid & (luck <= raise_to(score, 0.0, scales.max())), capacity)
    row_score, row_luck, row_y, row_paid = take_rows((score, luck, y, paid), rows)
    probabilities = raise_to(row_score, 0.0, scales[:, None])
    drawn = (row_luck <= probabilities) & (jnp.arange(capacity) < count)
    return Labelled(rows, row_y, jnp.where(drawn, 1 / probabilities, 0.0)), (drawn & ~row_paid).sum(1), count


@kernel
def _draw_more(
    capacity: int, score: Array, valid: Array, luck: Array, y: Array, before: Progress, size: Array
) -> tuple[Labelled, Progress, Array]:
    floor, available = before.probabilities, valid & ~before.labelled
    raised = raise_to(score, floor, solve_scale(score, floor, available, size))
    labelled = before.labelled | (available & (luck <= chance(raised, floor)))
    rows, count = positions(labelled, capacity)
    row_y, probabilities = take_rows((y, raised), rows)
    weight = jnp.where(jnp.arange(capacity) < count, 1 / probabilities, 0.0)
    return Labelled(rows, row_y, weight), Progress(raised, labelled), count


def _without_overflow(draw: Any, capacity: int, *arrays: Any, **shared: Any) -> tuple[Any, Any, np.ndarray]:
    """A draw that outgrows its buffer is made again in a larger one, never cut short."""
    while True:
        labelled, more, count = draw(capacity, *arrays, **shared)
        count = np.asarray(count)
        if count.max() <= capacity:
            return labelled, more, count
        capacity = sample_capacity(count.max())


def draw_afresh(arrays: Sequence[Any], paid: Any, sizes: Sequence[int]) -> tuple[Labelled, Any]:
    """One row of weights for each size, and how many of its rows were not `paid` for already.

    `arrays` holds the mixed score, the valid rows, the uniforms and the outcomes.
    """
    capacity = expected_capacity(max(sizes))
    return _without_overflow(_draw_afresh, capacity, *arrays, paid, sizes=np.array(sizes, np.int32))[:2]


def draw_more(
    arrays: Sequence[Any], before: Progress, size: int, total: int
) -> tuple[Labelled, Progress, np.ndarray]:
    """A wave of about `size` rows that brings the labels to about `total`; and how many there now are."""
    return _without_overflow(_draw_more, expected_capacity(total), *arrays, before, size=size)
