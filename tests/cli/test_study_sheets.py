"""Sheets on their way to the labellers and back, by commands alone."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import osumcs_jax as ox
from osumcs_jax.tables import read_table

WORDS = {0: "Negative", 1: "Positive"}


@pytest.mark.filterwarnings("ignore:Too few events")
def test_from_a_stata_pool_through_sheets_and_words_to_a_second_model(
    command, nhanes_pool, laboratory, begin
):
    pytest.importorskip("pyreadstat")
    notes = "=Seen at " + nhanes_pool["age"].astype(str) + ". " + "No complaint. " * 20
    pool = nhanes_pool.drop(columns=["obese", "bmi"]).assign(note=notes).astype({"race": "category"})
    pool.to_stata("pool.dta", write_index=False, version=118)
    run = command(
        "init s --data pool.dta --formula 'obese ~ age + race' --surrogate obese_self --id seqn "
        "--keep note --keep female"
    )
    assert "'note', 'female'" in run.out and "anyone who has the file can read it" in run.out

    command("draw s -n 200 --show note --out pilot.xlsx")
    book = openpyxl.load_workbook("pilot.xlsx")
    sheet = book.active
    assert [cell.value for cell in sheet[1]] == ["seqn", "obese", "note", "comment"]
    assert (sheet.freeze_panes, sheet["C2"].data_type, sheet["C2"].alignment.wrap_text) == ("A2", "s", True)
    (check,) = sheet.data_validations.dataValidation
    assert (str(check.sqref), check.formula1) == ("B2:B201", '"0,1"')
    for id, label, note, _ in sheet.iter_rows(min_row=2):
        assert note.value.strip() == notes[nhanes_pool["seqn"] == int(id.value)].item().strip()
        label.value = int(laboratory[int(id.value)])
    sheet["D3"] = "scale was broken"
    book.save("pilot.xlsx")
    assert "1 new comment" in command("record s pilot.xlsx").out

    ids = [int(line.split(",")[0]) for line in command("draw s -n 200").out.splitlines()[1:]]
    lines = (json.dumps({"seqn": id, "choice": WORDS[laboratory[id]], "seconds": 3.5}) for id in ids)
    Path("tool.jsonl").write_text("\n".join(lines))
    refused = command("record s tool.jsonl --column choice")
    assert refused.code == 1 and "--map Negative=0 --map Positive=1" in refused.err
    assert "200 new" in command("record s tool.jsonl --column choice --map Negative=0 --map Positive=1").out
    command("status s --ledger ledger.csv")
    assert pd.read_csv("ledger.csv")["comment"].dropna().to_dict() == {1: "scale was broken"}

    formula, before = "obese ~ age + female + ever_smoker", Path("s").read_bytes()
    document = json.loads(command(f"fit s --formula '{formula}' --data pool.dta --naive --ratios --json").out)
    expected = begin(200, 200).fit(formula=formula, data=nhanes_pool, naive=True)
    np.testing.assert_allclose(list(document["coef"].values()), expected.coef, rtol=1e-9)
    np.testing.assert_allclose(list(document["naive"]["se"].values()), expected.naive.se, rtol=1e-9)
    assert document["ratios"]["age"]["odds_ratio"] == pytest.approx(np.exp(expected.coef[1]))
    assert Path("s").read_bytes() == before


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "printed"])
def test_a_drawn_sheet_records_whatever_its_ids_and_columns(command, suffix):
    ids = ["a;-1", "b\x1bc", "=1+1", "'q", "007", "7", "Total", "NA", "1E5", "tab\there", '"x', "1,5"]
    pool = pd.DataFrame({"Wave": ids, "x": range(12), "comment": ids[::-1], "probability": 0.25})
    pool.to_parquet("pool.parquet")
    command("init s --data pool.parquet --id Wave --formula 'y ~ x' --keep comment --keep probability")
    draw, path = "draw s -n 12 --show comment --show probability --unblind", Path(f"sheet.{suffix}")
    if suffix == "printed":
        path.write_text(command(draw).out)
    else:
        assert command(f"{draw} --out {path}").code == 0
    assert read_table(path, ["probability"])["probability"].astype(float).tolist() == [0.25] * 12
    assert command(f"record s {path} --map =1").code == 0
    ledger = ox.Study.load("s").ledger()
    assert (ledger["Wave"].tolist(), set(ledger["value"]), set(ledger["comment"])) == (ids, {1}, {""})


def test_several_costly_columns_by_their_flags(command):
    rows = np.arange(40)
    pool = {"id": rows, "y": rows % 2, "guess": np.where(rows % 3, "low", "high"), "dose_self": rows / 7}
    pd.DataFrame(pool).to_csv("pool.csv", index=False)
    flags = "--costly grade=guess --costly dose=dose_self --costly visits --kind visits=count"
    run = command(f"init s --data pool.csv --id id --formula 'y ~ grade + dose + visits' {flags}")
    assert "'visits', recorded as whole numbers" in run.out
    command("draw s -n 40 --out sheet.xlsx")
    checks = openpyxl.load_workbook("sheet.xlsx").active.data_validations.dataValidation
    assert [check.type for check in checks] == ["list", "decimal", "whole"]
    Path("back.csv").write_text("id;visits;answer;dose\n0;2;1;1,5\n1;0;2;2\n2;1;mid;1\n")
    run = command("record s back.csv --column grade=answer --map grade:1=low --map grade:2=high")
    assert "now also has the level 'mid'" in run.err
    labels = ox.Study.load("s").ledger()[["value_grade", "value_dose", "value_visits"]]
    assert labels.values.tolist() == [["low", 1.5, 2], ["high", 2, 0], ["mid", 1, 1]]


@pytest.mark.filterwarnings("ignore:Too few events")
def test_estimate_gives_the_reports_of_fit(command, nhanes_pool):
    drawn = np.random.default_rng(0).random(len(nhanes_pool)) < 0.08
    table = nhanes_pool.assign(obese=nhanes_pool["obese"].where(drawn))
    table.to_csv("table.csv", index=False)
    estimate = "estimate table.csv --formula 'obese ~ age + race' --surrogate obese_self"
    run = command(f"{estimate} --json --id seqn --export rows.csv --out odds.csv --ratios")
    expected = ox.estimate_from_table("obese ~ age + race", table, surrogate="obese_self")
    np.testing.assert_allclose(list(json.loads(run.out)["se"].values()), expected.se, rtol=1e-9)
    assert "taken as a simple random sample" in run.err and "do not look" not in run.err
    rows = pd.read_csv("rows.csv")
    assert rows["seqn"].tolist() == table["seqn"][drawn].tolist()
    assert rows["weight"].sum() == pytest.approx(len(table))
    assert "odds_ratio" in pd.read_csv("odds.csv")
    assert "or its data" in command(f"{estimate} --export table.csv --overwrite").err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named(command, begin):
    study = begin()
    study.draw(2000)
    study.save("s")

    draw = [sys.executable, "-B", "-m", "osumcs_jax", "draw", "s"]
    with Path("/dev/full").open("w") as full:
        printed = subprocess.run(draw, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (printed.returncode, printed.stderr.count("\n")) == (1, 1)
    assert "standard output" in printed.stderr
    limited = ["sh", "-c", 'ulimit -f 2; exec "$@"', "sh", *draw, "--out", "sheet.xlsx"]
    written = subprocess.run(limited, capture_output=True, text=True, check=False)
    assert "Error: sheet.xlsx: " in written.stderr and "Wave 1 is safe" in written.stderr
    assert list(Path().iterdir()) == [Path("s")]
