"""A new design, ppi-python's PPI++ and `osumcs` in one sweep. It needs `pip install ppi-python`."""

import jax.numpy as jnp
import numpy as np
from ppi_py import ppi_ols_ci

import osumcs_jax as ox


def by_leverage(sample):
    """A new design, in JAX: rows far from the centre, and those that the surrogate calls extreme."""
    X, s = sample.X, sample.s[:, 0]
    return jnp.linalg.norm(X @ jnp.linalg.inv(X.T @ X), axis=1) * (1 + jnp.abs(s - s.mean()) / s.std())


def ppi(sample):
    """Another library's estimator, on NumPy arrays. It gives intervals, so they become a covariance."""
    X, y, s, known = sample.X, sample.y, sample.s[:, 0], sample.weights > 0
    low, high = ppi_ols_ci(X[known], y[known], s[known], X[~known], s[~known], alpha=0.05)
    return (low + high) / 2, np.diag((high - low) / 3.92) ** 2


methods = [
    ox.Method("leverage", design=by_leverage),
    ox.Method("PPI++", "uniform_total", estimator=ppi, jit=False),
    "osumcs",
]
scenario = ox.Scenario.from_table("bmi ~ age + female", ox.load_nhanes(), "gaussian", surrogate="bmi_self")
runs = ox.sweep(scenario, methods, budgets=[400], pilot_size=200, replications=40)
print(runs.compare("osumcs").to_string(index=False))
print(runs.performance()[["method", "term", "bias", "bias_mcse", "width"]].to_string(index=False))
