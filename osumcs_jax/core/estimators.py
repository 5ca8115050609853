"""The three estimators and their sandwich covariances.

A labelled row has weight w = 1/π, so the factors 1/π² and (1 − π)/π² are w² and w(w − 1).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from osumcs_jax.core.families import Family
from osumcs_jax.core.likelihood import Rows, information, row_derivatives, total
from osumcs_jax.core.linalg import Inverse, invert, matmul, row_sums
from osumcs_jax.core.newton import Solution, newton_from_guess, quick_fit
from osumcs_jax.core.status import Safeguard, Status

_GUARD_LEVEL = 1e-6
_MIN_DEGREES = 4.0
_MIN_MISSES = 5
# A fit is flagged once the rounding error times its largest variance inflation factor is above this.
_LOST_PRECISION = 1e-4


class Estimate(NamedTuple):
    """Coefficients and their covariance, NaN unless the status is `Status.CONVERGED`.

    `census_cov` estimates the population covariance that labelling every row would give.
    `safeguards` holds `Safeguard` bits.
    """

    coef: Array
    cov: Array
    census_cov: Any
    status: Array
    safeguards: Array


class Surrogate(NamedTuple):
    """A surrogate's values on the labelled rows, and its working model's fit to the whole pool."""

    values: Array
    offset: Array | None
    pool_fit: Solution


def sandwich(bread: Inverse, meat: Array) -> Array:
    """H⁻¹ · meat · H⁻¹."""
    cov = bread.times(bread.times(meat).T)
    return (cov + cov.T) / 2


def _design_factor(weight: Array, target: str) -> Array:
    return weight * (weight - 1) if target == "pool" else weight**2


def _conclude(fit: Solution, cov: Array, census_cov: Array, safeguards: Array) -> Estimate:
    broken = (fit.status == Status.CONVERGED.value) & ~jnp.isfinite(fit.coef.sum() + cov.sum())
    status = jnp.where(broken, Status.NON_FINITE.value, fit.status)
    coef, cov, census_cov = jax.tree.map(
        lambda part: jnp.where(status == Status.CONVERGED.value, part, jnp.nan), (fit.coef, cov, census_cov)
    )
    return Estimate(coef, cov, census_cov, status, jnp.asarray(safeguards, jnp.int32))


def _check_digits(
    fit: Solution, hessian: Array, bread: Inverse, cov: Array, target: str
) -> tuple[Solution, Array]:
    """Flag an ill-conditioned fit, and fail one whose variances were lost to rounding."""
    converged = fit.status == Status.CONVERGED.value
    # For the pool a variance may truly be zero, and then rounding can take it either way.
    lost = converged & (jnp.diagonal(cov) < 0).any() & (target == "population")
    strained = (jnp.diagonal(hessian) * bread.diagonal).max() * jnp.finfo(cov.dtype).eps > _LOST_PRECISION
    status = jnp.where(lost, Status.SINGULAR.value, fit.status)
    return fit._replace(status=status), (converged & (strained | lost)) * Safeguard.FEW_DIGITS.value


def weighted_estimate(
    family: Family, rows: Rows, fit: Solution, target: str = "population"
) -> tuple[Estimate, Inverse]:
    """The sandwich covariance of a fit to `rows`, which may be blocked, and its inverse Hessian."""

    def meats(part: Rows) -> tuple[Array, Array]:
        squares = row_derivatives(family, part, fit.coef)[1] ** 2
        return part.gram(_design_factor(part.weight, target) * squares), part.gram(part.weight * squares)

    hessian = information(family, [rows], fit.coef)
    bread = invert(hessian)
    cov, census_cov = (sandwich(bread, meat) for meat in total(meats, [rows]))
    fit, flags = _check_digits(fit, hessian, bread, cov, target)
    return _conclude(fit, cov, census_cov, flags), bread


def _surrogate_gap(
    family: Family, rows: Rows, surrogate: Surrogate, line_search: bool
) -> tuple[Array, Array, Array]:
    """A surrogate's row scores, H(γ̂_n − γ̂_N), and whether both fits converged."""
    rows = rows._replace(y=surrogate.values, offset=surrogate.offset)
    pool_fitted = surrogate.pool_fit.status == Status.CONVERGED.value
    pool_coef = jnp.where(pool_fitted, surrogate.pool_fit.coef, 0.0)
    fit = quick_fit(family, [rows], pool_coef, line_search=line_search)
    _, slope, curvature = row_derivatives(family, rows, fit.coef)
    fitted = pool_fitted & (fit.status == Status.CONVERGED.value)
    # When s is an exact function of x, its residuals are rounding noise and must not be projected on.
    rounding = 1e3 * jnp.finfo(slope.dtype).eps * curvature * matmul(jnp.abs(fit.coef), jnp.abs(rows.x))
    informative = fitted & ((jnp.abs(slope) > rounding).sum() > 0.01 * (rows.weight != 0).sum())
    gap = row_sums(rows.x, rows.weight * curvature * matmul(fit.coef - pool_coef, rows.x))
    return jnp.where(informative, slope, 0.0), jnp.where(informative, gap, 0.0), fitted


def augmented_estimate(
    family: Family,
    rows: Rows,
    weighted: Estimate,
    bread: Inverse,
    surrogate_families: Sequence[Family],
    surrogates: Sequence[Surrogate],
    *,
    guard: bool = True,
    line_search: bool = True,
) -> Estimate:
    """β̂_A = β̂_n − Σ12 Σ22⁻¹ (γ̂_n − γ̂_N), with covariance Σ11 − Σ12 Σ22⁻¹ Σ21 (Shen & Ning, Algorithm 1).

    `weighted` is β̂_n with Σ11, and `bread` its inverse Hessian. The surrogates' inverse Hessians cancel,
    so the blocks are formed from scores, where they are better conditioned. With `guard`, a gap too large
    for Σ22 leaves β̂_n uncorrected.
    """
    slopes, gaps, fitted = zip(
        *(_surrogate_gap(working, rows, surrogate, line_search)
          for working, surrogate in zip(surrogate_families, surrogates, strict=True)),
        strict=True,
    )  # fmt: skip
    slope = row_derivatives(family, rows, weighted.coef)[1]
    finite_pool = _design_factor(rows.weight, "pool")

    def cross(left: Array) -> Array:
        return jnp.hstack([rows.gram(finite_pool * left * right) for right in slopes])

    whiten = invert(jnp.vstack([cross(left) for left in slopes]), float(jnp.finfo(slope.dtype).eps) ** 0.6)
    gap = matmul(whiten.root, jnp.concatenate(gaps))
    link = matmul(cross(slope), whiten.root.T)
    cuts = jnp.asarray(chdtri(np.maximum(np.arange(len(gap) + 1), 1), _GUARD_LEVEL), gap.dtype)
    refused = guard & ((gap**2).sum() > cuts[whiten.kept.sum()])
    link = bread.times(jnp.where(refused, 0.0, link))
    return _conclude(
        Solution(weighted.coef - matmul(link, gap), weighted.status),
        weighted.cov - matmul(link, link.T),
        weighted.census_cov,
        weighted.safeguards
        + refused * Safeguard.CORRECTION_REFUSED.value
        + ~jnp.stack(fitted).all() * Safeguard.SURROGATE_UNFITTED.value,
    )


def imputed_estimate(
    family: Family,
    unlabelled: Rows,
    labelled: Rows,
    predicted: Array,
    start: Array,
    target: str = "population",
    *,
    correct: bool = True,
) -> Estimate:
    """The augmented inverse-probability estimator (Robins, Rotnitzky & Zhao 1994).

    `unlabelled` holds the predictions m as its outcome, and `predicted` holds them for the labelled rows.
    It maximises Σ (1 − R/π) ℓ(η, m) + Σ R/π · ℓ(η, y). For a GLM that is the fit to ỹ = m + R (y − m)/π,
    but ℓ never sees a value outside the range of the support, and need not be linear in y. A row with
    π = 1 gives its m no weight at all: on an extreme row, adding and subtracting it would lose every digit.

    With `correct`, each variance is multiplied by ν/(ν − 2), the variance of a t distribution whose
    Satterthwaite degrees of freedom ν say how few rows that variance rests on.
    """
    imputed = labelled._replace(y=predicted, weight=jnp.where(labelled.weight != 0, 1 - labelled.weight, 0.0))
    parts = [unlabelled, labelled, imputed]
    fit = newton_from_guess(family, parts, start)
    hessian = information(family, parts, fit.coef)
    bread = invert(hessian)
    slope, imputed_slope = (row_derivatives(family, rows, fit.coef)[1] for rows in (labelled, imputed))
    weight, surprise = labelled.weight, slope - imputed_slope
    sampling = _design_factor(weight, "pool") * surprise**2

    def imputed_meat(rows: Rows) -> Array:
        return rows.gram(row_derivatives(family, rows, fit.coef)[1] ** 2)

    census = total(imputed_meat, [unlabelled])
    census += labelled.gram(weight * slope**2 + imputed.weight * imputed_slope**2)
    # For the population this is Σ (ỹ − μ̂)² x xᵀ, split into its two sources.
    cov = sandwich(bread, labelled.gram(sampling) + (0.0 if target == "pool" else census))
    if correct:
        variances = jnp.diagonal(cov)[:, None]
        shares = bread.times(labelled.x) ** 2 * sampling / jnp.where(variances > 0, variances, 1.0)
        inverse_degrees = jnp.minimum((shares**2).sum(1) / 2, 1 / _MIN_DEGREES)
        inflation = (1 - 2 * inverse_degrees) ** -0.5
        cov = cov * inflation * inflation[:, None]
    fit, flags = _check_digits(fit, hessian, bread, cov, target)
    if target == "pool" and family.support in ("binary", "count"):
        sampled = weight > 1
        misses = (sampled & (jnp.abs(labelled.y - predicted) > 0.5)).sum()
        flags += (sampled.any() & (misses < _MIN_MISSES)) * Safeguard.FEW_MISSES.value
    return _conclude(fit, cov, sandwich(bread, census), flags)
