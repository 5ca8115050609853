"""The paper's scenarios have the distributions that it states."""

import jax
import numpy as np
import pytest
from scipy import stats

import osumcs_jax as ox
from osumcs_jax.simulation.paper_scenarios import SCENARIOS
from osumcs_jax.simulation.random import as_key, long_words, normal_pairs, poisson_quantile

ROWS = 20_000
LEVEL = 1e-4
FIRST_COLUMN = {
    "mzNormal": stats.norm().cdf,
    "nzNormal": stats.norm(0.5).cdf,
    "unNormal": stats.norm().cdf,
    "mixNormal": lambda x: (stats.norm.cdf(x - 0.5) + stats.norm.cdf(x + 0.5)) / 2,
    "T3": stats.t(3, scale=0.1).cdf,
    "Exp": stats.expon(scale=0.5).cdf,
    "Uniform": stats.uniform(-1, 2).cdf,
    "linear/GA": stats.norm(1, 2**0.5).cdf,
    "linear/T3": stats.t(3, scale=2**0.5).cdf,
    "linear/T1": stats.t(1, scale=2**0.5).cdf,
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_covariates_outcome_and_surrogate(name):
    scenario = ox.scenario(name, ROWS)
    X, y, s = scenario.generate(np.random.default_rng(0), ROWS)
    model, covariates = name.split("/")
    assert stats.kstest(X[:, 0], FIRST_COLUMN.get(name) or FIRST_COLUMN[covariates]).pvalue > LEVEL
    if covariates in ("mzNormal", "GA", "Exp"):
        expected = {"mzNormal": 0.5, "GA": 0.25, "Exp": 0}[covariates]
        assert np.corrcoef(X[:, 0], X[:, 2])[0, 1] == pytest.approx(expected, abs=4 / ROWS**0.5)
    eta = X @ scenario.coef
    mean = {"logistic": 1 / (1 + np.exp(-eta.clip(-99, 99))), "poisson": np.exp(eta.clip(max=99))}.get(
        model, eta
    )
    variance = {"logistic": mean * (1 - mean), "poisson": mean, "linear": np.full(ROWS, 9)}[model]
    score = X.T @ (y - mean)
    assert stats.chi2.sf(score @ np.linalg.solve(X.T * variance @ X, score), X.shape[1]) > LEVEL
    assert np.linalg.lstsq(np.c_[y, X], s)[0][0] == pytest.approx(10 if model == "linear" else 5, abs=0.05)


def test_normal_pairs_are_independent_normals():
    with jax.enable_x64(True):
        words = long_words(as_key(np.arange(4, dtype=np.uint32)), (400_000,))
        first, second = np.asarray(normal_pairs(words))
    for values, law in ((first, stats.norm), (second, stats.norm), ((first + second) / 2**0.5, stats.norm)):
        assert stats.kstest(values, law.cdf).pvalue > LEVEL
    assert stats.kstest(first**2 + second**2, stats.chi2(2).cdf).pvalue > LEVEL


@pytest.mark.parametrize("rate", [1e-3, 0.7, 31.9, 32.1, 1e3, 1e9])
def test_poisson_counts_are_right_at_any_rate(rate):
    normal = np.random.default_rng(0).normal(size=4000)
    with jax.enable_x64(True):
        counts = np.asarray(jax.jit(poisson_quantile)(normal, np.full(4000, rate)))
    quantile = stats.norm.cdf(normal)
    assert (stats.poisson.cdf(counts, rate) > quantile - 2e-5).all()
    assert (stats.poisson.cdf(counts - 1, rate) < quantile + 2e-5).all()
