"""The plain questions at the command line. Uniform studies need no compiled code."""

import json
from pathlib import Path

import pandas as pd
import pytest

import osumcs_jax as ox


@pytest.fixture
def sample(command):
    """Writes the pool, a study of it, and a table with the same labels. Returns the labelled rows."""
    data = ox.load_nhanes()
    data["region"] = data["education"].map({1: "01", 2: "02"}).fillna("10")
    study = ox.Study.from_formula("obese ~ age", data, surrogate="obese_self", id="seqn", method="uniform")
    rows = data[data["seqn"].isin(study.draw(400))]
    study.record(rows["seqn"], rows["obese"])
    study.save("s.study")
    data.assign(obese=rows["obese"].map({0: "no", 1: "yes"})).to_csv("pool.csv", index=False)
    return rows


def test_a_study_and_its_table_give_the_same_means(command, sample):
    asked = '--by region --subset "age >= 30" --json'
    runs = (
        command(f"mean s.study --data pool.csv {asked}"),
        command(f"estimate pool.csv --mean obese --surrogate obese_self --method uniform {asked}"),
    )
    wanted = sample[sample["age"] >= 30].groupby("region")["obese"].mean().to_dict()
    assert "simple random sample" in runs[1].err
    for run in runs:
        document = json.loads(run.out)
        assert {row["group"]: row["estimate"] for row in document["estimates"][1:]} == pytest.approx(wanted)
        assert document["differences"][0]["estimate"] == pytest.approx(wanted["02"] - wanted["01"])


def test_accuracy_is_printed_and_written(command, sample):
    asked = "--surrogate bmi_self --threshold 28 --by female"
    run = command(f"accuracy s.study --data pool.csv {asked} --out study.csv")
    assert not run.code and "sensitivity: 1 - 0" in run.out and "from 28 up" in run.out
    assert not command(f"estimate pool.csv --accuracy obese --method uniform {asked} --out table.json").code
    written = pd.read_csv("study.csv")
    wanted = (sample["bmi_self"][sample["obese"] == 1] >= 28).mean()
    assert written.query("measure == 'sensitivity'")["estimate"].iloc[0] == pytest.approx(wanted)
    document = json.loads(Path("table.json").read_text())
    rows = document["estimates"] + document["differences"]
    assert [row["lower"] for row in rows] == pytest.approx(written["lower"].tolist())
    assert "already exists" in command("accuracy s.study --out study.csv").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate pool.csv", "one of --formula"),
        ("estimate pool.csv --mean obese --formula 'obese ~ age'", "one of --formula"),
        ("estimate pool.csv --formula 'obese ~ age' --by race", "--by does not go with --formula"),
        ("estimate pool.csv --mean obese --threshold 0", "--threshold does not go with --mean"),
        ("estimate pool.csv --accuracy obese --method uniform", "no surrogate"),
        ("mean s.study --by race", "--data"),
        ("mean s.study --level 95", "between 0 and 1"),
    ],
)
def test_mistakes_get_a_message(command, sample, line, message):
    run = command(line)
    assert run.code == 1 and message in run.err and not run.out
