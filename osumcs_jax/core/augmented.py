"""The estimator of `osumcs`: the weighted fit, corrected by what the sample gets wrong about surrogates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from osumcs_jax.core.estimators import Estimate, conclude, sandwich, weighted_estimate
from osumcs_jax.core.families import Family
from osumcs_jax.core.likelihood import Rows, row_derivatives
from osumcs_jax.core.linalg import gram, invert, matmul, ratio
from osumcs_jax.core.newton import Solution, quick_fit
from osumcs_jax.core.small_sample import (
    column_sums,
    few_labels,
    left_out,
    measure_pull,
    one_more_miss,
    surprise_dispersion,
    widen_for_degrees,
)
from osumcs_jax.core.status import Safeguard, Status
from osumcs_jax.core.survey import INDEPENDENT, Survey

_GUARD_LEVEL = 1e-6


class Surrogate(NamedTuple):
    """A surrogate's values on the labelled rows, and its working model's fit to the whole pool."""

    values: Array
    offset: Array | None
    pool_fit: Solution
    pool_totals: Any = None  # Of that fit's scores by cluster, where clusters give the variance.
    sample_fit: Solution | None = None  # If the caller has made it.


def converged_coef(fit: Solution) -> Array:
    """Its coefficients, or zeros if it failed."""
    return jnp.where(fit.status == Status.CONVERGED.value, fit.coef, 0.0)


def surrogate_totals(family: Family, rows: Rows, survey: Survey, fit: Solution) -> Array:
    """The scores of a surrogate's `fit` to all `rows`, blocked or not, added up by cluster."""
    coef = converged_coef(fit)

    def add(totals: Array, part: Rows, part_survey: Survey) -> Array:
        return part_survey.add(totals, part.scores(part_survey.times(row_derivatives(family, part, coef)[1])))

    return survey.fold(add, survey.no_totals(coef), rows)


def _surrogate_gap(
    family: Family, rows: Rows, surrogate: Surrogate, line_search: bool
) -> tuple[Array, Array, Array]:
    """A surrogate's row scores, H(γ̂_n − γ̂_N), and whether both fits converged."""
    rows = rows._replace(y=surrogate.values, offset=surrogate.offset)
    pool_fitted, pool_coef = (
        surrogate.pool_fit.status == Status.CONVERGED.value,
        converged_coef(surrogate.pool_fit),
    )
    fit = surrogate.sample_fit or quick_fit(family, [rows], pool_coef, line_search=line_search)
    _, slope, curvature = row_derivatives(family, rows, fit.coef)
    fitted, used = pool_fitted & (fit.status == Status.CONVERGED.value), rows.weight != 0
    # When s is an exact function of x, its residuals are rounding noise and must not be projected on.
    rounding = 1e3 * jnp.finfo(slope.dtype).eps * curvature * matmul(jnp.abs(fit.coef), jnp.abs(rows.x))
    informative = fitted & ((used & (jnp.abs(slope) > rounding)).sum() > 0.01 * used.sum())
    gap = rows.sums(rows.weight * curvature * matmul(fit.coef - pool_coef, rows.x))
    return jnp.where(informative, slope, 0.0), jnp.where(informative, gap, 0.0), fitted


def augmented_estimate(
    family: Family,
    rows: Rows,
    fit: Solution,
    surrogate_families: Sequence[Family],
    surrogates: Sequence[Surrogate],
    *,
    target: str = "population",
    survey: Survey = INDEPENDENT,
    guard: bool = True,
    line_search: bool = True,
    small_sample: bool = False,
) -> Estimate:
    """β̂_A = β̂_n − Σ12 Σ22⁻¹ (γ̂_n − γ̂_N), with covariance Σ11 − Σ12 Σ22⁻¹ Σ21 (Shen & Ning, Algorithm 1).

    `fit` is β̂_n. The surrogates' inverse Hessians cancel, so the blocks are formed from scores, where they
    are better conditioned. With `guard`, a gap too large for Σ22 leaves β̂_n uncorrected.
    """
    slopes, gaps, fitted = zip(
        *(_surrogate_gap(working, survey.weigh(rows), surrogate, line_search)
          for working, surrogate in zip(surrogate_families, surrogates, strict=True)),
        strict=True,
    )  # fmt: skip
    weighted, bread = weighted_estimate(family, rows, fit, target, survey=survey)
    pull = measure_pull(family, rows, survey, fit.coef, bread)

    def cross(left: Array) -> Array:
        return jnp.hstack([rows.gram(pull.sampling * left * right) for right in slopes])

    eps = float(jnp.finfo(pull.slope.dtype).eps)
    whiten = invert(jnp.vstack([cross(left) for left in slopes]), eps**0.6)
    gap = matmul(whiten.root, jnp.concatenate(gaps))
    cuts = jnp.asarray(chdtri(np.maximum(np.arange(len(gap) + 1), 1), _GUARD_LEVEL), gap.dtype)
    refused = guard & ((gap**2).sum() > cuts[whiten.kept.sum()])
    link = jnp.where(refused, 0.0, matmul(cross(pull.slope), whiten.root.T))
    moved = bread.times(link)
    cov = weighted.cov - matmul(moved, moved.T)

    # Each row's surrogate scores, whitened, and what they leave unexplained of its own score.
    whitened = matmul(whiten.root, jnp.vstack([rows.scores(slope) for slope in slopes]))
    left = rows.scores(pull.slope) - matmul(link, whitened)
    if survey.by_cluster(target):
        explained = matmul(jnp.hstack([each.pool_totals for each in surrogates]), matmul(link, whiten.root).T)
        cov = sandwich(bread, survey.meat(survey.add(explained, left * survey.times(rows.weight))))
    if small_sample:
        sampling, errors = jnp.maximum(pull.sampling, 0.0), matmul(bread.matrix, left)
        # A row has helped to fit both the coefficients and the projection.
        projection = jnp.where(refused, 0.0, sampling * column_sums(whitened**2))
        growth = left_out(jnp.maximum(pull.leverage, projection))
        surprise = ratio(column_sums(errors * left), pull.reach) * growth
        miss = one_more_miss(family, pull, surprise)
        thin = weighted.safeguards & Safeguard.THIN.value != 0
        hidden = thin * few_labels(pull, surprise_dispersion(pull, surprise + miss), target)
        cov += gram(errors, sampling * (growth - 1)) + sandwich(bread, rows.gram(sampling * miss + hidden))
        lump = matmul(pull.direction**2, sampling * miss)
        cov = widen_for_degrees(cov, errors**2 * (sampling * growth), lump)
    return conclude(
        Solution(weighted.coef - matmul(moved, gap), weighted.status),
        cov,
        weighted.census_cov,
        weighted.safeguards
        + refused * Safeguard.CORRECTION_REFUSED.value
        + ~jnp.stack(fitted).all() * Safeguard.SURROGATE_UNFITTED.value,
    )
