"""A family is one log-likelihood and its mean. Here: a binary outcome with a complementary log-log link."""

import jax.numpy as jnp
import numpy as np

import osumcs_jax as ox


def mean(eta):
    return -jnp.expm1(-jnp.exp(eta))


def log_likelihood(eta, y):
    return y * jnp.log(mean(eta)) - (1 - y) * jnp.exp(eta)


cloglog = ox.Family("cloglog", log_likelihood, mean, support="binary")

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(4000), rng.normal(size=(4000, 2))])
y = rng.binomial(1, 1 - np.exp(-np.exp(X @ [-1.0, 0.6, -0.4])))
s = y + rng.normal(0, 0.4, len(y))
print(ox.estimate(X, s, y.take, cloglog, pilot_size=200, budget=400, names=["intercept", "dose", "age"]))
