"""Outcomes of classes and of vectors, users' objectives, and what is refused before any label is bought."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import osumcs_jax as ox

WORDS = np.array(["", "low", "mid", "high"])


def never(rows):
    pytest.fail("A label was bought.")


def squares(theta, x, y):
    return -((y - x @ theta) ** 2)


def huber(theta, x, y):
    size = jnp.abs(y - x @ theta)
    return -jnp.where(size < 1, size**2 / 2, size - 0.5)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("quantile(1)", "between 0 and 1"),
        ("quantile(-0.2)", "between 0 and 1"),
        ("quantile", "between 0 and 1"),
        ("ordinal(low)", "two or more different classes"),
        ("ordinal", "levels in order"),
        ("cox", "Only covariates may be costly"),
        (ox.Model("m", lambda theta, x, y: jnp.log(theta[0]) * y, [0.0]), "not finite at its start"),
        (ox.Model("m", lambda theta, x, y: -jnp.abs(y - x @ theta), np.zeros(3)), "no curvature"),
        (ox.Model("m", lambda theta, x, y: squares(theta[:3], x, y), np.zeros(4)), "curvature in 'theta3'"),
        (ox.Model("m", squares, np.zeros(2)), "theta with 2 numbers, x with 3"),
        (ox.Model("m", lambda theta, x, y: -((theta - y) ** 2), np.zeros(2)), "must return one number"),
        (ox.Family("median", lambda eta, y: -jnp.abs(y - eta), lambda eta: eta), "no curvature"),
    ],
)
def test_a_faulty_model_is_refused_before_any_label(cases, family, message):
    _, X, _, s, _ = cases["ordinal"]
    with pytest.raises(ValueError, match=message):
        ox.estimate(X, WORDS[s.astype(int)], never, family, 100, 100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y - [0.15, 0], "a time from 0 up"),
        (lambda y: y * [1, 2], "1 for an event"),
        (lambda y: y * [1, 0], "no events"),
        (lambda y: y[:, 0], "the time and the event"),
    ],
)
def test_a_faulty_survival_outcome_is_refused(cases, change, message):
    _, X, y, _, guess = cases["cox"]
    with pytest.raises(ValueError, match=message):
        ox.estimate(X, None, never, "cox", 100, 100, costly={2: guess}, y=change(y))
    with pytest.raises(ValueError, match=message):
        ox.fit_glm(X, change(y), "cox")


def test_words_take_their_order_from_the_family_or_from_a_categorical(cases):
    _, X, y, *_ = cases["ordinal"]
    words, numbers = WORDS[y.astype(int)], ox.fit_glm(X, y - 1, "ordinal")
    ordered = pd.Series(pd.Categorical(words, WORDS[1:], ordered=True))
    for result in (ox.fit_glm(X, words, "ordinal(low, mid, high)"), ox.fit_glm(X, ordered, "ordinal")):
        assert result.names[2:] == ("low|mid", "mid|high")
        np.testing.assert_allclose(result.coef, numbers.coef)
    with pytest.raises(ValueError, match="has 'high', but the classes are 'low', 'mid'"):
        ox.fit_glm(X, words, "ordinal(low, mid)")


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("ordinal(1, 2, 3)", "efficient"),
        pytest.param("multinomial(1, 2, 3)", "efficient", marks=pytest.mark.slow),
        pytest.param("ordinal(1, 2, 3)", "uniform", marks=pytest.mark.slow),
        pytest.param("multinomial(1, 2, 3)", "osumcs", marks=pytest.mark.slow),
    ],
)
def test_a_class_that_no_label_shows_is_a_status_and_a_note(cases, family, method):
    _, X, y, s, _ = cases["ordinal"]
    with pytest.warns(UserWarning) as caught:
        result = ox.estimate(
            X, s, np.where(y == 2, 3, y).__getitem__, family, 150, 250, method, target="pool"
        )
    assert result.status == "separated" and np.isnan(result.coef).all()
    assert any("No label shows the class '2'" in str(each.message) for each in caught)


@pytest.mark.slow
def test_class_probabilities_name_the_classes_and_predict_them():
    random = np.random.default_rng(0)
    X = np.c_[np.ones(3000), random.normal(size=(3000, 2))]
    scores = 4 * random.normal(size=(3000, 3)) + X[:, 1:2] * [0, 1, -1]
    chances = pd.DataFrame(
        np.exp(scores) / np.exp(scores).sum(1, keepdims=True), columns=["left", "centre", "right"]
    )
    y = chances.columns.to_numpy()[(scores + random.gumbel(size=scores.shape)).argmax(1)]
    soft, hard = (
        ox.estimate(X, s, y.__getitem__, "multinomial", 150, 250, target="pool")
        for s in (chances, pd.Categorical(chances.idxmax(axis=1), chances.columns))
    )
    assert soft.names == hard.names and soft.names[0] == "centre: x0"
    assert (soft.se**2).sum() < 0.9 * (hard.se**2).sum()  # About 0.7, give or take 0.08 between seeds.


def test_huber_climbs_from_a_start_without_curvature(cases):
    _, X, y, *_ = cases["own"]
    result = ox.fit_glm(X, y + 500, ox.Model("huber", huber, np.zeros(3)))
    pulls = np.clip(y + 500 - X @ result.coef, -1, 1)
    assert np.abs(pulls @ X / np.linalg.norm(X, axis=0)).max() < 1e-5


def test_a_changed_objective_is_not_stale_and_a_minimum_is_not_converged(cases):
    _, X, y, *_ = cases["own"]
    setting = {"shift": 0.0, "sign": 1.0}
    model = ox.Model(
        "mean", lambda theta, x, y: -setting["sign"] * (y + setting["shift"] - theta[0]) ** 2, [0.0]
    )
    assert ox.fit_glm(X, y, model).coef == pytest.approx(y.mean())
    setting["shift"] = 1.0
    assert ox.fit_glm(X, y, model).coef == pytest.approx(y.mean() + 1)
    setting["sign"] = -1.0
    with pytest.warns(UserWarning, match="not at a maximum"):
        result = ox.fit_glm(X, np.tile([-2.0, 0.0], 750), model)
    assert result.status == "no maximum" and np.isnan(result.coef).all()


@pytest.mark.slow
@pytest.mark.parametrize("with_covariate", [False, True])
def test_a_costly_outcome_may_be_a_vector(cases, with_covariate):
    _, X, y, s, guess = cases["own"]
    pair, guessed = np.c_[y, y**2], np.c_[s, s**2]
    model = ox.Model("moments", lambda theta, x, y: -((x[2] * y - theta) ** 2).sum(), [0, 0], responses=2)
    if with_covariate:
        labels, roles = np.c_[pair, X[:, 2]], {"s": None, "costly": {"y": guessed, 2: guess}}
    else:
        labels, roles = pair, {"s": guessed}
    result = ox.estimate(
        X, label=labels.__getitem__, family=model, pilot_size=150, budget=250, target="pool", **roles
    )
    truth = X[:, 2:] * pair
    assert (np.abs(result.coef - truth.mean(0)) < 3.5 * result.se).all()
    assert (result.se < 0.75 * truth.std(0) * np.sqrt(1 / 400 - 1 / 1500)).all()
