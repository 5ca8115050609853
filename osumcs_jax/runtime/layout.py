"""Host arrays in the padded shapes that kernels are compiled for."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from osumcs_jax.core.blocks import BLOCK
from osumcs_jax.core.borrowed import Borrowed

_ALIGNMENT = 64
# The sizes of padded samples. The second holds a pilot of 500 and any draw of about 2,000 more.
_SMALL, _USUAL = 768, 2816


def stack(trees: list[Any]) -> Any:
    """One tree of host arrays with a leading axis of replications."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def sample_capacity(rows: float) -> int:
    """The padded size of a sample. The ladder is coarse, so most budgets share compiled code."""
    return _SMALL if rows <= _SMALL else _USUAL * 2 ** max(0, math.ceil(math.log2(rows / _USUAL)))


def pool_blocks(rows: int) -> int:
    """The number of blocks for a pool, rounded up by at most an eighth so that similar pools match."""
    blocks = math.ceil(rows / BLOCK)
    step = 2 ** max(1, blocks.bit_length() - 4)
    return math.ceil(blocks / step) * step


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that JAX can use on CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def to_blocks(
    values: np.ndarray, dtype: Any, transform: Callable[[np.ndarray], np.ndarray] | None = None
) -> np.ndarray:
    """Lay out (rows,) or (rows, columns) as a batch of one pool, transforming it a slab at a time."""
    blocks = aligned_zeros((1, pool_blocks(len(values)), *values.shape[1:], BLOCK), dtype)
    if values.ndim == 1:
        blocks.reshape(-1)[: len(values)] = values
        return blocks
    for index, start in enumerate(range(0, len(values), BLOCK)):
        slab = values[start : start + BLOCK].T
        blocks[0, index, :, : slab.shape[1]] = slab if transform is None else transform(slab)
    return blocks


def borrow(matrix: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> Borrowed:
    """A contiguous float64 matrix as a batch of one pool, in memory that JAX can share on CPU."""
    flat, margin = matrix.ravel("K"), _ALIGNMENT // matrix.itemsize
    skip = -flat.ctypes.data % _ALIGNMENT // matrix.itemsize
    parts = flat[skip : skip - margin], np.array(skip), np.r_[flat[:margin], flat[-margin:]], centre, scale
    middle, skips, edges, centre, scale = (part[None] for part in parts)
    row_stride, column_stride = (stride // matrix.itemsize for stride in matrix.strides)
    return Borrowed(
        middle,
        skips,
        edges,
        centre,
        scale,
        len(matrix),
        pool_blocks(len(matrix)),
        BLOCK,
        (row_stride, column_stride),
    )
