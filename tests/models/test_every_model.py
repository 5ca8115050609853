"""What every model beyond the GLM must do, and its agreement with statsmodels."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import osumcs_jax as ox

NAMES = ["multinomial", "ordinal", "quantile", "cox", "own"]
every_model = pytest.mark.parametrize("name", NAMES)


def columns_of(name, case):
    """`core` cannot see an intercept that a model has no use for."""
    return case.X[:, name in ("ordinal", "cox") :]


def study(case, method="efficient", **settings):
    """With a costly outcome or, for Cox, a costly covariate."""
    if case.s is None:
        settings |= {"costly": {2: case.guess}, "y": case.y}
    labels = case.X[:, 2] if case.s is None else case.y
    return ox.estimate(case.X, case.s, labels.__getitem__, case.family, 150, 250, method, **settings)


def test_multinomial_is_mnlogit(cases):
    _, X, y, *_ = cases["multinomial"]
    ours, theirs = ox.fit_glm(X, y, "multinomial"), sm.MNLogit(y, X).fit(disp=0, cov_type="HC0")
    assert ours.names == ("2: x0", "2: x1", "2: x2", "3: x0", "3: x1", "3: x2")
    np.testing.assert_allclose(ours.coef, theirs.params.T.ravel(), rtol=1e-7)
    np.testing.assert_allclose(ours.se, theirs.bse.T.ravel(), rtol=1e-6)
    np.testing.assert_allclose(ours.predict(X[:5])["probability"], theirs.predict(X[:5]), rtol=1e-6)
    slopes = np.eye(6)[[2, 5]]
    assert ours.wald_test("x2").statistic == pytest.approx(theirs.wald_test(slopes, scalar=True).statistic)


def test_ordinal_is_ordered_model(cases):
    _, X, y, *_ = cases["ordinal"]
    model = OrderedModel(y, X[:, 1:], distr="logit")
    ours, theirs = ox.fit_glm(X, y, "ordinal"), model.fit(method="newton", disp=0, cov_type="HC0")
    assert ours.names == ("x1", "x2", "1|2", "2|3")
    # It has the logarithm of the gap between the cuts.
    same = ours.derive(lambda coef: np.r_[coef[:3], np.log(coef["2|3"] - coef["1|2"])])
    np.testing.assert_allclose(same.coef, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(same.se, theirs.bse, rtol=1e-3)
    np.testing.assert_allclose(ours.predict(X[:5])["probability"], theirs.predict(X[:5, 1:]), rtol=1e-5)
    assert ours.to_frame(ratios=True)["odds_ratio"].isna().tolist() == [False, False, True, True]


def test_cox_is_phreg_with_tied_times(cases):
    _, X, y, *_ = cases["cox"]
    ours, model = ox.fit_glm(X, y, "cox"), sm.PHReg(y[:, 0], X[:, 1:], y[:, 1], ties="breslow")
    np.testing.assert_allclose(ours.coef, model.fit().params, rtol=1e-7)
    assert "hazard_ratio" in ours.summary(ratios=True)
    # Its robust errors share a hazard among tied rows in another way, so those are compared without ties.
    time = y[:, 0] + np.linspace(0.001, 0.002, len(y))
    theirs = sm.PHReg(time, X[:, 1:], y[:, 1]).fit(groups=np.arange(len(y)))
    np.testing.assert_allclose(ox.fit_glm(X, np.c_[time, y[:, 1]], "cox").se, theirs.bse, rtol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_quantile_is_near_quantreg_in_any_unit(cases, unit):
    family, X, y, *_ = cases["quantile"]
    ours, theirs = ox.fit_glm(X, unit * y, family), sm.QuantReg(y, X).fit(0.75)
    assert (np.abs(ours.coef / unit - theirs.params) < 0.5 * theirs.bse).all()
    np.testing.assert_allclose(ours.se / unit, theirs.bse, rtol=0.15)


def test_own_model_is_least_squares_with_its_robust_errors(cases):
    family, X, y, *_ = cases["own"]
    ours, theirs = ox.fit_glm(X, y, family), sm.OLS(y, X).fit(cov_type="HC0")
    np.testing.assert_allclose(ours.coef, [*theirs.params, np.log(theirs.resid.std())], rtol=1e-7)
    np.testing.assert_allclose(ours.se[:3], theirs.bse, rtol=1e-6)


@every_model
def test_under_jit_vmap_and_grad_and_on_singular_input(cases, name):
    case = cases[name]
    X, y, ones = columns_of(name, case)[:300], case.y[:300], np.ones(300)
    twice, collinear = np.r_[2 * ones[:100], ones[:200]], X.copy()
    collinear[:, -1] = 2 * X[:, -2]
    gaps = np.where(np.arange(300)[:, None] < 200, X, np.nan)

    def last(X, weights):
        estimate = ox.core.fit(case.family, X, y, weights)
        return estimate.coef[-1], estimate

    with jax.enable_x64():
        tables = np.stack([X, X, X, collinear, gaps, X])
        weights = np.stack(
            [twice, twice + 1e-5 * np.eye(300)[7], 5 * twice, ones, *[np.isfinite(gaps[:, -1])] * 2]
        )
        slopes, fits = jax.jit(jax.vmap(jax.grad(last, 1, has_aux=True)))(tables, weights)
    coef, status = np.asarray(fits.coef), np.asarray(fits.status)
    assert (status != 0).tolist() == [False, False, False, True, False, False]
    assert np.isnan(coef[3]).all()
    # A quantile's bandwidth counts as fixed.
    assert slopes[0, 7] == pytest.approx(
        (coef[1, -1] - coef[0, -1]) / 1e-5, rel=0.1 if name == "quantile" else 1e-3
    )
    np.testing.assert_allclose(coef[2], coef[0], rtol=1e-6)
    np.testing.assert_allclose(coef[4], coef[5], rtol=1e-9)


@pytest.mark.slow
@every_model
def test_a_study_is_near_the_fit_to_all_rows_and_beats_uniform_labels(cases, name):
    case = cases[name]
    census, ours = ox.fit_glm(case.X, case.y, case.family), study(case, target="pool")
    assert ours.labels == 400 and (np.abs(ours.coef - census.coef) < 3.5 * ours.se).all()
    assert np.mean((ours.se / census.se) ** 2) < 0.5 * (1500 / 400 - 1)


@pytest.mark.slow
@every_model
def test_labelling_every_row_gives_the_weighted_clustered_fit(cases, name):
    family, X, y, s, guess = cases[name]
    random = np.random.default_rng(0)
    design = {"weights": random.uniform(0.5, 3, len(X)), "cluster": random.integers(60, size=len(X))}
    costly = {2: guess} if s is None else {2: guess, "y": s}
    ours = ox.estimate_from_sample(X, y, None, 1.0, family, costly=costly, **design)
    census = ox.fit_glm(X, y, family, **design)
    # A quantile's bandwidth depends on the estimator.
    assert (np.abs(ours.coef - census.coef) < (0.5 if name == "quantile" else 1e-4) * census.se).all()
    np.testing.assert_allclose(ours.se, census.se, rtol=0.1 if name == "quantile" else 1e-4)
    assert ours.df == census.df == 59


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("method", ["osumc", "osumcs"])
def test_the_papers_methods_work_or_say_why_not(cases, name, method):
    case = cases[name]
    if reason := {("own", "osumc"): "no distribution", ("cox", method): "every covariate"}.get(
        (name, method)
    ):
        with pytest.raises(ValueError, match=reason):
            study(case, method)
        return
    ours = study(case, method, target="pool")
    assert (np.abs(ours.coef - ox.fit_glm(case.X, case.y, case.family).coef) < 3.5 * ours.se).all()


@pytest.mark.slow
@every_model
def test_a_batch_gives_the_single_fits(cases, name):
    family, X, y, *_ = cases[name]
    fits = ox.fit_glm_batch(X.reshape(2, -1, 3), y.reshape(2, 750, *y.shape[1:]), family)
    single = ox.fit_glm(X[750:], y[750:], family)
    np.testing.assert_allclose(np.c_[fits.coef[1], fits.se[1]], np.c_[single.coef, single.se], rtol=1e-4)


@pytest.mark.slow
@every_model
def test_the_pure_estimator_corrects_wrong_completions(cases, name):
    case = cases[name]
    X, labelled = columns_of(name, case), np.random.default_rng(0).random(1500) < 0.3
    completed = np.stack([X, X])
    completed[:, :, -1] = [[0], [1]]
    shares = np.where(case.guess, [[0.4], [0.6]], [[0.95], [0.05]])
    hidden = np.where(labelled[:, None], X, np.nan)
    fit = partial(ox.core.fit_imputed, case.family, completed_X=completed, shares=shares, target="pool")
    with jax.enable_x64():
        ours = jax.jit(fit)(hidden, case.y, case.y, labelled / 0.3)
    census = ox.fit_glm(X, case.y, case.family)
    assert (np.abs(np.asarray(ours.coef) - census.coef) < 3.5 * np.sqrt(np.diagonal(ours.cov))).all()


def generated(name, key, size):
    first, second, third, fourth = jax.random.split(key, 4)
    X = jax.random.normal(first, (size, 3)).at[:, 0].set(1) + jnp.array([0, 3.0, 0])
    eta, noise, blur = (
        X[:, 1] - 3,
        jax.random.logistic(second, (size,)),
        0.4 * jax.random.normal(third, (size,)),
    )
    if name == "cox":
        time, end = jax.random.exponential(fourth, (2, size))
        time *= jnp.exp(-eta)
        return {"X": X, "y": jnp.c_[jnp.minimum(time, end), time < end], "costly": {1: X[:, 1] + blur}}
    if name == "ordinal":
        return X, *(jnp.digitize(eta + noise + each, jnp.array([-1.0, 1.0])) for each in (0, blur))
    return X, eta + noise, eta + noise + blur


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "coef"), [("ordinal", [1, 0, 2, 4]), ("quantile(0.5)", [-3, 1, 0]), ("cox", [1, 0])]
)
def test_sweeps_and_the_replicator_cover_a_generators_truth(name, coef):
    scenario = ox.Scenario(name, partial(generated, name), name, coef, pool_size=2000, jit=True)
    summary = ox.sweep(scenario, ["uniform_total", "efficient"], [200], 100, 60).summary()
    uniform, ours = summary.to_dict("records")
    assert ours["failures"] == 0 and ours["mse"] < 0.7 * uniform["mse"]
    assert ours["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)
    out = jax.jit(ox.replicator(scenario, "efficient", [200], 100))(jax.random.key(0))
    assert (np.abs(out.coef - out.truth) < 4 * out.se).all()
