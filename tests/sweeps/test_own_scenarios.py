"""Users' scenarios, in JAX and in NumPy: the same pools, the same checks, and no stale or shared arrays."""

import json
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import osumcs_jax as ox
from osumcs_jax.inputs.problem import Placement
from osumcs_jax.numerics.random import ordinary_key
from osumcs_jax.scenarios.pools import Source
from osumcs_jax.scenarios.streams import generator, key_data
from osumcs_jax.sweeps.storage.sketch import same_data, sketch

ROWS, COEF = 4000, np.array([-0.4, 0.8, -0.5, 0.2])
SMALL = {"budgets": [400], "pilot_size": 200}


def in_jax(key, size):
    draws = jax.random.uniform(key, (size, 5), jnp.float32).astype(float)
    X = jnp.column_stack([jnp.ones(size), 4 * draws[:, :3] - 2])
    y = draws[:, 3] < jax.nn.sigmoid(X @ COEF)
    return {"X": X, "y": y, "s": y + 1.5 * draws[:, 4]}


def in_numpy(random, size):
    X = np.column_stack([np.ones(size), random.normal(size=(size, 3))])
    y = (random.logistic(size=size) < X @ COEF).astype(float)
    return X, y, y + random.normal(0, 0.4, size)


def own(generate, coef=COEF, **arguments):
    return ox.Scenario("own", generate, "binomial", coef, pool_size=ROWS, **arguments)


def changed(change):
    """A scenario in JAX whose parts are replaced by those of `change(**parts)`."""

    def generate(key, size):
        parts = in_jax(key, size)
        return parts | change(**parts)

    return own(generate, jit=True)


def on_host(scenario):
    """The same data from a NumPy generator."""

    def generate(random, size):
        parts = scenario.generate(ordinary_key(key_data(random)), size)
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, str) else np.array(leaf), parts)

    return replace(scenario, generate=generate, jit=False)


@pytest.mark.slow
def test_the_device_and_the_host_give_the_same_sweep():
    scenario = own(in_jax, jit=True)
    device, host = (
        ox.sweep(each, ["osumcs", "efficient", "all_labels"], replications=3, **SMALL)["own"]
        for each in (scenario, on_host(scenario))
    )
    np.testing.assert_allclose([device.coef, device.se], [host.coef, host.se], atol=1e-7)
    with jax.enable_x64(True):
        last = jax.device_get(in_jax(ordinary_key(key_data(generator(0, 2))), ROWS))
    np.testing.assert_allclose(device.coef[2, 2, 0], sm.Logit(1.0 * last["y"], last["X"]).fit(disp=0).params)


def every_part(X, y, s):
    return {
        "X": X[:, ::-1] * np.array([1e-4, 1, 1e5, -2]) + np.array([1, 1e4, 0, 0]),
        "s": jnp.column_stack([y, jnp.floor(3 * s), s, 0 * s]),
        "extra": jnp.column_stack([s > 1, s**2]),
        "offset": s[:, None] / 10,
        "names": ["a", "b", "c", "one"],
        "pilot": jnp.arange(200)[::-1],
    }


@pytest.mark.parametrize(
    "change",
    [
        every_part,
        lambda X, y, s: {"X": X.at[7, 0].set(2), "s": None},
        lambda X, y, s: {"s": s.at[3].set(jnp.nan)},
        lambda X, y, s: {"history": ox.History(X[:50], y[:50], s[:50])},
    ],
    ids=["every part", "no intercept", "a gap", "history"],
)
def test_the_device_lays_a_pool_out_as_the_host_does(change, draw_pools):
    scenario = changed(change)
    ((_, device),), ((_, host),) = (
        draw_pools(each, [0, 1], fits_surrogates=change is every_part)
        for each in (scenario, on_host(scenario))
    )
    assert (device.names, device.cheap.columns) == (host.names, host.cheap.columns)

    def arrays(pools):
        cheap, pilots = pools.cheap, None if pools.pilots is None else np.sort(pools.pilots)
        return cheap.pool, cheap.past, cheap.given, cheap.smooth, pools.to_user, pools.truth, pilots

    def assert_close(ours, theirs):
        np.testing.assert_allclose(*np.broadcast_arrays(ours, theirs), rtol=1e-8, atol=1e-8)

    jax.tree.map(assert_close, arrays(device), arrays(host))


def test_pools_of_different_kinds_are_laid_out_apart(draw_pools):
    scenario = on_host(changed(lambda X, y, s: {"s": jnp.where(X[0, 1] > 0, s, y)}))
    chunks = [pools.cheap for _, pools in draw_pools(scenario, list(range(6)))]
    assert len(chunks) == 2
    for cheap in chunks:
        assert ((cheap.given.X[:, 0, 1] > 0) == (cheap.smooth >= 0).any()).all()


@dataclass
class Counts:
    """A plain dataclass cannot be hashed."""

    rate: np.ndarray

    def __call__(self, key, size):
        y = jax.random.poisson(key, self.rate[0], (size,))
        return np.ones((size, 1)), y, y


def test_any_sampler_works_and_a_changed_generator_is_traced_again(draw_pools):
    counts = Counts(np.array([3.0]))
    for rate in (3, 12):
        counts.rate[0] = rate
        ((_, pools),) = draw_pools(ox.Scenario("counts", counts, "poisson", pool_size=ROWS, jit=True), [0])
        assert pools.truth.y.sum() / ROWS == pytest.approx(rate, abs=4 * (rate / ROWS) ** 0.5)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (own(in_numpy, jit=True), "AttributeError.*jit=False"),
        (changed(lambda X, y, s: {"s": np.asarray(s)}), "TracerArrayConversionError.*jax.numpy"),
        (
            changed(lambda X, y, s: {"s": s + np.random.default_rng().random(ROWS)}),
            "randomness other than its key",
        ),
        (changed(lambda X, y, s: {"s": pd.Series(np.zeros(ROWS))}), "Series in s"),
        (own(in_jax), "jit=True"),
        (changed(lambda X, y, s: {"X": X.T}), "rows"),
        (changed(lambda X, y, s: {"y": y[1:]}), "y has 3,999 rows"),
        (changed(lambda X, y, s: {"y": (1.0 * y).at[5].set(0.5)}), "support.*0.5 at row 5"),
        (changed(lambda X, y, s: {"X": X.at[3999, 2].set(jnp.inf)}), "column 2 at row 3,?999"),
        (changed(lambda X, y, s: {"X": X.at[:, 3].set(1 - X[:, 1])}), "collinear"),
        (changed(lambda X, y, s: {"pilot": jnp.zeros(200, int)}), "different row positions"),
        (own(in_jax, COEF[:3], jit=True), "coef has 3 entries"),
    ],
)
def test_a_faulty_generator_is_named_with_the_remedy(scenario, message):
    with pytest.raises(ValueError, match=f"Scenario 'own'.*{message}"):
        ox.sweep(scenario, ["uniform"], [400], replications=1)


def test_a_checkpoint_forgives_rounding_and_nothing_more():
    def described(change, compiled):
        generate = lambda random, size: change(*in_numpy(random, size))  # noqa: E731
        _, *first = Source.of(own(generate), 0, Placement(np.dtype(float), for_sweep=True), False).first(1)
        return json.loads(json.dumps(sketch(*first, compiled), default=np.ndarray.tolist))

    def flipped(count):
        return lambda X, y, s: (X, np.r_[1 - y[:count], y[count:]], s)

    for compiled, tipped in ((False, 0), (True, 2)):
        stored = described(flipped(0), compiled)
        for change, same in (
            (lambda X, y, s: (X.astype(np.float32), y, s.astype(np.float32)), True),
            (flipped(tipped), True),
            (flipped(tipped + 1), False),
            (lambda X, y, s: (X[::-1], y[::-1], s[::-1]), False),
            (lambda X, y, s: (X * [1, 1, 1, 1.001], y, s), False),
            (lambda X, y, s: (X + np.array([0, 0, 1e-3, 0]), y, s), False),
            (lambda X, y, s: (X, y, s + 1e-3 * y), False),
        ):
            assert same_data(stored, described(change, compiled)) == same


def test_a_checkpoint_resumes_after_rounding_and_refuses_another_stream(tmp_path):
    def run(scenario, replications):
        return ox.sweep(scenario, ["uniform"], [400], replications=replications, checkpoint=tmp_path)

    run(own(in_jax, jit=True), 4)
    run(changed(lambda X, y, s: {"s": s * (1 + 1e-7)}), 6)
    assert len(ox.Runs.load(tmp_path)["own"].replication) == 6
    with pytest.raises(ValueError, match="the data of scenario 'own' have changed"):
        run(own(lambda key, size: in_jax(jax.random.fold_in(key, 1), size), jit=True), 8)


def uniform_sweep(scenario, replications=2):
    return tuple(ox.sweep(scenario, ["uniform"], [400], replications=replications)[scenario.name])


@pytest.mark.parametrize(
    "wrap", [lambda X: X[:], lambda X: pd.DataFrame(X, columns=[f"x{i}" for i in range(4)], copy=False)]
)
def test_a_generator_may_fill_one_buffer_again_and_again(wrap):
    buffer = np.empty((ROWS, 4))

    def reusing(random, size):
        buffer[:], y, s = in_numpy(random, size)
        return wrap(buffer), y, s

    np.testing.assert_allclose(uniform_sweep(own(reusing), 40)[3], uniform_sweep(own(in_numpy), 40)[3])


def test_arrays_that_change_afterwards_change_nothing(logistic_pool):
    X, y, s, coef = (np.array(part) for part in (*logistic_pool, COEF))
    scenarios = ox.Scenario.from_data(X, pl.Series(y), pd.Series(s, copy=False)), own(in_numpy, coef)
    X[:, 1], y[:], s[:], coef[:] = X[::-1, 1], 1 - y, np.inf, 0
    for scenario, untouched in zip(
        scenarios, (ox.Scenario.from_data(*logistic_pool), own(in_numpy)), strict=True
    ):
        np.testing.assert_equal(uniform_sweep(scenario), uniform_sweep(untouched))


def test_rows_and_coefficients_are_paired_by_name(logistic_pool):
    table = pd.DataFrame(np.column_stack(logistic_pool), columns=[*"abcd", "y", "s"]).rename(
        index="id{}".format
    )
    X, shuffled = table[[*"abcd"]], table.sample(frac=1, random_state=0)
    expected = uniform_sweep(ox.Scenario.from_data(X, table["y"], table["s"]))
    np.testing.assert_equal(uniform_sweep(ox.Scenario.from_data(X, shuffled["y"], shuffled["s"])), expected)
    coef = pd.Series(COEF, X.columns)[::-1]
    generated = uniform_sweep(own(lambda random, size: (X, shuffled["y"], shuffled["s"]), coef))
    np.testing.assert_allclose(generated[3], expected[3])
    np.testing.assert_array_equal(generated[2][0], COEF)
