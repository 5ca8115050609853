"""`efficient`: complete every row, label those whose completions may be most wrong, and correct the rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osumcs_jax.core.imputed import pool_estimates
from osumcs_jax.core.inference import Estimate, Rules
from osumcs_jax.core.newton import quick_fit
from osumcs_jax.core.scores import influence_matrix
from osumcs_jax.core.survey import Survey
from osumcs_jax.imputers.candidates import INTERCEPT_RIDGE_ROWS
from osumcs_jax.imputers.evidence import Aim, Cheap, Labelled, Seed, labelled_rows
from osumcs_jax.imputers.imputer import impute
from osumcs_jax.imputers.learners.extras import learner_for
from osumcs_jax.imputers.learners.learning import Learned, Table, features
from osumcs_jax.imputers.spread import VARIANCE_PURPOSE
from osumcs_jax.imputers.training import Stakes
from osumcs_jax.methods.design import Design, Wave
from osumcs_jax.methods.pilot import Pilot, fit_pilot, surprises, tuned
from osumcs_jax.methods.thin import favour_thin_levels
from osumcs_jax.methods.unit_scores import by_total_influence
from osumcs_jax.models.objective import Objective
from osumcs_jax.models.rows import Completions, Part, complete, mean_weight
from osumcs_jax.models.squares import lengths
from osumcs_jax.numerics.blocks import Pool, map_blocks, put_rows, take_rows
from osumcs_jax.numerics.linalg import invert, ratio, safe_sqrt
from osumcs_jax.runtime.stages import stage

# After a pilot, several completions are too sure of themselves. So this share of a row's expected squared
# surprise is taken to follow the size of its score, as it would if any value could be somewhat off.
_DOUBT = 0.25


class Beliefs(NamedTuple):
    """The model fitted to the completions, and what a label is expected to change.

    A row's E[(u − ū)(u − ū)ᵀ] is taken to be `of_spread` times its completions' own, plus `of_size` times
    ū ūᵀ. `score` is w times the root of the E‖L H⁻¹(u − ū)‖² that this gives.
    """

    coef: Array
    hessian: Array
    of_spread: Any
    of_size: Any
    score: Array


def design(aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave) -> Design:
    pilot, completions, beliefs = foresee(aim, cheap, labelled, wave.seed)
    score = score_of(aim, cheap, labelled, pilot, completions, beliefs)
    return Design(score, beliefs.coef, pilot.status, pilot.safeguards)


def score_of(
    aim: Aim, cheap: Cheap, labelled: Labelled, pilot: Pilot, completions: Completions, beliefs: Beliefs
) -> Array:
    score = favour_thin_levels(aim, cheap, labelled, pilot, completions, beliefs.score)
    return by_total_influence(aim.model, cheap, labelled, pilot, completions, score)


def estimator(aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave, start: Any) -> Estimate:
    """Neighbouring budgets share the completions of the smallest, whose labels they all hold."""
    pilot, completions = completions_of(aim, cheap, labelled, wave.seed)
    start = pilot.coef if start is None else start
    return _estimates(
        aim.model, Rules(*aim.rules[:2]), cheap.pool, cheap.survey, labelled, completions, start
    )


def completions_of(
    aim: Aim, cheap: Cheap, labelled: Labelled, seed: Seed, *, with_variance: bool = False
) -> tuple[Pilot, Completions]:
    pilot = fit_pilot(tuned(aim, cheap, labelled), cheap, labelled)
    learner = learner_for(cheap, aim.options, labelled, seed)
    stakes = Stakes(aim.model, pilot.coef, pilot.influence, aim.rules.target)
    return pilot, impute(aim.model, learner, labelled, stakes, with_variance=with_variance)


def foresee(aim: Aim, cheap: Cheap, labelled: Labelled, seed: Seed) -> tuple[Pilot, Completions, Beliefs]:
    pilot, completions = completions_of(aim, cheap, labelled, seed, with_variance=True)
    survey = Survey(cheap.survey.weight)
    beliefs = _believe(aim.model, cheap.pool, survey, completions, aim.contrast, pilot.coef)
    if (
        aim.options.variance_model is not None and cheap.costly is not None
    ):  # Else it gave the one completion's variance.
        learner = learner_for(cheap, aim.options, labelled, seed)
        table, derived = _lesson(
            aim.model, learner.cheap.pool, survey, labelled, completions, aim.contrast, beliefs
        )
        learned = learner.learn(aim.options.variance_model, table, derived, VARIANCE_PURPOSE, hold_out=True)
        beliefs = _revise(table, derived, learned, beliefs)
    return pilot, completions, beliefs


@stage(light=True)
def _believe(
    model: Objective, pool: Pool, survey: Survey, completions: Completions, contrast: Any, start: Array
) -> Beliefs:
    """The fit to completions is far steadier than one to a pilot."""
    weight = survey.times(pool.valid.astype(start.dtype))
    rows = complete(pool, completions, weight)
    # Completions may be separated, or lack a level. A linear model's intercept must not be shrunk, though.
    ridge = float(jnp.finfo(start.dtype).eps) ** 0.6 * weight.sum()
    ridge += INTERCEPT_RIDGE_ROWS * (not model.quadratic) * mean_weight(rows, start.dtype)
    ridge *= model.shrinks
    coef, model = quick_fit(model, [rows], start, ridge, tolerance=1.0).or_else(start), model.steadied()
    hessian = model.expand([rows], coef).information + jnp.diag(ridge * (1 - model.padding(rows)) + 0 * coef)
    influence = influence_matrix(invert(hessian), contrast)

    def moves(block: Part) -> tuple[Array, Array]:
        return lengths(model.surprise(block, coef), influence), lengths(
            model.linearise(block, coef).scores, influence
        )

    if completions.probability is None:
        spread = map_blocks(lambda block: moves(block)[0], rows)
        return Beliefs(coef, hessian, 1.0, 0.0, weight * safe_sqrt(spread))
    spread, size = map_blocks(moves, rows)
    doubt = _DOUBT * ratio((weight * spread).sum(), (weight * size).sum())
    # Where the completions see no spread at all, the size of the score is the only guide.
    expected = jnp.where(doubt > 0, (1 - _DOUBT) * spread + doubt * size, size)
    return Beliefs(coef, hessian, 1 - _DOUBT, doubt, weight * safe_sqrt(expected))


@stage(light=True)
def _lesson(
    model: Objective,
    pool: Pool,
    survey: Survey,
    labelled: Labelled,
    completions: Completions,
    contrast: Any,
    beliefs: Beliefs,
) -> tuple[Table, Array]:
    """For a user's model: how far each label has moved the estimate, beside the score that foretold it."""
    influence, used = influence_matrix(invert(beliefs.hessian), contrast), labelled.weight[0] != 0
    moved = lengths(surprises(model, pool, labelled, completions, beliefs.coef), influence)
    moved = survey.take(labelled.rows).times(safe_sqrt(moved))
    derived = ratio(beliefs.score, beliefs.score.mean(where=pool.valid))[:, None, None].astype(jnp.float32)
    sample, own = take_rows((pool, derived), labelled.rows)
    return Table(
        features(sample, own[0]), labelled.rows, used, ratio(moved, moved.mean(where=used)), sample.fold
    ), derived


@stage(light=True)
def _revise(table: Table, derived: Array, learned: Learned, beliefs: Beliefs) -> Beliefs:
    """Half of the expected squared surprise follows the user's model, which is scaled to the same total."""
    theirs = put_rows(learned.on_pool, table.rows, table.used, learned.held_out).clip(0) ** 2
    ours = derived[:, 0, 0] ** 2
    theirs = jnp.where(ours > 0, theirs, 0.0)
    factor = jnp.where(theirs.any(), (1 + ratio(theirs * ours.sum(), ours * theirs.sum())) / 2, 1.0)
    return beliefs._replace(
        of_spread=beliefs.of_spread * factor,
        of_size=beliefs.of_size * factor,
        score=beliefs.score * jnp.sqrt(factor),
    )


@stage(light=True)
def _estimates(
    model: Objective,
    rules: Rules,
    pool: Pool,
    survey: Survey,
    labelled: Labelled,
    completions: Completions,
    start: Array,
) -> Estimate:
    rows = labelled_rows(pool, labelled)._replace(weight=labelled.weight)
    return pool_estimates(model, pool, survey, completions, labelled.rows, rows, start, rules)
