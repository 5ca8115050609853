"""Passes over a pool stored in blocks of rows.

Data is feature-major, with rows along the last axis. A pool adds a leading axis of blocks, so a pass
works in the cache and never needs a temporary as large as the pool.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osumcs_jax.core.borrowed import Borrowed

BLOCK = 1024


class Pool(NamedTuple):
    """What is known of every row. Shapes are (blocks, columns, BLOCK) and (blocks, BLOCK)."""

    x: Any
    helpers: Any  # The surrogates, then the extra columns.
    offset: Any  # None without one.
    valid: Any  # False on the padding.


def _is_borrowed(node: Any) -> bool:
    return isinstance(node, Borrowed)


def shift(eta: Array, offset: Array | None) -> Array:
    return eta if offset is None else eta + offset


def _indices(trees: Any) -> Array:
    return jnp.arange(jax.tree.leaves(trees, _is_borrowed)[0].shape[0])


def _block(trees: Any, index: Array | int) -> Any:
    # Indexing, rather than scanning the arrays, spares `vmap` a transposed copy of the pool.
    def take(leaf: Any) -> Array:
        if _is_borrowed(leaf):
            return leaf.block(index)
        return lax.dynamic_index_in_dim(leaf, index, keepdims=False)

    return jax.tree.map(take, trees, is_leaf=_is_borrowed)


def map_blocks(function: Callable[..., Any], *trees: Any, together: int = 1) -> Any:
    """Stack `function` of each block. Up to `together` blocks share a step, for work of many small steps."""
    blocks = len(_indices(trees))
    together = max(size for size in range(1, together + 1) if blocks % size == 0)
    if together == 1 or any(map(_is_borrowed, jax.tree.leaves(trees, _is_borrowed))):
        return lax.map(lambda index: function(*_block(trees, index)), _indices(trees))
    groups = jax.tree.map(lambda leaf: leaf.reshape(blocks // together, together, *leaf.shape[1:]), trees)
    mapped = map_blocks(jax.vmap(function), *groups)
    return jax.tree.map(lambda leaf: leaf.reshape(blocks, *leaf.shape[2:]), mapped)


def sum_blocks(function: Callable[..., Any], *trees: Any) -> Any:
    """Add up `function` of each block."""
    shapes = jax.eval_shape(lambda: function(*_block(trees, 0)))

    def add(total: Any, index: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(*_block(trees, index))), None

    return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), _indices(trees))[0]


def fold_blocks(function: Callable[..., Any], start: Any, *trees: Any) -> Any:
    """Carry a state through `function(state, *block)`, for sums too large to form anew for each block."""
    return lax.scan(lambda state, at: (function(state, *_block(trees, at)), None), start, _indices(trees))[0]


def take_rows(trees: Any, rows: Array) -> Any:
    """Gather rows by position into one unblocked sample."""
    block, place = rows // BLOCK, rows % BLOCK

    def take(leaf: Any) -> Array:
        if _is_borrowed(leaf):
            return leaf.take(rows)
        return leaf[block, place] if leaf.ndim == 2 else leaf[block, :, place].T

    return jax.tree.map(take, trees, is_leaf=_is_borrowed)


def put_rows(blocked: Array, rows: Array, used: Array, values: Array | bool) -> Array:
    """A copy of (blocks, BLOCK) with `values` at the positions in `rows` that are `used`."""
    rows = jnp.where(used, rows, blocked.size)
    return blocked.at[rows // BLOCK, rows % BLOCK].set(jnp.asarray(values, blocked.dtype), mode="drop")


def positions(mask: Array, capacity: int) -> tuple[Array, Array]:
    """The first `capacity` true positions of a blocked mask, padded with zeros, and the count of all.

    It equals `jnp.nonzero(size=capacity)`, but scans words of 32 rows, which is four times as fast.
    """
    bit = jnp.arange(32, dtype=jnp.uint32)
    words = (mask.reshape(-1, 32).astype(jnp.uint32) << bit).sum(1, dtype=jnp.uint32)
    seen = jnp.cumsum(lax.population_count(words).astype(jnp.int32))
    slot = jnp.arange(capacity, dtype=jnp.int32)
    word = jnp.cumsum(jnp.zeros(capacity, jnp.int32).at[seen].add(1, mode="drop"))
    at_or_after = lax.population_count(words[word][:, None] >> bit).astype(jnp.int32)
    place = (at_or_after >= (seen[word] - slot)[:, None]).sum(1, dtype=jnp.int32) - 1
    return jnp.where(slot < seen[-1], word * 32 + place, 0), seen[-1]
