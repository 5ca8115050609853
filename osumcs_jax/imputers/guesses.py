"""Weighted guesses at the costly columns of every row.

A column with few values gets each with its probability, and a number gets Gauss-Hermite nodes
or, for a model that wants many, quantiles of the held-out errors.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr

from osumcs_jax.common.costly import MAX_COMPLETIONS, Guessed, kept_levels
from osumcs_jax.imputers.folds import FOLDS
from osumcs_jax.imputers.terms import Basis, Spreads, standardised
from osumcs_jax.imputers.training import Target, Training, rarest_first
from osumcs_jax.numerics.blocks import Pool
from osumcs_jax.numerics.linalg import matmul
from osumcs_jax.runtime.stages import stage

# How many rows' worth of even chances a level of a surrogate starts with, before its labels count.
_PRIOR_ROWS = 0.5
_MAX_LOG_SPREAD = 1.5
_NORMAL_ROWS, _REACH = 10, 3.0


class Guesses(NamedTuple):
    """Values of the first few costly columns, (blocks, guesses, columns, rows), and their probabilities."""

    values: Any = None
    probability: Any = None

    def branched(self, values: Array, chances: Array) -> "Guesses":
        """With one more column, whose values and chances are (branches, blocks, guesses, rows)."""
        count = len(values)
        values, chances = (
            jnp.concatenate(list(part), axis=1) for part in jnp.broadcast_arrays(values, chances)
        )
        if self.values is None:
            return Guesses(values[:, :, None], chances)
        earlier = jnp.tile(self.values, (1, count, 1, 1))
        return Guesses(
            jnp.concatenate([earlier, values[:, :, None]], 2),
            jnp.tile(self.probability, (1, count, 1)) * chances,
        )


def share_completions(columns: Sequence[Guessed]) -> list[int]:
    """How many values each column gets. The widest give way until their product is within the limit."""
    widths = [
        column.nodes if column.levels is None else kept_levels(len(column.levels)) for column in columns
    ]
    while math.prod(widths) > MAX_COMPLETIONS:
        widths[int(np.argmax(widths))] -= 1
    return widths


def likeliest(levels: Array, chances: Array, width: int) -> tuple[Array, Array]:
    """Each row's `width` most probable levels, with their chances among themselves. Levels lead both."""
    if width == len(levels):
        return levels.reshape(-1, *[1] * (chances.ndim - 1)), chances
    kept, order = (jnp.moveaxis(part, -1, 0) for part in lax.top_k(jnp.moveaxis(chances, 0, -1), width))
    return levels[order], kept / kept.sum(0)


def novelty(column: Guessed, basis: Basis, pool: Pool, training: Training) -> Array:
    """About 1/n on a row whose surrogates n training rows share."""
    own = np.array(column.own, int)
    spreads = Spreads(*(part[pool.x.shape[1] + own] for part in basis.spreads))
    seen = matmul(
        standardised(training.sample.helpers[own], spreads) ** 2, training.used.astype(pool.x.dtype)
    )
    rarity = matmul(1 / (seen + 1e-6), standardised(pool.helpers[:, own], spreads) ** 2)
    return (rarity + 1 / jnp.maximum(training.used.sum(), 1)) * FOLDS / (FOLDS - 1)


def with_prior(chances: Array, new: Array) -> Array:
    """Levels' chances, moved towards even ones by the rows' `novelty`."""
    return (chances + _PRIOR_ROWS * new / len(chances)) / (1 + _PRIOR_ROWS * new)


@stage
def guess_levels(
    columns: tuple[Guessed, ...],
    width: int,
    basis: Basis,
    pool: Pool,
    training: Training,
    so_far: Guesses,
    fits: list[Array],
) -> Guesses:
    """`fits` give the chance of each level but the last, against those after it.

    Each level of a surrogate counts half a label more, shared evenly among the column's levels. So a design
    seeks out the rows whose surrogate shows a level that the pilot missed.
    """
    levels = rarest_first(columns[-1], training.values[len(columns) - 1], training.used)
    ones = jnp.ones_like(
        fits[0] if fits else pool.valid[:, None] if so_far.values is None else so_far.probability,
        pool.x.dtype,
    )
    chances = jnp.stack([*fits, ones]) * jnp.cumprod(jnp.stack([ones, *(1 - fit for fit in fits)]), 0)
    chances = with_prior(chances, novelty(columns[-1], basis, pool, training)[:, None])
    return so_far.branched(*likeliest(levels, chances, width))


def gauss_hermite(width: int, like: Array) -> tuple[Array, ...]:
    places, weights = np.polynomial.hermite_e.hermegauss(width)
    return tuple(
        jnp.asarray(part, like.dtype).reshape(-1, *[1] * like.ndim)
        for part in (places, weights / weights.sum())
    )


def _like_errors(errors: Array, width: int, like: Array) -> tuple[Array, ...]:
    """An even grid of normal scores, which moves to the same quantiles of the `errors` as more are known.

    It reaches far into the tails, since the rare large error is what a design and a variance must foresee.
    """
    edges, count = np.linspace(-_REACH, _REACH, width + 1), jnp.isfinite(errors).sum()
    scores, chances = (edges[1:] + edges[:-1]) / 2, np.diff(np.r_[0, ndtr(edges[1:-1]), 1])
    theirs = jnp.nan_to_num(jnp.nanquantile(errors, ndtr(scores)))
    places = (count * theirs + _NORMAL_ROWS * scores) / (count + _NORMAL_ROWS)
    return tuple(jnp.asarray(part, like.dtype).reshape(-1, *[1] * like.ndim) for part in (places, chances))


def number_nodes(
    mean: Array, spread: Array, low: Array, high: Array, sd: Array, rule: tuple[Array, ...]
) -> Array:
    """If the labels, from `low` to `high`, are all of one sign, so are the nodes, with the same mean."""
    (places, chances), sign = rule, jnp.where((low < 0) & (high <= 0), -1, 1)
    places = jnp.where(sign < 0, -places[::-1], places)
    mean, least = sign * mean, jnp.minimum(sign * low, sign * high) / 2
    nodes, room = mean + places * spread, jnp.maximum(mean - least, 0.01 * sd)
    skewed = jnp.exp(places * jnp.minimum(jnp.sqrt(jnp.log1p((spread / room) ** 2)), _MAX_LOG_SPREAD))
    return sign * jnp.where(
        (least >= 0) & (nodes[0] < least), least + room * skewed / (chances * skewed).sum(0), nodes
    )


@stage
def guess_numbers(
    width: int, target: Target, so_far: Guesses, mean: Array, variance: Array, errors: Array | None
) -> Guesses:
    """`mean` and `variance` are on the scale of the `target`."""
    rule = gauss_hermite(width, mean) if errors is None else _like_errors(errors, width, mean)
    known, (places, chances) = target.centre + target.scale * target.y, rule
    low, high = known.min(where=target.used, initial=jnp.inf), known.max(where=target.used, initial=-jnp.inf)
    low, high = (jnp.where(jnp.abs(end) < 1e-6 * target.scale, 0.0, end) for end in (low, high))
    mean = target.centre + target.scale * mean
    spread = target.scale * jnp.sqrt(variance)
    margin = (high - low) / 2
    # An exponential can explode on a row unlike any labelled one.
    from_logs = jnp.exp((mean + places * spread).clip(low - margin, high + margin))
    return so_far.branched(
        jnp.where(target.on_logs, from_logs, number_nodes(mean, spread, low, high, target.scale, rule)),
        chances,
    )
