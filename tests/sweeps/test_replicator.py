"""A replication as a pure function, and the forest that makes it one."""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

import osumcs_jax as ox
from osumcs_jax.numerics.forest import predict_forest
from osumcs_jax.numerics.growing import grow_on_device
from osumcs_jax.scenarios.streams import generator, key_data
from osumcs_jax.sweeps import draws

SCENARIO = ox.scenario("logistic/mzNormal", 3000)
DEVICE = ox.Options(forest="device")
MINE = ox.Method("mine", "osumc", design=lambda sample: jnp.abs(sample.s[:, 0]))


def keys_of_a_sweep(count):
    return jax.random.wrap_key_data(np.array([key_data(generator(0, each)) for each in range(count)]))


@pytest.mark.parametrize(
    "method", [*(pytest.param(name, marks=pytest.mark.slow) for name in ("osumcs", "efficient")), MINE]
)
def test_it_is_the_sweeps_own_replication(method):
    record = ox.sweep(SCENARIO, method, [400], 200, 3, options=DEVICE)[SCENARIO.name]
    with jax.enable_x64(True):
        out = jax.jit(jax.vmap(ox.replicator(SCENARIO, method, [400], 200)))(keys_of_a_sweep(3))
    assert out.coef.shape == (3, 1, 1, 10) and out.coef.dtype == np.float64 and not out.status.any()
    np.testing.assert_array_equal(out.truth, record.truth)
    # Rounding may tip a split of a tree, and so a row or two of the sample.
    assert (np.abs(out.labels - record.labels) <= 3).all()
    assert np.median(np.abs(out.coef - record.coef) / record.se) < 0.05


@pytest.mark.parametrize("costly", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_lowers_for_cuda_with_no_callback(logistic_pool, costly):
    X, y, s = logistic_pool
    replay = ox.Scenario.from_data(X, y, costly={1: X[:, 1] + s}, cluster=np.arange(len(y)) // 5)
    scenario, methods = (replay, ["uniform", "efficient"]) if costly else (SCENARIO, ["osumcs", "efficient"])
    traced = jax.jit(jax.vmap(ox.replicator(scenario, methods, [400], 200))).trace(keys_of_a_sweep(2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text and "f64" not in text


def test_a_sample_that_overflows_is_a_status_but_a_sweep_makes_room(monkeypatch):
    usual = ox.sweep(SCENARIO, "uniform", [400], 200, 2)[SCENARIO.name]
    monkeypatch.setattr(draws, "expected_capacity", lambda size: 256)
    out = jax.jit(ox.replicator(SCENARIO, "uniform", [400]))(jax.random.key(0))
    assert out.status.item() == ox.core.Status.OVERFLOW and np.isnan(out.coef).all()
    np.testing.assert_allclose(ox.sweep(SCENARIO, "uniform", [400], 200, 2)[SCENARIO.name].coef, usual.coef)


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"options": ox.Options()}, "forest='device'"),
        ({"options": replace(DEVICE, variance_model=Ridge())}, "Leave out outcome_model and variance_model"),
        (
            {
                "methods": ox.Method(
                    "mine", design=lambda sample: sample.weights + 1, jit=False, options=DEVICE
                )
            },
            "jit=True",
        ),
        ({"scenario": ox.Scenario("numpy", lambda random, size: None)}, "Write its generator in JAX"),
    ],
)
def test_what_cannot_be_pure_is_refused_with_the_remedy(change, remedy):
    with pytest.raises(ValueError, match=remedy):
        ox.replicator(**{"scenario": SCENARIO, "methods": "osumcs", "budgets": [400]} | change)


@pytest.mark.parametrize("hold_out", [False, True])
def test_the_device_forest_learns_as_well_as_scikit_learns(hold_out):
    random, errors = np.random.default_rng(0), []
    grow = jax.jit(lambda *arrays: grow_on_device(*arrays, 16, 5, hold_out=hold_out))
    for seed in range(8):
        x = random.normal(size=(6, 2512)).astype(np.float32)
        mean = np.abs(x[0]) + (x[1] > 0.5) * (1 + x[2])
        y, used = mean[:512] + random.normal(0, 0.5, 512), np.arange(512) < 480
        forest, held_out = grow(np.array([0, seed], np.uint32), x[:, :512], np.where(used, y, np.nan), used)
        theirs = RandomForestRegressor(
            16, max_depth=5, max_features=0.5, min_samples_leaf=5, random_state=seed
        )
        fits = predict_forest(forest, x[:, 512:]), theirs.fit(x.T[:480], y[:480]).predict(x.T[512:])
        noise = np.corrcoef((held_out - mean[:512])[used], (y - mean[:512])[used])[0, 1]
        errors.append([*(np.mean((each - mean[512:]) ** 2) for each in fits), noise])
    ours, theirs, noise = np.mean(errors, 0)
    assert ours < 1.4 * theirs  # A step falls between its few cuts, and held-out trees see half of the rows.
    assert abs(noise) < 3 / (8 * 480) ** 0.5  # No row's held-out prediction has seen its own noise.


@pytest.mark.slow
def test_the_example_shards_over_two_devices(python):
    script = Path(__file__).parents[2] / "examples" / "sharded_replications.py"
    code = f"import runpy, sys; sys.argv[1:] = ['2']; runpy.run_path({str(script)!r})"
    printed = python(code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert "4 replications on 2 devices" in printed and printed.count(" 0 failures") == 2
