"""The estimators on ordinary (rows, columns) arrays, for callers who bring their own transformations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from osumcs_jax.core.estimators import (
    Estimate,
    Surrogate,
    augmented_estimate,
    imputed_estimate,
    weighted_estimate,
)
from osumcs_jax.core.families import Family, get_family
from osumcs_jax.core.lbfgs import lbfgs
from osumcs_jax.core.likelihood import Rows, gradient
from osumcs_jax.core.linalg import invert
from osumcs_jax.core.newton import Solution, newton
from osumcs_jax.settings import TARGETS, check_choice

SOLVERS: dict[str, Callable[..., Solution]] = {"newton": newton, "lbfgs": lbfgs}


def _rows(X: ArrayLike, y: ArrayLike, weights: ArrayLike | None, offset: ArrayLike | None) -> Rows:
    x = jnp.asarray(X)
    dtype = jnp.result_type(x, float)
    weight = jnp.ones(len(x), dtype) if weights is None else jnp.asarray(weights, dtype)
    # Unlabelled rows may hold NaN, which would otherwise leak into gradients.
    outcome = jnp.where(weight != 0, jnp.asarray(y, dtype), 1.0)
    return Rows(x.astype(dtype).T, outcome, weight, None if offset is None else jnp.asarray(offset, dtype))


def _zeros(rows: Rows) -> Array:
    return jnp.zeros(len(rows.x), rows.x.dtype)


def fit(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    *,
    solver: str = "newton",
    target: str = "population",
) -> Estimate:
    """Solve Σ w ℓ′(xᵀβ + offset, y) x = 0, with sandwich covariance. Rows of weight zero are ignored.

    It is differentiable in X, y, weights and offset, by the implicit function theorem.

    >>> X, y = jnp.array([[1.0], [1.0], [1.0], [1.0]]), jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> fit("gaussian", X, y).coef
    Array([3.], dtype=float32)
    """
    check_choice("solver", solver, SOLVERS)
    check_choice("target", target, TARGETS)
    glm, rows = get_family(family), _rows(X, y, weights, offset)

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        coef, status = SOLVERS[solver](glm, [rows], start)
        return coef, status.astype(coef.dtype)  # `custom_root` wants a tangent for all it returns.

    coef, status = lax.custom_root(
        lambda coef: gradient(glm, [rows], coef),
        _zeros(rows),
        solve,
        lambda linear, right: -invert(-jax.jacfwd(linear)(right)).times(right),
        has_aux=True,
    )
    return weighted_estimate(glm, rows, Solution(coef, status.astype(jnp.int32)), target)[0]


def fit_augmented(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    s: ArrayLike,
    weights: ArrayLike,
    *,
    surrogate_family: str | Family = "gaussian",
    target: str = "population",
) -> Estimate:
    """The `osumcs` estimator. All arrays cover the pool; weights are 1/π on labelled rows, else zero.

    s has one value or one row of surrogates for each row of X.
    """
    check_choice("target", target, TARGETS)
    glm, working, rows = get_family(family), get_family(surrogate_family), _rows(X, y, weights, None)
    everyone = rows._replace(weight=jnp.ones_like(rows.weight))
    surrogates = [
        Surrogate(values, None, newton(working, [everyone._replace(y=values)], _zeros(rows)))
        for values in jnp.asarray(s, rows.x.dtype).reshape(len(rows.y), -1).T
    ]
    weighted = weighted_estimate(glm, rows, newton(glm, [rows], _zeros(rows)), target)
    return augmented_estimate(glm, rows, *weighted, [working] * len(surrogates), surrogates)


def fit_imputed(
    family: str | Family,
    X: ArrayLike,
    y: ArrayLike,
    predictions: ArrayLike,
    weights: ArrayLike,
    offset: ArrayLike | None = None,
    *,
    target: str = "population",
) -> Estimate:
    """The `efficient` estimator, given predictions of y that did not see their own row's label.

    All arrays cover the pool; weights are 1/π on labelled rows, else zero.
    """
    check_choice("target", target, TARGETS)
    rows, predicted = _rows(X, y, weights, offset), _rows(X, predictions, None, offset).y
    unlabelled = rows._replace(y=predicted, weight=rows.weight == 0)
    return imputed_estimate(get_family(family), unlabelled, rows, predicted, _zeros(rows), target)
