"""The augmented and imputed estimators against plain NumPy."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import osumcs_jax as ox
from osumcs_jax import core

PLAIN = ox.Options(small_sample=False)


def weighted_fit(X, y, weights, logistic):
    """Coefficients, row influences H⁻¹u, and H⁻¹."""
    coef = np.zeros(X.shape[1])
    for _ in range(30):
        mean = expit(X @ coef) if logistic else X @ coef
        bread = np.linalg.inv(X.T * weights * (mean * (1 - mean) if logistic else 1) @ X)
        coef = coef + bread @ X.T @ (weights * (y - mean))
    return coef, X * (y - mean)[:, None] @ bread, bread


def augmented(X, y, surrogates, pi, target):
    drawn = ~np.isnan(y)
    x, w = X[drawn], 1 / pi[drawn]
    coef, a, _ = weighted_fit(x, y[drawn], w, True)
    gaps, g = [], []
    for s in surrogates:
        binary = set(s) <= {0, 1}
        gamma, influence, _ = weighted_fit(x, s[drawn], w, binary)
        gaps.append(gamma - weighted_fit(X, s, np.ones(len(X)), binary)[0])
        g.append(influence)
    g, finite = np.hstack(g), w * (w - 1)
    slope = np.linalg.solve(g.T * finite @ g, g.T * finite @ a).T
    cov = a.T * (finite if target == "pool" else w**2) @ a - slope @ (g.T * finite @ a)
    return coef - slope @ np.concatenate(gaps), cov


@pytest.fixture(scope="module")
def drawn(logistic_pool):
    X, y, s = logistic_pool
    pi = np.clip(0.08 + 0.08 * X[:, 1] ** 2, 0, 1)
    return X, np.where(np.random.default_rng(1).random(len(y)) < pi, y, np.nan), s, pi


@pytest.mark.parametrize(("target", "count"), [("population", 1), ("pool", 2)])
def test_osumcs_matches_numpy(drawn, target, count):
    X, y, s, pi = drawn
    surrogates = [s, (s > 0.5).astype(float)][:count]
    result = ox.estimate_from_sample(
        X, y, np.transpose(surrogates), pi, method="osumcs", target=target, options=PLAIN
    )
    coef, cov = augmented(X, y, surrogates, pi, target)
    np.testing.assert_allclose(result.coef, coef, rtol=1e-8)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-7)


def test_the_pure_kernel_matches_numpy(drawn):
    X, y, s, pi = drawn
    with jax.enable_x64(True):
        estimate = jax.jit(core.fit_augmented, static_argnums=0)("binomial", X, y, s, ~np.isnan(y) / pi)
    np.testing.assert_allclose(estimate.coef, augmented(X, y, [s], pi, "population")[0], rtol=1e-8)


def test_the_weighted_methods_match_statsmodels(drawn):
    X, y, s, pi = drawn
    rows = ~np.isnan(y)
    expected = sm.GLM(y[rows], X[rows], sm.families.Binomial(), var_weights=1 / pi[rows]).fit(
        cov_type="HC0", tol=1e-13
    )
    result = ox.estimate_from_sample(X, y, s, pi, method="osumc", options=PLAIN)
    np.testing.assert_allclose([result.coef, result.se], [expected.params, expected.bse], rtol=1e-7)


@pytest.mark.parametrize("coef", [[3.0, 0, 0, 0], [0.5, 2, -1, 0.25]], ids=["constant", "function of x"])
def test_a_surrogate_with_no_residual_gives_no_correction(drawn, coef):
    X, y, _, pi = drawn
    results = [ox.estimate_from_sample(X, y, X @ coef, pi, method=method) for method in ("osumcs", "osumc")]
    np.testing.assert_allclose(results[0].coef, results[1].coef, rtol=1e-9)


def test_an_implausible_correction_is_refused(drawn):
    X, y, s, pi = drawn
    s = np.where(np.arange(len(s)) == np.flatnonzero(np.isnan(y))[0], 1e7, s)
    with pytest.warns(UserWarning, match="too far from its fit on the pool"):
        result = ox.estimate_from_sample(X, y, s, pi, method="osumcs")
    np.testing.assert_allclose(result.coef, ox.estimate_from_sample(X, y, s, pi, method="osumc").coef)


@pytest.mark.parametrize("target", ["population", "pool"])
def test_the_imputed_estimator_matches_numpy(drawn, target):
    X, y, s, pi = drawn
    predicted, weights = expit(4 * s - 2), ~np.isnan(y) / pi
    surprise = np.nan_to_num(y - predicted)
    coef, influence, bread = weighted_fit(X, predicted + weights * surprise, np.ones(len(X)), True)
    sampling = (X @ bread) * (np.sqrt(np.abs(weights * (weights - 1))) * surprise)[:, None]
    variances = ((sampling if target == "pool" else influence) ** 2).sum(0)
    degrees = 2 * variances**2 / (sampling**4).sum(0)
    with jax.enable_x64(True):
        estimate = jax.jit(lambda: core.fit_imputed("binomial", X, y, predicted, weights, target=target))()
    np.testing.assert_allclose(estimate.coef, coef, rtol=1e-8)
    np.testing.assert_allclose(np.diagonal(estimate.cov), variances * degrees / (degrees - 2), rtol=1e-7)


def test_the_prediction_for_a_row_that_is_surely_labelled_does_not_matter(drawn):
    X, y, s, pi = drawn
    sure = ~np.isnan(y) & (np.arange(len(y)) < 100)
    weights = ~np.isnan(y) / np.where(sure, 1, pi)
    with jax.enable_x64(True):
        fit = jax.jit(lambda predicted: core.fit_imputed("gaussian", X, y, predicted, weights))
        plain, wild = fit(s), fit(np.where(sure, 1e12, s))
    np.testing.assert_allclose(wild.cov, plain.cov, rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize("method", ["osumcs", "efficient"])
def test_labelling_everything_gives_the_full_fit(logistic_pool, method):
    X, y, s = (part[:700] for part in logistic_pool)
    full = sm.GLM(y, X, sm.families.Binomial()).fit(cov_type="HC0", tol=1e-13)
    result = ox.estimate_from_sample(X, y, s, 1.0, method=method)
    np.testing.assert_allclose([result.coef, result.se], [full.params, full.bse], rtol=1e-7)


def test_the_weighted_fits_allowance_is_hc3_for_a_finite_pool(drawn):
    X, y, s, pi = drawn
    rows = ~np.isnan(y)
    x, w = X[rows], 1 / pi[rows]
    coef, influence, bread = weighted_fit(x, y[rows], w, True)
    leverage = w * expit(x @ coef) * expit(-x @ coef) * (x @ bread * x).sum(1)
    cov = influence.T * (w / (1 - leverage * (1 - 1 / w))) ** 2 @ influence
    np.testing.assert_allclose(ox.estimate_from_sample(X, y, s, pi, method="osumc").cov, cov, rtol=1e-7)


def test_the_augmented_allowance_leaves_each_row_out_of_the_projection(drawn):
    X, y, s, pi = drawn
    rows = ~np.isnan(y)
    x, w = X[rows], 1 / pi[rows]
    (coef, a, bread), g = weighted_fit(x, y[rows], w, True), weighted_fit(x, s[rows], w, False)[1]
    projection = g @ np.linalg.solve(g.T * w * (w - 1) @ g, g.T * w * (w - 1))
    leverage = w * expit(x @ coef) * expit(-x @ coef) * (x @ bread * x).sum(1)
    shares = (
        (a - projection @ a).T ** 2 * w * (w - 1) / (1 - np.maximum(leverage, projection.diagonal())) ** 2
    )
    degrees = 2 * shares.sum(1) ** 2 / (shares**2).sum(1)
    result = ox.estimate_from_sample(X, y, s, pi, method="osumcs", target="pool")
    # Centring moves the intercept, and with it that one's degrees of freedom.
    np.testing.assert_allclose(result.se[1:] ** 2, (shares.sum(1) * degrees / (degrees - 2))[1:], rtol=1e-7)
