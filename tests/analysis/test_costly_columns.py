"""Costly covariates on arrays, against statsmodels, plain NumPy and replays of one pool."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import root
from scipy.special import expit

import osumcs_jax as ox
from osumcs_jax.analysis.exact_draws import start_sampling, uniform_wave
from osumcs_jax.analysis.fitting import fit_sampling, next_wave, training_rows, wave_of
from osumcs_jax.analysis.forecast import Forecast
from osumcs_jax.common.costly import Built, CostlyColumn, CostlyModel
from osumcs_jax.common.settings import Settings
from osumcs_jax.inputs.arrays import Arrays
from osumcs_jax.inputs.problem import build_problem
from osumcs_jax.methods.efficient import completions_of as complete

SIZE = 3000
POOL = Settings(target="pool")


@pytest.fixture(scope="module")
def pool():
    """A cheap yes or no on a costly exposure, whose report is wrong more often among the cases."""
    random = np.random.default_rng(0)
    age = random.normal(50, 10, SIZE)
    exposed = (random.random(SIZE) < expit((age - 60) / 10)).astype(float)
    X = np.column_stack([np.ones(SIZE), exposed, age])
    y = (random.random(SIZE) < expit(X @ [-3, 1, 0.04])).astype(float)
    report = np.where(random.random(SIZE) < 0.02 + 0.06 * y, 1 - exposed, exposed)
    return SimpleNamespace(X=X, y=y, exposed=exposed, report=report, truth=logistic(X, y).params)


def logistic(X, y, weight=None):
    return sm.GLM(y, X, sm.families.Binomial(), var_weights=weight).fit(cov_type="HC0", tol=1e-12)


def study(pool, X=None, label=None, **arguments):
    arguments = {"costly": {1: pool.report}, "y": pool.y, "pilot_size": 200, "budget": 400} | arguments
    return ox.estimate(pool.X if X is None else X, None, label or pool.exposed.take, **arguments)


def hidden(values, labelled):
    return np.where(labelled[:, None], np.reshape(values, (SIZE, -1)), np.nan)


def problem_of(pool, **columns):
    return build_problem(Arrays(pool.X, costly={1: pool.report}, y=pool.y, **columns).described(), "binomial")


def completions_of(problem, sampling, labels):
    """The varying columns in users' units, (K, varying, rows), and their probabilities."""
    problem, labelled = training_rows(problem, sampling, labels, pilot_only=False)
    with problem.computing():
        filled = jax.device_get(
            complete(*problem.prepared(POOL), labelled, wave_of(problem, sampling, 0, 0, 0).seed)[1]
        )
    x, q = (np.concatenate(part[0], axis=-1)[..., :SIZE] for part in (filled.x, filled.probability))
    centre, scale = (part[[1], None] for part in problem.scaling[:2])
    return x * scale + centre, q


def test_the_estimate_solves_the_weighted_equation_over_completions(pool):
    survey = np.random.default_rng(1).uniform(0.5, 3, SIZE)
    problem, sampling = problem_of(pool, weights=survey), uniform_wave(start_sampling(SIZE), 200, 0)
    sampling = next_wave(problem, POOL, sampling, hidden(pool.exposed, sampling.included), 400, 0)
    labels, weight = hidden(pool.exposed, sampling.included), sampling.included / sampling.probabilities
    x, q = completions_of(problem, sampling, labels)

    def scores(exposed, coef):
        X = np.column_stack([pool.X[:, 0], exposed, pool.X[:, 2]])
        return X.T * (pool.y - expit(X @ coef))

    def equation(coef):
        mean = sum(chance * scores(values[0], coef) for values, chance in zip(x, q, strict=True))
        return (mean + weight * (scores(pool.exposed, coef) - mean)) @ survey

    np.testing.assert_allclose(q.sum(0), 1)
    np.testing.assert_allclose(
        fit_sampling(problem, POOL, sampling, labels).coef, root(equation, pool.truth).x, rtol=1e-6
    )
    # The design follows the survey weights.
    assert sampling.probabilities[survey > 2].mean() > 1.5 * sampling.probabilities[survey < 1].mean()


def test_no_row_is_completed_from_its_own_label(pool):
    problem, sampling = problem_of(pool), uniform_wave(start_sampling(SIZE), 200, 0)
    labels, row = hidden(pool.exposed, sampling.included), np.flatnonzero(sampling.included)[0]
    before = completions_of(problem, sampling, labels)[1]
    labels[row] = 1 - labels[row]
    change = np.abs(completions_of(problem, sampling, labels)[1] - before)[0]
    # Only the stack's few shares saw it. Rows like it in other folds move far more.
    alike = (pool.report == pool.report[row]) & (pool.y == pool.y[row])
    assert change[row] < 0.2 * np.median(change[alike])


def test_with_every_row_labelled_it_is_the_plain_fit(pool):
    result = ox.estimate_from_sample(pool.X, pool.y, None, 1.0, costly={1: pool.report})
    np.testing.assert_allclose(result.coef, pool.truth, rtol=1e-7)
    np.testing.assert_allclose(result.se, logistic(pool.X, pool.y).bse, rtol=1e-6)


def test_uniform_is_the_fit_to_the_labelled_rows(pool):
    result = study(pool, method="uniform")
    np.testing.assert_allclose(result.coef, logistic(pool.X[result.rows], pool.y[result.rows]).params, 1e-7)
    np.testing.assert_array_equal(result.outcomes, pool.y[result.rows])


@pytest.mark.slow
def test_replays_are_precise_covered_and_foreseen(pool):
    results = [study(pool, seed=seed, target="pool") for seed in range(40)]
    errors, se = np.array([each.coef for each in results]) - pool.truth, np.array([r.se for r in results])
    uniform = logistic(pool.X, pool.y).bse ** 2 * (SIZE / 600 - 1)
    # From 40 replays a mean square is good to 22%, and the coverage of 120 intervals to 0.03.
    assert ((errors**2).mean(0) < 0.5 * uniform).all()
    assert (np.abs(errors) < 1.96 * se).mean() > 0.87
    assert (np.abs(errors.mean(0)) < 3 * errors.std(0) / 40**0.5).all()
    # A pilot meets about ten wrong reports, so the mean of eight forecasts is good to 6%.
    problem, pilots = problem_of(pool), [uniform_wave(start_sampling(SIZE), 200, seed) for seed in range(8)]
    forecasts = [Forecast(problem, POOL, each, hidden(pool.exposed, each.included))([400]) for each in pilots]
    ours, plain = np.mean(forecasts, axis=0)
    np.testing.assert_allclose(ours[0], se.mean(0), rtol=0.25)
    np.testing.assert_allclose(plain[0], uniform**0.5, rtol=0.1)


def test_the_costly_column_of_x_is_never_read_and_its_units_do_not_matter(pool):
    first = study(pool, criterion="standardized", waves=2)
    X = pd.DataFrame(pool.X, columns=["one", "exposed", "age"]).assign(exposed=np.nan)
    second = study(
        pool,
        X,
        lambda rows: 1e6 + 10 * pool.exposed[rows],
        costly={"exposed": pd.Series(pool.report)},
        criterion="standardized",
        waves=2,
    )
    np.testing.assert_array_equal(first.rows, second.rows)
    np.testing.assert_allclose(first.coef[1:], second.coef[1:] * [10, 1], rtol=1e-6)
    assert first.labels == 600


def test_a_partly_labelled_row_stops_the_study_and_loses_nothing(pool):
    costly = {"y": None, 1: np.where(np.arange(SIZE) % 9, np.where(pool.report, "yes", "no"), None)}
    truth, asked = pd.DataFrame({"x1": pool.exposed, "y": pool.y}), []

    def label(rows):
        asked.append(rows)
        return truth.iloc[rows].mask((truth.index[rows] == rows[0])[:, None] & [len(asked) == 2, False])

    with pytest.raises(ox.LabelError, match=r"only some of the costly columns at row \d+: 'x1'") as stopped:
        study(pool, label=label, costly=costly, y=None)
    error = stopped.value
    np.testing.assert_array_equal(error.rows, np.union1d(asked[0], asked[1][1:]))
    np.testing.assert_array_equal(error.labels, truth.iloc[error.rows][["y", "x1"]])
    result = study(pool, label=label, costly=costly, y=None, known=error.known, pilot_size=100)
    assert result.labels == 1099 and not np.intersect1d(np.concatenate(asked[2:]), error.rows).size
    assert (np.abs(result.coef - pool.truth) < 3 * result.se).all()


def test_only_the_outcome_listed_is_the_ordinary_study(logistic_pool):
    X, y, s = logistic_pool
    plain, listed = ox.estimate(X, s, y.take), ox.estimate(X, None, y.take, costly={"y": s})
    np.testing.assert_array_equal(plain.rows, listed.rows)
    np.testing.assert_array_equal(plain.cov, listed.cov)


def test_a_transform_with_a_narrow_domain_and_a_varying_offset(pool):
    random = np.random.default_rng(2)
    dose = 5 + random.exponential(1, SIZE)

    def build(rows, values):
        return Built(np.log(values - 5), offset=0.2 * values[:, 0] * (rows % 2))

    x, _, offset = build(np.arange(SIZE), dose[:, None])
    X = np.column_stack([pool.X[:, 0], x, pool.X[:, 2]])
    y = (random.random(SIZE) < expit(X @ [-1, 0.7, 0.01] + offset)).astype(float)
    model = CostlyModel((CostlyColumn("dose", surrogates=(0,)),), (1,), build, y, offset_varies=True)
    problem = build_problem(Arrays(X, dose + random.normal(0, 0.3, SIZE), costly=model), "binomial")
    sampling = uniform_wave(start_sampling(SIZE), 500, 0)
    labels = hidden(dose, sampling.included)
    result = fit_sampling(problem, POOL, sampling, labels)
    truth = sm.GLM(y, X, sm.families.Binomial(), offset=offset).fit()
    assert (np.abs(result.coef - truth.params) < 3 * result.se).all()
    assert (result.se < 0.9 * truth.bse * (SIZE / 500 - 1) ** 0.5).all()
    labels[np.flatnonzero(sampling.included)[0]] = 4
    with pytest.raises(ValueError, match="outside the domain of a transform at row"):
        fit_sampling(problem, POOL, sampling, labels)


def test_a_level_that_the_pilot_missed_is_sought_by_its_surrogate(pool):
    level = np.where(np.arange(SIZE) % 100 == 7, 2.0, pool.exposed)
    column = CostlyColumn("kind", "category", ("a", "b", "c"), (0,))
    model = CostlyModel((column,), (1, 2), lambda rows, values: Built(1.0 * (values == [1, 2])), pool.y)
    problem = build_problem(Arrays(pool.X, np.where(level == 2, 2, pool.report), costly=model), "binomial")
    sampling = start_sampling(SIZE, (np.arange(SIZE) < 200) & (level < 2))
    sampling = sampling._replace(wave=np.where(sampling.included, 1, sampling.wave))
    drawn = next_wave(problem, POOL, sampling, hidden(level, sampling.included), 300, 0)
    assert drawn.probabilities[level == 2].mean() > 5 * 300 / SIZE


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "osumc"}, "method='osumc' needs every covariate"),
        ({"method": ox.Method("mixed", design="osumcs")}, "method='osumcs' needs every covariate"),
        ({"costly": {"bmi": None}}, "costly names 'bmi', but X has the columns 'x0'"),
        ({"costly": {1: None, "x1": None}}, "twice"),
        ({"costly": {1: "report"}}, "the surrogate's values"),
        ({"costly": {1: np.ones(5)}}, r"costly\[1\] has 5 rows"),
        ({"costly": [1]}, "must be a dict"),
        ({"costly": {}}, "costly is empty"),
        ({"costly": dict.fromkeys(range(6)), "X": np.ones((SIZE, 7))}, "the limit is 5"),
        ({"y": None}, "pass it as y"),
        ({"y": np.r_[np.nan, np.ones(SIZE - 1)]}, "y is missing on 1 of"),
        ({"y": np.full(SIZE, 2.0)}, "outside the support"),
        ({"costly": None}, "y is for a cheap outcome"),
        ({"known": np.ones((SIZE, 2))}, "a column for each costly one"),
        ({"X": np.full((SIZE, 3), [1, np.nan, np.nan])}, "NaN or infinity in column 2"),
    ],
)
def test_bad_input_is_refused_before_any_label(pool, arguments, message):
    with pytest.raises(ValueError, match=message):
        study(pool, label=lambda rows: pytest.fail("A label was paid for."), **arguments)
