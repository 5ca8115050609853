"""Error per label and coverage of every method, beside PPI++ and the fit to all labels.

python benchmarks/accuracy.py [real] [paper] [stress] [defaults] [--data FOLDER] [--only NAME]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import ppi_py
from cases import Case, real_cases, stress_cases
from report import print_table
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold

import osumcs_jax as ox
from osumcs_jax.simulation.paper_scenarios import SCENARIOS

PILOTED = ["osumc", "osumcs", "efficient"]
_PPI = {
    "binomial": ppi_py.ppi_logistic_pointestimate,
    "gaussian": ppi_py.ppi_ols_pointestimate,
    "poisson": ppi_py.ppi_poisson_pointestimate,
}
_OTHER_SCALE = ("obese-bmi", "superconductivity")
Row = dict[str, object]


def calibrate(family: str, features: np.ndarray, y: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """Predictions of y from the surrogate and covariates, cross-fitted within the labelled rows."""
    features = (features - features.mean(0)) / np.where(features.std(0) > 0, features.std(0), 1)
    predicted, own = np.zeros(len(y)), np.zeros(len(labelled))
    for train, test in KFold(5).split(labelled):
        model = LogisticRegression(C=10) if family == "binomial" else Ridge(0.1)
        model.fit(features[labelled[train]], y[labelled[train]])
        fold = model.predict_proba(features)[:, 1] if family == "binomial" else model.predict(features)
        predicted += fold / 5
        own[test] = fold[labelled[test]]
    predicted[labelled] = own
    return predicted


def ppi_errors(case: Case, truth: np.ndarray, replications: int, seed: int) -> pd.Series:
    """PPI++ on a uniform sample as large as the pilot and budget together."""
    scenario, errors = case.scenario, []
    for replication in range(replications):
        random = np.random.default_rng([seed, replication])
        data = scenario.generate(random, scenario.pool_size)
        X, y, s = (np.asarray(data[key], float) for key in "Xys")
        rows, rest = np.split(random.permutation(len(y)), [case.pilot_size + case.budget])
        if scenario.name in _OTHER_SCALE:
            s = calibrate(scenario.family.name, np.column_stack([X, s]), y, rows)
        coef = _PPI[scenario.family.name](X[rows], y[rows], s[rows], X[rest], s[rest])
        errors.append(((coef - truth) ** 2).sum())
    return pd.Series(errors)


def run(case: Case, methods: list[str], replications: int, seed: int) -> tuple[ox.Runs, pd.DataFrame]:
    """The runs, and their summary with each method's lowest coverage of a coefficient and worst error."""
    runs = ox.sweep(
        case.scenario, methods, [case.budget], case.pilot_size, replications, seed, waves=case.waves
    )
    covered = runs.coefficients().groupby(["method", "term"])["covered"].mean()
    worst = runs.to_frame().groupby("method")["squared_error"].max()
    return runs, runs.summary().set_index("method").assign(
        lowest=covered.groupby("method").min(), worst=worst
    )


def ratio(mean: float, error: float, base: pd.Series) -> str:
    """With the Monte Carlo errors of both means, taken as independent."""
    value = mean / base["mse"]
    return f"{value:.3f} ± {value * np.hypot(error / mean, base['mse_se'] / base['mse']):.3f}"


def coverage(row: pd.Series) -> str:
    return f"{row['coverage']:.3f} ({row['lowest']:.3f})"


def failures(summary: pd.DataFrame) -> str:
    return ", ".join(f"{name} {count}" for name, count in summary["failures"].items() if count) or "0"


def real(cases: dict[str, Case], replications: int, seed: int) -> Iterator[Row]:
    for name, case in cases.items():
        runs, summary = run(case, ["uniform_total", *PILOTED], replications, seed)
        base, ppi = summary.loc["uniform_total"], ppi_errors(case, runs[name].truth[0], replications, seed)
        yield {
            "case": name,
            "labels": case.pilot_size + case.budget,
            "uniform's error": f"{base['mse']:.4g}",
            **{each: ratio(*summary.loc[each, ["mse", "mse_se"]], base) for each in PILOTED},
            "PPI++": ratio(ppi.mean(), ppi.sem(), base),
            "efficient / PPI++": f"{summary.loc['efficient', 'mse'] / ppi.mean():.2f}",
            **{f"{each} coverage": coverage(summary.loc[each]) for each in PILOTED[1:]},
            "worst / median error": f"{(summary['worst'] / summary['median_se']).max():.0f}",
            "failed fits": failures(summary),
        }


def paper(cases: dict[str, Case], replications: int, seed: int) -> Iterator[Row]:
    for name, case in cases.items():
        methods = ["uniform", "uniform_total", *PILOTED, "all_labels"]
        summary = run(case, methods, replications, seed)[1]
        over_all = (
            summary.loc["efficient"].iloc[2:] / summary.loc["all_labels"].iloc[2:].replace(0, 1)
        ).astype(float)
        yield {
            "scenario": name,
            **{
                each: f"{row['mse']:.3g} ± {row['mse_se'] / row['mse']:.0%}"
                for each, row in summary.iterrows()
            },
            "efficient / all: mean, median": f"{over_all['mse']:.2f}, {over_all['median_se']:.2f}",
            **{f"{each} coverage": f"{summary.loc[each, 'coverage']:.3f}" for each in ["uniform", *PILOTED]},
            "osumcs median": f"{summary.loc['osumcs', 'median_se']:.3g}",
            "osumc median": f"{summary.loc['osumc', 'median_se']:.3g}",
            "failed fits": failures(summary),
        }


def stress(cases: dict[str, Case], replications: int, seed: int) -> Iterator[Row]:
    for name, case in cases.items():
        summary = run(case, ["uniform_total", "efficient"], replications, seed)[1]
        ours = summary.loc["efficient"]
        yield {
            "difficulty": name,
            "error / uniform's": ratio(ours["mse"], ours["mse_se"], summary.loc["uniform_total"]),
            "coverage (lowest)": coverage(ours),
            "failed fits": failures(summary),
        }


def defaults(cases: dict[str, Case], replications: int, seed: int) -> Iterator[Row]:
    """`osumcs` with one of our defaults at a time put back to the paper's."""
    changes = {"mix": 0.0, "moment": "absolute", "residual_features": False, "safeguards": False}
    for change in [{}, *({name: value} for name, value in changes.items()), {"line_search": False}]:
        row: Row = {"change": change or "none"}
        for name, case in cases.items():
            runs = ox.sweep(
                case.scenario, "osumcs", replications=replications, seed=seed, options=ox.Options(**change)
            )
            cell = runs.summary().iloc[0]
            row[name] = f"{cell['mse']:.3g} ± {cell['mse_se'] / cell['mse']:.0%}, {cell['failures']} failed"
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "paper", "stress", "defaults"])
    parser.add_argument("--data", type=Path, help="the folder of the data sets that are not bundled")
    parser.add_argument("--only", metavar="NAME", help="one case or scenario")
    parser.add_argument("--replications", type=int, help="by default 400, and 200 in the paper's scenarios")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    simulated = {name: Case(ox.scenario(name)) for name in SCENARIOS}
    parts = {
        "real": (real, real_cases(given.data), 400),
        "paper": (paper, simulated, 200),
        "stress": (stress, stress_cases(), 400),
        "defaults": (defaults, {name: simulated[name] for name in ("logistic/nzNormal", "poisson/T3")}, 200),
    }
    for title in given.parts:
        part, cases, replications = parts[title]
        cases = {name: case for name, case in cases.items() if given.only in (None, name)}
        print_table(title, part(cases, given.replications or replications, given.seed))


if __name__ == "__main__":
    main()
