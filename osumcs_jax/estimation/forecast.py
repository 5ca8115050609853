"""Expected standard errors after further labels, from the labels so far."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax.typing import ArrayLike

from osumcs_jax.estimation.drawing import UNDRAWN, Sampling, without_pilot
from osumcs_jax.estimation.problem import Problem
from osumcs_jax.estimation.sampling import raise_probabilities, training_rows
from osumcs_jax.methods.batch import Batch, Labelled
from osumcs_jax.methods.completed import completed_covariance
from osumcs_jax.methods.costly_steps import as_ordinary
from osumcs_jax.methods.expected import expected_covariance, expected_squares
from osumcs_jax.methods.extras import condensed
from osumcs_jax.methods.method import recipe_of
from osumcs_jax.settings import Settings

# A covariance, from each row's factor in its variance: (1 − π)/π for labelling, or one for the population.
Expectation = Callable[[ArrayLike], ArrayLike]


def _expectations(batch: Batch, labelled: Labelled, imputes: bool) -> list[Expectation]:
    """That of the method's estimator, and that of a plain fit."""
    if batch.costly is not None:
        if not batch.costly[0].model.outcome_only:
            return [partial(completed_covariance, batch, labelled, imputes=each) for each in (imputes, False)]
        batch, labelled = as_ordinary(batch, labelled)
    coef, *squares = expected_squares(batch, labelled, imputes)
    return [
        partial(expected_covariance, batch.family, batch.pool, batch.weighting, coef, each)
        for each in squares
    ]


def _census_of_clusters(
    problem: Problem, batch: Batch, labelled: Labelled, otherwise: np.ndarray
) -> np.ndarray:
    """What labelling every row would leave. No model says how clusters differ, so the labels must."""
    estimate = recipe_of("efficient").estimator(batch, labelled.as_one_budget(), None)
    cov = problem.unpadded(estimate).census_cov.astype(float)
    if not np.isfinite(cov).all():
        return otherwise
    values, vectors = np.linalg.eigh(cov)  # It is a difference of two estimates, and may be negative.
    return np.pad(vectors * values.clip(0) @ vectors.T, (0, len(otherwise) - len(cov)))


def forecast(
    problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray, budgets: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors, (budgets, coefficients), by the study's method and by uniform labels as many."""
    undrawn, finite_pool = sampling.wave == UNDRAWN, settings.target == "pool"
    recipe = recipe_of(settings.method)
    keeps_pilot = recipe.spending.keeps_pilot
    problem, labelled = training_rows(problem, sampling, y, pilot_only=not keeps_pilot)

    real = slice(len(problem.names))

    def errors(cov: np.ndarray) -> np.ndarray:
        restored = problem.scaling.restore(np.zeros(len(problem.names)), cov[real, real])[1]
        return np.sqrt(np.diagonal(restored).clip(0))

    with problem.computing():
        batch = condensed(problem.batch(settings, [(0,)]), labelled)
        score, valid = recipe.design(batch, labelled).score, batch.pool.valid
        ours, plain = _expectations(batch, labelled, recipe.estimator.imputes)

        def covariance(expect: Expectation, factor: ArrayLike) -> np.ndarray:
            return np.asarray(expect(factor), float)[0]

        census = covariance(plain, np.asarray(valid, problem.dtype))
        unavoidable = (not finite_pool) * census
        if batch.weighting.by_cluster(settings.target):
            unavoidable = _census_of_clusters(problem, batch, labelled, census)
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
            designed.append(errors(covariance(ours, 1 / np.asarray(raised).clip(1e-30) - 1) + unavoidable))
            total = min(problem.size - undrawn.sum() + budget, problem.size)
            uniform.append(errors(census * (problem.size / total - 1) + unavoidable))
    return np.array(designed), np.array(uniform)
