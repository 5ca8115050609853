"""Costly covariates in a study of arrays, with history, and under a subset."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import osumcs_jax as ox

pytestmark = pytest.mark.filterwarnings("ignore:Too few")


def people(size, seed):
    random = np.random.default_rng(seed)
    age, tone = random.normal(size=size), random.choice(["angry", "calm", "unclear"], size)
    dose = age + random.normal(size=size)
    y = 1 + age + 2 * dose + (tone == "calm") + random.normal(size=size)
    told, guess = dose + random.normal(0, 0.5, size), np.where(random.random(size) < 0.8, tone, "calm")
    columns = {"one": 1.0, "age": age, "dose": dose, "tone": tone, "y": y, "told": told, "guess": guess}
    return pd.DataFrame(columns).assign(n=5, k=random.binomial(5, 1 / (1 + np.exp(-dose))))


POOL, PAST = people(1500, 0), people(300, 1)
TERMS = ["one", "age", "dose"]


def label(study, *sizes):
    for size in sizes:
        rows = study.draw(size)
        study.record(rows, POOL.iloc[rows])
    return study


def on_arrays(**changes):
    arguments = {"costly": {"dose": POOL["told"]}, "y": POOL["y"], "family": "gaussian"} | changes
    return ox.Study(POOL[TERMS], **arguments)


def by_formula(formula="y ~ age + dose", **changes):
    arguments = {"costly": {"dose": "told"}, "family": "gaussian", "criterion": "A"} | changes
    return ox.Study.from_formula(formula, POOL, **arguments)


def test_a_study_of_arrays_equals_that_of_the_formula(tmp_path):
    label(on_arrays(), 150).save(tmp_path / "study")
    ours, expected = ox.Study.load(tmp_path / "study"), label(by_formula(), 150)
    np.testing.assert_allclose(ours.plan(100, terms="dose").widths, expected.plan(100, terms="dose").widths)
    for study in (ours, expected):
        study.draw(150)
    sheet = ours.sheet("y")
    assert list(sheet) == ["row", "dose", "y"] and sheet["dose"].isna().all()
    for study in (ours, expected):
        study.record(sheet["row"], POOL["dose"][sheet["row"]])
    np.testing.assert_allclose(ours.fit().to_frame(), expected.fit().to_frame(), atol=1e-8)
    pd.testing.assert_frame_equal(ours.mean().to_frame(), expected.mean().to_frame())
    np.testing.assert_allclose(*(study.fit(formula="y ~ dose").coef for study in (ours, expected)))
    np.testing.assert_allclose(ours.fit(naive=True).naive.coef, smf.ols("y ~ age + told", POOL).fit().params)
    assert ours.export()["dose"].tolist() == POOL["dose"][ours.export()["row"]].tolist()


def test_what_x_holds_in_a_costly_column_is_not_saved(tmp_path):
    on_arrays().save(tmp_path / "study")
    saved = (tmp_path / "study").read_bytes()
    assert (
        POOL["age"][:4].to_numpy().tobytes() in saved and POOL["dose"][:4].to_numpy().tobytes() not in saved
    )


def test_a_costly_outcome_beside_a_covariate_takes_known_labels_and_trials():
    known = POOL[["k", "dose"]].rename(columns={"k": "y"}).where(POOL.index.to_series() < 10, axis=0)
    costly = {2: POOL["told"].to_numpy(), "y": None}
    study = on_arrays(costly=costly, y=None, family="binomial", trials=5, known=known, method="uniform")
    rows = study.draw(1490)
    with pytest.raises(ValueError, match="more successes than trials"):
        study.record(rows[0], {"y": [6], "dose": [0.0]})
    study.record(rows, POOL.iloc[rows], column={"y": "k"})
    np.testing.assert_allclose(
        study.fit().coef, ox.fit_glm(POOL[TERMS], POOL["k"] / 5, weights=POOL["n"]).coef
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": None}, "pass it as y"),
        ({"costly": None}, "y is for a cheap outcome"),
        ({"costly": {"bmi": None}}, "costly names 'bmi'"),
        ({"family": "binomial"}, "The outcome"),
        ({"method": "osumc"}, "needs every covariate"),
    ],
)
def test_faulty_costly_arrays_are_refused_at_the_start(changes, message):
    with pytest.raises(ValueError, match=message):
        on_arrays(**changes)


@pytest.mark.slow
def test_history_with_a_costly_covariate_is_the_same_by_formula_and_on_arrays(tmp_path):
    history = ox.History(PAST[TERMS], PAST["y"], PAST["told"])
    results = []
    for name, study in {"arrays": on_arrays(history=history), "formula": by_formula(history=PAST)}.items():
        study.save(tmp_path / name)
        results.append(label(ox.Study.load(tmp_path / name), 150).fit().coef)
    np.testing.assert_allclose(*results)
    assert not np.allclose(results[0], label(by_formula(), 150).fit().coef)
    replay = ox.Scenario.from_table("y ~ age + dose", POOL, "gaussian", costly={"dose": "told"}, history=PAST)
    np.testing.assert_array_equal(replay.generate.data["costly"].history, PAST[["dose"]])
    assert ox.sweep([replay], ["efficient"], [150], 100, 2).to_frame()["status"].tolist() == ["converged"] * 2


def test_history_follows_the_levels_that_the_pool_shows():
    pool = POOL.assign(guess=POOL["guess"].replace("unclear", "calm"))
    study = ox.Study.from_formula(
        "y ~ tone * age", pool, costly={"tone": "guess"}, family="gaussian", history=PAST
    )
    assert len(study._engine.model.given().arrays.history.X) == (PAST["tone"] != "unclear").sum()
    with pytest.warns(UserWarning, match="level"):
        result = label(study, 150).fit()
    history = study._engine.model.given(study._contents.labels()).arrays.history
    expected = smf.ols("y ~ tone * age", PAST)
    assert result.converged
    np.testing.assert_allclose(
        history.X, pd.DataFrame(expected.exog, columns=expected.exog_names)[list(result.names)]
    )


def test_history_takes_successes_out_of_trials():
    study = by_formula("cbind(k, n - k) ~ age", costly="k", family="binomial", history=PAST)
    np.testing.assert_allclose(study._engine.model.given().arrays.history.y, PAST["k"] / 5)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (PAST.drop(columns="dose"), "no column 'dose'"),
        (PAST.assign(dose=PAST["dose"].drop(3)), "no label on row 3"),
        (
            PAST.assign(dose=PAST["dose"].drop(3).reindex(PAST.index, fill_value=-99)),
            "not a finite number on row 3",
        ),
    ],
)
def test_a_faulty_history_names_its_fault(history, message):
    with pytest.raises(ValueError, match=f"In history: .*{message}"):
        by_formula("y ~ log(dose + 20)", history=history)


@pytest.mark.parametrize("subset", ["tone != 'unclear'", "tone != 'angry' and age > 0"])
def test_a_subset_may_leave_out_a_level_of_a_costly_category(subset):
    expected = smf.ols("y ~ age + tone", POOL.query(subset)).fit().params
    for size in (1500, 400):
        result = label(by_formula("y ~ age + tone", costly={"tone": "guess"}), size).fit(subset=subset)
        assert set(result.names) == set(expected.index)
        assert (
            np.abs(result.coef - expected[list(result.names)]) < (1e-8 if size == 1500 else 3 * result.se)
        ).all()


def test_a_subset_that_fixes_a_term_is_named_as_the_cause():
    study = label(by_formula("y ~ I(dose > 0)", method="uniform"), 150)
    with pytest.warns(UserWarning) as caught:
        assert not study.fit(subset="dose > 0").converged
    assert any("The subset 'dose > 0'" in str(warning.message) for warning in caught)


def test_a_plan_is_for_the_contrast_that_it_is_given():
    cells = label(ox.Study.from_formula("y ~ 0 + tone", POOL, family="gaussian", method="uniform"), 200)
    against = label(ox.Study.from_formula("y ~ tone", POOL, family="gaussian", method="uniform"), 200)
    plan = cells.plan(100, width=1.5, terms=[{"tone[calm]": 1, "tone[angry]": -1}, {"tone[calm]": -0.1}])
    expected = against.plan(100, width=1.5, terms="tone[T.calm]")
    assert list(plan.widths) == ["tone[calm] - tone[angry]", "- 0.1 tone[calm]"]
    np.testing.assert_allclose(plan.widths.iloc[:, 0], expected.widths.iloc[:, 0], rtol=0.02)
    assert plan.needed == pytest.approx(expected.needed, rel=0.1)
    with pytest.raises(ValueError, match="Unknown coefficient 'tone'"):
        cells.plan(terms={"tone": 1})
