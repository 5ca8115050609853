import json
from pathlib import Path

import pandas as pd
import pytest

import osumcs_jax as ox

INIT = "init new --data pool.csv --surrogate obese_self --id seqn --formula"


@pytest.fixture
def osumcs(command, nhanes_pool, begin, laboratory):
    """Runs a command in a folder with pool.csv, a study, and its pilot in filled.csv, not yet recorded."""
    nhanes_pool.head(100).to_csv("pool.csv", index=False)
    study = begin()
    laboratory[study.draw(200)].to_csv("filled.csv")
    study.save("study")
    return command


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init study --data pool.csv --id seqn --formula 'obese ~ age'", "already exists"),
        ("init new --data absent.csv --id seqn --formula 'obese ~ age'", "No such file"),
        ("init new --data pool.csv --id age --formula 'obese ~ race'", "repeats values"),
        ("init new --data pool.csv --formula 'obese ~ age'", "--id"),
        (f"{INIT} 'obese ~ aeg'", "Did you mean 'age'"),
        (f"{INIT} 'obese ~ age +'", "cannot be used"),
        (f"{INIT} 'obese ~ age + I(2 * age)'", "collinear"),
        (f"{INIT} 'obese ~ age' --family binomal", "Unknown family"),
        (f"{INIT} 'obese ~ age' --method best", "Unknown method"),
        (f"{INIT} 'obese ~ age' --criterion sex", "Unknown coefficient"),
        (f"{INIT} 'obese ~ age' --known bmi", "must be 0 or 1"),
        ("status absent", "no study file"),
        ("status pool.csv", "not a study file"),
        ("status study --ledger filled.csv", "add --overwrite"),
        ("draw study -n 200 --out filled.csv", "already exists"),
        ("draw study -n 0", "at least 1"),
        ("draw study --out absent/sheet.csv", "no folder"),
        ("draw study --out sheet.doc", "End it in"),
        ("draw study --show height", "no column 'height'"),
        ("record study pool.csv", "never drawn"),
        ("record filled.csv study", "not a study file"),
        ("record study study", "a study or another"),
        ("plan study", "needs the pilot's labels"),
        ("fit study", "None of the 200"),
        ("fit study --out study --overwrite", "the study itself"),
    ],
)
def test_a_mistake_gives_a_short_message_and_changes_nothing(osumcs, line, message):
    before, run = files(), osumcs(line)
    assert run.code != 0
    assert message in run.err
    assert len(run.err.splitlines()) < 25
    assert files() == before


def test_a_filled_sheet_is_not_overwritten_and_no_wave_is_spent_on_it(osumcs):
    osumcs("record study filled.csv")
    before = files()
    assert "already exists" in osumcs("draw study -n 50 --out filled.csv").err
    assert files() == before


def test_a_wave_is_recorded_in_parts_and_its_rest_offered_again(osumcs):
    labels = pd.read_csv("filled.csv")
    osumcs("draw study --out blank.csv")
    assert "has no labels" in osumcs("record study blank.csv").err
    spelt = labels[:150].replace({"obese": {0: "No", 1: "YES"}}).set_axis([" SEQN", "Obese "], axis=1)
    Path("part.csv").write_text("Chart review\n\n" + spelt.to_csv(sep=";", index=False), encoding="utf-16")
    assert "150 new labels" in osumcs("record study part.csv").out
    again = osumcs("draw study -n 999")
    assert "unfinished" in again.err
    assert again.out.splitlines() == ["seqn,obese", *(f"{id}," for id in labels["seqn"][150:])]
    assert "50 new labels (150 unchanged)" in osumcs("record study filled.csv").out
    assert ox.Study.load("study").ledger()["value"].tolist() == labels["obese"].tolist()


def test_corrections_and_unavailable_rows_reach_status_and_fit(osumcs):
    labels = pd.read_csv("filled.csv")
    labels.assign(obese=labels["obese"].mask(labels.index < 4)).to_csv("gaps.csv", index=False)
    labels[4:5].assign(obese=1 - labels["obese"]).to_csv("review.csv", index=False)
    osumcs("record study gaps.csv --unavailable")
    assert "line 2" in osumcs("record study review.csv").err
    assert osumcs("record study review.csv --correct").code == 0
    status = json.loads(osumcs("status study --json").out)
    assert [status[name] for name in ("labelled", "unavailable", "waiting", "corrections")] == [196, 4, 0, 1]
    refused, adjusted = osumcs("fit study"), osumcs("fit study --adjust-missing --json")
    assert (refused.code, adjusted.code) == (1, 0)
    assert "4 of the 200" in refused.err
    assert "4 of the 200" in adjusted.err
    assert json.loads(adjusted.out)["labels"] == 196


def test_a_failed_fit_is_a_status_and_a_non_zero_exit(osumcs):
    pd.read_csv("filled.csv").assign(obese=0).to_csv("zeros.csv", index=False)
    osumcs("record study zeros.csv")
    run = osumcs("fit study --json")
    document = json.loads(run.out)
    assert (run.code, document["converged"], document["coef"]["age"]) == (1, False, None)


def test_plan_as_json_is_the_plan_in_python(osumcs):
    osumcs("record study filled.csv")
    document = json.loads(osumcs("plan study --budget 300 --term age --width 0.015 --json").out)
    plan = ox.Study.load("study").plan(300, terms="age", width=0.015)
    assert document["forecast"] == plan.to_frame().to_dict("records")
    assert document["needed"] == plan.needed


def test_users_text_stays_text_in_sheets_and_on_the_terminal(osumcs):
    Path("odd.csv").write_text("id,site\n=1+1,a\n007,\x1b[2Jb\n@x,a\n-y,\x1b[2Jb\n")
    assert "\\x1b[2Jb" in osumcs("init odd --data odd.csv --id id --formula 'y ~ 0 + site'").out
    osumcs("draw odd -n 4 --out sheet.csv")
    assert Path("sheet.csv").read_text() == "id,y\n'=1+1,\n007,\n'@x,\n'-y,\n"
    Path("sheet.csv").write_text("id,y\n'=1+1,1\n7,0\n@x,1\n")
    assert "stripped the leading zeros" in osumcs("record odd sheet.csv").err
    assert ox.Study.load("odd").sheet()["id"].tolist() == ["-y"]
