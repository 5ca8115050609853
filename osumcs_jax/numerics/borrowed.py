"""A pool's covariates read in place, where a copy would cost too much memory or time."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Borrowed:
    """Stands for a pool's x, but reads and scales the user's own array, so that no copy is needed.

    JAX can share only aligned memory. So `middle` starts `skip` numbers into the array, and `edges` holds
    copies of its first and last few numbers.
    """

    middle: Any
    skip: Any
    edges: Any
    centre: Any
    scale: Any
    rows: int = field(metadata={"static": True})
    blocks: int = field(metadata={"static": True})
    size: int = field(metadata={"static": True})  # Of a block.
    strides: tuple[int, int] = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.scale.shape[:-1], self.blocks, self.scale.shape[-1], self.size)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return self.scale.dtype

    def take(self, rows: Array) -> Array:
        """(columns, rows). The padding repeats the last row."""
        columns, xp = len(self.scale), rows.__array_namespace__()
        place = self.strides[0] * xp.minimum(rows, self.rows - 1).astype(int)
        place = place + self.strides[1] * xp.arange(columns)[:, None]
        inner = place - self.skip
        edge = xp.where(inner < 0, place, place - self.rows * columns + len(self.edges))
        shared = (inner >= 0) & (inner < len(self.middle))
        raw = xp.where(shared, self.middle.take(inner, mode="clip"), self.edges.take(edge, mode="clip"))
        return (raw - self.centre[:, None]) / self.scale[:, None]

    def block(self, index: Array | int) -> Array:
        """Slices are several times faster than `take`, and serve every block but those at the ends."""
        first, columns = index * self.size, len(self.scale)
        start = first * self.strides[0] - self.skip

        def sliced() -> Array:
            if self.strides[1] == 1:
                raw = (
                    lax.dynamic_slice_in_dim(self.middle, start, self.size * columns)
                    .reshape(self.size, columns)
                    .T
                )
            else:
                starts = start + self.strides[1] * jnp.arange(columns)
                raw = jax.vmap(lambda at: lax.dynamic_slice_in_dim(self.middle, at, self.size))(starts)
            return (raw - self.centre[:, None]) * (1 / self.scale[:, None])

        inside = (first > 0) & (first + self.size + len(self.edges) <= self.rows)
        return lax.cond(inside, sliced, lambda: self.take(first + jnp.arange(self.size)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InChunk:
    """The x of one pool in a chunk. A loop over the pools would copy each before its first pass."""

    chunk: Any
    index: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.chunk.shape[1:]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return self.chunk.dtype

    def take(self, rows: Array) -> Array:
        return jnp.moveaxis(self.chunk[self.index, rows // self.shape[-1], :, rows % self.shape[-1]], 0, -1)

    def block(self, index: Array | int) -> Array:
        start = [jnp.int32(at) for at in (self.index, index, *[0] * (self.ndim - 1))]
        return lax.dynamic_slice(self.chunk, start, (1, 1, *self.shape[1:]))[0, 0]

    def reshape(self, *shape: int) -> "InChunk":
        return InChunk(self.chunk.reshape(-1, *shape), self.index)


InPlace = Borrowed | InChunk
