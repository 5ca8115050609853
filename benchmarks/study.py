"""Replay the three-wave NHANES study: do its intervals cover, and does `plan` predict their widths?

    python benchmarks/study.py [--replays 400] [--surrogate obese_self] [--method efficient] [--target pool]
    python benchmarks/study.py --part questions [--replays 400] [--method efficient] [--target pool]

The second replays the other analyses of a study's labels: means, accuracy and second models.

The truth is statsmodels' fit to all rows. For the population target, each replay's pool is drawn from
those rows with replacement, which makes them the population. Exits with 1 if a target is missed.
"""

import argparse
import sys
import time
import warnings

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm
from later_analyses import replay_analyses

import osumcs_jax as ox

FORMULA = "obese ~ age + female + race + education + ever_smoker"
PILOT, WAVES = 200, (200, 200)
COVERAGE_RANGE = (0.93, 0.97)
PLAN_TOLERANCE = 0.15


def replay(data: pd.DataFrame, arguments: argparse.Namespace, seed: int) -> pd.DataFrame:
    """One study and a uniform one of the same size, beside what the pilot forecast for both."""
    if arguments.target == "population":
        data = data.sample(frac=1, replace=True, random_state=seed)
    labels = data["obese"].to_numpy()

    def begin(method: str) -> ox.Study:
        return ox.Study.from_formula(
            FORMULA, data, surrogate=arguments.surrogate, method=method, target=arguments.target, seed=seed
        )

    def label(study: ox.Study, size: int) -> None:
        ids = study.draw(size)
        study.record(ids, labels[ids])

    study, uniform = begin(arguments.method), begin("uniform")
    label(study, PILOT)
    label(uniform, PILOT + sum(WAVES))
    uniform_fit = uniform.fit()
    plan = study.plan(sum(WAVES), terms=uniform_fit.names)
    for size in WAVES:
        label(study, size)
    low, high = study.fit().conf_int().T
    return pd.DataFrame(
        {
            "term": uniform_fit.names,
            "low": low,
            "high": high,
            "planned": plan.widths.iloc[0].to_numpy(),
            "uniform_width": np.ptp(uniform_fit.conf_int(), axis=1),
            "uniform_planned": plan.uniform_widths.iloc[0].to_numpy(),
        }
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replays", type=int, default=400)
    parser.add_argument("--surrogate", default="obese_self")
    parser.add_argument("--method", default="efficient")
    parser.add_argument("--target", default="pool")
    parser.add_argument("--part", choices=["model", "questions"], default="model")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", UserWarning)  # about single replays; failures are counted below
    data, seeds = ox.load_nhanes(), range(arguments.first_seed, arguments.first_seed + arguments.replays)
    if arguments.part == "questions":
        coverage = replay_analyses(data, seeds, (PILOT, sum(WAVES)), arguments.method, arguments.target)
        return int(not coverage.between(*COVERAGE_RANGE).all())
    y, X = formulaic.model_matrix(FORMULA, data)
    truth = sm.GLM(pd.DataFrame(y), pd.DataFrame(X), sm.families.Binomial()).fit().params
    start = time.perf_counter()
    runs = pd.concat({seed: replay(data, arguments, seed) for seed in seeds}, names=["seed", "row"])
    runs["covered"] = runs["term"].map(truth).between(runs["low"], runs["high"])  # a failed fit misses
    runs["width"] = runs["high"] - runs["low"]
    runs["close"] = (runs["planned"] / runs["width"] - 1).abs() <= PLAN_TOLERANCE

    means = runs.groupby("term", sort=False).mean()
    table = pd.DataFrame(
        {
            "coverage": means["covered"],
            "width": means["width"],
            "planned/width": means["planned"] / means["width"],
            "within 15%": means["close"],
            "uniform width": means["uniform_width"],
            "uniform planned/width": means["uniform_planned"] / means["uniform_width"],
        }
    )
    print(table.round(3).to_string())
    coverage = runs.groupby("seed")["covered"].mean()
    error = (table[["planned/width", "uniform planned/width"]] - 1).abs().max()
    print(f"\n{arguments.replays} replays in {time.perf_counter() - start:.0f} s")
    print(f"Failed fits: {runs['width'].isna().groupby('seed').any().sum()}")
    print(f"Coverage: {coverage.mean():.3f} (Monte Carlo error {coverage.sem():.3f})")
    print(f"Largest error of a term's mean planned width: {error.iloc[0]:.1%}; uniform {error.iloc[1]:.1%}")
    print(
        f"Single forecasts within {PLAN_TOLERANCE:.0%} of their own study's width: {runs['close'].mean():.1%}"
    )
    return int(
        not (COVERAGE_RANGE[0] <= coverage.mean() <= COVERAGE_RANGE[1] and error.max() <= PLAN_TOLERANCE)
    )


if __name__ == "__main__":
    sys.exit(main())
