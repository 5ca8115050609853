"""Expected standard errors after further labels, from the labels so far."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from osumcs_jax.estimation.drawing import UNDRAWN, Sampling, without_pilot
from osumcs_jax.estimation.problem import Problem
from osumcs_jax.estimation.sampling import raise_probabilities, training_rows
from osumcs_jax.methods.expected import expected_covariance, expected_squares
from osumcs_jax.methods.method import recipe_of
from osumcs_jax.settings import Settings


def forecast(
    problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray, budgets: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors, (budgets, coefficients), by the study's method and by uniform labels as many."""
    undrawn, finite_pool = sampling.wave == UNDRAWN, settings.target == "pool"
    recipe = recipe_of(settings.method)
    keeps_pilot = recipe.spending.keeps_pilot
    labelled = training_rows(problem, sampling, y, pilot_only=not keeps_pilot)

    real = slice(len(problem.names))

    def errors(cov: np.ndarray) -> np.ndarray:
        restored = problem.scaling.restore(np.zeros(len(problem.names)), cov[real, real])[1]
        return np.sqrt(np.diagonal(restored).clip(0))

    with problem.computing():
        batch = problem.batch(settings, [(0,)])
        score, valid = recipe.design(batch, labelled).score, batch.pool.valid
        coef, ours, plain = expected_squares(batch, labelled, recipe.estimator.imputes)

        def covariance(squares: ArrayLike, factor: ArrayLike) -> np.ndarray:
            return np.asarray(
                expected_covariance(problem.family, batch.pool, coef, squares, factor)[0], float
            )

        census = covariance(plain, valid.astype(problem.dtype))
        floor, available = (
            problem.blocked((sampling if keeps_pilot else without_pilot(sampling)).probabilities),
            problem.blocked(undrawn, bool),
        )
        designed, uniform = [], []
        for budget in budgets:
            # With no further labels, the paper's methods too would estimate from the pilot.
            raised = problem.blocked(sampling.probabilities)
            if budget:
                raised, _ = raise_probabilities(
                    score, valid, floor, available, mix=float(settings.options.mix), size=int(budget)
                )
            designed.append(errors(covariance(ours, 1 / raised.clip(1e-30) - 1) + (not finite_pool) * census))
            total = min(problem.size - undrawn.sum() + budget, problem.size)
            uniform.append(errors(census * (problem.size / total - finite_pool)))
    return np.array(designed), np.array(uniform)
