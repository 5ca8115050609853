"""Sweeps: their statistics, and what their results may depend on."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import osumcs_jax as ox
from osumcs_jax.sweeps import draws

COEF = [-0.4, 0.8, -0.5, 0.2]
PAPER = ["uniform", "osumc", "osumcs"]


def generate(random, size, signal=1.0):
    X = np.column_stack([np.ones(size), random.normal(size=(size, 3))])
    y = (random.random(size) < expit(X @ COEF)).astype(float)
    return X, y, signal * y + random.normal(0, 0.4, size)


OWN = ox.Scenario("own", generate, "binomial", COEF, pool_size=4000)
SMALL = {"budgets": [400], "pilot_size": 200}


@pytest.fixture(scope="module")
def runs():
    return ox.sweep(OWN, [*PAPER, "efficient", "uniform_total", "all_labels"], replications=150, **SMALL)


def test_methods_rank_by_error_and_report_their_labels(runs):
    summary = runs.summary().set_index("method")
    assert list(summary.columns) == [
        "scenario",
        "budget",
        "labels",
        "mse",
        "mse_se",
        "median_se",
        "coverage",
        "failures",
        "median_squared_error",
    ]
    assert list(summary["mse"].sort_values().index[:3]) == ["all_labels", "efficient", "osumcs"]
    # The paper's methods do not pay again for the 5% of their draw that the pilot holds.
    np.testing.assert_allclose(summary["labels"], [400, 580, 580, 600, 600, 4000], atol=4 * 25 / 150**0.5)
    assert not summary["failures"].any()


def test_intervals_cover(runs):
    for method, coverage in runs.to_frame().groupby("method")["coverage"]:
        assert coverage.mean() == pytest.approx(0.95, abs=3 * coverage.sem()), method


def test_a_useless_surrogate_does_no_harm():
    noise = ox.Scenario("noise", lambda random, size: generate(random, size, 0), coef=COEF, pool_size=4000)
    se = ox.sweep(noise, ["efficient", "uniform_total"], replications=40, **SMALL)["noise"].se
    ours, uniform = (se**2).sum(-1).mean(0)[:, 0]
    assert ours < 1.08 * uniform


def test_a_replication_depends_on_the_seed_and_its_index_alone(runs):
    other = ox.sweep(OWN, ["efficient", "osumcs"], [250, 400], 200, replications=5, chunk_size=3)
    np.testing.assert_allclose(other["own"].coef[:, :, 1], runs["own"].coef[:5, [3, 2], 0], atol=1e-8, rtol=0)
    assert not np.allclose(
        ox.sweep(OWN, PAPER, replications=1, seed=1, **SMALL)["own"].coef, runs["own"].coef[:1, :3]
    )


def test_an_overflowing_draw_is_made_again(runs, monkeypatch):
    usual = draws.expected_capacity
    monkeypatch.setattr(draws, "expected_capacity", lambda size: usual(size) // 2)
    again = ox.sweep(OWN, ["osumcs", "efficient"], replications=2, **SMALL)["own"]
    assert (again.labels > usual(600) // 2).all()
    np.testing.assert_allclose(again.coef, runs["own"].coef[:2, 2:4], rtol=1e-9)


def test_failed_fits_are_counted_and_never_numbers():
    tiny = ox.sweep(OWN, ["uniform"], [12], replications=30)
    frame = tiny.to_frame()
    failed = frame["status"] != "converged"
    assert 0 < failed.sum() == tiny.summary()["failures"][0] < len(frame) == 30
    assert np.array_equal(np.isnan(tiny["own"].coef).all(-1).ravel(), failed)


def test_a_replay_is_scored_against_the_fit_to_all_rows(logistic_pool):
    X, y, s = logistic_pool
    replay = ox.sweep(ox.Scenario.from_data(X, y, s), ["uniform"], [600, 4000], replications=100)
    np.testing.assert_allclose(replay["data"].truth[0], ox.fit_glm(X, y).coef)
    part, whole = replay.summary().itertuples()
    assert whole.mse < 1e-18 and part.coverage == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 400) ** 0.5)


def test_float32_is_close_on_the_scale_of_a_standard_error(runs):
    single = ox.sweep(OWN, ["uniform", "osumc"], replications=8, dtype="float32", **SMALL)["own"]
    gap = np.abs(single.coef - runs["own"].coef[:8, :2]) / single.se
    assert 0 < np.median(gap) < 1e-3


def test_similar_sweeps_and_other_small_studies_compile_nothing(runs, logistic_pool):
    X, y, s = logistic_pool
    # Its surrogate needs a forest, so this study runs every kernel that the others may.
    ox.estimate(X, np.where(X[:, 1] > 0, s, 1 - s), y.take, pilot_size=200, budget=400)
    traces = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            traces.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        similar = ox.Scenario("own", generate, "binomial", COEF, pool_size=3900)
        ox.sweep(similar, runs.methods, [380], 190, replications=3, seed=5)
        wider, several = np.column_stack([X, X[:, 1:] ** 2]), np.column_stack([s, s > 0.5])
        ox.estimate(wider[:2500], several[:2500], y.take, pilot_size=310, budget=1200, seed=3)
        ox.estimate(np.tile(X[:, :2], (5, 1)), None, np.tile(y, 5).take, pilot_size=200, budget=400)
        assert traces == []
        jax.jit(lambda x: x + 1)(np.ones(3))
        assert traces
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": "logistic/normal"}, "Unknown scenario.*logistic/mzNormal"),
        ({"methods": ["best"]}, "Unknown method"),
        ({"budgets": [3900]}, "exceeds the pool"),
        ({"budgets": [500, 500]}, "each once"),
        ({"scenarios": ox.Scenario("bad", lambda random, size: 1)}, "'bad'.*generate must return"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ox.sweep(**{"scenarios": OWN} | arguments)
