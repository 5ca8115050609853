"""The `efficient` method: the augmented inverse-probability estimator and the design that suits it."""

import jax.numpy as jnp
from jax import Array

from osumcs_jax.core.blocks import Pool, map_blocks, put_rows, shift, take_rows
from osumcs_jax.core.estimators import Estimate, imputed_estimate
from osumcs_jax.core.families import Family
from osumcs_jax.core.likelihood import Rows
from osumcs_jax.core.linalg import matmul
from osumcs_jax.core.newton import newton
from osumcs_jax.core.status import Status
from osumcs_jax.methods.batch import Batch, Design, Labelled, each_budget, gather
from osumcs_jax.methods.influence import fit_pilot, influence_matrix, leverage, pool_information, score_scale
from osumcs_jax.methods.outcome import Outcome, fit_outcome
from osumcs_jax.methods.spread import fit_spread
from osumcs_jax.runtime.compiling import kernel


def efficient_design(batch: Batch, labelled: Labelled) -> Design:
    """σ̂ · ‖L H⁻¹x‖, where σ̂² estimates E[(y − m)² given s, x] and H is the whole pool's."""
    outcome = batch.once(fit_outcome, labelled)
    variance, _ = batch.once(fit_spread, labelled, outcome)
    coef = batch.once(working_coefficients, outcome)
    score = _score(batch.family, batch.criterion, batch.pool, coef, variance, batch.contrast)
    # These models are always penalised. The plain fit only tells whether the user should be warned.
    pilot = batch.once(fit_pilot, labelled)
    return Design(score, coef, jnp.zeros_like(pilot.status), pilot.safeguards)


def working_coefficients(batch: Batch, outcome: Outcome) -> Array:
    """The GLM fitted to the pool's predictions, which is far steadier than its fit to a pilot."""
    if batch.family.quadratic:  # Its information does not depend on them.
        return outcome.coef
    return _fit_predictions(batch.family, batch.pool, outcome.predicted, outcome.coef)


@kernel(static=("family",))
def _fit_predictions(family: Family, pool: Pool, predicted: Array, start: Array) -> Array:
    fit = newton(family, [Rows.of(pool, predicted, pool.valid)], start, tolerance=1.0)
    return jnp.where(fit.status == Status.CONVERGED.value, fit.coef, start)


def imputed(batch: Batch, labelled: Labelled, start: Array | None) -> Estimate:
    """Refit the outcome model on every label, and solve the score equation over the pool.

    Neighbouring budgets share the model of the smallest, whose labels they all hold. Without a start from
    the design, that model brings one.
    """
    outcome = fit_outcome(batch, labelled.of_budget(0))
    start = outcome.coef if start is None else start
    return _estimate(batch.family, batch.target, batch.pool, labelled, outcome.predicted, start)


@kernel(static=("family", "criterion"))
def _score(
    family: Family, criterion: str, pool: Pool, coef: Array, variance: Array, contrast: Array
) -> Array:
    influence = influence_matrix(criterion, pool_information(family, pool, coef), contrast, pool)

    def of_block(block: Pool, block_variance: Array) -> Array:
        scale = score_scale(family, shift(matmul(coef, block.x), block.offset))
        return jnp.sqrt(block_variance) * scale * leverage(influence, block.x)

    return map_blocks(of_block, pool, variance)


@kernel(static=("family", "target"))
def _estimate(
    family: Family, target: str, pool: Pool, labelled: Labelled, predicted: Array, start: Array
) -> Estimate:
    rows, own = gather(pool, labelled)[1], take_rows(predicted, labelled.rows)

    def for_budget(weight: Array) -> Estimate:
        unlabelled = Rows.of(pool, predicted, put_rows(pool.valid, labelled.rows, weight != 0, False))
        return imputed_estimate(family, unlabelled, rows._replace(weight=weight), own, start, target)

    return each_budget(for_budget, labelled.weight)
