"""The padded shapes that stages are compiled for. Nothing here loads JAX."""

import math
from typing import NamedTuple

BLOCK = 1024
# Samples are padded to a multiple of the first. The second holds a pilot and any draw of about 2,000 more.
_SAMPLE_STEP, _USUAL = 256, 2816
# Up to these sizes compiling costs far more than the work, so studies are padded until they match.
_SHARED_BLOCKS = 64
_SHARED_COLUMNS = (17, 32, 48)
_SWEEP_BLOCKS, _SWEEP_COLUMNS = 16, (8, 10, 12, 16, 20, 24, 32)
SMALL_SWEEP_ROWS = _SWEEP_BLOCKS * BLOCK
_SHARED_HELPERS = ((4, 2), (16, 4))  # With the splines that each has room for.


class Shape(NamedTuple):
    """A pool's padded size. A `shared` one serves many pools, and stages are told how much of it is real."""

    blocks: int
    block_rows: int
    columns: int
    helpers: int
    splines: int
    shared: bool = False


def study_capacity(rows: float) -> int:
    """The padded size of a study's sample. The ladder is coarse, so waves and budgets share compiled code."""
    return _USUAL * 2 ** math.ceil(math.log2(max(rows / _USUAL, 1)))


def sample_capacity(rows: float) -> int:
    """The padded size of a sweep's sample, where the work repays a closer fit."""
    steps = max(1, math.ceil(rows / _SAMPLE_STEP))
    stride = 2 ** max(0, steps.bit_length() - 4)
    return math.ceil(steps / stride) * stride * _SAMPLE_STEP


def pool_blocks(rows: int) -> int:
    """The number of blocks for a pool, rounded up by at most an eighth so that similar pools match."""
    blocks = math.ceil(rows / BLOCK)
    step = 2 ** max(1, blocks.bit_length() - 4)
    return math.ceil(blocks / step) * step


def shared_shape(rows: int, columns: int, helpers: int, splines: int) -> Shape | None:
    """The coarse shape, in blocks, of a small or medium study. None for a large one."""
    widths = [width for width in _SHARED_COLUMNS if columns <= width]
    rooms = [room for room in _SHARED_HELPERS if helpers <= room[0] and splines <= room[1]]
    if rows > _SHARED_BLOCKS * BLOCK or not (widths and rooms):
        return None
    return Shape(_SHARED_BLOCKS, BLOCK, widths[0], *rooms[0], shared=True)


def small_sweep_shape(rows: int, columns: int, helpers: int, splines: int) -> Shape | None:
    """The shape that small pools share in a sweep, whose many replications would pay for coarser padding."""
    widths = [width for width in _SWEEP_COLUMNS if columns <= width]
    if rows > SMALL_SWEEP_ROWS or not widths:
        return None
    return Shape(_SWEEP_BLOCKS, BLOCK, widths[0], helpers, splines, shared=True)
