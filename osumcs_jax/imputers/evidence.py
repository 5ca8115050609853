"""What a method is given: all that is cheap, the labels so far, and its aim."""

from typing import Any, NamedTuple

from osumcs_jax.common.costly import CostlyModel, Guessed
from osumcs_jax.common.settings import Options
from osumcs_jax.core.inference import Rules
from osumcs_jax.core.survey import Survey
from osumcs_jax.models.glm import Family
from osumcs_jax.models.objective import Objective
from osumcs_jax.models.rows import Rows
from osumcs_jax.numerics.blocks import Pool, map_blocks, take_rows


class Aim(NamedTuple):
    """`contrast` is the criterion's L on θ, or None for the log-loss of predictions. Users' coefficients
    are `to_user` times θ, followed by zeros for the padding.
    """

    model: Objective
    to_user: Any
    contrast: Any
    rules: Rules
    options: Options


class Revealed(NamedTuple):
    """What labels tell of their rows, which lie along the last axis, in the user's units."""

    y: Any
    values: Any = None  # (costly columns, rows). None where the outcome's mean completes a row.
    x: Any = None  # (varying columns, rows), or None.
    offset: Any = None  # None unless it varies.

    @property
    def costly(self) -> Any:
        return self.y[None] if self.values is None else self.values


class Labelled(NamedTuple):
    """Row positions, with a row of weights 1/π for each of some nested samples. Padding has weight zero.

    Where every row is labelled, `rows` and `weight` are None and the labels lie in blocks.
    """

    rows: Any
    revealed: Revealed
    weight: Any


class Past(NamedTuple):
    """Historical rows, unblocked, with their costly values. `pool.valid` is False on their padding."""

    pool: Pool
    values: Any


class Columns(NamedTuple):
    """What is real in a padded pool."""

    size: int  # In rows.
    x: int
    helpers: int
    surrogates: int  # How many of the helpers, from the first, are surrogates.
    extras: tuple[int, ...] = ()  # The helpers that are extra columns, or mark their gaps.
    working: tuple[Family, ...] = ()  # The surrogates' working families, if a method fits them.
    unit_rows: tuple[int, ...] = ()  # Room for the rows of the largest 1, 2, 4 and so on units.


class Costly(NamedTuple):
    """The columns to guess, and how rows are built from them: by `program` from `inputs`, or on the host."""

    columns: tuple[Guessed, ...]
    program: Any
    inputs: Any
    model: CostlyModel | None


class Given(NamedTuple):
    """Columns as the user gave them, for the user's own functions. X is NaN where it needs a label."""

    X: Any
    survey_weights: Any
    cluster: Any
    strata: Any
    unit: Any = None


class Cheap(NamedTuple):
    """All that is known before any label is drawn."""

    pool: Pool
    survey: Survey
    columns: Columns
    smooth: Any  # The helpers that get a spline, padded with -1.
    past: Past | None = None
    costly: Costly | None = None  # None where the outcome's mean completes a row.
    given: Given | None = None
    basis: Any = None  # This and the next are passes over the pool, if they have been made already.
    surrogate_fits: Any = None


class Seed(NamedTuple):
    """With a purpose, it fixes the random numbers of a step."""

    words: Any
    wave: Any


def labelled_rows(pool: Pool, labelled: Labelled) -> Rows:
    """The labelled rows of the smallest sample, ready to fit."""
    if labelled.rows is not None:
        pool = take_rows(pool, labelled.rows)
    y, _, x, offset = labelled.revealed
    y = y if pool.outcome is None else pool.outcome
    rows = Rows.of(
        pool, y, pool.valid.astype(pool.x.dtype) if labelled.weight is None else labelled.weight[0]
    )
    if (varying := pool.varying) is not None:

        def filled(shared: Any, own: Any) -> Any:
            return shared.at[varying.columns].set(varying.working(own))

        rows = rows._replace(x=map_blocks(filled, rows.x, x) if labelled.rows is None else filled(rows.x, x))
    return rows if offset is None else rows._replace(offset=offset)
