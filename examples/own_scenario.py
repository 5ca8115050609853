"""Compare the methods on your own data-generating process: counts with an exposure."""

import numpy as np

import osumcs_jax as ox

COEF = [0.2, 0.5, -0.3]


def generate(rng, pool_size):
    X = np.column_stack([np.ones(pool_size), rng.normal(size=(pool_size, 2))])
    log_years = np.log(rng.uniform(0.5, 2, pool_size))
    visits = rng.poisson(np.exp(X @ COEF + log_years))
    recalled = rng.binomial(visits, 0.8) + rng.poisson(0.2, pool_size)
    return {"X": X, "y": visits, "s": recalled, "offset": log_years}


scenario = ox.Scenario("recall", generate, "poisson", COEF, pool_size=4000)
runs = ox.sweep(
    scenario, ["uniform_total", "osumcs", "efficient"], [200, 400], pilot_size=200, replications=20
)
print(runs.summary().to_string(index=False))
