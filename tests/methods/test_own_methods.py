"""Users' own designs and estimators, and variants of the built-in methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import osumcs_jax as ox
from osumcs_jax import core

COEF = [-0.4, 0.8, -0.5, 0.2]
SMALL = {"budgets": [400], "pilot_size": 200}
PLAIN = ox.Options(small_sample=False)


def generate(random, size):
    X = np.column_stack([np.ones(size), random.normal(size=(size, 3))])
    y = (random.random(size) < expit(X @ COEF)).astype(float)
    return X * [1, 1, 100, 1] + [0, 50, 0, 0], y, y + random.normal(0, 0.4, size)


OWN = ox.Scenario("own", generate, "binomial", [-40.4, 0.8, -0.005, 0.2], pool_size=4000)


def weighted_in_jax(sample):
    return core.fit(sample.family, sample.X, sample.y, sample.weights, sample.offset)


def weighted_in_numpy(sample):
    X, y, w = (part[sample.weights > 0] for part in (sample.X, sample.y, sample.weights))
    coef = np.zeros(X.shape[1])
    for _ in range(20):
        mean = expit(X @ coef)
        bread = np.linalg.inv(X.T * (w * mean * (1 - mean)) @ X)
        coef += bread @ X.T @ (w * (y - mean))
    return coef, bread @ (X.T * (w * (y - mean)) ** 2 @ X) @ bread


def in_numpy(name="mine", base="uniform", **more):
    return ox.Method(name, base, jit=False, **{"estimator": weighted_in_numpy} | more)


def assert_same(runs, ours, theirs, fields=("coef", "se", "labels"), rtol=1e-7):
    places = [runs.methods.index(name) for name in (ours, theirs)]
    for field in fields:
        np.testing.assert_allclose(*getattr(runs["own"], field).swapaxes(0, 1)[places], rtol=rtol)


@pytest.mark.parametrize("chunk_size", [1, 3])
def test_copies_of_the_weighted_fit_equal_the_built_in_one(chunk_size):
    methods = ["uniform", ox.Method("jax", "uniform", estimator=weighted_in_jax), in_numpy("numpy")]
    runs = ox.sweep(OWN, methods, [400], replications=4, options=PLAIN, chunk_size=chunk_size)
    assert_same(runs, "jax", "uniform")
    assert_same(runs, "numpy", "uniform")


@pytest.mark.slow
def test_the_base_decides_which_labels_are_drawn_and_count():
    bases = ["osumc", "uniform_total", "all_labels"]
    copies = [in_numpy(f"my {base}", base) for base in bases]
    borrowed = ox.Method("borrowed", "osumcs", design="osumc", estimator="uniform")
    runs = ox.sweep(OWN, [*bases, *copies, borrowed], [500, 300], 200, replications=2, options=PLAIN)
    for base in bases:
        assert_same(runs, f"my {base}", base)
    assert_same(runs, "borrowed", "osumc")
    assert (np.diff(runs["own"].labels[:, 0]) < 0).all()  # The budgets keep their order.


def test_a_design_is_mixed_capped_and_drawn_like_a_built_in_one():
    def flat(sample):
        return 7 + 0 * jax.random.uniform(sample.random, sample.y.shape)

    methods = [
        "uniform",
        ox.Method("flat", "uniform", design=flat),
        ox.Method("waved", "uniform", design=flat, waves=3),
    ]
    runs = ox.sweep(OWN, methods, replications=6, **SMALL)
    assert_same(runs, "flat", "uniform")
    assert runs["own"].labels[:, 2].mean() == pytest.approx(400, abs=4 * (400 / 6) ** 0.5)


@pytest.mark.slow
def test_variants_in_one_sweep_equal_sweeps_of_their_own():
    variants = {"pilot_size": 120, "waves": 2, "criterion": ["x1"], "options": ox.Options(mix=0.5)}
    methods = [ox.Method(name, **{name: value}) for name, value in variants.items()]
    together = ox.sweep(OWN, ["efficient", *methods], replications=2, **SMALL)["own"].coef
    for place, (name, value) in enumerate(variants.items(), start=1):
        alone = ox.sweep(OWN, "efficient", replications=2, **SMALL | {name: value})["own"].coef
        np.testing.assert_allclose(together[:, place], alone[:, 0], rtol=1e-9)
        assert not np.allclose(together[:, place], together[:, 0])


def test_a_function_sees_the_users_columns_and_only_the_labels_paid_for(logistic_pool):
    X, y, s = logistic_pool
    X, seen, paid = X * [1, 3, 0.1, 1] + [0, 7, 0, 0], [], []

    def design(sample):
        seen.append((sample, len(paid)))
        return np.abs(sample.s[:, 0])

    def estimator(sample):
        design(sample)
        return weighted_in_numpy(sample)

    def label(rows):
        paid.extend(rows)
        return y[rows]

    method = in_numpy(base="efficient", design=design, estimator=estimator, waves=2, pilot_size=100)
    result = ox.estimate(X, s, label, budget=300, method=method)
    assert [count for _, count in seen] == [0, 0, 100, 250, 400]
    for sample, count in seen:
        known = np.isin(np.arange(len(y)), paid[:count])
        np.testing.assert_array_equal(sample.y, np.where(known, y, np.nan))
        assert np.array_equal(sample.weights > 0, known)
        assert np.array_equal(sample.X, X) and np.array_equal(sample.s, s[:, None])
    np.testing.assert_allclose(sample.weights[result.rows], 1 / result.probabilities)
    np.testing.assert_allclose(result.coef, weighted_in_numpy(sample)[0], rtol=1e-10)
    assert (result.method, result.labels) == ("mine", 400)


FAULTS = [
    ({"design": lambda sample: jnp.ones(3)}, r"design of method 'bad' returned a score of shape \(3,\)"),
    ({"design": lambda sample: sample.X[:, 3]}, "design of method 'bad' returned a negative score"),
    ({"design": lambda sample: np.abs(sample.X[:, 3])}, "design of method 'bad'.*jit=False"),
    ({"design": lambda sample: sample.random.normal(size=4000)}, "design of method 'bad'.*jit=False"),
    ({"estimator": lambda sample: jnp.ones(4)}, r"estimator of method 'bad'.*\(coef, cov\)"),
    ({"estimator": lambda sample: (np.ones(4), np.ones(4)), "jit": False}, r"'bad'.*cov of shape \(4,\)"),
]


@pytest.mark.parametrize(("given", "message"), FAULTS)
def test_a_faulty_function_is_refused_before_anything_starts(given, message, logistic_pool, tmp_path):
    method = ox.Method("bad", "osumc", **given)
    with pytest.raises(ValueError, match=message):
        ox.sweep(OWN, method, checkpoint=tmp_path / "runs", **SMALL)
    assert not (tmp_path / "runs").exists()
    X, _, s = logistic_pool
    with pytest.raises(ValueError, match=message):
        ox.estimate(X, s, lambda rows: pytest.fail("A label was paid for."), method=method)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"base": "best"}, "Unknown base"),
        ({"design": lambda X, y: X}, "function of one argument"),
        ({"base": "uniform", "design": "osumcs"}, "learns from a pilot"),
        ({"waves": 0}, "waves must be"),
    ],
)
def test_a_faulty_method_is_refused_when_it_is_made(given, message):
    with pytest.raises(ValueError, match=f"Method 'bad'.*{message}"):
        ox.Method("bad", **given)


def test_a_score_that_is_always_nan_is_explained():
    with pytest.raises(ValueError, match="NaN on unlabelled rows"):
        ox.sweep(OWN, in_numpy(base="osumc", design=lambda sample: sample.y**2), **SMALL)


def test_nan_is_a_counted_failure():
    def unlucky(sample):
        coef, cov = weighted_in_numpy(sample)
        return coef * (np.nan if sample.X[0, 1] > 50 else 1), cov

    runs = ox.sweep(OWN, in_numpy(estimator=unlucky), replications=10, **SMALL)
    frame = runs.to_frame()
    assert 0 < runs.summary()["failures"][0] == (frame["status"] == "non-finite").sum() < 10
    assert np.array_equal(np.isnan(runs["own"].se).all(-1).ravel(), frame["status"] != "converged")


def test_finished_replications_survive_an_error_and_a_checkpoint_goes_on(tmp_path):
    firsts, broken = set(), set()

    def fragile(sample):
        firsts.add(sample.X[0, 1])
        if sample.X[0, 1] in broken:
            raise ZeroDivisionError("mine")
        return weighted_in_numpy(sample)

    def run(replications, **more):
        return ox.sweep(OWN, in_numpy(estimator=fragile), replications=replications, **SMALL, **more)

    run(2)
    earlier = set(firsts)
    whole = run(3)["own"]
    broken |= firsts - earlier  # The last replication's pool, whichever thread met it when.
    with pytest.raises(ZeroDivisionError, match="estimator of method 'mine'") as raised:
        run(3, checkpoint=tmp_path, chunk_size=16)
    assert "replication 2." in raised.value.__notes__[1]
    for finished in (raised.value.runs, ox.Runs.load(tmp_path)):
        np.testing.assert_array_equal(finished["own"].coef, whole.coef[:2])
    broken.clear()
    np.testing.assert_array_equal(run(3, checkpoint=tmp_path)["own"].coef, whole.coef)


def test_a_checkpoint_refuses_changed_code(tmp_path):
    def method(scale):
        def estimator(sample):
            coef, cov = weighted_in_numpy(sample)
            return coef * (scale if sample.X[0, 1] > 99 else 1), cov  # No first answer shows the scale.

        return in_numpy(estimator=estimator)

    ox.sweep(OWN, method(1), replications=1, checkpoint=tmp_path, **SMALL)
    assert len(ox.sweep(OWN, method(1), replications=2, checkpoint=tmp_path, **SMALL).to_frame()) == 2
    for changed in (method(2), in_numpy()):
        with pytest.raises(ValueError, match="code of method 'mine' has changed"):
            ox.sweep(OWN, changed, replications=3, checkpoint=tmp_path, **SMALL)


def test_compiled_code_follows_what_a_function_reads(tmp_path):
    setting = {"value": 1.0}
    method = ox.Method(
        "fixed", "uniform", estimator=lambda sample: (jnp.full(4, setting["value"]), jnp.eye(4))
    )
    np.testing.assert_allclose(ox.sweep(OWN, method, replications=1, checkpoint=tmp_path)["own"].coef, 1)
    setting["value"] = 2.0
    np.testing.assert_allclose(ox.sweep(OWN, method, replications=1)["own"].coef, 2)
    with pytest.raises(ValueError, match="has changed"):
        ox.sweep(OWN, method, replications=2, checkpoint=tmp_path)


def test_an_estimator_that_ignores_survey_weights_is_refused_in_any_company(logistic_pool):
    scenario = ox.Scenario.from_data(*logistic_pool, weights=1 + logistic_pool[1])
    other = in_numpy("other", design=lambda sample: sample.survey_weights, estimator=None)
    for methods in ([in_numpy()], [other, in_numpy()], [in_numpy(), other], ["osumcs", in_numpy()]):
        with pytest.raises(ValueError, match=r"'mine' never reads sample\.survey_weights"):
            ox.sweep(scenario, methods, replications=1, **SMALL)


def test_rows_without_any_chance_are_refused():
    half = in_numpy(design=lambda sample: 1.0 * (sample.s[:, 0] > 0.5), options=ox.Options(mix=0))
    with pytest.raises(ValueError, match="no chance of a label"):
        ox.sweep(OWN, half, **SMALL)


def test_a_change_inside_a_named_branch_is_seen():
    setting = {"value": 1.0}

    def branch():
        return jnp.full(4, setting["value"])

    def estimator(sample):
        return jax.lax.cond(sample.weights.any(), branch, branch), jnp.eye(4)

    for setting["value"] in (1.0, 2.0):
        runs = ox.sweep(OWN, ox.Method("fixed", "uniform", estimator=estimator), replications=1)
        np.testing.assert_allclose(runs["own"].coef, setting["value"])


@pytest.mark.parametrize(("base", "labels"), [("uniform", 300), ("uniform_total", 400), ("all_labels", 4000)])
def test_a_study_takes_any_base(logistic_pool, base, labels):
    X, y, s = logistic_pool
    result = ox.estimate(X, s, y.take, pilot_size=100, budget=300, method=in_numpy(base=base))
    assert result.labels == len(result.rows) == labels
    np.testing.assert_allclose(result.coef, ox.fit_glm(X[result.rows], y[result.rows]).coef, rtol=1e-7)
