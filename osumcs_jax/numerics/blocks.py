"""Passes over a pool stored in blocks of rows.

Data is feature-major, with rows along the last axis. A pool adds a leading axis of blocks, so a pass
works in the cache and never needs a temporary as large as the pool.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osumcs_jax.numerics.borrowed import Borrowed, InPlace


class Unblocked:
    """A fact about a whole pool, which passes hand on as it is."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Extent(Unblocked):
    """How many blocks and columns of a generously padded pool are real."""

    blocks: Any
    columns: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Varying(Unblocked):
    """The columns of x that depend on labels. A pool holds zeros there."""

    columns: Any
    centre: Any = 0.0
    scale: Any = 1.0

    def working(self, values: Array) -> Array:
        """From the user's units, for values shaped (..., columns, rows)."""
        return (values - self.centre[:, None]) / self.scale[:, None]


class Pool(NamedTuple):
    """What is known of every row. Shapes are (blocks, columns, rows) and (blocks, rows)."""

    x: Any
    helpers: Any  # The surrogates, then the extra columns.
    offset: Any  # None without one.
    valid: Any  # False on the padding.
    extent: Extent | None = None
    outcome: Any = None  # None unless it is cheap.
    varying: Varying | None = None
    fold: Any = None  # Of cross-fitting. None unless a unit's rows share one.


def _is_special(node: Any) -> bool:
    return isinstance(node, InPlace | Unblocked)


def shift(eta: Array, offset: Array | None) -> Array:
    return eta if offset is None else eta + offset


def _count(trees: Any) -> tuple[int, Array | None]:
    """The number of blocks and, if some are known to be all padding, the number of the others."""
    leaves = jax.tree.leaves(trees, _is_special)
    blocks = next(leaf.shape[0] for leaf in leaves if not isinstance(leaf, Unblocked))
    return blocks, next((leaf.blocks for leaf in leaves if isinstance(leaf, Extent)), None)


def _block(trees: Any, index: Array | int) -> Any:
    # Indexing, rather than scanning the arrays, spares `vmap` a transposed copy of the pool.
    def take(leaf: Any) -> Any:
        if _is_special(leaf):
            return leaf.block(index) if isinstance(leaf, InPlace) else leaf
        return lax.dynamic_index_in_dim(leaf, index, keepdims=False)

    return jax.tree.map(take, trees, is_leaf=_is_special)


def _loop(trees: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`step(index, carry)` for each block that holds rows."""
    blocks, real = _count(trees)
    if blocks == 1:
        return step(0, start)
    return (
        lax.fori_loop(jnp.int32(0), real, step, start)
        if real is not None
        else lax.fori_loop(0, blocks, step, start)
    )


def map_blocks(function: Callable[..., Any], *trees: Any, together: int = 1) -> Any:
    """Stack `function` of each block. Up to `together` blocks share a step, for work of many small steps.

    Blocks beyond a pool's extent give zeros.
    """
    blocks = _count(trees)[0]
    together = max(size for size in range(1, together + 1) if blocks % size == 0)
    if together > 1 and not any(
        isinstance(leaf, Borrowed | Unblocked) for leaf in jax.tree.leaves(trees, _is_special)
    ):
        lead = blocks // together, together
        groups = jax.tree.map(lambda leaf: leaf.reshape(*lead, *leaf.shape[1:]), trees, is_leaf=_is_special)
        mapped = map_blocks(jax.vmap(function), *groups)
        return jax.tree.map(lambda leaf: leaf.reshape(blocks, *leaf.shape[2:]), mapped)
    traced = jax.jit(function)  # So that asking for its shapes does not trace it a second time.

    def put(index: Array, stacked: Any) -> Any:
        values = traced(*_block(trees, index))
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), stacked, values
        )

    shapes = jax.eval_shape(lambda: traced(*_block(trees, 0)))
    return _loop(trees, put, jax.tree.map(lambda leaf: jnp.zeros((blocks, *leaf.shape), leaf.dtype), shapes))


def sum_blocks(function: Callable[..., Any], *trees: Any) -> Any:
    """Add up `function` of each block."""
    traced = jax.jit(function)
    shapes = jax.eval_shape(lambda: traced(*_block(trees, 0)))

    def add(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, traced(*_block(trees, index)))

    return _loop(trees, add, jax.tree.map(jnp.zeros_like, shapes))


def fold_blocks(function: Callable[..., Any], start: Any, *trees: Any) -> Any:
    """Carry a state through `function(state, *block)`, for sums too large to form anew for each block."""
    return _loop(trees, lambda index, state: function(state, *_block(trees, index)), start)


def take_rows(trees: Any, rows: Any) -> Any:
    """Gather rows by position into one unblocked sample, on the host or the device."""

    def take(leaf: Any) -> Any:
        if _is_special(leaf):
            return leaf.take(rows) if isinstance(leaf, InPlace) else leaf
        block, place = rows // leaf.shape[-1], rows % leaf.shape[-1]
        return (
            leaf[block, place]
            if leaf.ndim == 2
            else rows.__array_namespace__().moveaxis(leaf[block, ..., place], 0, -1)
        )

    return jax.tree.map(take, trees, is_leaf=_is_special)


def put_rows(blocked: Array, rows: Array, used: Array, values: Array | bool) -> Array:
    """A copy of (blocks, rows) with `values` at the positions in `rows` that are `used`."""
    rows, size = jnp.where(used, rows, blocked.size), blocked.shape[-1]
    return blocked.at[rows // size, rows % size].set(jnp.asarray(values, blocked.dtype), mode="drop")


def block_positions(pool: Pool) -> Array:
    """The position of each block's first row."""
    return jnp.arange(len(pool.valid), dtype=jnp.int32) * pool.valid.shape[-1]


def in_blocks(values: Array, blocks: int, size: int) -> Array:
    """Rows along the last axis, as so many blocks of that size. Padding all of them would be a slow copy."""
    whole, lead = values.shape[-1] // size, values.shape[:-1]
    head, rest = jnp.split(values, [whole * size], axis=-1)
    rest = jnp.pad(rest, [(0, 0)] * len(lead) + [(0, blocks * size - values.shape[-1])])
    parts = head.reshape(*lead, whole, size), rest.reshape(*lead, blocks - whole, size)
    return jnp.concatenate([jnp.moveaxis(part, -2, 0) for part in parts])


def out_of_blocks(blocked: Any, rows: int) -> Any:
    """The inverse of `in_blocks`, for NumPy and JAX arrays alike."""
    values = blocked.__array_namespace__().moveaxis(blocked, 0, -2)
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])[..., :rows]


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
