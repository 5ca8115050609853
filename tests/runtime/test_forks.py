import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks its workers.")

FORKED = """
import multiprocessing, numpy as np, osumcs_jax as ox
X, y = np.ones((50, 1)), np.arange(50.0)

def attempt(route):
    try:
        eval(route)
    except RuntimeError as error:
        return "spawn" in str(error) and "refused"
    return "computed"

def in_fork(*routes):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(attempt, routes).get(timeout=100))
"""


def test_a_fork_computes_until_its_parent_starts_jax_and_then_every_route_refuses(python):
    code = """
import jax, pandas as pd
from osumcs_jax import *
fit = "fit_glm(X, y, 'gaussian')"
in_fork(fit)
jax.numpy.ones(3).block_until_ready()  # The user's own JAX counts too.
in_fork(fit)
result = eval(fit)
study = Study.from_formula("y ~ x", pd.DataFrame({"x": y, "s": y % 7}), surrogate="s", family="gaussian")
ids = study.draw(20)
study.record(ids, np.sqrt(np.arange(20)))
in_fork(
    fit,
    "fit_glm_batch(X[None], y[None], 'gaussian')",
    "estimate(X, y, lambda rows: 1 / 0, 'gaussian', 10, 10)",
    "estimate_from_sample(X, y, y, 1.0, 'gaussian')",
    "sweep(scenario('logistic/mzNormal'), replications=2)",
    "study.draw(10)",
    "study.plan(10)",
    "study.fit()",
)
"""
    assert python(FORKED + code).split() == ["computed"] + ["refused"] * 9
