"""How long a user waits, from the start of a process to its end. Run nothing beside it.

    python benchmarks/latency.py [--against COMMIT] [--rounds 1] [studies] [commands] [peers]

Every time includes starting Python and the imports. Each version has caches of its own.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import CURRENT, REPOSITORY, Version, in_new_process, seconds, versions
from report import print_table

# Columns, rows, budget, and whether the surrogate is binary.
STUDIES = [
    (8, 5_000, 1_000, False),
    (3, 2_000, 300, True),
    (12, 14_000, 1_200, True),
    (5, 9_000, 500, False),
    (16, 30_000, 1_500, False),
    (4, 3_500, 400, True),
    (10, 22_000, 900, True),
    (7, 6_500, 700, False),
    (14, 11_000, 1_400, False),
    (6, 26_000, 600, True),
    (9, 4_200, 800, True),
    (11, 17_000, 1_100, False),
]
PILOT_SIZE = 500
FORMULA = "obese ~ age + female + race + education + ever_smoker"
NHANES = REPOSITORY / "osumcs_jax" / "data" / "nhanes_bmi.csv"

Row = dict[str, object]
Times = dict[str, float]


def make_pool(index: int) -> tuple[np.ndarray, ...]:
    """X, y, a surrogate between 0 and 1, and the true coefficients."""
    columns, rows, _, binary = STUDIES[index]
    random = np.random.default_rng(index)
    X = np.column_stack([np.ones(rows), random.normal(size=(rows, columns - 1))])
    coef = random.normal(size=columns) / np.sqrt(columns)
    y = (random.logistic(size=rows) < X @ coef).astype(float)
    flipped = np.where(random.random(rows) < 0.1, 1 - y, y)
    return X, y, flipped if binary else 1 / (1 + np.exp(random.normal(2 - 4 * y, 1.5))), coef


def run_studies(count: int, library: str = "osumcs") -> list[np.ndarray]:
    """Each study's intervals. A peer gets as many labels, from the first rows, which are a uniform sample."""
    intervals = []
    for index in range(count):
        (X, y, s, _), budget = make_pool(index), STUDIES[index][2]
        used, rest = slice(PILOT_SIZE + budget), slice(PILOT_SIZE + budget, None)
        if library == "osumcs":
            import osumcs_jax as ox

            intervals.append(ox.estimate(X, s, y.take, "binomial", PILOT_SIZE, budget, seed=index).conf_int())
        elif library == "statsmodels":
            import statsmodels.api as sm

            intervals.append(sm.GLM(y[used], X[used], sm.families.Binomial()).fit().conf_int())
        else:
            from ppi_py import ppi_logistic_ci

            intervals.append(
                np.transpose(ppi_logistic_ci(X[used], y[used], s[used], X[rest], s[rest], alpha=0.05))
            )
    return intervals


def time_studies(
    version: Version, cache: Path, count: int, library: str = "osumcs"
) -> tuple[float, list[Any]]:
    """The time and the intervals, which must lie near the truth: a quick wrong answer does not count."""
    intervals: list[Any] = []
    spent = seconds(
        lambda: intervals.extend(
            in_new_process("latency", "run_studies", count, library, version=version, cache=cache)
        )
    )
    for index, interval in enumerate(intervals):
        low, high = np.transpose(interval)
        assert (np.abs((low + high) / 2 - make_pool(index)[3]) < 1.25 * (high - low)).all(), (library, index)
    return spent, intervals


def time_commands(version: Version, cache: Path) -> float:
    """`init`, two waves, `plan` and `fit`, without the time that filling in the sheets takes."""
    with NHANES.open(newline="") as file:
        people = {row["seqn"]: row for row in csv.DictReader(file)}
    with tempfile.TemporaryDirectory() as name:
        folder, printed = Path(name), []

        def write(name: str, columns: list[str], rows: Any) -> None:
            with (folder / name).open("w", newline="") as file:
                writer = csv.DictWriter(file, columns, extrasaction="ignore")
                writer.writeheader()
                writer.writerows(rows)

        def run(command: str, *arguments: str) -> float:
            line = [sys.executable, "-m", "osumcs_jax", command, "obesity.study", *arguments]
            settings = {"cwd": folder, "env": version.environment(cache), "text": True}
            return seconds(lambda: printed.append(subprocess.check_output(line, **settings)))

        write("pool.csv", [each for each in next(iter(people.values())) if each != "obese"], people.values())
        roles = "--surrogate", "obese_self", "--id", "seqn", "--family", "binomial"
        spent = run("init", "--data", "pool.csv", "--formula", FORMULA, *roles)
        for sheet, size in (("wave1.csv", "200"), ("wave2.csv", "400")):
            spent += run("draw", "-n", size, "--out", sheet)
            with (folder / sheet).open(newline="", encoding="utf-8-sig") as file:
                drawn = [people[row["seqn"]] for row in csv.DictReader(file)]
            write(sheet, ["seqn", "obese"], drawn)
            spent += run("record", sheet)
        spent += run("plan", "--width", "0.014", "--term", "age") + run("fit", "--json")
    assert json.loads(printed[-1])["converged"]
    return spent


def studies(version: Version, caches: Path) -> Times:
    first, answers = time_studies(version, caches / "twelve", len(STUDIES))
    again, repeated = time_studies(version, caches / "twelve", len(STUDIES))
    assert repeated == answers, "Stored code changed an answer."
    return {
        "twelve different studies, empty cache": first,
        "the same in another process": again,
        "one study, empty cache": time_studies(version, caches / "one", 1)[0],
    }


def commands(version: Version, caches: Path) -> Times:
    return {
        f"NHANES commands, {state} cache": time_commands(version, caches) for state in ("empty", "filled")
    }


def compare(work: Callable[[Version, Path], Times], among: list[Version], rounds: int) -> Iterator[Row]:
    """The best of each time. Versions take turns, so that a slow spell of the machine meets both."""
    measured: dict[Version, list[Times]] = {version: [] for version in among}
    for version in among * rounds:
        with tempfile.TemporaryDirectory() as caches:
            measured[version].append(work(version, Path(caches)))
    for name in measured[CURRENT][0]:
        best = {version: min(times[name] for times in runs) for version, runs in measured.items()}
        row: Row = {"work": name} | {version.name: f"{each:.1f} s" for version, each in best.items()}
        yield row | ({"speed-up": f"{best[among[1]] / best[CURRENT]:.1f}×"} if among[1:] else {})


def peers() -> Iterator[Row]:
    """The first study's intervals in a new process. The first run fills our cache."""
    with tempfile.TemporaryDirectory() as cache:
        for library in ("osumcs", "statsmodels", "ppi-python"):
            (first, _), (second, (interval,)) = (
                time_studies(CURRENT, Path(cache), 1, library) for _ in range(2)
            )
            yield {
                "library": library,
                "first run": f"{first:.1f} s",
                "second run": f"{second:.1f} s",
                "mean width of the intervals": f"{np.ptp(interval, axis=1).mean():.3f}",
            }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    with versions(arguments.against) as among:
        parts = {work.__name__: compare(work, among, arguments.rounds) for work in (studies, commands)}
        parts["peers"] = peers()
        if unknown := set(arguments.parts) - set(parts):
            parser.error(f"Unknown part {min(unknown)!r}. Choose from: {', '.join(parts)}.")
        for name in arguments.parts or parts:
            print_table(name, parts[name])


if __name__ == "__main__":
    main()
