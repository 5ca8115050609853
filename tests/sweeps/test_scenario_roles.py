"""Sweeps with costly columns, clusters, strata, weights and trials, from tables, arrays and generators."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import osumcs_jax as ox

ROWS, CLUSTERS, COEF = 4000, 40, np.array([-0.4, 0.8, -0.5, 0.2])
SMALL = {"budgets": [400], "pilot_size": 200}


def make_table(random):
    cluster = np.arange(ROWS) % CLUSTERS
    a, b = random.normal(size=(2, ROWS)) + 0.5 * random.normal(size=(2, CLUSTERS))[:, cluster]
    dose = np.exp(0.5 * random.normal(size=ROWS))
    chance, n = expit(np.c_[np.ones(ROWS), a, b, np.log(dose)] @ COEF), random.integers(1, 6, ROWS)
    y = (random.random(ROWS) < chance).astype(float)
    columns = {"a": a, "b": b, "dose": dose, "told": dose * np.exp(0.2 * random.normal(size=ROWS)), "y": y}
    columns |= {"guess": y + random.normal(0, 0.4, ROWS), "n": n, "hits": random.binomial(n, chance)}
    return pd.DataFrame(columns | {"site": cluster, "region": cluster % 4, "w": random.uniform(1, 5, ROWS)})


TABLE = make_table(np.random.default_rng(0))
TERMS = "a + b + np.log(dose)"


def matrix(table):
    return np.c_[np.ones(ROWS), table["a"], table["b"], np.log(table["dose"])]


@pytest.mark.parametrize(
    ("outcome", "roles", "weights"),
    [
        ("y", {"surrogate": "guess"}, None),
        (
            "y",
            {"costly": {"dose": "told"}, "weights": "w", "cluster": "site", "strata": "region"},
            TABLE["w"],
        ),
        ("y", {"costly": {"dose": "told", "y": None}}, None),
        ("cbind(hits, n - hits)", {"costly": {"hits": "guess"}}, TABLE["n"]),
    ],
)
def test_a_table_is_replayed_against_its_weighted_fit(outcome, roles, weights):
    table = TABLE.copy()
    scenario = ox.Scenario.from_table(f"{outcome} ~ {TERMS}", table, **roles)
    table.loc[:, ["a", "dose", "told", "y"]] = 1.0
    record = ox.sweep(pickle.loads(pickle.dumps(scenario)), ["all_labels"], replications=1)["data"]
    response = "y" if outcome == "y" else "I(hits / n)"
    expected = smf.glm(
        f"{response} ~ {TERMS}", TABLE, family=sm.families.Binomial(), var_weights=weights
    ).fit()
    assert list(record.names) == list(expected.params.index)
    np.testing.assert_allclose([record.truth[0], record.coef[0, 0, 0]], [expected.params] * 2, atol=1e-7)


@pytest.mark.slow
def test_a_costly_covariate_is_replayed_from_a_table_as_from_arrays():
    table = TABLE.assign(dose=np.log(TABLE["dose"]))
    scenarios = [
        ox.Scenario.from_table("y ~ a + b + dose", table, costly={"dose": "told"}, weights="w", name="table"),
        ox.Scenario.from_data(matrix(TABLE), table["y"], costly={3: table["told"]}, weights=table["w"]),
    ]
    runs = ox.sweep(scenarios, ["uniform_total", "efficient"], replications=20, **SMALL)
    np.testing.assert_allclose(runs["table"].coef, runs["data"].coef, atol=1e-6)
    errors = runs.to_frame().query("scenario == 'data'").groupby("method")
    uniform, efficient = errors["squared_error"].mean()[["uniform_total", "efficient"]]
    assert efficient < uniform / 2 and not runs.summary()["failures"].any()
    assert (errors["coverage"].mean() > 0.95 - 4 * (0.95 * 0.05 / 80) ** 0.5).all()
    with pytest.raises(ValueError, match="only the outcome may be costly"):
        ox.sweep(scenarios, ["osumcs"], **SMALL)


def clustered(random, size):
    table = make_table(random)
    sites = table["site"] % random.integers(30, CLUSTERS)
    return {"X": matrix(table), "y": table["y"], "costly": {"x3": table["told"]}, "cluster": sites}


def test_each_replication_has_its_own_clusters_and_degrees_of_freedom():
    scenario = ox.Scenario("own", clustered, "binomial", COEF, pool_size=ROWS)
    record = ox.sweep(scenario, ["all_labels"], replications=4, chunk_size=2)["own"]
    for index in range(4):
        data = clustered(np.random.default_rng([0, index, 1]), ROWS)
        count = data["cluster"].nunique()
        groups = {"groups": data["cluster"], "use_correction": False}
        expected = sm.Logit(data["y"], data["X"]).fit(disp=0, cov_type="cluster", cov_kwds=groups)
        np.testing.assert_allclose(record.se[index, 0, 0], expected.bse * (count / (count - 1)) ** 0.5, 1e-6)
        assert record.df[index, 0, 0] == count - 1
    assert len(np.unique(record.df)) > 1


def test_a_generator_in_jax_may_return_roles(draw_pools):
    def generate(key, size):
        X = jax.random.normal(key, (size, 3))
        return {
            "X": X,
            "y": X[:, 0] > X[:, 1],
            "costly": {"y": None, 2: X[:, 2] + 1},
            "weights": X[:, 0] ** 2,
        }

    ((_, pools),) = draw_pools(ox.Scenario("own", generate, pool_size=ROWS, jit=True), [0])
    labels, surrogate = pools.truth.values[0, 0], pools.cheap.pool.helpers[0, 0, 0]
    assert len(pools.cheap.costly.columns) == 2 and pools.cheap.survey.weight is not None
    np.testing.assert_allclose(labels[1] + 1, surrogate)


@pytest.mark.parametrize("column", ["y", "dose", "w", "site"])
def test_a_checkpoint_knows_every_role(column, tmp_path):
    def run(table):
        roles = {"costly": {"dose": "told"}, "weights": "w", "cluster": "site", "strata": "region"}
        scenario = ox.Scenario.from_table(f"y ~ {TERMS}", table, **roles)
        ox.sweep(scenario, ["all_labels"], replications=1, checkpoint=tmp_path)

    run(TABLE)
    run(TABLE)
    with pytest.raises(ValueError, match="data of scenario 'data' have changed"):
        run(TABLE.assign(**{column: np.r_[TABLE[column][:-20], TABLE[column][-20:][::-1]]}))


@pytest.mark.parametrize(
    ("dose", "message"), [(np.nan, "needs every label.*'dose' is empty on 1 of"), (-1, "domain.*log")]
)
def test_a_replay_needs_a_valid_label_on_every_row(dose, message):
    table = TABLE.assign(dose=np.r_[dose, TABLE["dose"][1:]])
    with pytest.raises(ValueError, match=message):
        ox.Scenario.from_table(f"y ~ {TERMS}", table, costly={"dose": "told"})


@pytest.mark.parametrize("method", ["uniform", "efficient"])
def test_a_sweep_labels_no_row_without_weight(method):
    weights = TABLE["w"].where(TABLE.index % 5 > 2, 0).to_numpy()
    scenario = ox.Scenario.from_data(matrix(TABLE), TABLE["y"], TABLE["guess"], weights=weights)
    inverse = np.asarray(ox.replay(scenario, method, 400, 200).sample.weights)
    assert not inverse[weights == 0].any()
    assert abs(inverse.sum() - np.count_nonzero(weights)) < 4 * np.sqrt(inverse @ (inverse - 1))
