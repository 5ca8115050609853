"""`demo`, `simulate` and `reproduce`."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osumcs_jax as ox
from osumcs_jax.cli import main
from osumcs_jax.scenarios.streams import generator
from osumcs_jax.scenarios.superconductivity import TRAINING_ROWS, Superconductivity


@pytest.fixture
def osumcs(monkeypatch, capsys, tmp_path):
    def run(command):
        monkeypatch.setattr("sys.argv", ["osumcs", *shlex.split(command)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        return stopped.value.code, printed.out + printed.err

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
def test_demo(osumcs):
    code, printed = osumcs("demo --replications 3")
    assert code == 0
    assert all(word in printed for word in ("600 labels", "all 4,946 labels", "female", "osumcs", "coverage"))


@pytest.mark.slow
def test_simulate_keeps_earlier_results(osumcs, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text(encoding="utf-8")
    command = re.search(r"^osumcs (simulate .*)", manual, re.MULTILINE)[1]
    assert osumcs(command)[0] == osumcs(f"{command} --seed 1")[0] == 0
    first, second = (pd.read_csv(f"logistic-mzNormal{ending}.csv") for ending in ("", "-2"))
    assert list(first["budget"]) == [1000, 1500] * 3 and (first["mse"] != second["mse"]).all()
    np.testing.assert_allclose(first["mse"], ox.Runs.load("logistic-mzNormal.npz").summary()["mse"])
    assert (tmp_path / "logistic-mzNormal.png").read_bytes().startswith(b"\x89PNG")


SCRIPT = """
import numpy as np, osumcs_jax as ox
from beside import POWER

def generate(random, size, noise):
    X = np.column_stack([np.ones(size), random.normal(size=(size, 3))])
    y = random.logistic(size=size) < X[:, 1]
    return X, y, y + random.normal(0, noise, size)

scenarios = ox.Scenario.grid("own", generate, "binomial", [0, 1, 0, 0], {"noise": [0.2, 0.6]}, pool_size=4000)
mine = ox.Method("my own", "uniform", design=lambda sample: 1 + sample.s[:, 0] ** %s, jit=False)
methods = ["uniform", mine]
metrics = {"heaviest": lambda sample, estimate: sample.weights.max()}
if __name__ == "__main__":
    raise SystemExit("This is not for simulate to run.")
"""


def test_simulate_runs_a_users_file_and_grows_its_checkpoint(osumcs, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "beside.py").write_text("POWER = 2")
    (tmp_path / "paper.py").write_text(SCRIPT % "POWER")
    command = "simulate paper.py --budgets 400 --replications 2 --checkpoint runs"
    assert osumcs(f"{command} --methods uniform")[0] == osumcs(command)[0] == 0
    table = pd.read_csv("paper-2.csv")
    assert table[["noise", "method"]].to_numpy().tolist()[:2] == [[0.2, "uniform"], [0.2, "my own"]]
    assert table["heaviest"][0] == pytest.approx(10) and (tmp_path / "paper.png").exists()
    (tmp_path / "paper.py").write_text(SCRIPT % 4)
    code, printed = osumcs(command)
    assert code == 1 and "'my own' has changed" in printed and "--rerun" in printed
    assert osumcs(f"{command} --rerun 'my own'")[0] == 0
    assert list(pd.read_csv("paper-3.csv")["mse"] == table["mse"]) == [True, False] * 2
    assert "defines none of scenarios" in osumcs("simulate beside.py")[1]


@pytest.mark.slow
def test_reproduce_resumes_and_says_where_the_missing_data_is(osumcs, tmp_path):
    code, printed = osumcs("reproduce --out out --quick --figures 1,4")
    assert code == 0 and "doi.org" in printed
    table = pd.read_csv("out/figure1-quick.csv")
    assert table.groupby(["scenario", "method", "budget"]).ngroups == len(table) == 6 * 6 * 2
    chunks = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/checkpoints/*/*")}
    assert osumcs("reproduce --out out --quick --figures 1")[0] == 0
    assert len(chunks) > 6 and chunks == {path: path.stat().st_mtime_ns for path in chunks}


def test_figure_4_scores_each_replication_on_its_own_held_out_rows():
    random = np.random.default_rng(0)
    X = np.column_stack([np.ones(19_500), random.normal(size=(19_500, 3))])
    y = X @ [1, 2, 3, 4] + random.normal(size=19_500)
    data = Superconductivity(X, y)
    record = ox.sweep(data.scenario(), ["uniform"], [100], replications=2, seed=7)["superconductivity"]
    training = data(generator(7, 1), TRAINING_ROWS)
    np.testing.assert_allclose(record.truth[1], np.linalg.lstsq(training["X"], training["y"])[0])
    held_out, best = ~np.isin(y, training["y"]), np.linalg.lstsq(X, y)[0]
    ours, theirs = (((X @ coef - y)[held_out] ** 2).sum() for coef in (record.coef[1, 0, 0], best))
    assert data.relative_errors(record.replication, record.coef, 7)["prediction"][1, 0, 0] == pytest.approx(
        ours / theirs
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate logistic", "Choose one of: logistic/mzNormal"),
        ("simulate linear/GA --budgets lots", "Cannot read --budgets"),
        ("simulate linear/GA --budgets 1000:3000:1000 --pool-size 3000", "budget of 3,000"),
        ("simulate linear/GA --pool-size 100000000000", "needs about"),
        ("simulate absent.py", "no file absent.py"),
        ("simulate linear/GA --waves many", "Cannot read --waves"),
        ("simulate linear/GA --forest oak", "Choose one of: sklearn, device"),
        ("reproduce --out out --figures 5", "Unknown figure"),
        ("reproduce --out out --figures 4", "needs --superconductivity"),
        ("reproduce --out out --superconductivity absent.csv", "absent.csv"),
    ],
)
def test_mistakes_get_a_short_message(osumcs, command, message):
    code, printed = osumcs(command)
    assert code == 1 and message in printed and len(printed.splitlines()) == 1
