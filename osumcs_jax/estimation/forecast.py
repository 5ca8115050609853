"""Expected standard errors after further labels, from the labels so far."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from osumcs_jax.estimation.problem import Problem
from osumcs_jax.estimation.sampling import UNDRAWN, Sampling, next_floor, raise_probabilities, training_rows
from osumcs_jax.methods import BY_NAME
from osumcs_jax.methods.expected import expected_covariance, expected_squares
from osumcs_jax.runtime.layout import to_blocks
from osumcs_jax.settings import Settings


def forecast(
    problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray, budgets: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors, (budgets, coefficients), by the study's method and by uniform labels as many."""
    undrawn, finite_pool = sampling.wave == UNDRAWN, settings.target == "pool"
    labelled = training_rows(problem, settings, sampling, y)

    def errors(cov: np.ndarray) -> np.ndarray:
        restored = problem.scaling.restore(np.zeros(len(cov)), cov)[1]
        return np.sqrt(np.diagonal(restored).clip(0))

    with problem.computing():
        batch = problem.batch(settings, (0,))
        score, valid = BY_NAME[settings.method].design(batch, labelled).score, batch.pool.valid
        coef, ours, plain = expected_squares(batch, labelled, settings.method)

        def covariance(squares: ArrayLike, factor: ArrayLike) -> np.ndarray:
            return np.asarray(
                expected_covariance(problem.family, batch.pool, coef, squares, factor)[0], float
            )

        census = covariance(plain, valid.astype(problem.dtype))
        floor, available = (
            to_blocks(next_floor(settings, sampling).probabilities, problem.dtype),
            to_blocks(undrawn, bool),
        )
        designed, uniform = [], []
        for budget in budgets:
            # With no further labels, the paper's methods too would estimate from the pilot.
            raised = to_blocks(sampling.probabilities, problem.dtype)
            if budget:
                raised, _ = raise_probabilities(
                    None, score, valid, floor, available, mix=float(settings.options.mix), size=int(budget)
                )
            designed.append(errors(covariance(ours, 1 / raised.clip(1e-30) - 1) + (not finite_pool) * census))
            total = min(problem.size - undrawn.sum() + budget, problem.size)
            uniform.append(errors(census * (problem.size / total - finite_pool)))
    return np.array(designed), np.array(uniform)
