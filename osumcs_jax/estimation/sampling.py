"""The waves of one study: draw exactly so many new rows, and estimate from those labelled."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from osumcs_jax.core.estimators import Estimate
from osumcs_jax.core.probabilities import next_probabilities
from osumcs_jax.core.status import Status
from osumcs_jax.estimation.notes import report, safeguard_notes, single, warn
from osumcs_jax.estimation.problem import Problem
from osumcs_jax.estimation.results import Result
from osumcs_jax.methods import BY_NAME
from osumcs_jax.methods.batch import Batch, Labelled, pad_labelled
from osumcs_jax.runtime.compiling import kernel
from osumcs_jax.runtime.layout import to_blocks
from osumcs_jax.settings import Settings, check_count

UNDRAWN, KNOWN, PILOT = -1, 0, 1


class Sampling(NamedTuple):
    """For each row: its cumulative inclusion probability, whether it enters the estimate, and its wave."""

    probabilities: np.ndarray
    included: np.ndarray
    wave: np.ndarray


def start_sampling(size: int, known: np.ndarray | None = None) -> Sampling:
    """Rows labelled beforehand, however they were picked, stand for themselves alone."""
    known = np.zeros(size, bool) if known is None else np.asarray(known, bool)
    return Sampling(known.astype(float), known.copy(), np.where(known, np.int16(KNOWN), np.int16(UNDRAWN)))


def draw_exactly(chances: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Systematic sampling in a random order: exactly `size` positions, each with exactly its chance."""
    order = np.flatnonzero(chances).astype(np.int32)
    random.shuffle(order)
    ends = chances[order].astype(float, copy=False)
    np.cumsum(ends, out=ends)
    while True:
        points = (random.random() + np.arange(size)) * (ends[-1] / size)
        drawn = np.unique(order[np.searchsorted(ends, points, side="right").clip(max=len(order) - 1)])
        if len(drawn) == size:  # Only rounding could put two points in one row.
            return drawn


def training_rows(problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray) -> Labelled:
    """The labels that a design learns from. The paper's methods learn from the pilot alone."""
    if BY_NAME[settings.method].keeps_pilot:
        rows = np.flatnonzero(sampling.included & ~np.isnan(y))
        return pad_labelled(rows, y[rows], 1 / sampling.probabilities[rows], problem.dtype)
    pilot, known = sampling.wave == PILOT, sampling.wave == KNOWN
    rows = np.flatnonzero((pilot | known) & ~np.isnan(y))
    weight = np.where(known[rows], 1.0, (problem.size - known.sum()) / max(pilot.sum(), 1))
    return pad_labelled(rows, y[rows], weight, problem.dtype)


def next_floor(settings: Settings, sampling: Sampling) -> Sampling:
    """What the next wave builds on. The paper's methods start afresh after the pilot."""
    if BY_NAME[settings.method].keeps_pilot or sampling.wave.max() > PILOT:
        return sampling
    return start_sampling(len(sampling.wave), sampling.wave == KNOWN)._replace(wave=sampling.wave)


@kernel
def raise_probabilities(
    _: None, score: Array, valid: Array, floor: Array, available: Array, mix: Array, size: Array
) -> tuple[Array, Array]:
    return next_probabilities(score, valid, floor, available, mix, size)


def _designed_probabilities(
    problem: Problem, settings: Settings, batch: Batch, sampling: Sampling, labelled: Labelled, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative probabilities after the wave, and each row's chance in it."""
    design = BY_NAME[settings.method].design(batch.fresh(), labelled)
    if (status := Status(int(design.status[0]))) != Status.CONVERGED:
        raise ValueError(f"The pilot's fit failed, and safeguards are off. {status.message}")
    warn(safeguard_notes(int(design.safeguards[0])))
    design.score.block_until_ready()  # The models' working memory is free before more is taken.
    floor = jax.device_put(to_blocks(sampling.probabilities, problem.dtype), may_alias=True)
    available, mix = to_blocks(sampling.wave == UNDRAWN, bool), float(settings.options.mix)
    blocked = raise_probabilities(None, design.score, batch.pool.valid, floor, available, mix=mix, size=size)
    raised, chances = (np.asarray(part).reshape(-1)[: problem.size] for part in blocked)
    return np.maximum(raised, sampling.probabilities), chances


def next_wave(
    problem: Problem,
    settings: Settings,
    sampling: Sampling,
    y: np.ndarray,
    size: int,
    seed: int,
    *,
    pilot: bool = True,
) -> Sampling:
    """Draw `size` new rows. The first wave is uniform, unless labels in hand replace the `pilot`."""
    size, available = check_count("The number of rows to draw", size), sampling.wave == UNDRAWN
    if size > available.sum():
        raise ValueError(f"Cannot draw {size:,} rows: only {available.sum():,} have not been drawn yet.")
    wave = max(int(sampling.wave.max()), KNOWN if pilot else PILOT) + 1
    random = np.random.default_rng([seed, wave])
    if wave == PILOT:
        raised = chances = np.where(available, size / available.sum(), 1.0)
        base = sampling
    else:
        base, labelled = next_floor(settings, sampling), training_rows(problem, settings, sampling, y)
        with problem.computing():
            batch = problem.batch(settings, (seed, wave))
            raised, chances = _designed_probabilities(problem, settings, batch, base, labelled, size)
    included, waves = base.included.copy(), sampling.wave.copy()
    # A pilot row that the paper's methods draw again costs nothing, so it is outside the count.
    free = np.flatnonzero(~available & ~included)
    included[free] = random.random(len(free)) < chances[free]
    chances = chances * available
    drawn = draw_exactly(chances, size, random)
    included[drawn], waves[drawn] = True, wave
    return Sampling(raised, included, waves)


def _uniform_equivalent(problem: Problem, batch: Batch, estimate: Estimate) -> float:
    """n uniform labels have N/n times the covariance of labelling all N, less that once for the pool."""
    contrast = batch.contrast[0].astype(float)
    metric = {
        "contrast": contrast.T @ contrast,
        "standardized": np.eye(len(problem.names)),
        "prediction": problem.scaling.second_moments,
    }[batch.spec.criterion]
    ours, census = ((metric * np.asarray(cov)).sum() for cov in (estimate.cov, estimate.census_cov))
    if not census > 0:
        return np.nan
    return float(problem.size / max(ours / census + (batch.spec.target == "pool"), 1.0))


def fit_sampling(
    problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray, seed: int = 0
) -> Result:
    rows, columns = np.flatnonzero(sampling.included), len(problem.names)
    if len(rows) <= columns:
        raise ValueError(f"{len(rows)} labels are too few for {columns} coefficients. Label more rows.")
    weight = 1 / sampling.probabilities[rows]
    labelled = pad_labelled(rows, y[rows], weight, problem.dtype)
    with problem.computing():
        batch = problem.batch(settings, (seed,))
        estimate = single(BY_NAME[settings.method].estimate(batch, labelled.as_one_budget(), None))
    return report(
        problem,
        estimate,
        rows,
        y[rows],
        weight,
        method=settings.method,
        target=settings.target,
        labels=int(np.count_nonzero(~np.isnan(y))),
        uniform_equivalent=_uniform_equivalent(problem, batch, estimate),
    )
