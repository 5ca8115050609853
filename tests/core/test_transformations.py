"""Every public estimator under jit, vmap and grad, and on singular input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osumcs_jax import core

ROWS = 120
CLUSTER = np.arange(ROWS) // 4
DESIGN = {"cluster": CLUSTER, "strata": CLUSTER % 3, "small_sample": True}
ESTIMATORS = {
    "fit": lambda a: core.fit(
        "poisson", a["X"], a["y"], a["weights"], a["offset"], survey_weights=a["w"], **DESIGN
    ),
    "fit_augmented": lambda a: core.fit_augmented(
        "poisson", a["X"], a["y"], a["s"], a["weights"], a["offset"], survey_weights=a["w"], small_sample=True
    ),
    "fit_imputed": lambda a: core.fit_imputed("poisson", a["X"], a["y"], a["s"], a["weights"], a["offset"]),
    "completions": lambda a: core.fit_imputed(
        "poisson",
        a["X"],
        a["y"],
        a["s"],
        a["weights"],
        a["offset"],
        completed_X=a["X"] + a["shifts"],
        shares=a["shares"],
        survey_weights=a["w"],
        **DESIGN,
    ),
}


@pytest.fixture(autouse=True)
def full_precision():
    with jax.enable_x64(True):
        yield


def study():
    """Row 0 has a label and no weight, row 1 has neither, and row 2 was sure to be labelled."""
    random = np.random.default_rng(0)
    X = np.column_stack([np.ones(ROWS), random.normal(size=ROWS)])
    y = random.poisson(np.exp(X @ [0.5, 0.3])).astype(float)
    weights = (random.random(ROWS) < 0.6) * random.uniform(1.5, 2, ROWS)
    weights[:3], s = [0, 0, 1], y + random.random(ROWS)
    y[1] = np.nan
    share = random.uniform(0.3, 0.7, ROWS) * (np.arange(ROWS) != 5)
    return {
        "X": X,
        "y": y,
        "s": s,
        "weights": weights,
        "offset": random.normal(0, 0.1, ROWS),
        "w": random.uniform(1, 2, ROWS) * (np.arange(ROWS) != 4),
        "shifts": random.normal(0, 0.2, (2, ROWS, 2)) * [0, 1],
        "shares": np.stack([share, 1 - share]),
    }


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_under_jit_vmap_and_grad(name):
    def summary(arrays):
        estimate = ESTIMATORS[name](arrays)
        return estimate.coef @ jnp.array([1.0, -2.0]) + 10 * estimate.cov.sum(), estimate.status

    arrays, random, step = study(), np.random.default_rng(1), 1e-7
    # Steps are upward, so a weight of zero gets its one-sided derivative. One step moves that weight alone.
    moves = [(key, random.random(values.shape)) for key, values in arrays.items()]
    moves.append(("weights", np.arange(ROWS) == 0))
    singular = arrays | {"X": np.ones((ROWS, 2)), "shifts": np.zeros((2, ROWS, 2))}
    batch = [arrays, singular, *(arrays | {key: arrays[key] + step * move} for key, move in moves)]
    for each in batch:
        each["weights"][1] = 0
    run = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))
    (values, statuses), gradients = jax.device_get(run(jax.tree.map(lambda *all: np.stack(all), *batch)))

    assert statuses[1] == core.Status.SINGULAR and np.isnan(values[1])
    assert (np.delete(statuses, 1) == core.Status.CONVERGED).all()
    slopes = [(gradients[key][0] * move).sum() for key, move in moves]
    np.testing.assert_allclose(slopes, (values[2:] - values[0]) / step, rtol=1e-4, atol=1e-6)
    assert abs(slopes[-1]) > 1e-4


def test_an_ignored_row_that_overflows_leaves_gradients_finite():
    arrays = study()
    X, y, weights = arrays["X"], arrays["y"], arrays["weights"]
    slope = jax.jit(jax.grad(lambda X, weights: core.fit("poisson", X, y, weights).coef[1], (0, 1)))
    wild = X.copy()
    wild[0], wild[1] = [1, 1e4], np.nan
    for ours, plain in zip(slope(wild, weights), slope(X, weights), strict=True):
        np.testing.assert_allclose(ours[1:], plain[1:], rtol=1e-9, equal_nan=False)
        assert not ours[0].any()


def test_design_scores_equal_their_formulas():
    arrays, coef, contrast = study(), np.array([0.5, 0.3]), np.array([[1.0, 2.0]])
    X, weights, spread = arrays["X"], arrays["weights"], arrays["s"]
    mean = np.exp(X @ coef)
    osumc = np.sqrt(mean) * np.linalg.norm(X @ np.linalg.inv(X.T * weights * mean @ X), axis=1)
    efficient = spread * np.abs(X @ np.linalg.solve(X.T * mean @ X, contrast[0]))
    scores = jax.jit(
        lambda: (
            core.design_score("poisson", X, coef, weights=weights),
            core.design_score("poisson", X, coef, spread, contrast=contrast),
        )
    )()
    np.testing.assert_allclose(scores, [osumc, efficient], rtol=1e-10)
